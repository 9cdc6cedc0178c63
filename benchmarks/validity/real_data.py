"""Coverage on real tables."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Tables, repeat
from benchmarks.validity import populations, single_effects
from benchmarks.validity.designs import (
    FAMILY_DESIGNS,
    Generator,
    Study,
    cluster_trial,
    paper_design,
)
from benchmarks.validity.single_effects import above_median
from skhdm import (
    OLS,
    DoubleSelection,
    Estimates,
    LogisticDoubleSelection,
    PartiallingOut,
    PoissonDoubleSelection,
)

LEVEL = 0.9
_DRAWS = 2000

Design = Callable[[Generator], Study]
Models = Mapping[str, Callable[..., Any]]

# Each takes the targets. Widths are relative to the first model's.
LINEAR: Models = {
    "Unguarded": DoubleSelection,
    "Guarded": partial(DoubleSelection, guard=True),
    "OLS": OLS,
    "Partialling out": PartiallingOut,
}
_SELECTING = {name: model for name, model in LINEAR.items() if model is not OLS}
_UNGUARDED_AND_GUARDED = {
    name: LINEAR[name] for name in ("Unguarded", "Guarded", "OLS")
}
_LOGIT: Models = {
    "Unguarded": LogisticDoubleSelection,
    "Guarded": partial(LogisticDoubleSelection, guard=True),
}
_POISSON: Models = {
    "Unguarded": PoissonDoubleSelection,
    "Guarded": partial(PoissonDoubleSelection, guard=True),
}


def _from(population: Callable[[], populations.Population], rng: Generator) -> Study:
    return population().draw(rng)


def drawn(population: Callable[[], populations.Population]) -> Design:
    """Return a design that builds its table once in each process."""
    return partial(_from, population)


SUITES: dict[str, dict[str, tuple[Design, Models]]] = {
    "real": {
        "GSS": (drawn(populations.gss), LINEAR),
        "GSS, wide": (drawn(populations.gss_wide), _SELECTING),
        "CPS": (drawn(populations.cps2012), LINEAR),
        "CPS, one target": (drawn(populations.cps2012_female), LINEAR),
        "Vietnam": (drawn(populations.vietnam), LINEAR),
        "Savers": (drawn(populations.savers), LINEAR),
        "Wives": (drawn(populations.wives), LINEAR),
        "Young women": (drawn(populations.young_women), LINEAR),
    },
    "groups": {"GSS": (drawn(populations.gss), _UNGUARDED_AND_GUARDED)},
    "counts": {
        "Doctor visits": (drawn(populations.doctor_visits), _POISSON),
        "Vietnam, pharmacy visits": (drawn(populations.vietnam_counts), _POISSON),
        "GSS, income in dollars": (drawn(populations.gss_dollars), _POISSON),
        "Wives, hours": (drawn(single_effects.hours_as_counts), _POISSON),
    },
    "simulated": {
        "Paper, n = 200": (FAMILY_DESIGNS["Paper, n = 200"], LINEAR),
        "Paper, n = 500": (FAMILY_DESIGNS["Paper, n = 500"], _UNGUARDED_AND_GUARDED),
        "200 rows, 1,000 columns": (
            partial(paper_design, n=200, p=1000, n_targets=10),
            _SELECTING,
        ),
        "Cluster trial": (cluster_trial, _SELECTING),
    },
    "variations": {
        name: (FAMILY_DESIGNS[name], {"OLS": OLS, "Guarded": LINEAR["Guarded"]})
        for name in (
            "Heteroscedastic",
            "50 clusters of 20",
            "Sampling weights",
            "Three outcomes",
        )
    },
    "models": {
        "GSS": (drawn(populations.gss_binary), _LOGIT),
        "Savers": (drawn(partial(above_median, single_effects.savers)), _LOGIT),
        "Wives": (drawn(partial(above_median, single_effects.wives)), _LOGIT),
        "Young women": (
            drawn(partial(above_median, single_effects.young_women)),
            _LOGIT,
        ),
    },
}


_FLOORED: Models = {
    "HC3": LINEAR["Guarded"],
    "Floor": partial(LINEAR["Guarded"], cov_type="floored"),
}
SUITES["floor"] = {name: (own, _FLOORED) for name, (own, _) in SUITES["real"].items()}


def trial(
    design: Design, models: Models, rng: Generator, by_group: bool = False
) -> dict:
    """Fit one sample with each model, by default with HC3. A NaN is a miss.

    ``by_group`` adds the first effect to each of the others.
    """
    study, row, first = design(rng), {}, None
    targets = slice(len(study.truth) * len(study.y) // study.y.size)
    for name, make in models.items():
        options = {"cov_type": "HC3"} | getattr(make, "keywords", {})
        model = make(targets, **options).fit(study.X, study.y, **study.given)
        tested, truth = model, study.truth
        if by_group:
            weights = np.eye(len(truth))
            weights[:, 0] = 1
            table = pd.DataFrame(weights, columns=model.target_names_)
            tested, truth = (
                Estimates.from_estimator(model).combine(table),
                weights @ truth,
            )
        joint = tested.conf_int(LEVEL, joint=True, n_resamples=_DRAWS, random_state=rng)
        lower, upper = joint.to_numpy().T
        first = upper - lower if first is None else first
        row[name, "coverage"] = np.all((lower <= truth) & (truth <= upper))
        row[name, "width"] = pd.Series((upper - lower) / first).mean()
        header = " ".join(str(model.summary()).split())
        if "its check" in header:
            row[name, "flagged"] = "The guard would" in header
    return row


def _cells(means: pd.Series) -> dict[str, str]:
    """Return a model's coverage, width and share of warnings as text."""
    formats = {"coverage": "{:.3f}", "width": "{:.2f}", "flagged": "{:.1%}"}
    return {key: formats[key].format(value) for key, value in means.items()}


def table_of(results: dict[str, pd.Series]) -> pd.DataFrame:
    """Return a row for each design."""
    rows = []
    for design, means in results.items():
        by_model = {
            name: _cells(pd.Series({k: v for (n, k), v in means.items() if n == name}))
            for name in dict.fromkeys(name for name, _ in means.index)
        }
        row = {"Sample": design}
        for name, cells in by_model.items():
            beside = f"width {cells['width']}"
            if "flagged" in cells:
                beside = f"{cells['flagged']} warn"
            row[name] = f"{cells['coverage']} ({beside})"
        rows.append(row)
    return pd.DataFrame(rows).fillna("")


def run(
    only: Sequence[str] = tuple(SUITES), repetitions: int = 1000, jobs: int = -1
) -> Tables:
    """Measure double selection's coverage in samples from real tables."""
    for suite in only:
        results = {}
        for name, (design, models) in SUITES[suite].items():
            try:
                design(np.random.default_rng(0))
            except FileNotFoundError as error:
                print(f"Leaving out {name}: {error}")
                continue
            one_sample = partial(trial, design, models, by_group=suite == "groups")
            results[name] = repeat(one_sample, repetitions, jobs).mean()
            print(name, results[name].astype(float).round(3).to_dict(), flush=True)
        yield f"coverage_{suite}", table_of(results)
