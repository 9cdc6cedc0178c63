"""Products of one block of sparse rows, centred without filling in zeros."""

from itertools import pairwise, starmap
from typing import Any

import numpy as np
from scipy import sparse

from skhdm._passes.blocks import ALL, Block, DenseBlock, Standardisation
from skhdm._passes.partition import SortedPartition, Span
from skhdm._passes.summing import sum_on_threads
from skhdm._typing import Array, Matrix

_ROWS_PER_BAND, _TERMS_PER_BAND = 128, 2**19


def _as_csr(values: Array) -> Matrix:
    """Store every entry, without the search for zeros."""
    n_rows, width = values.shape
    columns = np.tile(np.arange(width, dtype=np.int32), n_rows)
    starts = np.arange(n_rows + 1, dtype=np.int32) * width
    return sparse.csr_array((values.ravel(), columns, starts), shape=values.shape)


def _with_data(matrix: Matrix, data: Array) -> Matrix:
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


class SparseBlock(Block):
    """A block that stands for ``matrix - offset``, so that zeros stay zeros."""

    def __init__(
        self, source: SortedPartition, span: Span, standardisation: Standardisation
    ) -> None:
        super().__init__(source, span, standardisation)
        # Mostly filled columns are centred outright. Only they can have a mean far
        # above their spread, which would cancel every digit of an implicit centring.
        x, width = self._x, self._x.shape[1]
        is_filled = 2 * np.bincount(x.indices, minlength=width) > self.n_rows
        shift = standardisation.centre.copy()
        shift[:width][~is_filled] = 0
        if is_filled.any():
            ones = _as_csr(np.ones((self.n_rows, 1)))
            x = x - ones @ sparse.csr_array(shift[None, :width])
        self._matrix = sparse.hstack(
            [x, _as_csr(self._y - shift[width:])], format="csr"
        )
        self._offset = standardisation.centre - shift

    def _pick(self, columns: Any) -> Matrix:
        return self._matrix if isinstance(columns, slice) else self._matrix[:, columns]

    def _take(self, columns: Any) -> Array:
        return self._pick(columns).toarray() - self._offset[columns]

    def _times(self, columns: Any, coef: Matrix) -> Array:
        product = self._pick(columns) @ coef
        product = product.toarray() if sparse.issparse(product) else product
        product -= self._offset[columns] @ coef
        return product

    def _cross(self, values: Array) -> Array:
        return values.T @ self._matrix - np.outer(values.sum(axis=0), self._offset)

    def _gram(self, left: Any, right: Any) -> Array:
        root = self.weigh_by_root(np.ones((self.n_rows, 1)))

        def parts(columns: Any) -> tuple:
            picked = self._pick(columns)
            if self.weights is not None:
                roots = root[:, 0].repeat(np.diff(picked.indptr))
                picked = _with_data(picked, picked.data * roots)
            return picked, root, self._offset[None, columns]

        first = parts(left)
        return _product_of_differences(first, first if right is left else parts(right))

    def _squared_scores(self, residuals: Array) -> Array:
        matrix, offset = self._matrix, self._offset
        if self.cluster_size <= 1:
            data = (-2 * offset).take(matrix.indices)
            data += matrix.data
            shifted = _with_data(matrix, np.multiply(data, matrix.data, out=data))
            squares = np.square(residuals)
            return squares.T @ shifted + np.outer(squares.sum(axis=0), offset**2)
        # Only the (cluster, column) cells that hold an entry differ from the offset's.
        entries, width = matrix.tocoo(), matrix.shape[1]
        cell_of_entry = entries.row.astype(np.int64) // self.cluster_size * width
        cells, cell = np.unique(cell_of_entry + entries.col, return_inverse=True)
        cluster, column = np.divmod(cells, width)
        gather = sparse.csr_array(
            (entries.data, (cell, entries.row)), shape=(len(cells), self.n_rows)
        )
        by_column = sparse.csr_array(
            (np.ones(len(cells)), (column, np.arange(len(cells)))),
            shape=(width, len(cells)),
        )
        sums, totals = gather @ residuals, self.sum_units(residuals)
        sums *= sums - 2 * offset[column, None] * totals[cluster]
        return (by_column @ sums).T + np.outer(np.square(totals).sum(axis=0), offset**2)

    def _score_gram(self, residuals: Array, columns: Array) -> Array:
        rows = np.arange(self.n_rows)
        unit, picked = rows // (self.cluster_size or 1), self._pick(columns)
        sums = [sparse.csr_array((e, (unit, rows))) @ picked for e in residuals.T]
        offsets = np.kron(np.eye(len(sums)), self._offset[columns])
        scores = sparse.hstack(sums, format="csr"), self.sum_units(residuals), offsets
        return _product_of_differences(scores, scores)


def _product_of_differences(first: tuple, second: tuple) -> Array:
    """Return A'B, where each is given as (S, U, V) and stands for sparse S - UV."""
    (s1, u1, v1), (s2, u2, v2) = first, second
    by_column, by_row = sparse.csr_array(s1.T), sparse.csr_array(s2)
    left = np.hstack([by_column @ u2 - v1.T @ (u1.T @ u2), v1.T])
    right = np.vstack([v2, u1.T @ by_row])
    product = np.empty((s1.shape[1], s2.shape[1]))

    edges = _cut_into_bands(by_column.indptr * (by_row.nnz / by_row.shape[0] + 1))

    def fill(band: slice) -> None:
        product[band] = _dense_product(by_column[band], by_row) - left[band] @ right

    sum_on_threads(fill, list(starmap(slice, pairwise(edges))))
    return product


def _cut_into_bands(work_before: Array) -> list[int]:
    """Return edges of runs of rows, each with a bounded height and amount of work."""
    count = len(work_before) - 1
    bands = work_before[:-1] // _TERMS_PER_BAND + np.arange(count) // _ROWS_PER_BAND
    return [*np.flatnonzero(np.diff(bands, prepend=-1)).tolist(), count]


def _dense_product(first: Matrix, second: Matrix) -> Array:
    """Multiply CSR matrices by listing every term, which ``toarray`` then adds up.

    SciPy's product takes twice as long, as it first finds which cells are not zero.
    """
    rows = second[first.indices]
    rows.data *= first.data.repeat(np.diff(rows.indptr))
    terms = rows.data, rows.indices, rows.indptr[first.indptr]
    return sparse.csr_array(terms, shape=(first.shape[0], second.shape[1])).toarray()


class ProjectedSparseBlock(DenseBlock):
    """A few sparse rows whose zeros a projection or fixed effects fill in."""

    def __init__(
        self, source: SortedPartition, span: Span, standardisation: Standardisation
    ) -> None:
        super().__init__(source, span, standardisation)
        self._plain = SparseBlock(source, span, standardisation)

    def _centre(self) -> Array:
        standardisation = self._standardisation
        projected = self._plain._take(ALL)
        if standardisation.projection is None or standardisation.level_effects:
            return self._absorb(projected)
        projected -= self._plain._times(
            standardisation.absorbed, standardisation.projection
        )
        return projected
