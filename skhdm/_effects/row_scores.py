"""Effects whose two residuals are known row by row, and not as sums of columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skhdm._covariance.scores import Score
from skhdm._covariance.used_clusters import needs_regressors
from skhdm._data.sample import Sample
from skhdm._dependence.counts import Losses, Size
from skhdm._effects.effects import Coefficient, Effects, collect
from skhdm._effects.failures import EXACT_FIT, Failure
from skhdm._passes.blocks import ALL, Combination, Combinations
from skhdm._passes.table import GramTable, single
from skhdm._typing import Array


class RowScore(NamedTuple):
    """An estimate with its :class:`Score`, whose columns are arrays of shape (n_rows,).

    Scores that hold the very same array share its column in the pass.
    """

    estimate: float
    target_residual: Array
    outcome_residual: Array
    regressors: Sequence[Array]
    losses: Losses
    left_out: tuple[Array, ...] = ()
    size: Size | None = None
    bearing: Array | None = None

    @property
    def columns(self) -> tuple[Array, ...]:
        """All its arrays."""
        residuals = self.target_residual, self.outcome_residual
        bearing = [] if self.bearing is None else [self.bearing]
        return *residuals, *self.regressors, *self.left_out, *bearing


def demeaned(sample: Sample, values: Array) -> Array:
    """Return columns less their means, and less any fixed effects."""
    values = values - sample.weights @ values / sample.rows.n
    if sample.rows.fixed_effects is None:
        return values
    table = GramTable(sample.with_columns(values).rows, with_gram=False)
    scales = sparse.diags_array(table.scale, format="csc")
    return table.row_values(Combinations(ALL, scales))


def _with_absorbed(
    sample: Sample, results: Sequence[RowScore | Failure], always: Array
) -> list[RowScore | Failure]:
    """Add the always-included columns, and what is constant, to all regressors."""
    scores = [result for result in results if isinstance(result, RowScore)]
    own = {id(column): column for score in scores for column in score.regressors}
    if not own:
        return list(results)
    values = np.column_stack([*own.values(), sample.column_values(always)])
    columns = list(demeaned(sample, values).T)
    within = dict(zip(own, columns, strict=False))
    shared = columns[len(own) :]
    if sample.rows.fixed_effects is None:
        shared.append(np.ones(len(values)))

    def widened(score: RowScore) -> RowScore:
        regressors = [within[id(column)] for column in score.regressors]
        return score._replace(regressors=regressors + shared)

    return [widened(r) if isinstance(r, RowScore) else r for r in results]


def collect_row_scores(
    sample: Sample,
    results: Sequence[RowScore | Failure],
    always: Array | None = None,
    n_outcomes: int | None = None,
) -> Effects:
    """Return the effects with their influence.

    The columns ``always`` of X, with an intercept, add to every score's leverage.
    ``n_outcomes`` is as in :func:`collect`, and None takes the sample's.
    """
    sizes = [r.losses.clustered for r in results if isinstance(r, RowScore)]
    is_needed = sizes and needs_regressors(sample.rows, sizes)
    if always is not None and is_needed and sample.absorbs(always):
        results = _with_absorbed(sample, results, always)

    scores = [result for result in results if isinstance(result, RowScore)]
    distinct = {id(column): column for score in scores for column in score.columns}
    place = {key: index for index, key in enumerate(distinct)}
    columns = np.array([*distinct.values(), np.ones(len(sample.held.y), dtype=bool)]).T
    table = GramTable(
        sample.with_columns(columns).rows, centred=False, with_gram=False, demeans=False
    )

    def in_units_of(other: int, column: Array) -> Combination:
        own = np.array([place[id(column)]])
        return Combination(own, table.scale[own] / table.scale[other])

    def standardise(result: RowScore) -> Coefficient | Failure:
        v, e = place[id(result.target_residual)], place[id(result.outcome_residual)]
        if not table.varies[e]:
            return EXACT_FIT
        left_out = tuple(in_units_of(e, column) for column in result.left_out)
        bearing = None if result.bearing is None else in_units_of(v, result.bearing)
        regressors = np.array([place[id(c)] for c in result.regressors], dtype=np.intp)
        score = Score(
            single(v),
            single(e),
            regressors,
            result.losses,
            left_out,
            result.size,
            bearing,
        )
        return Coefficient(0.0, table.scale[e] / table.scale[v], score)

    standardised = [standardise(r) if isinstance(r, RowScore) else r for r in results]
    count = len(sample.outcomes) if n_outcomes is None else n_outcomes
    effects = collect(table, standardised, count)
    estimates = [r.estimate if isinstance(r, RowScore) else np.nan for r in results]
    return replace(effects, estimates=np.array(estimates))
