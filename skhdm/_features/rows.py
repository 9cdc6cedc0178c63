"""Rows in the order of their clusters, and the chunks of them that a pass takes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from skhdm._data.sample import Sample
from skhdm._typing import Array, Matrix


def squared_lengths(values: Array) -> Array:
    """Return each row's sum of squares."""
    return np.einsum("ij,ij->i", values, values)


@dataclass(frozen=True)
class Chunk:
    """Adjacent rows that make up whole units.

    Attributes
    ----------
    starts : ndarray or None
        The first row of each cluster. None if the units are rows.
    levels : ndarray of shape (n_rows, n_sets)
        Those of the fixed effects, or else the intercept's only one.
    level_shares : ndarray of shape (n_rows, n_sets)
        Each row's share in the weight of its levels.
    """

    rows: slice
    starts: Array | None
    weights: Array
    copies: Array
    levels: Array
    level_shares: Array

    @property
    def unit_copies(self) -> Array:
        """How many independent units each one stands for."""
        return self.copies if self.starts is None else np.ones(len(self.starts))

    def by_unit(self, values: Array) -> Array:
        """Add up within clusters."""
        return values if self.starts is None else np.add.reduceat(values, self.starts)

    @cached_property
    def _sizes(self) -> Array:
        return np.diff(np.asarray(self.starts), append=len(self.weights))

    def _by_cluster(self, values: Array) -> Iterator[Array]:
        """Yield the rows in arrays of shape (clusters, size, columns)."""
        sizes, ends = self._sizes, np.append(0, self._sizes.cumsum())
        for first, last in pairwise([*np.flatnonzero(np.diff(sizes, prepend=0)), None]):
            run = values[ends[first] : last and ends[last]]
            yield np.ascontiguousarray(run).reshape(-1, sizes[first], run.shape[1])

    def within_clusters(self, left: Array, right: Array, values: Array) -> Array:
        """Return ``left @ right.T @ values`` for each cluster alone, in its rows."""
        products = []
        for a, b, v in zip(*map(self._by_cluster, (left, right, values)), strict=True):
            b = b.transpose(0, 2, 1)
            product = (a @ b) @ v if a.shape[1] <= a.shape[2] else a @ (b @ v)
            products.append(product.reshape(-1, values.shape[1]))
        return np.concatenate(products)

    @cached_property
    def _cells(self) -> list[tuple[Matrix, Array]]:
        """For each set, its unit dummies cut up by cluster, and each cell's cluster."""
        clusters, cells = np.arange(len(self._sizes)).repeat(self._sizes), []
        for levels, shares in zip(self.levels.T, self.level_shares.T, strict=True):
            pairs = clusters.astype(np.int64) << 32 | levels
            known, cell = np.unique(pairs, return_inverse=True)
            parts = sparse.csr_array((np.sqrt(shares), (cell, np.arange(len(cell)))))
            cells.append((parts, known >> 32))
        return cells

    def taken_by_levels(self, values: Array) -> list[Array]:
        """Return ``trace(v' H v)`` in each cluster, with each set's hat matrix H."""
        return [
            np.bincount(clusters, squared_lengths(parts @ values))
            for parts, clusters in self._cells
        ]


@dataclass(frozen=True)
class OrderedRows:
    """The rows with positive weight. Clusters are adjacent, the smallest first.

    ``order`` has their positions in X, and ``starts`` the first row of each cluster.
    """

    sample: Sample
    order: Array | slice
    starts: Array | None
    _chunks: dict[int, list[Chunk]] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Sample) -> "OrderedRows":
        """Sort the rows of a sample."""
        if sample.rows.n_clusters:
            by_size = sample.clusters_by_size()
            order = np.concatenate([rows.ravel() for rows in by_size])
            sizes = np.concatenate([[rows.shape[1]] * len(rows) for rows in by_size])
            return cls(sample.subset(order), order, sizes.cumsum() - sizes)
        present = sample.without_absent_rows()
        is_whole = present is sample
        return cls(present, slice(None) if is_whole else sample.held.present, None)

    @property
    def weights(self) -> Array:
        """Each row's weight; they add up to n."""
        return self.sample.weights

    @property
    def copies(self) -> Array:
        """How many rows each row stands for."""
        return self.sample.copies

    @property
    def n_units(self) -> int:
        """The number of clusters, or else of rows."""
        return len(self.weights if self.starts is None else self.starts)

    @cached_property
    def room(self) -> float:
        """The degrees of freedom that the intercept and the fixed effects leave."""
        effects = self.sample.rows.fixed_effects
        return self.sample.rows.n - 1 - (effects.rank if effects else 0)

    def chunks(self, n_rows: int) -> list[Chunk]:
        """Cut the rows into chunks of at least about so many."""
        count = len(self.weights)
        n_rows = min(2 ** n_rows.bit_length(), count)  # So that few cuts are kept.
        if n_rows not in self._chunks:
            edges = np.arange(0, count, n_rows)
            if self.starts is not None:
                edges = self.starts[self.starts.searchsorted(edges, "right") - 1]
            spans = pairwise([*np.unique(edges).tolist(), count])
            self._chunks[n_rows] = [self._chunk(slice(*span)) for span in spans]
        return self._chunks[n_rows]

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        levels, weights = self.sample.held.levels, self.weights
        if levels is None:
            levels = np.zeros((len(weights), 1), dtype=np.int32)
        totals = np.bincount(levels.ravel(), weights.repeat(levels.shape[1]))
        return levels, weights[:, None] / totals[levels]

    def _chunk(self, rows: slice) -> Chunk:
        starts = self.starts
        if starts is not None:
            first, last = starts.searchsorted([rows.start, rows.stop])
            starts = starts[first:last] - rows.start
        by_row = self.weights, self.copies, *self._levels
        return Chunk(rows, starts, *(values[rows] for values in by_row))
