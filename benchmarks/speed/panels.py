"""Absorbed fixed effects beside pyfixest."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import Tables
from benchmarks.speed import peers
from benchmarks.speed.measure import allocated_mb, in_new_process, timed
from benchmarks.speed.workloads import sized
from skhdm import OLS, DoubleSelection

_COLUMNS = [f"x{number}" for number in range(30)]


def workers(n: int, second: str) -> pd.DataFrame:
    """Return ten rows a worker, with years, or with firms that few movers link.

    One worker in five moves, and only to one of the nearest firms on a ring.
    """
    rng, worker = np.random.default_rng(0), np.arange(n) // 10
    if second == "year":
        other = rng.integers(0, 15, n)
    else:
        moves = (rng.random(n // 10) < 0.2) * rng.integers(1, 4, n // 10)
        other = (worker // 10 + moves[worker] * (np.arange(n) % 10 > 4)) % (n // 100)
    level = rng.normal(size=n // 10)[worker] + rng.normal(size=other.max() + 1)[other]
    X = rng.normal(size=(30, n)).T
    X += level[:, None]
    y = X[:, :10] @ 0.5 ** np.arange(10) + level + rng.normal(size=n)
    labels = {"y": y, "worker": worker, second: other}
    return pd.DataFrame(X, columns=_COLUMNS, copy=False).assign(**labels)


def fitter(model: OLS | DoubleSelection, table: pd.DataFrame) -> partial:
    sets = table.drop(columns=[*_COLUMNS, "y"])
    labels = {"clusters": sets["worker"], "fixed_effects": sets}
    return partial(model.fit, table[_COLUMNS], table["y"], **labels)


def ours(n: int, second: str) -> tuple[dict[str, str], np.ndarray]:
    """Return our part of the table's row, and the coefficients of OLS."""
    table = workers(n, second)
    effects = fitter(OLS(slice(5)), table)().effects_
    fit = timed(partial(allocated_mb, fitter(DoubleSelection(slice(5)), table)))
    return {
        "Rows": f"{n:,}",
        "Sets": f"{n // 10:,} workers, {table[second].nunique():,} {second}s",
        "MB beyond X": f"{fit.result:,.0f}; X has {n * len(_COLUMNS) * 8e-6:,.0f}",
        "skhdm, s": f"{fit.seconds:.1f}",
    }, effects


def theirs(n: int, second: str) -> tuple[str, np.ndarray | None]:
    """Return pyfixest's seconds and coefficients, after a small fit to warm up."""
    import pyfixest

    formula = f"y ~ {' + '.join(_COLUMNS)} | worker + {second}"
    fit = partial(
        pyfixest.feols, formula, vcov={"CRV1": "worker"}, lean=True, copy_data=False
    )
    fit(workers(1000, second))
    try:
        timing = timed(partial(fit, workers(n, second)))
    except ValueError as error:
        return f"fails: {error}", None
    return f"{timing.seconds:.1f}", timing.result.coef().to_numpy()[:5]


def _race(n: int, second: str, timeout: float) -> dict[str, str]:
    row, effects = in_new_process(ours, sized(n), second)
    if peers.is_installed("pyfixest"):
        timeout *= (n / 10**6) ** 0.5
        result = in_new_process(theirs, sized(n), second, timeout=timeout)
        row["pyfixest, s"], coef = result or (f"stopped after {timeout:.0f}", None)
        if coef is not None:
            row["Largest gap of OLS"] = f"{np.abs(effects - coef).max():.0e}"
    return row


CASES = (1_000_000, "year"), (1_000_000, "firm"), (10_000_000, "year")


def run(timeout: float = 120) -> Tables:
    """Time absorbed fixed effects, beside pyfixest."""
    rows = [_race(*case, timeout) for case in CASES]
    yield "speed_fixed_effects", pd.DataFrame(rows).fillna("")
