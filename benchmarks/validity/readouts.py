"""Lifts in A/B tests, and bands around an effect's curve."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from sklearn.preprocessing import SplineTransformer

from benchmarks.common import Tables, rates_of
from benchmarks.validity.designs import Generator
from skhdm import Estimates, RomanoWolf, TreatmentEffect

VALID = {"guard": True, "cov_type": "floored"}
RATIOS = {"ctr": ("clicks", "sessions")}


def users(
    rng: Generator, n: int, shares: Sequence[float], gains: Sequence[float]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """Each arm multiplies sessions and purchases, and so every metric, by its gain."""
    arms, keenness = rng.choice(3, n, p=shares), rng.gamma(2, 0.5, n)
    gain = np.take(gains, arms)
    sessions = rng.poisson(3 * keenness * gain)
    bought = rng.random(n) < 0.02 * np.sqrt(keenness) * gain
    metrics = {
        "sessions": sessions,
        "clicks": rng.binomial(sessions, 0.2),
        "bought": bought,
        "revenue": bought * rng.lognormal(3, 1, n),
    }
    before = {
        "variant": np.take(list("ABC"), arms),
        "sessions0": rng.poisson(3 * keenness),
    }
    segments = pd.Series(rng.choice(["web", "ios", "tv"], n, p=[0.6, 0.3, 0.1]))
    return pd.DataFrame(before), pd.DataFrame(metrics), segments


def lifts(n: int, shares: Sequence[float], rng: Generator) -> dict:
    """Run an A/A test, and then one in which the arms gain 10% and 30%."""
    results, seed = {}, int(rng.integers(2**31))

    def lift(
        cov_type: str, X: pd.DataFrame, y: pd.DataFrame, segments: pd.Series
    ) -> Estimates:
        model = TreatmentEffect("variant", control="A", guard=True, cov_type=cov_type)
        return model.fit(X, y, subgroups=segments).lift(RATIOS)

    alike = users(rng, n, shares, [1, 1, 1])
    for name, cov_type in ("Error, HC3", "HC3"), ("Error, floored", "floored"):
        adjusted = RomanoWolf.from_estimator(
            lift(cov_type, *alike), n_resamples=2000, random_state=seed
        )
        results[name] = adjusted.rejected_.any()

    real = lift("floored", *users(rng, n, shares, [1, 1.1, 1.3]))
    truth = np.append(np.tile(np.repeat([10, 30], 4), 4), np.zeros(8))
    lower, upper = (
        real.conf_int(0.9, joint=True, n_resamples=2000, random_state=seed).to_numpy().T
    )
    return results | {
        "Joint coverage": not ((truth < lower) | (truth > upper)).any(),
        "NaN": np.isnan(lower).mean(),
    }


def curve(n: int, n_clusters: int, rng: Generator) -> dict:
    """Three of 20 controls confound a treatment, whose effect is a parabola in one."""
    units = np.arange(n) * (n_clusters or n) // n

    def noise(*shape: int) -> np.ndarray:
        shared = rng.normal(size=(units[-1] + 1, *shape))[units]
        return (shared + rng.normal(size=(n, *shape))) / np.sqrt(2)

    W, grid = noise(20), np.linspace(-1, 1, 25)
    W[:, 0] = position = 2 * special.ndtr(W[:, 0]) - 1
    treated = special.ndtr(noise()) < special.expit(W[:, :3].sum(axis=1) / 2)
    y = treated * (1 + position - position**2) + W[:, :3].sum(axis=1) + noise()
    spline = SplineTransformer(3, include_bias=False).fit(grid[:, None])

    model = TreatmentEffect(0, **VALID).fit(
        np.column_stack([treated, W]),
        y,
        clusters=units if n_clusters else None,
        moderators=spline.transform(position[:, None]),
    )
    basis = np.column_stack([np.ones(len(grid)), spline.transform(grid[:, None])])
    points = Estimates.from_estimator(model).combine(
        pd.DataFrame(basis, columns=model.target_names_)
    )
    truth, results = 1 + grid - grid**2, {}
    for name, is_joint in ("Pointwise", False), ("Band", True):
        bounds = points.conf_int(
            0.9, joint=is_joint, n_resamples=2000, random_state=rng
        )
        covers = (bounds["lower"] <= truth) & (truth <= bounds["upper"])
        results[name] = covers.all() if is_joint else covers.mean()
    return results


SUITES = {
    "lifts": {
        "20,000 users, 5% in an arm": partial(lifts, 20_000, [0.475, 0.475, 0.05]),
        "The same, 5% in the control arm": partial(lifts, 20_000, [0.05, 0.475, 0.475]),
    },
    "curves": {
        "2,000 rows": partial(curve, 2000, 0),
        "4,000 rows in 200 clusters": partial(curve, 4000, 200),
    },
}


def run(
    only: Sequence[str] = tuple(SUITES), repetitions: int = 1000, jobs: int = -1
) -> Tables:
    """Measure the level of lifts, and the coverage of a curve's band."""
    for suite in only:
        yield f"readout_{suite}", rates_of(SUITES[suite], repetitions, jobs)
