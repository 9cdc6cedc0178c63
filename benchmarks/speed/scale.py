"""How time and memory grow."""

import tempfile
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV

import skhdm
from benchmarks.common import Tables, digits
from benchmarks.speed import workloads
from benchmarks.speed.measure import (
    allocated_mb,
    in_new_process,
    in_turns,
    peak_mb,
    timed,
)
from skhdm import DoubleSelection, RLasso, RomanoWolf
from skhdm.datasets import make_wage_gap

# Each is a measurement and its result.
Rows = list[tuple[str, str]]


def fitter(problem: workloads.Problem, **options: object) -> partial:
    return partial(
        DoubleSelection(problem.targets, **options).fit, problem.X, problem.y
    )


def _against(
    label: str, first: Callable, second: Callable, rounds: int
) -> tuple[str, str]:
    a, b = in_turns([first, second], rounds)
    return label, f"{a:.3g} s against {b:.3g} s: {a / b:.2f} times"


def options() -> Rows:
    wages, small = workloads.wage_gap(), workloads.toeplitz(200, 60, 60)
    gram = partial(np.matmul, wages.X.T, wages.X)
    # BLAS's threads spin after a product, so the two are timed apart.
    floor, fit = timed(gram, 15).seconds, timed(fitter(wages), 9).seconds
    x_dependent = fitter(small, selector=RLasso(x_dependent=True, random_state=0))
    return [
        (
            "Wage gap against one ``X.T @ X``",
            f"{fit:.3g} s against {floor:.3g} s: {fit / floor:.1f} times",
        ),
        _against(
            "Wage gap, HC3 against the default",
            fitter(wages, cov_type="HC3"),
            fitter(wages),
            9,
        ),
        _against(
            "Simulation, X-dependent against the default",
            x_dependent,
            fitter(small),
            21,
        ),
    ]


def counts() -> Rows:
    X, y, targets = workloads.wage_gap()
    visits = np.random.default_rng(0).poisson(np.exp(y - y.mean()))
    poisson = partial(skhdm.PoissonDoubleSelection(targets).fit, X, visits)
    logit = partial(skhdm.LogisticDoubleSelection(targets).fit, X, y > np.median(y))
    return [_against("Wage gap, Poisson against logit", poisson, logit, 3)]


def repeats() -> Rows:
    X, y, targets = workloads.toeplitz(5000, 100, 20)
    model = partial(skhdm.PartiallingOut, targets, n_repeats=10, random_state=0)
    fits = (partial(model(n_jobs=n).fit, X, y) for n in (2, None))
    label = (
        "Ten partitions of 5,000 x 100, 20 targets: ``n_jobs=2`` against the default"
    )
    small = workloads.toeplitz(200, 60, 60)
    by_learner = (fitter(small, selector=LassoCV(), n_jobs=n) for n in (2, None))
    return [
        _against(label, *fits, 3),
        _against("Simulation with ``LassoCV``, the same", *by_learner, 3),
    ]


def rows() -> Rows:
    short, long = workloads.wage_gap(), workloads.wage_gap(704_730)
    memory = [
        (
            f"{name}, memory beyond X",
            f"{allocated_mb(fitter(p)):.0f} MB; X has {p.X.nbytes / 1e6:.0f} MB",
        )
        for name, p in [
            ("Wage gap", short),
            ("Ten times the rows", long),
            ("Wide", workloads.toeplitz(500, 5000, 20)),
        ]
    ]
    return [
        _against("Wage gap, ten times the rows", fitter(long), fitter(short), 3),
        *memory,
    ]


def _in_all(label: str, problem: workloads.Problem) -> Rows:
    seconds, _, peak = timed(fitter(problem))
    return [(label, f"{seconds:.1f} s, {peak / 1000:.2f} GB in all")]


def columns() -> Rows:
    return _in_all("1,000 x 50,000, 20 targets", workloads.toeplitz(1000, 50_000, 20))


