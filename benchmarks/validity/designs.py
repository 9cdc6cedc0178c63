"""Simulated studies with known effects."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import ElasticNetCV

import skhdm
from skhdm.datasets import make_toeplitz_regression

Generator = np.random.Generator


def correlated_rows(
    rng: Generator,
    n: int,
    p: int,
    correlation: float,
    n_clusters: int,
    share: float = 0.3,
) -> np.ndarray:
    """Draw standard normal columns; clusters own ``share`` of the variance."""
    draw = partial(
        make_toeplitz_regression,
        n_features=p,
        correlation=correlation,
        random_state=rng,
    )
    if not n_clusters:
        return draw(n)[0]
    shared = draw(n_clusters)[0][np.arange(n) % n_clusters]
    return np.sqrt(1 - share) * draw(n)[0] + np.sqrt(share) * shared


@dataclass
class Study:
    """``noise`` is y without its signal, which makes the sup-score test's null true."""

    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    noise: Any = None
    given: dict = field(default_factory=dict)


def paper_design(
    rng: Generator,
    n: int = 500,
    p: int = 60,
    n_targets: int = 60,
    n_clusters: int = 0,
    n_outcomes: int = 1,
    is_heteroscedastic: bool = False,
    is_weighted: bool = False,
) -> Study:
    """Draw from the paper's design or a variation; the first columns are tested."""
    coef = make_toeplitz_regression(1, p, return_coef=True, random_state=0)[2]
    X = correlated_rows(rng, n, p, 0.9, n_clusters)
    noise = np.sqrt(3) * correlated_rows(rng, n, n_outcomes, 0.7, n_clusters)
    if is_heteroscedastic:
        noise *= np.sqrt((1 + X[:, [0]] ** 2 + X[:, [30]] ** 2) / 3)
    given = {}
    if n_clusters:
        given["clusters"] = np.arange(n) % n_clusters
    if is_weighted:
        given["sample_weight"] = rng.lognormal(0, 0.5, n)
    y = (X @ coef)[:, None] + noise
    return Study(X, y, np.tile(coef[:n_targets], n_outcomes), noise, given)


def cluster_trial(rng: Generator) -> Study:
    """Treat half of 60 clusters of 15 rows, which have 100 traits of their own."""
    cluster = np.arange(900) // 15
    traits = correlated_rows(rng, 60, 100, 0.5, 0)
    X = np.column_stack([rng.permutation(60) < 30, traits])[cluster]
    X = np.hstack([X, rng.normal(size=(900, 10))])
    noise = 0.5 * rng.normal(size=60)[cluster] + rng.normal(size=900)
    y = 0.3 * X[:, 0] + X[:, [1, 11, 101]] @ [0.8, 0.4, 0.5] + noise
    return Study(X, y, np.array([0.3]), given={"clusters": cluster})


def short_panel(rng: Generator) -> Study:
    """Follow 250 units for two periods. Their levels move both X and y."""
    study, unit = paper_design(rng, p=30, n_targets=20), np.arange(500) // 2
    level = rng.normal(size=(250, 1))[unit]
    coef = make_toeplitz_regression(1, 30, return_coef=True, random_state=0)[2]
    study.X, study.y = study.X + level, study.y + level * (coef.sum() + 5)
    given = {"clusters": unit, "fixed_effects": np.c_[unit, np.arange(500) % 2]}
    return Study(study.X, study.y, study.truth, given=given)


def two_way_panel(rng: Generator, n_units: int = 50, n_periods: int = 30) -> Study:
    """Let units and periods each have factors, which fixed effects do not remove."""
    ways = np.column_stack(np.divmod(np.arange(n_units * n_periods), n_periods))
    unit, period = ways.T
    of_period, of_unit = (
        rng.normal(size=n_periods)[period],
        rng.normal(size=n_units)[unit],
    )

    def draw(p: int, correlation: float) -> np.ndarray:
        rows = partial(correlated_rows, rng, p=p, correlation=correlation, n_clusters=0)
        by_unit = rows(n_units)[unit] * of_period[:, None]
        return rows(len(ways)) + 0.5 * (
            by_unit + rows(n_periods)[period] * of_unit[:, None]
        )

    X, coef = draw(30, 0.5), np.pad([0.5, 0.3, 0.2], (0, 27))
    y = X @ coef[:, None] + draw(1, 0)
    return Study(X, y, coef[:10], given={"clusters": ways, "fixed_effects": ways})


