"""Absorbed fixed effects beside pyfixest."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.measure import allocated_mb, in_turns, timed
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


def race(n: int, second: str) -> dict[str, str]:
    table = workers(n, second)
    X = table[_COLUMNS]
    data = {
        "X": X,
        "y": table["y"],
        "clusters": table["worker"],
        "fixed_effects": table[["worker", second]],
    }
    ours = partial(DoubleSelection(slice(5)).fit, **data)
    row = {
        "Rows": f"{n:,}",
        "Sets": f"{n // 10:,} workers, {table[second].nunique():,} {second}s",
    }
    memory = f"{allocated_mb(ours):,.0f} of {X.size * 8e-6:,.0f}"
    row |= {"skhdm, s": f"{timed(ours).seconds:.1f}", "MB beyond X": memory}
    if not peers.is_installed("pyfixest"):
        return row
    import pyfixest

    formula = f"y ~ {' + '.join(_COLUMNS)} | worker + {second}"
    theirs = partial(
        pyfixest.feols, formula, table, {"CRV1": "worker"}, lean=True, copy_data=False
    )
    try:
        first = timed(theirs)
    except ValueError as error:
        return row | {"pyfixest, s": f"fails: {error}"}
    times = (
        in_turns([ours, theirs], 3)
        if first.seconds < 20
        else [float(row["skhdm, s"]), first.seconds]
    )
    gaps = OLS(slice(5)).fit(**data).effects_ - first.result.coef().to_numpy()[:5]
    return row | {
        "skhdm, s": f"{times[0]:.1f}",
        "pyfixest, s": f"{times[1]:.1f}",
        "Largest gap of OLS": f"{np.abs(gaps).max():.0e}",
    }


CASES = (1_000_000, "year"), (1_000_000, "firm"), (10_000_000, "year")