def sparse() -> Rows:
    return _in_all("Sparse 1,000,000 x 5,000, 50 targets", workloads.sparse_rows())


def one_hot() -> Rows:
    return _in_all(
        "The same, as ten categories", workloads.sparse_rows(is_one_hot=True)
    )


def hypotheses() -> Rows:
    model = fitter(workloads.toeplitz(500, 2000, 2000))()
    adjust = partial(RomanoWolf.from_estimator, model, random_state=0)
    few, many = (
        allocated_mb(partial(adjust, n_resamples=n)) for n in (10_000, 100_000)
    )
    return [
        ("Romano-Wolf, 2,000 hypotheses", f"{timed(adjust, 3).seconds:.2f} s"),
        ("Its memory, 10,000 and 100,000 draws", f"{few:.0f} MB and {many:.0f} MB"),
    ]


def on_dask(n_blocks: int = 100, block_rows: int = 100_000) -> Rows:
    """Fit from Parquet, on two workers that may hold 2 GB each."""
    import dask
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    block_rows, passes = workloads.sized(block_rows), []
    cluster = LocalCluster(
        2,
        threads_per_worker=1,
        memory_limit="2GB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as folder:

        def write(number: int) -> None:
            table = pd.concat(make_wage_gap(block_rows, random_state=number), axis=1)
            table.to_parquet(f"{folder}/{number:04}.parquet")

        def compute_and_count(*graph: object, **options: object) -> object:
            passes.append(1)
            return client.get(*graph, **options)

        client.gather(client.map(write, range(n_blocks)))
        table, start = dd.read_parquet(folder), time.perf_counter()
        with dask.config.set(scheduler=compute_and_count):
            model = DoubleSelection(slice(62)).fit(
                table.drop(columns="log_wage"), table["log_wage"]
            )
        seconds, peak = time.perf_counter() - start, max(client.run(peak_mb).values())
    truth = make_wage_gap(1, return_coef=True)[2][:62]
    largest = np.max(np.abs(model.effects_ - truth) / model.std_errors_)
    return [
        (
            f"Dask, {n_blocks * block_rows:,} x 123, 62 targets",
            f"{seconds:.0f} s, {len(passes)} passes, {peak / 1000:.2f} GB a worker",
        ),
        ("Its largest error", f"{largest:.1f} standard errors"),
    ]


def _measure(*tasks: Callable[[], Rows]) -> pd.DataFrame:
    measured = [row for task in tasks for row in in_new_process(task)]
    return pd.DataFrame(measured, columns=["Measurement", "Result"])


def in_memory() -> Tables:
    """Measure how time and memory grow with the problem."""
    tasks = options, counts, repeats, rows, columns, sparse, one_hot, hypotheses
    yield "speed_scale", _measure(*tasks)


def from_parquet() -> Tables:
    """Time ten million rows from Parquet, on two Dask workers."""
    yield "speed_dask", _measure(on_dask)


def fit_and(show: Callable, X: np.ndarray, Y: np.ndarray) -> skhdm.OLS:
    model = skhdm.OLS(0).fit(X, Y)
    show(model)
    return model


def large_family(count: int) -> partial:
    def report(model: skhdm.OLS) -> str:
        return str(RomanoWolf.from_estimator(model, n_resamples=1000).summary())

    return partial(fit_and, report, *workloads.genes(count))


def _time_family(count: int) -> list[str]:
    seconds, _, peak = timed(large_family(count))
    return [f"{count:,}", digits(seconds), f"{peak / 1000:.2f}"]


def families() -> Tables:
    """Time a fit, Romano-Wolf and its summary for 200,000 outcomes."""
    table = [in_new_process(_time_family, count) for count in (50_000, 200_000)]
    yield (
        "speed_families",
        pd.DataFrame(table, columns=["Outcomes", "Seconds", "Peak GB"]),
    )
