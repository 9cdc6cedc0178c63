"""From a model's scores to their influence, in one pass for each way of clustering.

Every estimate has the influence v e / sum(v²) in each row. Here v is what the controls
leave of the target, e is what the fit leaves of the outcome, v e is the *score*, and v²
the row's *mass*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skhdm._covariance.influence import Influence, Pooled
from skhdm._covariance.leverage import Leverage
from skhdm._covariance.pieces import Term
from skhdm._covariance.pooled import PooledErrors
from skhdm._covariance.score_kernel import Moments, RowSums, ScoreKernel, UnitSums
from skhdm._covariance.used_clusters import may_use_up_clusters, visible_shares
from skhdm._dependence.base import Dependence, gather_units
from skhdm._dependence.counts import Counts, Losses, Size
from skhdm._linalg import correlation_of, ratio
from skhdm._passes.blocks import Combination
from skhdm._passes.rows import Rows
from skhdm._passes.summing import add_all
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_CANCELLED = 1e-14
_ROWS_PER_STEP = 256


@dataclass(frozen=True)
class Score:
    """One hypothesis, in a table's standardised units.

    Attributes
    ----------
    target_residual, outcome_residual : Combination
        v and e.
    regressors : ndarray
        The columns that define leverage, besides the absorbed ones.
    losses : Losses
    left_out : tuple of Combination
        If given, takes the place of e in each way of clustering.
    size : Size or None
        The sample that counts, where separation leaves less than the table's.
    bearing : Combination or None
        If given, v without the rows whose errors do not bear on the estimate.
    """

    target_residual: Combination
    outcome_residual: Combination
    regressors: Array
    losses: Losses
    left_out: tuple[Combination, ...] = ()
    size: Size | None = None
    bearing: Combination | None = None


class SummedScores(NamedTuple):
    """The influence, and what the same pass learnt about each hypothesis.

    Attributes
    ----------
    refinement : ndarray of shape (K,)
        sum(v e) / sum(v²): what rounding in the Gram matrix took from an estimate.
    residual_share : ndarray of shape (K,)
        The mean square of e.
    target_share : ndarray of shape (K,)
        That of v.
    """

    influence: Influence
    counts: Counts
    refinement: Array
    residual_share: Array
    target_share: Array


def sum_scores(
    table: GramTable, scores: Sequence[Score], outcomes: Array | None
) -> SummedScores:
    """Return the influence on all the hypotheses, under the rows' dependence.

    ``outcomes`` numbers each one's outcome, for the floor. Without it there is none.
    """
    rows, size = table.rows, table.rows.size
    dependence = rows.dependence
    counts = Counts.of([score.size or size for score in scores])
    losses = Losses(*np.array([score.losses for score in scores]).T)
    losses = losses.net_of_nested(rows.nested_rank)

    terms, drawn, floors = [], [], []
    for way, view in enumerate(table.by_clustering()):
        has_floor = dependence.has_floor and way < 2  # The cells are no units.
        kernel = _kernel(view, scores, way, dependence, outcomes if has_floor else None)
        row_sums, unit_sums = _make_pass(view, kernel)
        if dependence.uses_leverage:
            correction = dependence.jackknife_factor(counts, way)
        else:
            correction = dependence.small_sample_factor(counts, losses)
        # Dividing by sum(v²) is the bread of the sandwich.
        scale = np.nan_to_num(ratio(np.sqrt(correction), row_sums.moments.v2))
        terms.append(_scaled(view.rows, row_sums.moments, unit_sums, scale, counts.n))
        if kernel.pooling and unit_sums.drawn:
            drawn.append(kernel.pooling.gather(unit_sums.drawn, scale))
        if kernel.floor and unit_sums.errors:
            columns = [score.outcome_residual.columns[-1] for score in scores]
            v2, error_units = row_sums.moments.v2, table.scale[columns]
            floors.append(kernel.floor.result(unit_sums.errors, v2, error_units))
        counts = _with_evenness(counts, way, row_sums.moments, unit_sums.moments)
        if unit_sums.masses:
            counts = dependence.recount(counts, gather_units(unit_sums.masses))

    if may_use_up_clusters(rows, losses.clustered):
        targets = [score.target_residual for score in scores]
        visible = visible_shares(table, targets, [s.regressors for s in scores])
        restored = ratio(counts.n - 1, counts.n - losses.clustered)  # By CR1's factor.
        counts = replace(counts, visible=visible * restored)

    pooled = _highest(floors, size) if floors else None
    return SummedScores(
        Influence(dependence, [terms], np.zeros((0, len(scores))), drawn, pooled),
        counts,
        refinement=ratio(row_sums.scores, row_sums.moments.v2),
        residual_share=row_sums.moments.e2 / table.n,
        target_share=row_sums.moments.v2 / table.n,
    )


def _highest(floors: Sequence[Pooled], size: Size) -> Pooled:
    """Give two-way clusters the higher floor, and the rest as the fewer have it."""
    fewest = int(np.argmin(size.clusters[:2] or 0))
    return replace(floors[fewest], variances=np.max([f.variances for f in floors], 0))


def _kernel(
    view: GramTable,
    scores: Sequence[Score],
    way: int,
    dependence: Dependence,
    outcomes: Array | None,
) -> ScoreKernel:
    rows, leverage, floor = view.rows, None, None
    if dependence.uses_leverage:
        leverage = Leverage(view, [score.regressors for score in scores])
    # Few units take less room than their products.
    keeps_units = rows.has_row_ids or (rows.n_clusters or rows.n_rows) < len(scores)
    if outcomes is not None:
        targets = [score.bearing or score.target_residual for score in scores]
        are_own = any(score.bearing for score in scores)
        finds_skews = not dependence.is_floored
        floor = PooledErrors.on(
            view, targets, are_own, outcomes, keeps_units, finds_skews
        )
    residuals = [s.left_out[way] if s.left_out else s.outcome_residual for s in scores]
    return ScoreKernel(
        view.combinations([score.target_residual for score in scores]),
        view.combinations(residuals),
        leverage,
        dependence.pooling,
        floor,
        dependence.is_classical,
        keeps_masses=dependence.needs_units,
        keeps_units=keeps_units,
        keeps_roots=dependence.keeps_scores and dependence.pooling is not None,
        dtype=np.float32 if dependence.keeps_singles else np.float64,
    )


def _make_pass(view: GramTable, kernel: ScoreKernel) -> tuple[RowSums, UnitSums]:
    count = kernel.target_residuals.count
    width = max(2 * count, kernel.leverage.width if kernel.leverage else 0)
    output = 0 if kernel.keeps_units else count**2
    if kernel.leverage:  # Each hypothesis takes a step in Python for each block.
        output = max(output, min(count, _ROWS_PER_STEP) * max(width, view.n_columns))
    if kernel.pooling:
        output += kernel.pooling.n_cells(count)
    row_sums, keyed = view.sum(kernel, width=width, output=output, by_cluster=True)
    return row_sums, add_all(
        sums if unit is None else kernel.close_cluster(unit, sums)
        for unit, sums in keyed.items()
    )


def _with_evenness(
    counts: Counts, way: int, of_rows: Moments, of_clusters: Moments | None
) -> Counts:
    """Add how few units carry each estimate, and its skew: the worst of any way."""
    skews = [counts.skews, of_rows.skews(counts.n)]
    effective_clusters = counts.effective_clusters
    if of_clusters is not None:
        skews.append(of_clusters.skews(counts.clusters[:, way]))
        effective_clusters = ratio(of_clusters.v2**2, of_clusters.v4)
    return replace(
        counts,
        effective_rows=ratio(of_rows.v2**2, of_rows.v4),
        effective_clusters=np.minimum(counts.effective_clusters, effective_clusters),
        skews=np.fmax.reduce(np.abs(skews)),
    )


def _scaled(
    rows: Rows, moments: Moments, unit_sums: UnitSums, scale: Array, n: Array
) -> Term:
    """Return one way's scores, or their meat, times ``scale``."""
    kept = None if unit_sums.kept is None else gather_units(unit_sums.kept)
    meat: Array = np.empty((0, 0)) if unit_sums.meat is None else unit_sums.meat

    if rows.dependence.is_classical:
        scale = scale * np.sqrt(moments.e2 / n)
    else:
        # Scores can cancel in every cluster, and what is left then is only rounding.
        squares = meat.diagonal()
        if kept is not None:
            parts = rows.dependence.independent_parts(kept)
            squares = np.einsum("gk,gk->k", parts, parts)
        scale = scale * (squares >= _CANCELLED * moments.v2 * moments.e2 / n)

    if kept is not None:
        return kept._replace(values=np.multiply(kept.values, scale, out=kept.values))
    if unit_sums.residual_products is not None:
        meat *= correlation_of(unit_sums.residual_products)
    meat *= scale
    meat *= scale[:, None]
    return meat
