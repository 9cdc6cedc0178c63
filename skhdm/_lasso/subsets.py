"""Linear algebra on many sets of columns of one Gram matrix, laid end to end."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dposv

from skhdm._linalg import CLEARLY_INDEPENDENT, submatrix
from skhdm._passes.summing import sum_on_threads
from skhdm._typing import Array

# So many systems of at most this size are quicker as one padded stack.
_LEAST_STACKED, _LARGEST_STACKED = 8, 32
_MANY_SETS = 40
_LARGE = 150
_MOST_ROWS_TO_MULTIPLY = 128
_FEW_ROWS = 150
# A dense product is about so many times quicker for each number than a sparse one.
_DENSE_GAIN = 25


class Subsets:
    """Sets of columns, and the square part of a Gram matrix that each picks.

    Parameters
    ----------
    gram : ndarray of shape (p, p)
    columns : ndarray of shape (entries,)
        The first set's columns, then the second's, and so on.
    sizes : ndarray of shape (sets,)
        They may be zero.
    root : ndarray of shape (few, p) or None
        Rows whose products are ``gram``, laid out by column. They stay in the cache,
        so multiplying them beats picking cells.
    """

    def __init__(
        self, gram: Array, columns: Array, sizes: Array, root: Array | None = None
    ) -> None:
        self.root = (
            root if root is not None and len(root) <= _MOST_ROWS_TO_MULTIPLY else None
        )
        self.gram, self.columns, self.sizes = gram, columns, sizes[sizes > 0]
        self._largest = int(sizes.max(initial=0))
        self._is_stacked = (
            len(self.sizes) >= _LEAST_STACKED and self._largest <= _LARGEST_STACKED
        )

    def solve(self, products: Array) -> tuple[Array, Array]:
        """Solve each set's system, for right sides of shape (entries, r).

        Also returns each entry's Cholesky pivot: the spread that the set's earlier
        columns leave of it. From a pivot near zero on, a set's results are void.
        """
        solved, pivots = np.empty(products.shape), np.empty(len(products))
        if len(self.sizes) >= _MANY_SETS:
            # Padding all to the size of a few would cost more than a second stack.
            is_small = self.sizes <= 2 * len(self.columns) // len(self.sizes)
            if not is_small.all():
                for is_part in is_small, ~is_small:
                    cut = is_part.repeat(self.sizes)
                    part = Subsets(
                        self.gram, self.columns[cut], self.sizes[is_part], self.root
                    )
                    solved[cut], pivots[cut] = part.solve(products[cut])
                return solved, pivots
        if self._is_stacked:
            is_used, stack, padded = self._stack(products)
            with suppress(np.linalg.LinAlgError):  # It does not say which set failed.
                roots = np.linalg.cholesky(stack).diagonal(0, 1, 2)
                return np.linalg.solve(stack, padded)[is_used], roots[is_used]

        def solve_one(own: slice) -> None:
            if self.root is not None:
                found = _solve_square(self._square(own), products[own])
            else:
                found = _solve(self.gram, self.columns[own], products[own])
            solved[own], pivots[own] = found

        if self._largest >= _LARGE:
            sum_on_threads(solve_one, list(self._slices()))
        else:
            for own in self._slices():
                solve_one(own)
        return solved, pivots

    def times(self, values: Array) -> Array:
        """Multiply each set's values, of shape (entries, r), by its square part."""
        if self._is_stacked:
            is_used, stack, padded = self._stack(values)
            return (stack @ padded)[is_used]
        parts = (self._square(own) @ values[own] for own in self._slices())
        return np.concatenate([values[:0], *parts])

    def _square(self, own: slice) -> Array:
        if self.root is None:
            return submatrix(self.gram, self.columns[own])
        picked = self.root.T.take(self.columns[own], 0)
        return picked @ picked.T

    def _slices(self) -> Iterator[slice]:
        start = 0
        for size in self.sizes.tolist():
            yield slice(start, start + size)
            start += size

    def _stack(self, values: Array) -> tuple[Array, Array, Array]:
        """Pad the square parts with the identity, and the values with zeros."""
        is_used = np.arange(self._largest) < self.sizes[:, None]
        columns = np.zeros(is_used.shape, dtype=np.intp)
        padded = np.zeros((*is_used.shape, values.shape[1]))
        columns[is_used], padded[is_used] = self.columns, values
        if self.root is None:
            cells = (columns * len(self.gram))[:, :, None] + columns[:, None]
            stack = self.gram.take(cells)
        else:
            picked = self.root.T.take(columns, 0)
            stack = picked @ picked.swapaxes(1, 2)
        is_inside = is_used[:, :, None] & is_used[:, None]
        return is_used, np.where(is_inside, stack, np.eye(self._largest)), padded


