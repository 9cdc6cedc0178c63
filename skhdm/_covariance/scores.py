"""From a model's scores to their influence, in one pass for each way of clustering.

Every estimate has the influence v e / sum(v²) in each row. Here v is what the controls
leave of the target, e is what the fit leaves of the outcome, v e is the *score*, and v²
the row's *mass*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skhdm._covariance.counts import Counts, Losses, Size
from skhdm._covariance.dependence import Dependence, UnitScores
from skhdm._covariance.gaussian import correlation_of
from skhdm._covariance.influence import Influence, Term
from skhdm._covariance.leverage import Leverage, without_own_row
from skhdm._linalg import column_products, ratio, square_root_rows
from skhdm._passes.blocks import Block, Combination, Combinations
from skhdm._passes.rows import Rows
from skhdm._passes.summing import add_all
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_CANCELLED = 1e-14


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
    """

    target_residual: Combination
    outcome_residual: Combination
    regressors: Array
    losses: Losses
    left_out: tuple[Combination, ...] = ()
    size: Size | None = None


class SummedScores(NamedTuple):
    """The influence, and what the same pass learnt about each hypothesis.

    Attributes
    ----------
    refinement : ndarray of shape (K,)
        sum(v e) / sum(v²): what rounding in the Gram matrix took from an estimate.
    residual_share : ndarray of shape (K,)
        The mean square of e.
    """

    influence: Influence
    counts: Counts
    refinement: Array
    residual_share: Array


class _RowSums(NamedTuple):
    """Weighted sums over rows, each of shape (K,)."""

    vv: Array
    ee: Array
    ve: Array
    squared_mass: Array


class _UnitSums(NamedTuple):
    """Sums over whole units: either their products, or the units themselves.

    ``kept`` maps a block's first unit to its :class:`UnitScores`. The classical
    covariance has v in place of the scores, and e beside it.
    """

    squared_mass: Array | None = None
    meat: Array | None = None
    residual_products: Array | None = None
    kept: dict[int, UnitScores] | None = None


@dataclass(frozen=True)
class _Kernel:
    """What one pass computes of each block."""

    target_residuals: Combinations
    outcome_residuals: Combinations
    leverage: Leverage | None
    is_classical: bool
    keeps_units: bool

    def __call__(self, block: Block) -> tuple[_RowSums, dict]:
        """Return the row sums, and the rest as :meth:`Block.keyed_by_cluster` does."""
        v = block.combine(self.target_residuals)
        e = block.combine(self.outcome_residuals)
        weighted_v = block.weigh(v)
        mass = weighted_v * v
        copy_mass = (
            mass if block.weights is None else v * v * block.copy_weights[:, None]
        )
        pairs = (weighted_v, v), (block.weigh(e), e), (weighted_v, e), (mass, copy_mass)
        row_sums = _RowSums(*(np.einsum("ik,ik->k", *pair) for pair in pairs))

        if self.is_classical:
            return row_sums, {None: self._classical(block, v, e)}
        if self.leverage is not None and block.cluster_size:
            return row_sums, self._jackknifed(block, v, e)
        if self.leverage is not None:
            e = without_own_row(e, self.leverage.of_rows(block, v.shape[1]))
        sums = block.sum_units(block.weigh_in_unit(v * e)), block.sum_units(mass)
        return row_sums, block.keyed_by_cluster(
            lambda: self._sum_up(block.units, *sums), lambda: np.array(sums)
        )

    def close_cluster(self, code: int, sums: Array) -> _UnitSums:
        """Finish a cluster whose pieces lay in several blocks."""
        if self.leverage is not None:
            # Any rows with the cluster's Gram matrix give the cluster's jackknife.
            rows = square_root_rows(sums)
            return self._sum_up(np.array([code]), *self._jackknife(rows, len(rows)))
        return self._sum_up(np.array([code]), sums[0], sums[1])

    def _sum_up(self, units: Array, scores: Array, masses: Array) -> _UnitSums:
        """Take whole units' scores and masses, of shape (units, K)."""
        squared_mass = np.einsum("gk,gk->k", masses, masses)
        if self.keeps_units:
            return _UnitSums(squared_mass, kept={units[0]: UnitScores(units, scores)})
        return _UnitSums(squared_mass, meat=column_products(scores))

    def _classical(self, block: Block, v: Array, e: Array) -> _UnitSums:
        v, e = block.weigh_by_root(v), block.weigh_by_root(e)
        if self.keeps_units:
            return _UnitSums(kept={block.units[0]: UnitScores(block.units, v, e)})
        return _UnitSums(meat=column_products(v), residual_products=column_products(e))

    def _jackknifed(self, block: Block, v: Array, e: Array) -> dict:
        assert self.leverage is not None
        rows = block.weigh_by_root(np.hstack([self.leverage.regressors(block), v, e]))
        return block.keyed_by_cluster(
            lambda: self._sum_up(
                block.units, *self._jackknife(rows, block.cluster_size)
            ),
            partial(column_products, rows),
        )

    def _jackknife(self, rows: Array, size: int) -> tuple[Array, Array]:
        """Return the clusters' scores and masses, from rows of regressors, v and e."""
        assert self.leverage is not None
        regressors, residuals = np.hsplit(rows, [self.leverage.width])
        v, e = np.hsplit(residuals, 2)
        masses = np.square(v).reshape(-1, size, v.shape[1]).sum(axis=1)
        return self.leverage.jackknife(regressors, v, e, size), masses


