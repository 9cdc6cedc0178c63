"""Each feature's controls, where the rows do not allow all the others.

They are what predicts the outcome and what predicts the feature, as in double
selection. The feature's own columns are barred from both.
"""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from skhdm._features.design import as_dense
from skhdm._features.table import EncodedTable
from skhdm._guard.rule import Guard, in_turns
from skhdm._lasso.iteration import Problem
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers

# Each of the two selections may use up a quarter of the rows.
_ROWS_PER_CONTROL = 4
_MOST_FOR_A_FEATURE = 50
_FEATURES_PER_TASK = 128
# Rough seconds for a search and a column.
_PER_CELL = 1e-7


def _predict_features(table: GramTable, cores: Sequence[Array]) -> list[Array]:
    """Return what forward selection finds for each feature's columns."""
    table, rows = copy.copy(table), table.rows
    guard = Guard(table, rows_per_control=_ROWS_PER_CONTROL)
    searched = [table.free(core) for core in cores]
    budget = min(guard.budget, _MOST_FOR_A_FEATURE * rows.n / rows.n_units)
    found = iter(guard.predictors_of_targets(searched, budget))
    most = min(guard.budget, _MOST_FOR_A_FEATURE)
    return [in_turns([next(found) for _ in own], most) for own in searched]


def _for_outcome(
    encoded: EncodedTable, tested: Sequence[Array], always: Array
) -> list[Array]:
    """Return what each class's lasso and the guard select, without each feature."""
    design, features = encoded.design, np.arange(encoded.n_columns)
    x, y = design.matrix(features), as_dense(design.matrix(encoded.outcome))
    table = GramTable(
        design.rows.sample.with_columns(x, y).rows, encoded.columns(always)
    )
    guard = Guard(table, rows_per_control=_ROWS_PER_CONTROL, controls=features)
    outcomes = table.free(encoded.outcome).tolist()
    lassos = RigorousLassos(table, features, LassoSettings(), Workers(1))
    supports = [
        fit.support[np.argsort(-np.abs(fit.coef))]
        for fit in lassos.fit([Problem(outcome) for outcome in outcomes])
    ]

    def guarded(barred: Array) -> Array:
        starts = [own[~np.isin(own, barred)][: int(guard.budget)] for own in supports]
        added = guard.predictors_of_outcomes(outcomes, starts, barred)
        return in_turns(list(map(np.append, starts, added)), guard.budget)

    # One selection serves every feature that it leaves out.
    shared = guarded(features[:0])
    is_shared = np.isin(features, shared)
    columns = map(encoded.columns, tested)
    return [guarded(own) if is_shared[own].any() else shared for own in columns]


def _for_features(
    encoded: EncodedTable, tested: Sequence[Array], always: Array, workers: Workers
) -> list[Array]:
    design, absorbed = encoded.design, encoded.columns(always)
    columns = np.union1d(encoded.core(np.array([*encoded.features])), absorbed)
    sample = design.rows.sample.with_columns(design.matrix(columns))
    table = GramTable(sample.rows, columns.searchsorted(absorbed))
    cores = [columns.searchsorted(encoded.core(members)) for members in tested]
    table.expect_rows(len(cores))
    starts = range(0, len(cores), _FEATURES_PER_TASK)
    by_task = workers.map(
        partial(_predict_features, table),
        [(cores[start : start + _FEATURES_PER_TASK],) for start in starts],
        "Controls of the features",
        work=_PER_CELL * len(cores) * len(columns),
        prefer="threads",
    )
    return [columns[found] for task in by_task for found in task]


def select_controls(
    encoded: EncodedTable, tested: Sequence[Array], always: Array, workers: Workers
) -> list[Array]:
    """Return the design's columns for each group of raw ones, besides ``always``."""
    for_outcome = _for_outcome(encoded, tested, always)
    for_features = _for_features(encoded, tested, always, workers)
    return list(map(np.union1d, for_outcome, for_features))
