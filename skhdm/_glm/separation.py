"""The rows that a regression separates, and its fit on the rest.

Newton's steps take each separated row's mean to a bound of the outcome, and leave a
*core* whose likelihood has a maximum. A row at a bound that lies in the span of the
core's rows merely has an extreme mean. The others are separated.
"""

from typing import NamedTuple

import numpy as np

from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._glm.model import Glm
from skhdm._glm.newton import iterate_glms
from skhdm._glm.rows import index_of, indices
from skhdm._linalg import factorize
from skhdm._passes.blocks import Combination
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_NO_RESIDUAL, _DIVERGING_MOVE, _ROUNDING = 1e-10, 0.01, 1e-7


class Rest(NamedTuple):
    """A model on some ``rows`` of a sample, with only its own columns."""

    rows: Array
    sample: Sample
    table: GramTable
    model: Glm


def fit_rest(
    sample: Sample, table: GramTable, model: Glm, columns: Array
) -> Rest | None:
    """Refit ``columns`` without the rows that they separate, if there are any."""
    is_at_bound = _is_at_bound(sample, table, model)
    if model.is_perfect or not is_at_bound.any():
        return None
    y = sample.outcome_values(model.outcome)
    y = np.column_stack([y, index_of(table, model), _probe(sample, table, columns)])
    sample = sample.with_columns(sample.held.x[:, columns], y)
    rows = np.arange(len(y))
    # Each round rescales the columns, and so finds what large values had hidden.
    while is_at_bound.any():
        rest = _refit(sample, model, rows := rows[~is_at_bound])
        is_at_bound = _is_at_bound(rest.sample, rest.table, rest.model)
    rows = np.union1d(rows, _spanned_rows(sample, rest.table))
    if len(rows) == len(y):
        return None
    if len(rows) == len(rest.rows):
        return rest
    rest = _refit(sample, model, rows)
    fewer = fit_rest(rest.sample, rest.table, rest.model, np.arange(len(columns)))
    return fewer._replace(rows=rows[fewer.rows]) if fewer else rest


def _is_at_bound(sample: Sample, table: GramTable, model: Glm) -> Array:
    """Mark the rows whose mean has reached a bound, or is on the way there."""
    y = sample.outcome_values(model.outcome)
    hessian = model.hessian / (model.variance or 1)  # The scale of its own steps.
    factor = factorize(hessian)
    n_dropped = len(factor.dropped)
    has_lost_rank = n_dropped and n_dropped > len(table.factor(model.columns).dropped)
    if not (has_lost_rank or model.separates or model.last_move is not None):
        return np.zeros(len(y), dtype=bool)
    residuals = model.likelihood.terms(index_of(table, model), y).residual
    side = np.copysign(np.isin(y, model.likelihood.bounds), residuals)
    if (moves := model.last_move) is None:
        (moves,) = indices(table, [Combination(model.columns, model.last_step)])
    is_at_bound = (side != 0) & (np.abs(residuals) < _NO_RESIDUAL * model.variance)
    is_at_bound |= moves * side > _DIVERGING_MOVE
    if is_at_bound.any() or not has_lost_rank:
        return is_at_bound
    # Steps end early in a direction that the Hessian has lost, so see where it points.
    lost = model.coef - factor.solve_shortest(hessian @ model.coef)
    return indices(table, [Combination(model.columns, lost)])[0] * side > 1


def _probe(sample: Sample, table: GramTable, columns: Array) -> Array:
    """Return a random index. Some rows predict it only in the rows that they span."""
    draw = np.random.default_rng(0).normal
    (probe,) = indices(table, [Combination(columns, draw(size=1 + len(columns)))])
    if (levels := sample.held.levels) is not None:
        probe += draw(size=levels.max() + 1)[levels].sum(axis=1)
    return probe


def _refit(sample: Sample, start: Glm, rows: Array) -> Rest:
    """Fit the first column of y, from the index in the second."""
    sample, k = sample.subset(rows), sample.rows.n_features
    table = GramTable(sample.rows)
    model = Glm(table, start.likelihood, k, np.arange(k))
    slopes = _regress(table, k + 1)[model.columns] * table.scale[k + 1]
    model.coef = np.append(table.rows.means[k + 1], slopes)
    model.index = None if start.index is None else start.index[rows]
    iterate_glms(table, [model])
    return Rest(rows, sample, table, model)


def _regress(table: GramTable, response: int) -> Array:
    columns = np.arange(table.rows.n_features)
    products = table.gram(columns, np.array([response]))[:, 0]
    return table.factor(columns).solve_shortest(products)


def _spanned_rows(sample: Sample, core: GramTable) -> Array:
    """Return the rows in which the core predicts the last column of y, the probe."""
    probe, columns = sample.outcomes[-1], np.arange(sample.rows.n_features)
    coef, intercept = core.in_raw_units(probe, columns, _regress(core, probe))
    fitted = linear_values(coef, intercept, sample.held.x)
    if effects := core.fixed_effects_of([probe], coef[None]):
        fitted += effects.of_rows(np.asarray(sample.held.levels))[:, 0]
    return np.flatnonzero(np.abs(sample.outcome_values(probe) - fitted) < _ROUNDING)
