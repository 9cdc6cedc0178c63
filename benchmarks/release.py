"""Fits timed beside release 0.2.0, which is taken from git history."""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import skhdm
from benchmarks import workloads
from benchmarks.common import check_out, digits
from benchmarks.measure import in_new_process, timed
from benchmarks.scale import fitter

_COMMIT, _ROOT = "fdad237", Path(__file__).parents[1]
_ROUNDS = 5


def _logit() -> partial:
    X, y, targets = workloads.wage_gap()
    return partial(skhdm.LogisticDoubleSelection(targets).fit, X, y > np.median(y))


def _jackknife() -> partial:
    problem = workloads.wage_gap()
    clusters = np.random.default_rng(0).integers(0, 2000, len(problem.y))
    return partial(fitter(problem, cov_type="HC3"), clusters=clusters)


def _least_squares() -> partial:
    X, y, targets = workloads.many_outcomes(2000)
    return partial(skhdm.OLS(targets).fit, X, y)


def _selection(load: Callable, *arguments: int) -> partial:
    return fitter(load(*arguments))


def _genes(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(80) % 2, rng.normal(size=(80, 4))])
    return X, rng.normal(size=(80, count))


def _fit_and(show: Callable, X: np.ndarray, Y: np.ndarray) -> skhdm.OLS:
    model = skhdm.OLS(0).fit(X, Y)
    show(model)
    return model


def _stepped_down() -> partial:
    return partial(_fit_and, skhdm.RomanoWolf.from_estimator, *_genes(5000))


def _drawn() -> partial:
    __import__("matplotlib.pyplot")  # Importing is not timed.
    return partial(_fit_and, skhdm.EffectsDisplay.from_estimator, *_genes(5000))


def _with_gaps() -> partial:
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(1000, 10)), rng.normal(size=(1000, 300))
    Y[rng.random(Y.shape) < 0.1] = np.nan
    return partial(skhdm.OLS(0, missing_outcomes="drop").fit, X, Y)


def _x_dependent() -> partial:
    lasso = skhdm.RLasso(x_dependent=True, random_state=0)
    return fitter(workloads.wage_gap(), selector=lasso)


def _largest_family(count: int) -> list[str]:
    def report(model: skhdm.OLS) -> str:
        return str(skhdm.RomanoWolf.from_estimator(model, n_resamples=1000).summary())

    seconds, _, peak = timed(partial(_fit_and, report, *_genes(count)))
    return [f"{count:,}", digits(seconds), f"{peak / 1000:.2f}"]


def families(timeout: float) -> pd.DataFrame:
    """Fit, step down and summarise families that the release refuses."""
    rows = [in_new_process(_largest_family, count) for count in (50_000, 200_000)]
    return pd.DataFrame(rows, columns=["Outcomes", "Seconds", "Peak GB"])


# Each with the number of fits in a run.
WORKLOADS: dict[str, tuple[Callable[[], partial], int]] = {
    "``OLS`` and Romano-Wolf, 80 rows, 5,000 outcomes": (_stepped_down, 1),
    "The same fit and ``EffectsDisplay``": (_drawn, 1),
    "``OLS``, 1,000 x 10, 300 outcomes with their own gaps": (_with_gaps, 1),
    "Wage gap, X-dependent penalty": (_x_dependent, 1),
    "``OLS``, 200 x 10, 2,000 outcomes": (_least_squares, 1),
    "Logit on the wage gap": (_logit, 1),
    "Every column of 500 x 3,000": (
        partial(_selection, workloads.toeplitz, 500, 3000, 3000),
        1,
    ),
    "Simulation": (partial(_selection, workloads.toeplitz, 200, 60, 60), 51),
    "Wage gap, 2,000 clusters, HC3": (_jackknife, 3),
    "Sparse 1,000,000 x 5,000, 50 targets": (
        partial(_selection, workloads.sparse_rows),
        1,
    ),
    "Wage gap": (partial(_selection, workloads.wage_gap), 5),
    "Wide": (partial(_selection, workloads.toeplitz, 500, 5000, 20), 9),
    "Simulation, one target": (
        partial(_selection, workloads.toeplitz, 200, 60, 1),
        201,
    ),
}


def _run(name: str, home: Path) -> tuple[float, np.ndarray, np.ndarray]:
    assert Path(skhdm.__file__).is_relative_to(home)
    prepare, repeats = WORKLOADS[name]
    seconds, model, _ = timed(prepare(), repeats)
    return seconds, model.effects_, model.std_errors_


def _run_under(home: Path, name: str) -> tuple[float, np.ndarray, np.ndarray]:
    sys.path.insert(0, str(home))  # A new process starts with this one's path.
    try:
        return in_new_process(_run, name, home)
    finally:
        sys.path.pop(0)


def race(timeout: float) -> pd.DataFrame:
    """Run the release and this code in turns, each time in a new process."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        check_out(_ROOT, _COMMIT, Path(folder))
        for name in WORKLOADS:
            runs = [
                [_run_under(home, name) for home in (Path(folder), _ROOT)]
                for _ in range(_ROUNDS)
            ]
            # Other work on the machine only ever adds time.
            then, now = np.min([[run[0] for run in pair] for pair in runs], axis=0)
            (_, *theirs), (_, *ours) = runs[0]
            gap = np.max(np.abs(np.subtract(ours, theirs)) / theirs[1])
            rows.append([name, *map(digits, (then, now, then / now)), f"{gap:.0e}"])
    columns = ["Workload", "0.2.0, s", "Now, s", "Ratio", "Largest gap"]
    return pd.DataFrame(rows, columns=columns)
