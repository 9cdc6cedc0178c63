"""How alike the arms are in each control, before and after weighting."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skhdm._data.sample import Sample
from skhdm._effects.balance import Balance
from skhdm._models.treatment.arms import TreatmentDesign
from skhdm._passes.blocks import Block
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_LEVEL = 0.05
# A standardised column with less variance in an arm is constant there.
_NO_VARIANCE = 1e-10


class _Side(NamedTuple):
    """One arm in a comparison. Arrays have an entry for each standardised column."""

    mean: Array
    variance: Array
    weighted_mean: Array
    n_effective: float


def _sums(marks: Array, weights: Array, block: Block) -> tuple[Array, Array, Array]:
    """Return each column's sum and sum of squares by mark, and its sum by weight."""
    own = marks[block.rows]
    roots = own if block.weights is None else own / np.sqrt(block.copy_weights)[:, None]
    sums = block.cross(block.weigh(np.hstack([own, weights[block.rows]])))
    return sums[: marks.shape[1]], sums[marks.shape[1] :], block.squared_scores(roots)


def _effective_units(sample: Sample, weights: Array) -> float:
    """Return Kish's count of the rows, or of the fewest clusters."""
    weights = weights * sample.weights
    squares = [weights**2 @ (1 / sample.copies)]
    for labels in sample.cluster_labels:
        squares.append(np.square(np.bincount(pd.factorize(labels)[0], weights)).sum())
    return float(weights.sum() ** 2 / max(squares))


def measure_balance(
    sample: Sample, table: GramTable, design: TreatmentDesign, signed_weights: Array
) -> list[Balance]:
    """Compare each treated arm with the control arm. ``table`` absorbs nothing.

    ``signed_weights`` has a column for each comparison, and is negative in arm 0.
    """
    marks = 1.0 * (design.arms(sample)[:, None] == np.arange(design.n_arms))
    weights = np.maximum(np.hstack([signed_weights, -signed_weights]), 0)
    sums, weighted_sums, squares = table.sum(partial(_sums, marks, weights))
    columns = np.union1d(design.controls, design.always)
    sizes, totals = (sample.weights @ values for values in (marks, weights))

    def side(arm: int, column: int) -> _Side:
        mean, n = sums[arm, columns] / sizes[arm], sample.copies @ marks[:, arm]
        variance = (squares[arm, columns] / sizes[arm] - mean**2) * n / (n - 1)
        return _Side(
            mean,
            np.where(variance > _NO_VARIANCE, variance, 0),
            weighted_sums[column, columns] / totals[column],
            _effective_units(sample, weights[:, column]),
        )

    names, count = [sample.names[column] for column in columns], design.n_arms - 1
    return [
        _compare(names, side(k + 1, k), side(0, count + k), design.on_treated)
        for k in range(count)
    ]


def _compare(
    names: list[str], treated: _Side, control: _Side, on_treated: bool
) -> Balance:
    """Standardise as cobalt does: by the treated's spread, or else by both arms'."""
    variance = (treated.variance + control.variance) / 2
    if on_treated:
        variance = np.where(treated.variance > 0, treated.variance, variance)
    spread = np.sqrt(np.where(variance > 0, variance, np.inf))
    gap = treated.weighted_mean - control.weighted_mean
    # A few rows can agree by chance, so both arms get the larger variance.
    larger = np.maximum(treated.variance, control.variance)
    noise = np.sqrt(larger * (1 / treated.n_effective + 1 / control.n_effective))
    df = max(min(treated.n_effective, control.n_effective) - 1, 1)
    is_clear = (
        np.abs(gap) > -special.stdtrit(df, _LEVEL / 2 / max(len(names), 1)) * noise
    )
    return Balance(
        names, (treated.mean - control.mean) / spread, gap / spread, is_clear
    )
