"""The level of single tests, in cells drawn at random from a grid of designs.

Every outcome of a cell is independent of the tested arm, so one fit gives hundreds of
true nulls.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import skhdm
from benchmarks.common import Tables
from benchmarks.validity.designs import Generator
from skhdm.exceptions import StandardErrorWarning

LEVEL, LIMIT = 0.05, 0.08
_N_WORST, _DRAWS, _CELLS_PER_FIT = 8, 399, 10_000_000

_MOST_ROWS = {"Poisson": 2000, "Logit": 2000, "RLassoIV": 20_000}

# Each takes a positive mean that is about one.
OUTCOMES: dict[str, Callable[[Generator, np.ndarray], np.ndarray]] = {
    "normal": lambda rng, mean: mean + np.sqrt(mean) * rng.normal(size=mean.shape),
    "skewed": lambda rng, mean: mean * rng.lognormal(size=mean.shape),
    "mostly zero": lambda rng, mean: (
        (rng.random(mean.shape) < 0.1) * mean * rng.exponential(size=mean.shape)
    ),
    "2% binary": lambda rng, mean: 1.0 * (rng.random(mean.shape) < 0.02 * mean),
}
REFERENCES = {
    "floor": {"cov_type": "floored"},
    "bootstrap": {"cov_type": "HC3", "resampling": "bootstrap"},
    "permutation": {"cov_type": "HC3", "resampling": "permutation"},
}
GRID: dict[str, list] = {
    "outcome": list(OUTCOMES),
    "arm": ["half", "tenth", "30 units"],
    "rows": [200, 200, 2000, 2000, 2000, 20_000, 20_000, 200_000],
    "other_arm": [False, True],
    "controls": [0, 5],
    "dependence": ["rows", "clusters", "pairs", "strata", "weights", "inverse chances"],
    "estimator": [
        *["OLS", "DoubleSelection"] * 2,
        *["PartiallingOut", "TreatmentEffect", "RLassoIV", "Poisson", "Logit"],
    ],
    "reference": list(REFERENCES),
}


class Cell(NamedTuple):
    outcome: str
    arm: str
    rows: int
    other_arm: bool
    controls: int
    dependence: str
    estimator: str
    reference: str

    @property
    def is_possible(self) -> bool:
        """Whether the estimator takes the design, and in a few seconds."""
        can_permute = self.estimator in ("OLS", "DoubleSelection")
        is_slow = self.rows > _MOST_ROWS.get(self.estimator, np.inf)
        refusals = [
            self.reference == "permutation"
            and (self.dependence == "strata" or not can_permute),
            self.dependence == "pairs"
            and self.estimator in ("TreatmentEffect", "Logit"),
            self.estimator == "Poisson" and self.outcome == "normal",
            self.estimator == "Logit" and self.outcome != "2% binary",
        ]
        return not (is_slow or any(refusals))


def draw_cell(rng: Generator, most_rows: float = np.inf) -> Cell:
    while True:
        cell = Cell(*(values[rng.integers(len(values))] for values in GRID.values()))
        if cell.is_possible and cell.rows <= most_rows:
            return cell


def _units(cell: Cell, rng: Generator) -> np.ndarray:
    """Return each row's unit. Clusters are uneven, and those of pairs even."""
    if cell.dependence not in ("clusters", "pairs"):
        return np.arange(cell.rows)
    count = int(np.clip(cell.rows // 20, 100, 1000))
    sizes = rng.lognormal(0, 0.7 * (cell.dependence == "clusters"), count)
    further = rng.choice(count, cell.rows - count, p=sizes / sizes.sum())
    return np.sort(np.append(np.arange(count), further))


def _assign(cell: Cell, n_units: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return each unit's arm, 1 if tested and 2 if the other, and its block.

    Under "pairs" each block has one tested unit, so it is a pair where that is half.
    """
    shares = {"half": 0.5, "tenth": 0.1, "30 units": 30 / n_units}
    size = round(1 / shares[cell.arm]) + (cell.other_arm and cell.arm == "half")
    place, block = np.arange(n_units) % size, np.arange(n_units) // size
    arm = np.where(
        place == 0, 1, 2 * (cell.other_arm & (place > (size - 1) // 2 + 0.5))
    )
    if cell.dependence != "pairs":
        return rng.permutation(arm), block
    return arm[np.lexsort((rng.random(n_units), block))], block


def _model(cell: Cell, always: list[str], seed: int) -> Any:
    options = REFERENCES[cell.reference] | {"n_resamples": _DRAWS, "random_state": seed}
    if cell.estimator == "OLS":
        return skhdm.OLS("tested", **options)
    if cell.estimator == "TreatmentEffect":
        return skhdm.TreatmentEffect(["tested", *always], guard=True, **options)
    options |= {"guard": True, "always_include": always or None}
    if cell.estimator == "RLassoIV":
        return skhdm.RLassoIV("takes", "tested", select_instruments=False, **options)
    names = {"Poisson": "PoissonDoubleSelection", "Logit": "LogisticDoubleSelection"}
    return getattr(skhdm, names.get(cell.estimator, cell.estimator))(
        "tested", **options
    )


def _fit(cell: Cell, n_outcomes: int, rng: Generator) -> tuple[np.ndarray, bool]:
    """Return the p-values of true nulls, and whether the fit doubts its errors."""
    unit = _units(cell, rng)
    arm, block = (values[unit] for values in _assign(cell, unit.max() + 1, rng))
    X = pd.DataFrame(rng.normal(size=(cell.rows, cell.controls))).add_prefix("x")
    X["tested"], always = 1.0 * (arm == 1), ["other"] * cell.other_arm
    X[always] = 1.0 * (arm == 2)[:, None][:, : len(always)]
    if cell.estimator == "RLassoIV":
        X["takes"] = X["tested"] * (rng.random(cell.rows) < 0.8)

    given: dict[str, np.ndarray] = {}
    mean = 19.0 * (arm == 2) + np.maximum(1 + 0.3 * X.get("x0", 0 * arm), 0.1)
    mean = np.asarray(mean)[:, None].repeat(n_outcomes, axis=1)
    if cell.dependence in ("clusters", "pairs"):
        given["clusters"] = unit
        mean *= rng.gamma(8, 1 / 8, (unit.max() + 1, n_outcomes))[unit]
    if cell.dependence == "pairs":
        given["fixed_effects"] = block
    elif cell.dependence == "strata":  # The first was sampled a fifth as densely.
        given["strata"] = np.arange(cell.rows) * 10 // cell.rows
        given["sample_weight"] = np.where(given["strata"] == 0, 5.5, 1.1)
    elif cell.dependence == "weights":
        given["sample_weight"] = rng.lognormal(0, 0.8, cell.rows)
    elif cell.dependence == "inverse chances":
        given["sample_weight"] = 1.001 * cell.rows / np.bincount(arm)[arm]

    model, Y = (
        _model(cell, always, int(rng.integers(2**31))),
        OUTCOMES[cell.outcome](rng, mean),
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X, Y[:, 0] if n_outcomes == 1 else Y, **given)
    warns = any(issubclass(one.category, StandardErrorWarning) for one in caught)
    return model.pvalues_.reshape(n_outcomes, -1)[:, 0], warns


def measure(cell: Cell, n_nulls: int, rng: Generator) -> dict:
    """Test so many true nulls, in four assignments or more."""
    per_fit = min(n_nulls // 4, _CELLS_PER_FIT // cell.rows)
    per_fit = 1 if cell.estimator == "Logit" else per_fit
    fits = [_fit(cell, per_fit, rng) for _ in range(n_nulls // per_fit)]
    is_rejected = np.array([pvalues <= LEVEL for pvalues, _ in fits])
    warns = np.array([warns for _, warns in fits])
    return cell._asdict() | {
        "nulls": is_rejected.size,
        "rejected": is_rejected.mean(),
        "silent": (is_rejected & ~warns[:, None]).mean(),
        "warns": warns.mean(),
    }


def _one_cell(seed: int, n_nulls: int) -> dict:
    cell = draw_cell(rng := np.random.default_rng(seed))
    found = measure(cell, n_nulls, rng)
    # Of hundreds of cells some look bad by chance, so those are measured anew.
    return measure(cell, 5 * n_nulls, rng) if found["silent"] > LIMIT else found


def exceeds_limit(cells: pd.DataFrame) -> pd.Series:
    """Mark the cells whose silent rejections are above the limit beyond chance."""
    chances = stats.binom.sf(
        cells["silent"] * cells["nulls"] - 0.5, cells["nulls"], LIMIT
    )
    return pd.Series(chances < 0.05 / len(cells), cells.index)


def _worst(cells: pd.DataFrame) -> pd.DataFrame:
    worst = cells.nlargest(_N_WORST, "rejected").round(3)
    worst["other_arm"] = worst["other_arm"].map({True: "yes", False: "no"})
    return worst.rename(columns=lambda name: name.replace("_", " ").capitalize())


def run(cells: int = 300, nulls: int = 400, jobs: int = -1) -> Tables:
    """Measure the level in cells of a grid: outcomes, arms, sizes and dependence."""
    found = pd.DataFrame(
        Parallel(jobs)(delayed(_one_cell)(seed, nulls) for seed in range(cells))
    )
    by_reference = found.assign(exceeds=exceeds_limit(found)).groupby("reference")
    summary = by_reference.agg(
        **{
            "Cells": ("rejected", "size"),
            "Mean rejected": ("rejected", "mean"),
            "Worst rejected": ("rejected", "max"),
            "Worst with no warning": ("silent", "max"),
            f"Cells above {LIMIT} beyond chance": ("exceeds", "sum"),
            "Fits that warn": ("warns", "mean"),
        }
    )
    yield "grid_summary", summary.round(3).rename_axis("Reference").reset_index()
    yield "grid_worst", _worst(found)
