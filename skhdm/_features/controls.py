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


def _predict_outcome(table: GramTable, barred: Array) -> list[Array]:
    """Return for each class its lasso's columns, strongest first, and the guard's."""
    table, n_features = copy.copy(table), table.rows.n_features
    outcomes = table.free(np.arange(n_features, table.n_columns)).tolist()
    candidates = np.setdiff1d(np.arange(n_features), barred)
    guard = Guard(table, rows_per_control=_ROWS_PER_CONTROL, controls=candidates)
    if not guard.n_controls:
        return []
    lassos = RigorousLassos(table, candidates, LassoSettings(), Workers(1))
    fits = lassos.fit([Problem(outcome) for outcome in outcomes])
    supports = [fit.support[np.argsort(-np.abs(fit.coef))] for fit in fits]
    added = guard.predictors_of_outcomes(outcomes, supports)
    return list(map(np.append, supports, added))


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
    encoded: EncodedTable, tested: Sequence[Array], always: Array, workers: Workers
) -> list[Array]:
    design = encoded.design
    x = design.matrix(np.arange(encoded.n_columns))
    sample = design.rows.sample.with_columns(
        x, as_dense(design.matrix(encoded.outcome))
    )
    table = GramTable(sample.rows, encoded.columns(always))
    budget = Guard(table, rows_per_control=_ROWS_PER_CONTROL).budget

    # One selection serves every feature that it leaves out.
    shared = _predict_outcome(table, np.arange(0))
    is_used = np.zeros(encoded.n_columns, dtype=bool)
    is_used[in_turns(shared, np.inf)] = True
    columns = list(map(encoded.columns, tested))
    used = [place for place, own in enumerate(columns) if is_used[own].any()]
    without_each = workers.map(
        partial(_predict_outcome, table),
        [(columns[place],) for place in used],
        "Lassos of the outcome",
        work=_PER_CELL * len(used) * x.size,
        prefer="threads",
    )
    controls = [in_turns(shared, budget)] * len(tested)
    for place, own in zip(used, without_each, strict=True):
        controls[place] = in_turns(own, budget)
    return controls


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
    arguments = encoded, tested, always, workers
    return list(map(np.union1d, _for_outcome(*arguments), _for_features(*arguments)))
