"""Jobs that could grow too fast, and joblib's gain, beside release 0.3.0."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

import skhdm
from benchmarks.common import Tables, check_out, digits
from benchmarks.speed import workloads
from benchmarks.speed.measure import ROOT, Timing, in_turns, timed, under
from benchmarks.speed.release import COMMITS
from benchmarks.speed.scale import fitter
from benchmarks.speed.workloads import sized, toeplitz

_VALID = {"guard": True, "cov_type": "HC3"}
_DRAWN = {"cov_type": "HC3", "random_state": 0}


def _experiment(n: int, n_outcomes: int = 1) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(n) < 0.5, rng.normal(size=(n, 3))])
    return X, rng.normal(size=(n, n_outcomes))


def _subgroups(n: int, count: int, **options: object) -> partial:
    (X, y), count = _experiment(n := sized(n, 1000)), sized(count, 10)
    model = skhdm.TreatmentEffect(0, guard=True, **_DRAWN, **options)
    return partial(model.fit, X, np.exp(y[:, 0]), subgroups=np.arange(n) % count)


def _permutation(is_reported: bool) -> Callable[[], object]:
    X, Y = _experiment(sized(2000), 20)
    if not is_reported:
        Y[np.random.default_rng(1).random(Y.shape) < 0.1] = np.nan
    model = skhdm.OLS(0, missing_outcomes="drop", resampling="permutation", **_DRAWN)
    __import__("matplotlib.pyplot")  # Importing is not timed.

    def report() -> None:
        adjusted = skhdm.RomanoWolf.from_estimator(model.fit(X, Y))
        skhdm.EffectsDisplay.from_estimator(adjusted)
        adjusted.summary()

    return report if is_reported else partial(model.fit, X, Y)


def _hommel() -> partial:
    pvalues = np.random.default_rng(0).random(sized(200_000))
    return partial(skhdm.adjust_pvalues, pvalues, "hommel")


def _pairwise() -> partial:
    count = sized(200, 20)
    return partial(skhdm.Estimates(np.arange(count), np.eye(count)).combine, "pairwise")


def _one_gap() -> partial:
    X, Y = _experiment(40, sized(4000))
    Y[3, 1] = np.nan
    return partial(
        skhdm.OLS(0, cov_type="nonrobust", missing_outcomes="drop").fit, X, Y
    )


JOBS: dict[str, Callable[[], Callable]] = {
    "250 subgroups of 20,000 rows, HC3": partial(_subgroups, 20_000, 250),
    "1,000 subgroups of the same": partial(_subgroups, 20_000, 1000),
    "50 subgroups of 4,000 rows, bootstrap": partial(
        _subgroups, 4000, 50, resampling="bootstrap"
    ),
    "Permutation of 20 outcomes with 10% gaps, 2,000 rows": partial(
        _permutation, False
    ),
    "The same without gaps, then Romano-Wolf, a plot and a table": partial(
        _permutation, True
    ),
    "Hommel on 200,000": _hommel,
    "Pairwise differences of 200 effects": _pairwise,
    "``nonrobust`` with one gap among 4,000 outcomes": _one_gap,
}
EVERY_COLUMN: dict[str, tuple[Callable[[], workloads.Problem], dict, int]] = {
    "500 x 2,000": (partial(toeplitz, 500, 2000, 2000), {}, 5),
    "The same, guarded, HC3": (partial(toeplitz, 500, 2000, 2000), _VALID, 5),
    "1,000 x 4,000, guarded, HC3": (partial(toeplitz, 1000, 4000, 4000), _VALID, 2),
    "NCI60, 64 x 3,000, guarded, HC3": (workloads.nci60, _VALID, 2),
}


def _time_job(name: str) -> Timing:
    """Time it once, or take the least of three if it is quick."""
    runs = [timed(call := JOBS[name]())._replace(result=None)]
    if runs[0].seconds < 5:
        runs += [timed(call)._replace(result=None) for _ in range(2)]
    return runs[0]._replace(seconds=min(run.seconds for run in runs))


def _in_both(task: Callable, name: str, timeout: float | None = None) -> list:
    with tempfile.TemporaryDirectory() as folder:
        check_out(ROOT, COMMITS["0.3.0"], Path(folder))
        return [
            under(home, task, name, timeout=timeout) for home in (Path(folder), ROOT)
        ]


def run(timeout: float = 120) -> Tables:
    """Time many subgroups, permutations with gaps and large families."""
    rows = []
    for name in JOBS:
        then, now = _in_both(_time_job, name, timeout)
        before = [f"over {timeout:.0f}", "", ""]
        if then:
            ratio = then.seconds / now.seconds
            before = [*map(digits, (then.seconds, ratio)), f"{then.peak_mb / 1e3:.2f}"]
        seconds, gain, peak = before
        rows.append(
            [name, seconds, digits(now.seconds), gain, peak, f"{now.peak_mb / 1e3:.2f}"]
        )
    columns = ["Workload", "0.3.0, s", "Now, s", "Ratio", "0.3.0, GB", "Now, GB"]
    yield "speed_growth", pd.DataFrame(rows, columns=columns)


def _time_cores(name: str) -> tuple[float, float, float]:
    """Return the seconds on one core, with two jobs, and with two that must start."""
    load, options, rounds = EVERY_COLUMN[name]
    serial, parallel = (fitter(load(), n_jobs=n, **options) for n in (None, 2))
    pools = ThreadpoolController()

    def on_one_core() -> None:
        with pools.limit(limits=1):
            serial()

    cold = timed(parallel).seconds
    return *in_turns([on_one_core, parallel], rounds, warms_up=False), cold


def jobs() -> Tables:
    """Time every column as a target, on one core and with two jobs."""
    rows = []
    for name in EVERY_COLUMN:
        for release, (alone, both, cold) in zip(
            ("0.3.0", "Now"), _in_both(_time_cores, name), strict=True
        ):
            figures = map(digits, (alone, both, alone / both, cold))
            rows.append([name * (release != "Now"), release, *figures])
    columns = ["Workload", "Code", "One core, s", "Two jobs, s", "Ratio", "Cold, s"]
    yield "speed_jobs", pd.DataFrame(rows, columns=columns)
