"""Error rates and coverage, by simulation."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier

from benchmarks.common import Tables, repeat
from benchmarks.validity.designs import (
    FAMILY_DESIGNS,
    MODELS,
    PANEL_DESIGNS,
    Generator,
    Study,
    weakly_instrumented,
)
from skhdm import (
    OLS,
    DoubleSelection,
    RLasso,
    RLassoClassifier,
    RLassoIV,
    RomanoWolf,
    sup_score_test,
)
from skhdm.datasets import make_wage_gap

ALPHA = 0.1
_DRAWS = 2000
_WIDE_LASSOS = {
    repr(lasso): lasso
    for lasso in (
        RLasso(),
        RLasso(penalty="homoscedastic"),
        RLasso(post=False),
        RLassoClassifier(),
    )
}


def _covers(intervals: pd.DataFrame, truth: np.ndarray) -> bool:
    """Count a NaN interval as a miss."""
    return bool(((intervals["lower"] <= truth) & (truth <= intervals["upper"])).all())


def family_trial(
    design: Callable[..., Study], rng: Generator, only: str | None = None
) -> dict:
    """Test one simulated family with each covariance, or only with one."""
    study, row = design(rng), {}
    draws: dict[str, Any] = {"n_resamples": _DRAWS, "random_state": rng}
    variants = {"HC3": ("HC3", study.given), "robust": ("robust", study.given)}
    if list(study.given) == ["clusters"]:
        variants["HC3, clusters ignored"] = "HC3", {}
    targets, is_null = slice(len(study.truth) // study.y.shape[1]), study.truth == 0
    for name in [only] if only else variants:
        cov_type, given = variants[name]
        model = DoubleSelection(
            targets, cov_type=cov_type, missing_outcomes="drop"
        ).fit(study.X, study.y, **given)
        rejected = RomanoWolf.from_estimator(model, alpha=ALPHA, **draws).rejected_
        joint = model.conf_int(1 - ALPHA, joint=True, **draws)
        row[name, "FWER"] = rejected[is_null].any()
        row[name, "Joint coverage"] = _covers(joint, study.truth)
        row[name, "Power"] = rejected[~is_null].mean()
        if name != "robust" and study.noise is not None:
            test = sup_score_test(study.X, study.noise, **given, **draws)
            row[name, "Sup-score size"] = test.pvalue <= ALPHA
    return row


def model_trial(name: str, rng: Generator) -> dict:
    """Check one model's 95% interval, on independent rows and on 50 clusters."""
    model, design = MODELS[name]
    row = {}
    for label, n_clusters, cov_type in [
        ("Independent rows", 0, "robust"),
        ("50 clusters", 50, "robust"),
        ("50 clusters, HC3", 50, "HC3"),
    ]:
        study = design(rng, n_clusters)
        fitted = (
            clone(model)
            .set_params(cov_type=cov_type)
            .fit(study.X, study.y, **study.given)
        )
        row[label] = _covers(fitted.conf_int(), study.truth)
    return row


def weak_trial(
    n_clusters: int, n_instruments: int, strength: float, rng: Generator
) -> dict:
    """Check the 95% set, and the usual interval with and without selection."""
    study = weakly_instrumented(rng, n_clusters, n_instruments, strength)
    selecting, using_all = (
        RLassoIV(0, slice(1, 1 + n_instruments), select_instruments=selects).fit(
            study.X, study.y, **study.given
        )
        for selects in (True, False)
    )
    lower, upper = selecting.conf_set().to_numpy().T
    return {
        "``conf_set``": ((lower <= study.truth) & (study.truth <= upper)).any(),
        "Bounded": len(lower) > 0 and np.isfinite([lower, upper]).all(),
        "``conf_int``, selecting": _covers(selecting.conf_int(), study.truth),
        "None selected": np.isnan(selecting.effects_[0]),
        "``conf_int``, using all": _covers(using_all.conf_int(), study.truth),
    }


def interaction_trial(rng: Generator) -> dict:
    """Return the error of ``female``, whose 61 interactions nearly explain it."""
    X, y, coef = make_wage_gap(20_000, return_coef=True, random_state=rng)
    models = {
        "Default": DoubleSelection(0),
        "Main effects in ``always_include``": DoubleSelection(
            0, always_include=slice(62, None)
        ),
        "``pool_controls=True``": DoubleSelection(slice(62), pool_controls=True),
    }
    return {
        name: (model.fit(X, y).effects_[0] - coef["female"]) / model.std_errors_[0]
        for name, model in models.items()
    }