def _solve_in_order(
    gram: Array, columns: Array, products: Array
) -> tuple[Array, Array]:
    return _solve_square(submatrix(gram, columns, only_upper=True), products)


def _solve_square(part: Array, products: Array) -> tuple[Array, Array]:
    lower, solved, failed_at = dposv(part.T, products, 1, 1)
    if failed_at:
        np.fill_diagonal(lower[failed_at - 1 :, failed_at - 1 :], 0)
    return solved, lower.diagonal()


def _solve(gram: Array, columns: Array, products: Array) -> tuple[Array, Array]:
    # Sorted columns are gathered faster, and the order matters only to tell which
    # column is spanned.
    if len(columns) >= _LARGE:
        order = columns.argsort()
        solved, pivots = _solve_in_order(gram, columns[order], products[order])
        if pivots.min() > CLEARLY_INDEPENDENT:
            back = order.argsort()
            return solved[back], pivots[back]
    return _solve_in_order(gram, columns, products)


def combine_rows(
    matrix: Array,
    owners: Array,
    rows: Array,
    coef: Array,
    count: int,
    root: Array | None = None,
) -> Array:
    """Return so many combinations of a matrix's rows; ``owners`` must be sorted.

    If given, ``root.T @ root`` is the matrix.
    """
    if root is not None and len(root) * count < _DENSE_GAIN * len(rows):
        return combine_rows(root.T, owners, rows, coef, count) @ root
    used = np.bincount(rows, minlength=len(matrix)).nonzero()[0]
    if len(used) > _FEW_ROWS and len(rows) < len(used) * (2 + count / _DENSE_GAIN):
        starts = owners.searchsorted(np.arange(count + 1))
        return sparse.csr_array((coef, rows, starts), (count, len(matrix))) @ matrix
    dense = np.zeros((count, len(matrix)))
    dense[owners, rows] = coef
    if 2 * len(used) > len(matrix):
        return dense @ matrix
    return dense.take(used, 1) @ matrix.take(used, 0)


def largest_by_row(
    cells: Array, values: Array, limits: Array, width: int
) -> tuple[Array, Array]:
    """Return the rows and columns of each row's largest cells, the largest first.

    ``cells`` are flat positions in a matrix, and ``values`` are positive float32.
    """
    # Positive floats are in the order of their bits, so one integer sort does it all.
    row, band = cells // width, width << 31
    keys = row * (band - width) + cells
    keys += (2**31 - 1 - values.view(np.int32)).astype(np.int64) * width
    keys.sort()
    edges = keys.searchsorted(np.arange(len(limits) + 1) * band)
    counts = np.minimum(edges[1:] - edges[:-1], limits)
    skipped = (edges[:-1] - counts.cumsum() + counts).repeat(counts)
    best = keys[skipped + np.arange(len(skipped))]
    return best // band, best % width


def split(values: Array, sizes: Array) -> list[Array]:
    """Cut entries into their sets."""
    ends = sizes.cumsum().tolist()
    return [values[start:end] for start, end in zip([0, *ends], ends, strict=False)]
