"""Coverage of the other guarded models."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self
from unittest.mock import patch

import numpy as np
from scipy import special

from benchmarks.common import Tables, repeat
from benchmarks.validity import populations, single_effects
from benchmarks.validity.designs import Generator, Study
from benchmarks.validity.real_data import Design, Models, drawn, table_of, trial
from benchmarks.validity.single_effects import instrumented, treated
from skhdm import OLS, PartiallingOut, RLassoIV, TreatmentEffect

TABLES = {
    "GSS, 3,000 rows": single_effects.gss,
    "Loans": single_effects.loans,
    "Savers": single_effects.savers,
    "Wives, with weights": single_effects.wives,
    "Young women, with clusters": single_effects.young_women,
}
_LINEAR_TABLES = TABLES | {"GSS, with interactions": single_effects.gss_interacted}


class OnEveryControl(TreatmentEffect):
    """The guarded fit, made to take all the controls."""

    def fit(self, *args: Any, **kwargs: Any) -> Self:
        # No public option does this.
        with patch("skhdm._guard.rule.NOISE_SHARE", np.inf):
            return super().fit(*args, **kwargs)


def sparse(rng: Generator, is_instrumented: bool = False) -> Study:
    """Three of 100 correlated controls confound a 0/1 column, in 1,000 rows."""
    W = rng.normal(size=(1000, 100))
    W[:, 1:] += W[:, :-1] / 2
    d = rng.random(1000) < special.expit(W[:, [0, 10, 20]].sum(axis=1) / 2)
    noise = rng.normal(size=1000)
    X = np.column_stack([d + noise / 2, d, W] if is_instrumented else [d, W])
    return Study(X, X[:, 0] + W[:, [0, 10, 30]].sum(axis=1) + noise, np.ones(1))


def _compared(model: Any, on_every_control: Any) -> Models:
    guarded = partial(model, guard=True)
    return {"Every control": on_every_control, "Unguarded": model, "Guarded": guarded}


_IV = partial(RLassoIV, instruments=1)
SUITES: dict[str, tuple[dict[str, Design], Models]] = {
    "partialling_out": (
        {name: drawn(table) for name, table in _LINEAR_TABLES.items()}
        | {"Sparse simulation": sparse},
        _compared(PartiallingOut, OLS),
    ),
    "instruments": (
        {n: drawn(partial(instrumented, table)) for n, table in _LINEAR_TABLES.items()}
        | {
            "Savers, taking part": drawn(populations.savers_instrumented),
            "Sparse simulation": partial(sparse, is_instrumented=True),
        },
        _compared(_IV, partial(_IV, select_controls=False, select_instruments=False)),
    ),
    "treatment": (
        {name: drawn(partial(treated, table)) for name, table in TABLES.items()}
        | {"Sparse simulation": sparse},
        _compared(TreatmentEffect, partial(OnEveryControl, guard=True)),
    ),
}


def run(
    only: Sequence[str] = tuple(SUITES), repetitions: int = 1000, jobs: int = -1
) -> Tables:
    """Measure the coverage of the other guarded models."""
    for suite in only:
        (designs, models), results = SUITES[suite], {}
        for name, design in designs.items():
            one_sample = partial(trial, design, models)
            results[name] = repeat(one_sample, repetitions, jobs).mean()
            print(name, results[name].astype(float).round(3).to_dict(), flush=True)
        yield f"coverage_{suite}", table_of(results)