def sum_scores(table: GramTable, scores: Sequence[Score]) -> SummedScores:
    """Return the influence on all the hypotheses, under the rows' dependence."""
    rows, size = table.rows, Size.of(table.rows)
    dependence: Dependence = rows.dependence
    counts = Counts.of([score.size or size for score in scores])
    losses = Losses(*np.array([score.losses for score in scores]).T).net_of_nested(rows)

    terms, effective_clusters = [], counts.effective_clusters
    for way, view in enumerate(table.by_clustering()):
        row_sums, unit_sums = _make_pass(view, scores, way, dependence)
        if dependence.uses_leverage:
            correction = dependence.jackknife_factor(counts, way)
        else:
            correction = dependence.small_sample_factor(counts, losses)
        terms.append(_scaled(view.rows, row_sums, unit_sums, correction, counts.n))
        if rows.n_clusters and unit_sums.squared_mass is not None:
            own = ratio(row_sums.vv**2, unit_sums.squared_mass)
            effective_clusters = np.minimum(effective_clusters, own)

    return SummedScores(
        Influence(dependence, [terms], np.zeros((0, len(scores)))),
        replace(
            counts,
            effective_rows=ratio(row_sums.vv**2, row_sums.squared_mass),
            effective_clusters=effective_clusters,
        ),
        refinement=ratio(row_sums.ve, row_sums.vv),
        residual_share=row_sums.ee / table.n,
    )


def _make_pass(
    view: GramTable, scores: Sequence[Score], way: int, dependence: Dependence
) -> tuple[_RowSums, _UnitSums]:
    """Sum the scores within the units of one way."""
    count, rows = len(scores), view.rows
    leverage = None
    if dependence.uses_leverage:
        leverage = Leverage(view, [score.regressors for score in scores])
    residuals = [s.left_out[way] if s.left_out else s.outcome_residual for s in scores]
    kernel = _Kernel(
        view.combinations([score.target_residual for score in scores]),
        view.combinations(residuals),
        leverage,
        dependence.is_classical,
        # Few units take less room than their products.
        keeps_units=rows.has_row_ids or (rows.n_clusters or rows.n_rows) < count,
    )

    width = max(2 * count, leverage.width if leverage else 0)
    output = 0 if kernel.keeps_units else count**2
    row_sums, keyed = view.sum(kernel, width=width, output=output, by_cluster=True)
    return row_sums, add_all(
        sums if code is None else kernel.close_cluster(code, sums)
        for code, sums in keyed.items()
    )


def _scaled(
    rows: Rows, row_sums: _RowSums, unit_sums: _UnitSums, correction: Array, n: Array
) -> Term:
    """Divide by sum(v²), the bread of the sandwich, and apply the correction."""
    scale = np.nan_to_num(ratio(np.sqrt(correction), row_sums.vv))
    kept = None if unit_sums.kept is None else gather_units(unit_sums.kept, rows)
    meat: Array = np.empty((0, 0)) if unit_sums.meat is None else unit_sums.meat

    if rows.dependence.is_classical:
        scale *= np.sqrt(row_sums.ee / n)
    else:
        # Scores can cancel in every cluster, and what is left then is only rounding.
        squares = meat.diagonal() if kept is None else np.square(kept.values).sum(0)
        scale[squares < _CANCELLED * row_sums.vv * row_sums.ee / n] = 0

    if kept is not None:
        return kept._replace(values=kept.values * scale)
    if unit_sums.residual_products is not None:
        meat *= correlation_of(unit_sums.residual_products)
    meat *= scale
    meat *= scale[:, None]
    return meat


def gather_units(by_block: dict[int, UnitScores], rows: Rows) -> UnitScores:
    """Join what the blocks kept, under the units' own labels."""
    pieces = [by_block[first] for first in sorted(by_block)]
    fields = zip(*pieces, strict=True)
    joined: list[Any] = [None if f[0] is None else np.concatenate(f) for f in fields]
    units, *arrays = joined
    labels = rows.whole_sample.cluster_labels
    return UnitScores(pd.Index(units) if labels is None else labels[units], *arrays)
