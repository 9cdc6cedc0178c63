"""Products of one block of standardised rows.

The columns of a block are those of X followed by those of y. They are never scaled
themselves: the scale goes on the coefficients and the results, which are smaller.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._linalg import column_products
from skhdm._passes.fixed_effects import LevelEffects
from skhdm._passes.partition import SortedPartition, Span
from skhdm._passes.summing import add_all
from skhdm._typing import Array, Matrix

ALL = slice(None)
_CELLS_PER_BATCH = 2**17
# Up to this size, products of pairs of rows are cheaper than sums by cluster.
_SMALL_CLUSTER = 4


class Combination(NamedTuple):
    """A linear combination of standardised columns, such as a residual."""

    columns: Array
    coef: Array


@dataclass(frozen=True)
class Combinations:
    """Linear combinations of standardised columns, such as residuals.

    ``coef`` has a row for each of ``columns`` and a column for each combination. It
    may be sparse, in CSC form.
    """

    columns: Any
    coef: Matrix

    @property
    def count(self) -> int:
        """Number of combinations."""
        return self.coef.shape[1]


def distinct_combinations(terms: Sequence[Combination]) -> tuple[Array, Array]:
    """Return a number for each that equal ones share, and where each is first."""
    keys = [term.columns.tobytes() + term.coef.tobytes() for term in terms]
    numbers = pd.factorize(np.array(keys, dtype=object))[0]
    return numbers, np.unique(numbers, return_index=True)[1]


@dataclass(frozen=True)
class Standardisation:
    """From raw to standardised columns: centre, absorb, scale.

    ``projection`` has a row for each of ``absorbed`` and a column for each column.
    It applies after the fixed effects have been subtracted.
    """

    centre: Array
    inverse_scale: Array
    absorbed: Array = field(default_factory=lambda: np.arange(0))
    projection: Array | None = None
    level_effects: LevelEffects | None = None

    @property
    def fills_zeros(self) -> bool:
        """Whether a column depends on more than its own entries."""
        return self.projection is not None or self.level_effects is not None


def _take_rows(x: Matrix, rows: Array | slice) -> Matrix:
    """Gather along the direction in which X lies in memory."""
    if isinstance(rows, slice) or sparse.issparse(x) or not x.flags.forc:
        return x[rows]
    if x.flags.c_contiguous:
        return x.take(rows, 0)
    return x.T.take(rows, 1).T


class Block(ABC):
    """A few rows. A *unit* is a cluster, or a row where there are no clusters."""

    def __init__(
        self, source: SortedPartition, span: Span, standardisation: Standardisation
    ) -> None:
        rows = span.rows if source.order is None else source.order[span.rows]
        self._x, self._y = _take_rows(source.part.x, rows), source.part.y[rows]
        self._standardisation = standardisation
        self.rows, self.n_rows = rows, len(self._y)
        self.cluster_size, self.open_cluster = span.cluster_size, span.open_cluster
        self.key = source.part.number, span.rows.start
        self._source, self._first = source, source.start + span.rows.start

        def own(values: Array | None) -> Any:
            return None if values is None else values[span.rows]

        self.weights, self.copy_weights = own(source.weights), own(source.copy_weights)
        self._has_copies = source.copy_weights is not source.weights
        self.codes = own(source.codes)
        self.levels: Any = (
            None if source.part.levels is None else source.part.levels[rows]
        )
        self.row_ids = (
            None if source.part.row_ids is None else source.part.row_ids[rows]
        )

    @property
    def units(self) -> Any:
        """Each unit's number. Rows that have none are counted in their order."""
        if self.cluster_size:
            return self._source.units(self.codes[:: self.cluster_size])
        if self.row_ids is not None:
            return self.row_ids
        return self._first + np.arange(self.n_rows)

    def weigh(self, values: Array) -> Array:
        """Multiply each row by its weight."""
        return values if self.weights is None else values * self.weights[:, None]

    def weigh_by_root(self, values: Array) -> Array:
        """Multiply each row by the square root of its weight."""
        if self.weights is None:
            return values
        return values * np.sqrt(self.weights)[:, None]

    def weigh_as_copy(self, values: Array) -> Array:
        """Multiply each row by the square root of the weight of one of its copies."""
        if self.weights is None:
            return values
        return values * np.sqrt(self.copy_weights)[:, None]

    @property
    def copies(self) -> Array | None:
        """How many rows each row stands for, under frequency weights."""
        return self.weights / self.copy_weights if self._has_copies else None

    def weigh_in_unit(self, values: Array) -> Array:
        """Weigh rows so that squared sums by unit estimate a variance.

        Copies of a row are independent units, unless they share a cluster.
        """
        if self.weights is None or self.cluster_size:
            return self.weigh(values)
        return values * np.sqrt(self.weights * self.copy_weights)[:, None]

    def by_cluster(self, values: Array) -> Array:
        """Reshape to (n_clusters, cluster_size, n_columns)."""
        size = self.cluster_size or 1
        return values.reshape(self.n_rows // size, size, values.shape[1])

    def sum_units(self, values: Array) -> Array:
        """Add up the rows of each unit."""
        return self.by_cluster(values).sum(axis=1) if self.cluster_size > 1 else values

    def keyed_by_cluster(
        self, whole: Callable[[], Any], piece: Callable[[], Any]
    ) -> dict:
        """Key whole units' result by None, or a piece's sums by its cluster."""
        return {self.open_cluster: whole() if self.open_cluster is None else piece()}

    def raw(self, outcome: int) -> Array:
        """Return a column of y as it was given."""
        return self._y[:, outcome - self._x.shape[1]]

    def columns(self, columns: Any) -> Array:
        """Return standardised columns as a dense array."""
        return self._take(columns) * self._standardisation.inverse_scale[columns]

    def combine(self, combinations: Combinations) -> Array:
        """Return the combinations' values, of shape (n_rows, count)."""
        columns, coef = combinations.columns, combinations.coef
        scale = self._standardisation.inverse_scale[columns]
        if not sparse.issparse(coef):
            return self._times(columns, coef * scale[:, None])
        scaled = coef.data * scale[coef.indices], coef.indices, coef.indptr
        return self._times(columns, sparse.csc_array(scaled, shape=coef.shape))

    def cross(self, values: Array) -> Array:
        """Return values'Z."""
        product = self._cross(values)
        product *= self._standardisation.inverse_scale
        return product

    def gram(self, left: Any, right: Any) -> Array:
        """Return the weighted products of two sets of columns."""
        return self._scaled(self._gram(left, right), left, right)

    def squares(self) -> Array:
        """Return each column's weighted sum of squares, in a block without clusters."""
        root = self.weigh_by_root(np.ones((self.n_rows, 1)))
        return self._squared_scores(root)[0] * self._standardisation.inverse_scale**2

    def squared_scores(self, residuals: Array) -> Array:
        """Return the sum over units of (the unit's sum of e_l z_j) squared, by l, j."""
        squares = self._squared_scores(self.weigh_in_unit(residuals))
        squares *= self._standardisation.inverse_scale**2
        return squares

    def score_gram(self, residuals: Array, columns: Array) -> Array:
        """Return the products of the units' sums of e_l z_j, ordered by l, then j."""
        product = self._score_gram(self.weigh_in_unit(residuals), columns)
        stacked = np.tile(columns, residuals.shape[1])
        return self._scaled(product, stacked, stacked)

    def _scaled(self, product: Array, left: Any, right: Any) -> Array:
        product *= self._standardisation.inverse_scale[left, None]
        product *= self._standardisation.inverse_scale[right]
        return product

    @abstractmethod
    def _take(self, columns: Any) -> Array: ...

    @abstractmethod
    def _times(self, columns: Any, coef: Matrix) -> Array: ...

    @abstractmethod
    def _cross(self, values: Array) -> Array: ...

    @abstractmethod
    def _gram(self, left: Any, right: Any) -> Array: ...

    @abstractmethod
    def _squared_scores(self, residuals: Array) -> Array: ...

    @abstractmethod
    def _score_gram(self, residuals: Array, columns: Array) -> Array: ...


def close_clusters(keyed: dict, finish: Callable[[Any], Any]) -> Any:
    """Total what :meth:`Block.keyed_by_cluster` gave, finishing the open clusters."""
    return add_all(sums if key is None else finish(sums) for key, sums in keyed.items())


def _subtract(values: Array, centre: Array, out: Array) -> None:
    """Centre without NumPy's buffering of short rows, which would double the time."""
    size = np.setbufsize(64)
    try:
        np.subtract(values, centre, out=out)
    finally:
        np.setbufsize(size)


class DenseBlock(Block):
    """A block that is centred outright."""

    _cache: Array | None = None

    @property
    def _centred(self) -> Array:
        # Before Python 3.12, cached_property would let only one thread in at a time.
        if self._cache is None:
            self._cache = self._centre()
        return self._cache

    def _centre(self) -> Array:
        x, standardisation = self._x, self._standardisation
        n_features = x.shape[1]
        # Fixed effects are gathered row by row.
        by_column = x.strides[0] < x.strides[1] and not standardisation.level_effects
        order: Any = "F" if by_column else "C"
        centred = np.empty((self.n_rows, len(standardisation.centre)), order=order)
        _subtract(x, standardisation.centre[:n_features], centred[:, :n_features])
        np.subtract(
            self._y, standardisation.centre[n_features:], out=centred[:, n_features:]
        )
        return self._absorb(centred)

    def _absorb(self, centred: Array) -> Array:
        """Subtract the fixed effects and the projection, in place."""
        standardisation = self._standardisation
        absorbed, projection = standardisation.absorbed, standardisation.projection
        if standardisation.level_effects is not None:
            centred -= standardisation.level_effects.of_rows(self.levels)
        if projection is not None:
            rest = np.delete(np.arange(centred.shape[1]), absorbed)
            centred[:, rest] -= centred[:, absorbed] @ projection[:, rest]
        return centred

    def _take(self, columns: Any) -> Array:
        if isinstance(columns, slice) or self._standardisation.fills_zeros:
            return self._centred[:, columns]
        n_features = self._x.shape[1]
        taken = self._x[:, np.minimum(columns, n_features - 1)].astype(
            float, copy=False
        )
        in_y = columns >= n_features
        taken[:, in_y] = self._y[:, columns[in_y] - n_features]
        taken -= self._standardisation.centre[columns]
        return taken

    def _times(self, columns: Any, coef: Matrix) -> Array:
        return (coef.T @ self._take(columns).T).T  # Faster, and columns are contiguous.

    def _cross(self, values: Array) -> Array:
        return values.T @ self._centred

    def _gram(self, left: Any, right: Any) -> Array:
        first = self.weigh_by_root(self._take(left))
        if right is left:
            return column_products(first)
        return first.T @ self.weigh_by_root(self._take(right))

    def _squared_scores(self, residuals: Array) -> Array:
        if self.cluster_size <= 1:
            # Squaring in place keeps the block in the processor's cache.
            squares, self._cache = np.square(self._centred, out=self._centred), None
            return np.square(residuals).T @ squares
        z, e = self.by_cluster(self._centred), self.by_cluster(residuals)
        total = np.zeros((e.shape[2], z.shape[2]))
        if self.cluster_size <= _SMALL_CLUSTER:
            for a, b in zip(*np.triu_indices(self.cluster_size), strict=True):
                total += ((1 + (a != b)) * e[:, a] * e[:, b]).T @ (z[:, a] * z[:, b])
            return total
        step = max(1, _CELLS_PER_BATCH // total.size)
        for start in range(0, len(z), step):
            sums = e[start : start + step].swapaxes(1, 2) @ z[start : start + step]
            total += np.einsum("glj,glj->lj", sums, sums)
        return total

    def _score_gram(self, residuals: Array, columns: Array) -> Array:
        scores = residuals[:, :, None] * self._centred[:, None, columns]
        sums = self.sum_units(scores.reshape(self.n_rows, -1))
        return sums.T @ sums
