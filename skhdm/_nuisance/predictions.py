"""Nuisance predictions for rows in memory, in sample or out of fold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skhdm._data.predict import linear_values
from skhdm._nuisance.folds import Folds
from skhdm._passes.partition import Partition
from skhdm._passes.table import GramTable
from skhdm._typing import Array


class Predictions(NamedTuple):
    """A column of predictions for each problem, and what lassos add to them.

    ``supports`` is the union over folds. ``coef`` and ``intercept`` are their mean.
    ``n_unpenalised`` is the rank of the always-included columns in a regression.
    ``logits`` are the coefficients and intercepts that join those to a classifier.
    """

    values: Array
    supports: list[Array] | None = None
    coef: Array | None = None
    intercept: Array | None = None
    n_unpenalised: int = 0
    logits: Sequence[tuple[Array, float]] = ()

    @property
    def selected(self) -> Array:
        """The columns in any support."""
        return np.unique(np.concatenate([np.arange(0), *(self.supports or [])]))


def mean_fit(parts: Sequence[Any]) -> tuple[Array, Array]:
    """Return the mean ``coef`` and ``intercept`` of several lassos' Predictions."""
    return (
        np.mean([part.coef for part in parts], axis=0),
        np.mean([part.intercept for part in parts], axis=0),
    )


def join_folds(parts: Sequence[Any], folds: Folds) -> Predictions:
    """Join the Predictions for each fold's test rows."""
    order = np.argsort(np.concatenate([test for _, test in folds]))
    values = np.concatenate([part.values for part in parts])[order]
    if parts[0].supports is None:
        return Predictions(values, n_unpenalised=parts[0].n_unpenalised)
    by_problem = zip(*(part.supports for part in parts), strict=True)
    return Predictions(
        values,
        [np.unique(np.concatenate(supports)) for supports in by_problem],
        *mean_fit(parts),
        parts[0].n_unpenalised,
    )


def fitted_values(
    table: GramTable,
    responses: Sequence[int],
    coef: Array,
    intercept: Array,
    rows: Partition,
) -> Array:
    """Return a table's linear fits in some rows, with any fixed effects."""
    values = linear_values(coef, intercept, rows.x)
    if (effects := table.fixed_effects_of(responses, coef)) is not None:
        values += effects.of_rows(np.asarray(rows.levels))
    return values
