"""What the pass over the scores computes of each block.

As in ``scores``, v is the target's residual, e the outcome's, and v² a row's mass.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skhdm._covariance.leverage import Leverage, without_own_row
from skhdm._covariance.pooled import ErrorSums, PooledErrors
from skhdm._dependence.base import Pooling, UnitScores, signed_roots
from skhdm._linalg import column_products, square_root_rows
from skhdm._passes.blocks import Block, Combinations
from skhdm._typing import Array


class Moments(NamedTuple):
    """Sums over rows or over clusters, each of shape (K,): of v², v³, v⁴, e² and e³."""

    v2: Array
    v3: Array
    v4: Array
    e2: Array
    e3: Array

    def skews(self, n_units: Array) -> Array:
        """Return the skew of sum(v e), if the errors were independent of v."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.v3 * self.e3 / (self.v2 * self.e2) ** 1.5 * np.sqrt(n_units)


class RowSums(NamedTuple):
    """The rows' moments, and their sum of v e."""

    moments: Moments
    scores: Array


class UnitSums(NamedTuple):
    """Sums over whole units: either their products, or the units themselves.

    Attributes
    ----------
    kept : dict
        Maps a block's first unit to its :class:`UnitScores`. The classical covariance
        has v in place of the scores, and e beside it.
    masses : dict
        The same for the units' sums of v², where the dependence needs them.
    moments : Moments
        Those of the clusters, if there are any.
    drawn : dict
        What :class:`Pooling` gives, for the bootstrap.
    errors : ErrorSums
        What :class:`PooledErrors` gives, for a floor.
    """

    meat: Array | None = None
    residual_products: Array | None = None
    kept: dict[int, UnitScores] | None = None
    masses: dict[int, UnitScores] | None = None
    moments: Moments | None = None
    drawn: dict | None = None
    errors: ErrorSums | None = None


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ik,ik->k", first, second)


def _moments(v: Array, e: Array, copies: Array | None = None) -> Moments:
    """Take v and e of shape (units, K), and how often each unit occurs."""
    v2, e2 = np.square(v), np.square(e)
    if copies is not None:
        counted, e2 = v2 * copies[:, None], e2 * copies[:, None]
    else:
        counted = v2
    return Moments(
        counted.sum(axis=0), _dot(counted, v), _dot(counted, v2), e2.sum(0), _dot(e2, e)
    )


@dataclass(frozen=True)
class ScoreKernel:
    """Sums the scores of K hypotheses within the units of one way."""

    target_residuals: Combinations
    outcome_residuals: Combinations
    leverage: Leverage | None
    pooling: Pooling | None
    floor: PooledErrors | None
    is_classical: bool
    keeps_masses: bool
    keeps_units: bool
    keeps_roots: bool
    dtype: type

    def __call__(self, block: Block) -> tuple[RowSums, dict]:
        """Return the row sums, and the rest as :meth:`Block.keyed_by_cluster` does."""
        v = block.combine(self.target_residuals)
        e = block.combine(self.outcome_residuals)
        one_copy = block.weigh_as_copy(v), block.weigh_as_copy(e)
        row_sums = RowSums(_moments(*one_copy, block.copies), _dot(block.weigh(v), e))

        if self.is_classical:
            return row_sums, {None: self._classical(block, v, e)}
        if block.cluster_size:
            return row_sums, self._by_cluster(block, v, e)
        return row_sums, {None: self._by_row(block, v, *one_copy)}

    def close_cluster(self, unit: int, piece: tuple) -> UnitSums:
        """Finish a cluster whose pieces lay in several blocks."""
        sums, totals, for_floor = piece
        if self.leverage is not None:
            # Any rows with the cluster's Gram matrix give the cluster's jackknife.
            rows = square_root_rows(sums)
            sums = self._jackknife(rows, len(rows))
        return self._of_clusters(np.array([unit]), sums, totals, for_floor)

    def _classical(self, block: Block, v: Array, e: Array) -> UnitSums:
        v, e = block.weigh_by_root(v), block.weigh_by_root(e)
        if self.keeps_units:
            return UnitSums(kept={block.units[0]: UnitScores(block.units, v, e)})
        return UnitSums(column_products(v), column_products(e))

    def _by_row(self, block: Block, plain_v: Array, v: Array, e: Array) -> UnitSums:
        """Take v and e as they weigh in one copy of each row."""
        left_out = e
        if self.leverage is not None:
            left_out = without_own_row(e, self.leverage.of_rows(block, v.shape[1]))
        errors = self.floor.of_rows(block, plain_v, e, left_out) if self.floor else None
        scores, copies, drawn = v * left_out, block.copies, None
        if self.pooling is not None:
            counts = None if copies is None else copies.round().astype(np.intp)
            drawn = self.pooling(block.units, counts, np.hstack([scores, v * v, v]))
        if copies is not None:  # Copies of a row are independent units.
            scores *= np.sqrt(copies)[:, None]
        return self._of_units(block.units, scores, v)._replace(
            drawn=drawn, errors=errors
        )

    def _by_cluster(self, block: Block, v: Array, e: Array) -> dict:
        weighted, is_open = block.weigh(v), block.open_cluster is not None
        totals = block.sum_units(weighted)
        if self.leverage is None:
            sums = np.array([block.sum_units(weighted * x) for x in (e, v)])
        else:
            rows = block.weigh_by_root(
                np.hstack([self.leverage.regressors(block), v, e])
            )
            size = block.cluster_size
            sums = column_products(rows) if is_open else self._jackknife(rows, size)
        piece = sums, totals, self.floor and self.floor.cluster_sums(block, v, e)
        return block.keyed_by_cluster(
            lambda: self._of_clusters(block.units, *piece), lambda: piece
        )

    def _jackknife(self, rows: Array, size: int) -> Array:
        """Return the clusters' scores and masses, from rows of regressors, v and e."""
        assert self.leverage is not None
        regressors, residuals = np.hsplit(rows, [self.leverage.width])
        v, e = np.hsplit(residuals, 2)
        masses = np.square(v).reshape(-1, size, v.shape[1]).sum(axis=1)
        return np.array([self.leverage.jackknife(regressors, v, e, size), masses])

    def _of_clusters(
        self, units: Array, sums: Array, totals: Array, for_floor: Any
    ) -> UnitSums:
        """Take scores and masses, of shape (2, clusters, K), and the sums of v."""
        scores, masses = sums
        roots = signed_roots(masses, totals)
        errors = np.divide(scores, roots, out=np.zeros_like(scores), where=masses > 0)
        drawn = pooled = None
        if self.pooling is not None:
            drawn = self.pooling(units, None, np.hstack([scores, masses, totals]))
        if self.floor is not None:
            pooled = self.floor.of_clusters(units, for_floor, scores)
        return self._of_units(units, scores, roots)._replace(
            moments=_moments(roots, errors), drawn=drawn, errors=pooled
        )

    def _of_units(self, units: Array, scores: Array, roots: Array) -> UnitSums:
        if not self.keeps_units:
            return UnitSums(meat=column_products(scores))
        masses = {units[0]: UnitScores(units, roots**2)} if self.keeps_masses else None
        kept = UnitScores(
            units,
            scores.astype(self.dtype, copy=False),
            roots=roots if self.keeps_roots else None,
        )
        return UnitSums(kept={units[0]: kept}, masses=masses)
