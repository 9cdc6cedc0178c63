"""Poisson regression with fixed effects, whose all-zero levels leave first."""

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.failures import Failure
from skhdm._effects.row_scores import RowScore
from skhdm._typing import Array


def rows_of_positive_levels(sample: Sample, outcome: int) -> Array:
    """Return the rows whose every level has a positive outcome somewhere.

    The others are fitted exactly by an effect of minus infinity, and tell nothing.
    """
    assert sample.held.levels is not None
    y, levels = sample.outcome_values(outcome), sample.held.levels
    has_positive = np.zeros(levels.max() + 1, dtype=bool)
    has_positive[levels[y > 0]] = True
    return np.flatnonzero(has_positive[levels].all(axis=1))


def among_all_rows(
    results: dict[int, RowScore | Failure], rows: Array, n_rows: int
) -> dict[int, RowScore | Failure]:
    """Give the scores of some rows zeros in the others. Shared arrays stay shared."""
    widened: dict[int, Array] = {}

    def widen(values: Array) -> Array:
        if id(values) not in widened:
            widened[id(values)] = np.zeros(n_rows)
            widened[id(values)][rows] = values
        return widened[id(values)]

    return {
        target: result
        if isinstance(result, Failure)
        else result._replace(
            target_residual=widen(result.target_residual),
            outcome_residual=widen(result.outcome_residual),
            left_out=tuple(map(widen, result.left_out)),
        )
        for target, result in results.items()
    }