def error_trial(rng: Generator) -> dict:
    """Return the errors in the paper's design, with and without selection."""
    study, row = FAMILY_DESIGNS["Paper, n = 500"](rng), {}
    for name, estimator in ("Double selection", DoubleSelection), ("OLS", OLS):
        model = estimator(cov_type="HC3").fit(study.X, study.y)
        joint = model.conf_int(
            1 - ALPHA, joint=True, n_resamples=_DRAWS, random_state=rng
        )
        row[name] = (model.effects_ - study.truth) / model.std_errors_
        row[f"{name} bound"] = (
            joint["upper"].iloc[0] - model.effects_[0]
        ) / model.std_errors_[0]
    return row


def wide_trial(n: int, p: int, rng: Generator) -> dict:
    """Count what each lasso selects of pure noise, and beside five strong signals."""
    X, noise, row = rng.normal(size=(n, p)), rng.normal(size=n), {}
    for name, lasso in _WIDE_LASSOS.items():
        as_outcome = np.sign if is_classifier(lasso) else np.asarray
        row[name, "noise"] = lasso.fit(X, as_outcome(noise)).support_.sum()
        support = lasso.fit(X, as_outcome(X[:, :5].sum(axis=1) + noise)).support_
        row[name, "found"], row[name, "beside"] = support[:5].sum(), support[5:].sum()
    return row


def wide(simulate: Callable, count: int) -> pd.DataFrame:
    rows = []
    for n, p in (100, 5000), (200, 20_000):
        counts = simulate(partial(wide_trial, n, p), ceil(count / 40))
        rows += [
            {
                "Size": f"{n} x {p:,}",
                "Lasso": f"``{name}``",
                "Noise: at most five": f"{(counts[name, 'noise'] <= 5).mean():.2f}",
                "Signals found, of five": f"{counts[name, 'found'].mean():.1f}",
                "Noise beside them": f"{counts[name, 'beside'].mean():.1f}",
            }
            for name in _WIDE_LASSOS
        ]
    return pd.DataFrame(rows)


def families(
    simulate: Callable, count: int, designs: dict = FAMILY_DESIGNS
) -> pd.DataFrame:
    rows = []
    for name, design in designs.items():
        means = simulate(partial(family_trial, design), count).mean()
        for variant in dict.fromkeys(variant for variant, _ in means.index):
            rates = {
                key[1]: f"{v:.3f}" for key, v in means.items() if key[0] == variant
            }
            rows.append({"Design": name, "Covariance": variant, **rates})
    return pd.DataFrame(rows).fillna("")


def panels(simulate: Callable, count: int) -> pd.DataFrame:
    return families(simulate, ceil(count / 2), PANEL_DESIGNS)


def causes(simulate: Callable, count: int) -> pd.DataFrame:
    """Split a shortfall in joint coverage into bias and the rest, on a longer run."""
    results, rows = simulate(error_trial, 3 * count), []
    for name in "Double selection", "OLS":
        errors, bounds = np.stack(results[name]), results[f"{name} bound"].to_numpy()
        bias = errors.mean(axis=0)
        figures = {
            "Joint coverage": np.mean(np.abs(errors).max(axis=1) <= bounds),
            "With the bias removed": np.mean(
                np.abs(errors - bias).max(axis=1) <= bounds
            ),
            "Largest bias of t": np.abs(bias).max(),
            "Mean spread of t": errors.std(axis=0).mean(),
        }
        rows.append({"Estimator": name, **{k: f"{v:.3f}" for k, v in figures.items()}})
    return pd.DataFrame(rows)


def models(simulate: Callable, count: int) -> pd.DataFrame:
    rates = {
        name: simulate(partial(model_trial, name), count).mean() for name in MODELS
    }
    return pd.DataFrame(rates).T.map("{:.3f}".format).reset_index(names="Model")


def weak(simulate: Callable, count: int) -> pd.DataFrame:
    rows = []
    for case in product((0, 50), (3, 200), (1, 5, 50)):
        rates = (
            simulate(partial(weak_trial, *case), ceil(count / 2))
            .mean()
            .map("{:.3f}".format)
        )
        labels = {"Clusters": case[0] or "none", "Instruments": case[1], "F": case[2]}
        rows.append(labels | rates.to_dict())
    return pd.DataFrame(rows)


def interactions(simulate: Callable, count: int) -> pd.DataFrame:
    errors = simulate(interaction_trial, ceil(count / 10))
    rates = {
        "Bias in standard errors": errors.mean().map("{:.2f}".format),
        "95% coverage": (errors.abs() < 1.96).mean().map("{:.3f}".format),
    }
    return pd.DataFrame(rates).reset_index(names="Setting")


PARTS = {
    part.__name__: part
    for part in (families, panels, causes, models, weak, interactions, wide)
}


def run(
    only: Sequence[str] = tuple(PARTS), repetitions: int = 2000, jobs: int = -1
) -> Tables:
    """Measure error rates and coverage in simulated studies."""
    for name in only:
        table = PARTS[name](partial(repeat, n_jobs=jobs), repetitions)
        yield f"calibration_{name}", table
