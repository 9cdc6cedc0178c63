"""Poisson regression on panels, beside pyfixest."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import Tables, digits
from benchmarks.speed.measure import allocated_mb, in_turns, timed
from benchmarks.speed.workloads import sized
from benchmarks.validity.panel_counts import TRAITS, murders
from skhdm import PoissonDoubleSelection


def simulated(n_rows: int, n_columns: int) -> pd.DataFrame:
    """Return ten rows to a unit, in 20 years."""
    rng, n_rows = np.random.default_rng(0), sized(n_rows)
    unit, year = np.arange(n_rows) // 10, rng.integers(20, size=n_rows)
    X, size = rng.normal(size=(n_rows, n_columns)), rng.normal(size=n_rows)[unit]
    X[:, 0] += size + X[:, 7]
    index = X[:, :8] @ np.linspace(0.2, 0.1, 8) + size / 2 + year / 20
    y = rng.poisson(np.exp(index) * rng.gamma(4, 0.25, n_rows))
    return pd.DataFrame(X).add_prefix("x").assign(y=y, unit=unit, year=year)


def fitter(table: pd.DataFrame, columns: list[str], n_targets: int | None) -> partial:
    model = PoissonDoubleSelection(slice(n_targets), pool_controls=n_targets is None)
    labels = {"clusters": table["unit"], "fixed_effects": table[["unit", "year"]]}
    return partial(model.fit, table[columns], table["y"], **labels)


def _race() -> pd.DataFrame:
    import pyfixest

    def fepois(table: pd.DataFrame, columns: list[str]) -> partial:
        formula = f"y ~ {' + '.join(columns)} | unit + year"
        return partial(pyfixest.fepois, formula, table, vcov={"CRV1": "unit"})

    names = [f"x{j}" for j in range(50)]
    fepois(simulated(1000, 10), names[:10])()  # It compiles in its first call.
    cases = {
        "County murders, 7 columns": (murders(), TRAITS.split(), None),
        "300,000 x 10": (simulated(300_000, 10), names[:10], None),
        "300,000 x 50, five targets selected": (simulated(300_000, 50), names, 5),
    }
    rows = []
    for name, (table, columns, n_targets) in cases.items():
        ours = fitter(table, columns, n_targets)
        seconds = in_turns([ours, fepois(table, columns)], 1 if n_targets else 3)
        rows.append([name, *map(digits, [*seconds, allocated_mb(ours)])])
    ours = fitter(simulated(3_000_000, 10), names[:10], None)
    seconds, megabytes = timed(ours).seconds, allocated_mb(ours)
    rows.append(["3,000,000 x 10", digits(seconds), "", digits(megabytes)])
    return pd.DataFrame(rows, columns=["Panel", "skhdm, s", "fepois, s", "skhdm, MB"])


def run() -> Tables:
    """Time Poisson regression on panels, beside pyfixest."""
    with warnings.catch_warnings(action="ignore"):
        table = _race()
    yield "speed_panel_counts", table
