"""Each feature's controls, where the rows do not allow all the others.

They are what predicts the outcome and what predicts the feature, as in double
selection. The feature's own columns are barred from both.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from skhdm._features.design import Design, as_dense
from skhdm._features.table import EncodedTable
from skhdm._guard.rule import Guard, Targets, in_turns
from skhdm._lasso.iteration import Problem
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers

# Each of the two selections may use up a quarter of the rows.
_ROWS_PER_CONTROL = 4
_MOST_FOR_A_FEATURE = 50
# Among more columns, every feature's search is too slow with the others' curves.
_MOST_WITH_CURVES = 4000
_FEATURES_PER_TASK, _CELLS_AT_ONCE = 128, 2**20
# Rough seconds for a search and a column.
_PER_CELL = 1e-7


def _predict_features(table: GramTable, groups: Sequence[Targets]) -> list[Array]:
    """Return what forward selection finds for each feature's columns."""
    table, rows = table.for_worker(), table.rows
    guard = Guard(table, rows_per_control=_ROWS_PER_CONTROL)
    groups = [one._replace(columns=table.free(one.columns)) for one in groups]
    budget = min(guard.budget, _MOST_FOR_A_FEATURE * rows.n / rows.n_units)
    found = iter(guard.predictors_of_targets(groups, budget))
    most = min(guard.budget, _MOST_FOR_A_FEATURE)
    return [in_turns([next(found) for _ in one.columns], most) for one in groups]


def _order_by_content(design: Design) -> Array:
    """Return the columns in an order that no order of rows or columns changes.

    A selection settles ties by that order, and counts and dummies often tie.
    """
    keys = np.zeros(design.width)
    for chunk in design.rows.chunks(1 + _CELLS_AT_ONCE // design.width):
        squares = np.square(design.values(chunk))
        keys += np.sqrt(squares.sum(axis=1) / chunk.copies) @ squares
    return np.argsort(keys.astype(np.float32), kind="stable")


class _Candidates(NamedTuple):
    """Some of a design's columns as a table. ``places`` is -1 for the others."""

    table: GramTable
    columns: Array
    places: Array

    @classmethod
    def of(
        cls, design: Design, columns: Array, outcome: Array, absorbed: Array
    ) -> "_Candidates":
        x = design.matrix(np.sort(columns))[:, columns.argsort().argsort()]
        y = as_dense(design.matrix(outcome)) if len(outcome) else None
        places = np.full(design.width, -1)
        places[columns] = np.arange(len(columns))
        rows = design.rows.sample.with_columns(x, y).rows
        return cls(GramTable(rows, np.sort(places[absorbed])), columns, places)

    def find(self, columns: Array) -> Array:
        return self.places[columns][self.places[columns] >= 0]


def _for_outcome(candidates: _Candidates, features: Sequence[Array]) -> list[Array]:
    """Return what each class's lasso and the guard select, without each feature."""
    table, every = candidates.table, np.arange(len(candidates.columns))
    guard = Guard(table, rows_per_control=_ROWS_PER_CONTROL, controls=every)
    outcomes = table.free(np.arange(len(every), table.n_columns)).tolist()
    # Robust loadings are tiny for a rare count, and would let such noise in.
    lassos = RigorousLassos(table, every, LassoSettings(homoscedastic=True), Workers(1))
    supports = [
        fit.support[np.argsort(-np.abs(fit.coef, dtype=np.float32), kind="stable")]
        for fit in lassos.fit([Problem(outcome) for outcome in outcomes])
    ]

    def guarded(barred: Array) -> Array:
        starts = [own[~np.isin(own, barred)][: int(guard.budget)] for own in supports]
        added = guard.predictors_of_outcomes(outcomes, starts, barred)
        found = in_turns(list(map(np.append, starts, added)), guard.budget)
        return candidates.columns[found]

    # One selection serves every feature that it leaves out.
    shared = guarded(every[:0])
    is_shared = np.isin(np.arange(len(candidates.places)), shared)
    return [
        guarded(candidates.find(own)) if is_shared[own].any() else shared
        for own in features
    ]


def _for_features(
    candidates: _Candidates, groups: Sequence[Targets], workers: Workers
) -> list[Array]:
    table = candidates.table
    groups = [Targets(*map(candidates.find, one)) for one in groups]
    table.expect_rows(len(groups))
    starts = range(0, len(groups), _FEATURES_PER_TASK)
    by_task = workers.map(
        partial(_predict_features, table),
        [(groups[start : start + _FEATURES_PER_TASK],) for start in starts],
        "Controls of the features",
        work=_PER_CELL * len(groups) * table.n_columns,
        prefer="threads",
    )
    return [candidates.columns[found] for task in by_task for found in task]


def select_controls(
    encoded: EncodedTable, tested: Sequence[Array], always: Array, workers: Workers
) -> list[Array]:
    """Return the design's columns for each group of raw ones, besides ``always``."""
    design, absorbed = encoded.design, encoded.columns(always)
    order = _order_by_content(design)
    every = order[order < encoded.n_columns]
    groups = [Targets(encoded.plain(one), encoded.columns(one)) for one in tested]
    for_outcome = _for_outcome(
        _Candidates.of(design, every, encoded.outcome, absorbed),
        [one.barred for one in groups],
    )
    if len(every) > _MOST_WITH_CURVES:
        plain = np.append(encoded.plain(np.array([*encoded.features])), absorbed)
        every = every[np.isin(every, plain)]
    candidates = _Candidates.of(design, every, every[:0], absorbed)
    return list(
        map(np.union1d, for_outcome, _for_features(candidates, groups, workers))
    )
