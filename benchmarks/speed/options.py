"""What the guard, subgroups and the floor cost."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import Tables, digits
from benchmarks.speed import scale, workloads
from benchmarks.speed.measure import allocated_mb, in_turns
from benchmarks.validity import single_effects
from skhdm import OLS, DoubleSelection, PartiallingOut, RLassoIV, TreatmentEffect


def guard() -> Tables:
    """Time double selection with the guard, and with only its check."""
    rows = []
    for workload, (load, _) in workloads.DOUBLE_SELECTION.items():
        try:
            problem = load()
        except FileNotFoundError as error:
            print(f"Leaving out {workload}: {error}")
            continue
        fits = [scale.fitter(problem, guard=on) for on in (False, True)]
        with warnings.catch_warnings(action="ignore"):
            plain, guarded = in_turns(fits, 9)
        rows.append([workload, *map(digits, (plain, guarded, guarded / plain))])
    yield (
        "speed_guard",
        pd.DataFrame(rows, columns=["Workload", "Unguarded, s", "Guarded, s", "Ratio"]),
    )


def _with_and_without_guard(model, X, y) -> list:
    return [partial(model(guard=on, cov_type="HC3").fit, X, y) for on in (False, True)]


def with_and_without_subgroups() -> list:
    """Ten variables of ten levels, whose dummies are among 150 controls."""
    rng, n = np.random.default_rng(0), workloads.sized(20_000, 2000)
    W, labels = rng.normal(size=(n, 60)), rng.integers(0, 10, (n, 10))
    dummies = (labels[:, :, None] == np.arange(1, 10)).reshape(n, -1)
    d = W[:, 0] / 2 + rng.logistic(size=n) > 0
    X, y = np.column_stack([d, W, dummies]), d + W[:, 0] + rng.normal(size=n)
    return [partial(TreatmentEffect(0).fit, X, y, subgroups=s) for s in (None, labels)]


def treatment() -> Tables:
    """Time the guard in the other models, and subgroups."""
    rng = np.random.default_rng(0)
    gss = single_effects.gss().draw(rng)
    iv = single_effects.instrumented(single_effects.gss).draw(rng)
    guarded = {
        "PartiallingOut, GSS": (partial(PartiallingOut, 0), gss.X, gss.y),
        "RLassoIV, GSS": (partial(RLassoIV, 0, 1), iv.X, iv.y),
        "TreatmentEffect, GSS": (partial(TreatmentEffect, 0), gss.X, gss.y),
        "TreatmentEffect, LaLonde": (
            partial(TreatmentEffect, 0, estimand="att"),
            *single_effects.lalonde(),
        ),
    }
    races = {f"Guard: {k}": _with_and_without_guard(*v) for k, v in guarded.items()}
    races["100 subgroups, 20,000 x 151"] = with_and_without_subgroups()
    rows = []
    for name, fits in races.items():
        with warnings.catch_warnings(action="ignore"):
            without, added = in_turns(fits, 7)
        rows.append([name, *map(digits, (without, added, added / without))])
    yield (
        "speed_treatment",
        pd.DataFrame(rows, columns=["Option", "Without, s", "With, s", "Ratio"]),
    )


def floor() -> Tables:
    """Time cov_type="floored" beside "HC3", and compare their peaks of memory."""
    rng, n = np.random.default_rng(0), workloads.sized(20_000, 2000)
    X = rng.normal(size=(n, 200))
    X[:, 0], y = X[:, 0] > 1, rng.normal(size=n)
    guarded, one = partial(DoubleSelection, guard=True), partial(OLS, 0)
    tall = rng.normal(size=(50 * n, 6))
    fits = {
        "Guarded, 50 targets, 20,000 x 200": (partial(guarded, slice(50)), X, y),
        "The same, 1,000 clusters": (
            partial(guarded, slice(50)),
            X,
            y,
            None,
            np.arange(n) // 20,
        ),
        "Guarded, every column, 500 x 1,000": (
            guarded,
            rng.normal(size=(500, n // 20)),
            y[:500],
        ),
        "OLS, every column, 20,000 x 200": (OLS, X, y),
        "OLS, 1,000,000 x 5": (one, tall[:, :5], tall[:, 5]),
        "200 outcomes, 20,000 rows": (one, X[:, :5], rng.normal(size=X.shape)),
        "2,000 outcomes, 4,000 rows": (
            one,
            X[: n // 5, :5],
            rng.normal(size=(n // 5, n // 10)),
        ),
        "20,000 outcomes, 64 rows": (one, X[:64, :1], rng.normal(size=(64, n))),
        "TreatmentEffect, 10 outcomes": (
            partial(TreatmentEffect, 0, guard=True),
            X[:, :30],
            X[:, 30:40],
        ),
    }
    rows = []
    for name, (model, *data) in fits.items():
        calls = [partial(model(cov_type=c).fit, *data) for c in ("HC3", "floored")]
        with warnings.catch_warnings(action="ignore"):
            robust, floored = in_turns(calls, 9)
            before, after = map(allocated_mb, calls)
        rows.append(
            [name, digits(robust), f"{floored / robust:.2f}", f"{after / before:.2f}"]
        )
    columns = ["Workload", "HC3, s", "Floor's time", "Floor's memory"]
    yield "speed_floor", pd.DataFrame(rows, columns=columns)
