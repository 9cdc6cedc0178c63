"""Error rates and power on real outcomes: ``python -m benchmarks.placebo``."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import parse_options, publish, repeat
from benchmarks.designs import FAMILY_DESIGNS, Generator
from benchmarks.experiments import N_SHIFTED, PLACEBOS, Experiment
from skhdm import BenjaminiHochberg, DoubleSelection, Holm, RomanoWolf

REFERENCES = {
    "Normal or t": None,
    "Bootstrap": "bootstrap",
    "Permutation": "permutation",
}
_DRAWS = 999
# In the root mean square of each outcome's standard error over the assignments.
_SHIFT = 4
_POWER_EVERY = 4


def _tests(experiment: Experiment, resampling: str | None, rng: Generator) -> dict:
    options = {"n_resamples": _DRAWS, "random_state": rng}
    model = experiment.fit(resampling=resampling, **options)
    return {
        "Romano-Wolf": RomanoWolf.from_estimator(model, **options).rejected_,
        "Holm": Holm.from_estimator(model).rejected_,
        "BH": BenjaminiHochberg.from_estimator(model).rejected_,
        "warns": _warns_of_tail(model),
    }


def _warns_of_tail(model: DoubleSelection) -> bool:
    return any("cannot be trusted in the tail" in text for text in model._cautions)


def trial(design: Callable[[Generator], Experiment], rng: Generator) -> dict:
    """Test one placebo. With no true effect, the FDR is the chance of any rejection."""
    experiment, row = design(rng), {}
    for name, resampling in REFERENCES.items():
        found = _tests(experiment, resampling, rng)
        row |= {(name, key): np.any(value) for key, value in found.items()}
        row[name, "silent"] = found["Romano-Wolf"].any() and not found["warns"]
    return row


def power_trial(
    design: Callable[[Generator], Experiment], shifts: np.ndarray, rng: Generator
) -> dict:
    """Give the first outcomes a true effect, and count how many are found."""
    experiment, row = design(rng), {}
    experiment = replace(experiment, Y=experiment.Y + experiment.X[:, :1] * shifts)
    for name, resampling in REFERENCES.items():
        found = _tests(experiment, resampling, rng)
        row |= {
            (name, key): found[key][:N_SHIFTED].mean()
            for key in ("Romano-Wolf", "Holm")
        }
    return row


def _variances(design: Callable[[Generator], Experiment], rng: Generator) -> dict:
    return dict(enumerate(design(rng).fit().std_errors_ ** 2))


def _paper_warns(rng: Generator) -> dict:
    study = FAMILY_DESIGNS["Paper, n = 500"](rng)
    return {"warns": _warns_of_tail(DoubleSelection().fit(study.X, study.y))}


def main() -> None:
    options = parse_options(__doc__, PLACEBOS, 1000)
    run = partial(repeat, n_jobs=options.jobs)
    levels, warnings = [], []
    for name in options.only:
        design = PLACEBOS[name]
        shifts = _SHIFT * np.sqrt(
            run(partial(_variances, design), 50).mean().to_numpy()
        )
        shifts[N_SHIFTED:] = 0
        rates = run(partial(trial, design), options.repetitions).mean()
        n_power = options.repetitions // _POWER_EVERY
        power = run(partial(power_trial, design, shifts), n_power).mean()
        for number, reference in enumerate(REFERENCES):
            row = {"Design": "" if number else name, "Reference": reference}
            for method in "Romano-Wolf", "Holm":
                key = reference, method
                row[method] = f"{rates[key]:.3f} ({power[key]:.2f})"
            levels.append(row | {"Benjamini-Hochberg": f"{rates[reference, 'BH']:.3f}"})
            print(levels[-1], flush=True)
        warns, silent = (rates["Normal or t", key] for key in ("warns", "silent"))
        warnings.append([name, f"{warns:.1%}", f"{silent:.3f}"])
        print(warnings[-1], flush=True)

    share = run(_paper_warns, options.repetitions).mean()["warns"]
    warnings.append(["The paper's simulation, n = 500", f"{share:.1%}", ""])
    publish("placebo_levels", pd.DataFrame(levels), options.save)
    columns = ["Design", "Warns", "Rejects with no warning"]
    publish("placebo_warnings", pd.DataFrame(warnings, columns=columns), options.save)


if __name__ == "__main__":
    main()
