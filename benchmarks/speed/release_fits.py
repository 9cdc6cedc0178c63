"""The fits that are timed beside a release."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import skhdm
from benchmarks.speed import count_panels, options, panels, workloads
from benchmarks.speed.scale import fit_and, fitter, large_family
from benchmarks.speed.workloads import (
    INSTRUMENTS,
    LAST,
    genes,
    sized,
    toeplitz,
    wage_gap,
)

_DRAWS = {"n_resamples": 1000, "random_state": 0}


class Fit(NamedTuple):
    """``prepare`` returns a call that returns a fitted model; a run times ``count``."""

    label: str
    prepare: Callable[[], Callable[[], Any]]
    count: int = 1


def _logit() -> partial:
    X, y, targets = wage_gap()
    return partial(skhdm.LogisticDoubleSelection(targets).fit, X, y > np.median(y))


def _jackknife() -> partial:
    problem = wage_gap()
    clusters = np.random.default_rng(0).integers(0, 2000, len(problem.y))
    return partial(fitter(problem, cov_type="HC3"), clusters=clusters)


def _least_squares() -> partial:
    X, y, targets = workloads.many_outcomes(2000)
    return partial(skhdm.OLS(targets).fit, X, y)


def _selection(load: Callable, *sizes: int, **settings: Any) -> Callable[[], partial]:
    return lambda: fitter(load(*sizes), **settings)


def _stepped_down() -> partial:
    return partial(fit_and, skhdm.RomanoWolf.from_estimator, *genes(5000))


def _drawn() -> partial:
    __import__("matplotlib.pyplot")  # Importing is not timed.
    return partial(fit_and, skhdm.EffectsDisplay.from_estimator, *genes(5000))


def _with_gaps() -> partial:
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(1000, 10)), rng.normal(size=(1000, 300))
    Y[rng.random(Y.shape) < 0.1] = np.nan
    return partial(skhdm.OLS(0, missing_outcomes="drop").fit, X, Y)


def _x_dependent() -> partial:
    lasso = skhdm.RLasso(x_dependent=True, random_state=0)
    return fitter(wage_gap(), selector=lasso)


def _model(kind: str, make: Callable[[], Any]) -> Callable[[], partial]:
    return lambda: partial(make().fit, *workloads.for_model(kind)[:2])


def _counts() -> partial:
    X, y, targets = wage_gap()
    visits = np.random.default_rng(0).poisson(np.exp(y - y.mean()))
    return partial(skhdm.PoissonDoubleSelection(targets).fit, X, visits)


def _repeats() -> partial:
    X, y, targets = toeplitz(5000, 100, 20)
    return partial(
        skhdm.PartiallingOut(targets, n_repeats=10, random_state=0).fit, X, y
    )


def _absorbing(second: str) -> partial:
    table = panels.workers(sized(1_000_000), second)
    return panels.fitter(skhdm.DoubleSelection(slice(5)), table)


def _count_panel() -> partial:
    names = [f"x{number}" for number in range(10)]
    return count_panels.fitter(count_panels.simulated(300_000, 10), names, None)


def _fit_and_step_down(model: Any, *data: np.ndarray, **labels: np.ndarray) -> Any:
    skhdm.RomanoWolf.from_estimator(model.fit(*data, **labels), **_DRAWS)
    return model


def _bootstrap() -> partial:
    X, y, targets = wage_gap()
    clusters = np.random.default_rng(0).integers(0, 2000, len(y))
    model = skhdm.DoubleSelection(targets, resampling="bootstrap", **_DRAWS)
    return partial(_fit_and_step_down, model, X, y, clusters=clusters)


def _permutation() -> partial:
    model = skhdm.OLS(0, resampling="permutation", **_DRAWS)
    return partial(_fit_and_step_down, model, *genes(5000))


def _on_dask() -> partial:
    from dask.array import from_array

    X, y, targets = wage_gap()
    blocks = from_array(X, (10_000, -1)), from_array(y, 10_000)
    return partial(skhdm.DoubleSelection(targets).fit, *blocks)


_SINCE_0_2 = {
    "step_down": Fit("``OLS`` and Romano-Wolf, 80 rows, 5,000 outcomes", _stepped_down),
    "display": Fit("The same fit and ``EffectsDisplay``", _drawn),
    "gaps": Fit("``OLS``, 1,000 x 10, 300 outcomes with their own gaps", _with_gaps),
    "x_dependent": Fit("Wage gap, X-dependent penalty", _x_dependent),
    "outcomes": Fit("``OLS``, 200 x 10, 2,000 outcomes", _least_squares),
    "logit": Fit("Logit on the wage gap", _logit),
    "every_column": Fit(
        "Every column of 500 x 3,000", _selection(toeplitz, 500, 3000, 3000)
    ),
    "simulation": Fit("Simulation", _selection(toeplitz, 200, 60, 60), 51),
    "jackknife": Fit("Wage gap, 2,000 clusters, HC3", _jackknife, 3),
    "sparse": Fit(
        "Sparse 1,000,000 x 5,000, 50 targets", _selection(workloads.sparse_rows)
    ),
    "wage_gap": Fit("Wage gap", _selection(wage_gap), 5),
    "wide": Fit("Wide", _selection(toeplitz, 500, 5000, 20), 9),
    "one_target": Fit("Simulation, one target", _selection(toeplitz, 200, 60, 1), 201),
}
# One or two from each of the other speed benchmarks.
_SINCE_0_3 = {
    "guard": Fit("Wage gap, guarded", _selection(wage_gap, guard=True), 5),
    "guard_wide": Fit(
        "Wide, guarded", _selection(toeplitz, 500, 5000, 20, guard=True), 3
    ),
    "counts": Fit("Poisson on the wage gap", _counts),
    "instruments": Fit(
        "``RLassoIV``, 50,000 x 100",
        _model("instrumented", lambda: skhdm.RLassoIV(LAST, INSTRUMENTS)),
        5,
    ),
    "treatment": Fit(
        "``TreatmentEffect``, 50,000 x 100, five folds",
        _model("treated", lambda: skhdm.TreatmentEffect(LAST, cv=5, random_state=0)),
    ),
    "subgroups": Fit(
        "100 subgroups, 20,000 x 151", lambda: options.with_and_without_subgroups()[1]
    ),
    "repeats": Fit("``PartiallingOut``, ten partitions of 5,000 x 100", _repeats),
    "years": Fit(
        "1,000,000 rows, absorbing workers and years", partial(_absorbing, "year")
    ),
    "firms": Fit(
        "1,000,000 rows, absorbing workers and firms", partial(_absorbing, "firm")
    ),
    "count_panel": Fit("Poisson panel, 300,000 x 10", _count_panel),
    "bootstrap": Fit("Wage gap, 2,000 clusters, 1,000 bootstrap draws", _bootstrap, 3),
    "permutation": Fit(
        "1,000 permutations of 80 rows, 5,000 outcomes", _permutation, 3
    ),
    "family": Fit(
        "Summary of Romano-Wolf, 50,000 outcomes", partial(large_family, 50_000)
    ),
    "dask": Fit("Wage gap as a Dask array", _on_dask, 3),
}
FITS = _SINCE_0_2 | _SINCE_0_3
BY_RELEASE = {"0.2.0": _SINCE_0_2, "0.3.0": FITS}
