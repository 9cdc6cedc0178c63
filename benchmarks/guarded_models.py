"""Coverage of the other guarded models: ``python -m benchmarks.guarded_models``."""

from functools import partial
from typing import Any, Self
from unittest.mock import patch

import numpy as np
from scipy import special

from benchmarks import populations, single_effects
from benchmarks.common import parse_options, publish, repeat
from benchmarks.designs import Generator, Study
from benchmarks.real_data import Design, Models, drawn, table_of, trial
from benchmarks.single_effects import instrumented, treated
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
        with patch("skhdm._lasso.guard.NOISE_SHARE", np.inf):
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


def main() -> None:
    options = parse_options(__doc__, SUITES, 1000)
    for suite in options.only:
        (designs, models), results = SUITES[suite], {}
        for name, design in designs.items():
            run = partial(trial, design, models)
            results[name] = repeat(run, options.repetitions, options.jobs).mean()
            print(name, results[name].astype(float).round(3).to_dict(), flush=True)
        publish(f"coverage_{suite}", table_of(results), options.save)


if __name__ == "__main__":
    main()