def attrition(rng: Generator) -> Study:
    """Give two arms to 120 classes in 30 schools; four outcomes lose pupils."""
    n, group = 1200, np.arange(1200) // 10
    arm = np.concatenate([rng.permutation([0, 0, 1, 2]) for _ in range(30)])[group]
    X = np.column_stack([arm == 1, arm == 2, correlated_rows(rng, n, 20, 0.5, 0)])
    noise = (
        correlated_rows(rng, n, 4, 0.7, 0)
        + 0.4 * correlated_rows(rng, 120, 4, 0.7, 0)[group]
    )
    y = (
        np.outer(X[:, 0], [0.6, 0.6, 0, 0])
        + X[:, [2]]
        + rng.normal(size=(30, 1))[group // 4]
        + noise
    )
    y[special.ndtr(X[:, [3]]) < [0, 0.15, 0.3, 0.45]] = np.nan
    truth = np.array([0.6, 0, 0.6, 0, 0, 0, 0, 0])
    return Study(X, y, truth, given={"clusters": group, "fixed_effects": group // 4})


PANEL_DESIGNS = {
    "Short panel": short_panel,
    "Two-way clustered panel": two_way_panel,
    "Experiment with attrition": attrition,
}

FAMILY_DESIGNS = {
    "Paper, n = 200": partial(paper_design, n=200),
    "Paper, n = 500": paper_design,
    "Heteroscedastic": partial(paper_design, is_heteroscedastic=True),
    "200 rows, 300 columns": partial(paper_design, n=200, p=300, n_targets=30),
    "50 clusters of 20": partial(paper_design, n=1000, n_clusters=50),
    "Sampling weights": partial(paper_design, is_weighted=True),
    "Three outcomes": partial(paper_design, n_outcomes=3, n_targets=20),
}

_N, _P = 1000, 50


def _ingredients(rng: Generator, n_clusters: int) -> tuple[Any, ...]:
    """Return columns, a confounding index of a few, three errors and clusters."""
    X = correlated_rows(rng, _N, _P, 0.5, n_clusters)
    index = X[:, 20:25] @ [0.8, 0.5, 0.4, 0.0, 0.5]
    given = {"clusters": np.arange(_N) % n_clusters} if n_clusters else {}
    return X, index, correlated_rows(rng, _N, 3, 0.0, n_clusters).T, given


def partially_linear(rng: Generator, n_clusters: int, is_curved: bool = False) -> Study:
    X, index, (first, second, _), given = _ingredients(rng, n_clusters)
    if is_curved:
        X = X[:, 18:26]
        index = np.abs(X[:, 2]) + np.tanh(X[:, 4])
    X[:, 0] = 0.5 * index + first
    return Study(X, 0.5 * X[:, 0] + index + second, np.array([0.5]), given=given)


def logistic(rng: Generator, n_clusters: int) -> Study:
    X, index, (first, second, _), given = _ingredients(rng, n_clusters)
    X[:, 0] = 0.5 * index + first
    # Logistic margins keep the logit true for each row, however rows depend.
    noise = special.logit(special.ndtr(second))
    return Study(
        X, 0.5 * X[:, 0] + 0.7 * index + noise > 0, np.array([0.5]), given=given
    )


def counts(rng: Generator, n_clusters: int) -> Study:
    X, index, (first, second, _), given = _ingredients(rng, n_clusters)
    X[:, 0] = 0.5 * index + first
    mean = np.exp(0.2 * X[:, 0] + 0.3 * index + 0.6 * second)
    return Study(X, rng.poisson(mean), np.array([0.2]), given=given)


def weakly_instrumented(
    rng: Generator, n_clusters: int, n_instruments: int, strength: float
) -> Study:
    """Let three instruments have a mean first-stage F of ``strength``, on their own.

    At 1 they are irrelevant. The errors are heteroscedastic, with a correlation of 0.8.
    """
    X, index, (first, second, _), given = _ingredients(rng, n_clusters)
    own = correlated_rows(rng, _N, n_instruments, 0.0, n_clusters)
    design_effect = 1 + 0.3**2 * (_N / n_clusters - 1) if n_clusters else 1
    slope = np.sqrt((strength - 1) * design_effect / _N)
    d = slope * own[:, :3].sum(axis=1) + index + first
    noise = (0.8 * first + 0.6 * second) * np.sqrt((1 + own[:, 0] ** 2) / 2)
    instruments = own + 0.5 * np.resize(X[:, 20:30].T, own.T.shape).T
    X = np.column_stack([d, instruments, X])
    return Study(X, 0.5 * d + index + noise, np.array([0.5]), given=given)


def instrumented(rng: Generator, n_clusters: int) -> Study:
    X, index, (first, second, _), given = _ingredients(rng, n_clusters)
    X[:, 1:11] += 0.5 * X[:, 20:30]
    X[:, 0] = 0.7 * X[:, 1] + 0.5 * X[:, 2] + index + first
    y = 0.5 * X[:, 0] + index + 0.6 * first + 0.8 * second
    return Study(X, y, np.array([0.5]), given=given)


def treated(rng: Generator, n_clusters: int, has_instrument: bool = False) -> Study:
    """Let gains vary with a column that assignment ignores, so each estimand is 1."""
    X, index, (first, second, taste), given = _ingredients(rng, n_clusters)
    X[:, 0] = 0.5 * index + special.logit(special.ndtr(first)) > 0
    if has_instrument:
        X[:, 1] = X[:, 0]
        X[:, 0] = 2 * X[:, 1] - 1 + taste > 0
        second = 0.8 * second + 0.6 * taste
    return Study(X, X[:, 0] * (1 + X[:, 45]) + index + second, np.ones(1), given=given)


def _boosted(learning_rate: float) -> skhdm.PartiallingOut:
    learner = HistGradientBoostingRegressor(
        learning_rate=learning_rate, max_iter=20, max_depth=2, max_bins=32
    )
    return skhdm.PartiallingOut(0, learner=learner, cv=3, random_state=0)


_CURVED = partial(partially_linear, is_curved=True)
_IV = partial(skhdm.RLassoIV, 0, slice(1, 11))
_LOCAL = partial(treated, has_instrument=True)
MODELS = {
    "DoubleSelection, ElasticNetCV": (
        skhdm.DoubleSelection(
            0, selector=ElasticNetCV(cv=3, alphas=np.geomspace(1, 0.01, 10))
        ),
        partially_linear,
    ),
    "PartiallingOut": (skhdm.PartiallingOut(0), partially_linear),
    "PartiallingOut, 3 repeats": (
        skhdm.PartiallingOut(0, cv=2, n_repeats=3, random_state=0),
        partially_linear,
    ),
    "PartiallingOut, boosting": (_boosted(0.4), _CURVED),
    "PartiallingOut, underfitted boosting": (_boosted(0.1), _CURVED),
    "LogisticDoubleSelection": (skhdm.LogisticDoubleSelection(0), logistic),
    "PoissonDoubleSelection": (skhdm.PoissonDoubleSelection(0), counts),
    "RLassoIV, both": (_IV(), instrumented),
    "RLassoIV, controls": (_IV(select_instruments=False), instrumented),
    "RLassoIV, instruments": (_IV(select_controls=False), instrumented),
    "RLassoIV, neither": (
        _IV(select_controls=False, select_instruments=False),
        instrumented,
    ),
    "TreatmentEffect, ATE": (skhdm.TreatmentEffect(0), treated),
    "TreatmentEffect, ATT": (skhdm.TreatmentEffect(0, estimand="att"), treated),
    "TreatmentEffect, LATE": (skhdm.TreatmentEffect(0, instrument=1), _LOCAL),
    "TreatmentEffect, LATET": (
        skhdm.TreatmentEffect(0, instrument=1, estimand="att"),
        _LOCAL,
    ),
}
