"""Error rates and power on real outcomes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Tables, repeat
from benchmarks.validity.designs import FAMILY_DESIGNS, Generator
from benchmarks.validity.experiments import N_SHIFTED, PLACEBOS, Experiment
from skhdm import BenjaminiHochberg, DoubleSelection, Holm, RomanoWolf

REFERENCES: dict[str, dict] = {
    "Normal or t": {},
    "Floor": {"cov_type": "floored"},
    "Bootstrap": {"resampling": "bootstrap"},
    "Permutation": {"resampling": "permutation"},
}
_DRAWS = 999
# In the root mean square of each outcome's standard error over the assignments.
_SHIFT = 4
_POWER_EVERY = 4


def _fit_and_listen(fit: Callable, *data: Any, **options: Any) -> tuple[Any, bool]:
    """Return the fit, and whether it warns of its p-values' tail."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = fit(*data, **options)
    return model, any("cannot be trusted in the tail" in str(w.message) for w in caught)


def _tests(experiment: Experiment, reference: dict, rng: Generator) -> dict:
    options = {"n_resamples": _DRAWS, "random_state": rng}
    model, warns = _fit_and_listen(experiment.fit, **reference, **options)
    return {
        "Romano-Wolf": RomanoWolf.from_estimator(model, **options).rejected_,
        "Holm": Holm.from_estimator(model).rejected_,
        "BH": BenjaminiHochberg.from_estimator(model).rejected_,
        "warns": warns,
    }


def trial(design: Callable[[Generator], Experiment], rng: Generator) -> dict:
    """Test one placebo. With no true effect, the FDR is the chance of any rejection."""
    experiment, row = design(rng), {}
    for name, reference in REFERENCES.items():
        found = _tests(experiment, reference, rng)
        row |= {(name, key): np.any(value) for key, value in found.items()}
        row[name, "silent"] = found["Romano-Wolf"].any() and not found["warns"]
    return row


def power_trial(
    design: Callable[[Generator], Experiment], shifts: np.ndarray, rng: Generator
) -> dict:
    """Give the first outcomes a true effect, and count how many are found."""
    experiment, row = design(rng), {}
    experiment = replace(experiment, Y=experiment.Y + experiment.X[:, :1] * shifts)
    for name, reference in REFERENCES.items():
        found = _tests(experiment, reference, rng)
        row |= {
            (name, key): found[key][:N_SHIFTED].mean()
            for key in ("Romano-Wolf", "Holm")
        }
    return row


def _variances(design: Callable[[Generator], Experiment], rng: Generator) -> dict:
    return dict(enumerate(design(rng).fit().std_errors_ ** 2))


def _paper_warns(rng: Generator) -> dict:
    study = FAMILY_DESIGNS["Paper, n = 500"](rng)
    return {"warns": _fit_and_listen(DoubleSelection().fit, study.X, study.y)[1]}


def run(
    only: Sequence[str] = tuple(PLACEBOS), repetitions: int = 1000, jobs: int = -1
) -> Tables:
    """Measure error rates and power of a placebo on real outcomes."""
    simulate = partial(repeat, n_jobs=jobs)
    levels, warned = [], []
    for name in only:
        design = PLACEBOS[name]
        shifts = _SHIFT * np.sqrt(
            simulate(partial(_variances, design), 50).mean().to_numpy()
        )
        shifts[N_SHIFTED:] = 0
        rates = simulate(partial(trial, design), repetitions).mean()
        n_power = ceil(repetitions / _POWER_EVERY)
        power = simulate(partial(power_trial, design, shifts), n_power).mean()
        for number, reference in enumerate(REFERENCES):
            row = {"Design": "" if number else name, "Reference": reference}
            for method in "Romano-Wolf", "Holm":
                key = reference, method
                row[method] = f"{rates[key]:.3f} ({power[key]:.2f})"
            levels.append(row | {"Benjamini-Hochberg": f"{rates[reference, 'BH']:.3f}"})
            print(levels[-1], flush=True)
        warns, silent = (rates["Normal or t", key] for key in ("warns", "silent"))
        warned.append([name, f"{warns:.1%}", f"{silent:.3f}"])
        print(warned[-1], flush=True)

    share = simulate(_paper_warns, repetitions).mean()["warns"]
    warned.append(["The paper's simulation, n = 500", f"{share:.1%}", ""])
    yield "placebo_levels", pd.DataFrame(levels)
    columns = ["Design", "Warns", "Rejects with no warning"]
    yield "placebo_warnings", pd.DataFrame(warned, columns=columns)
