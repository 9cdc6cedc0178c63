"""Gram matrices under many sets of weights, where most columns are dummies.

A row then differs from the columns' common values in a few places. The products of
those few are listed once, and serve every set of weights.
"""

import numpy as np
from scipy import sparse

from skhdm._typing import Array, Matrix

# In cells of a dense product: using a pair under one set of weights, and listing it.
_TO_USE, _TO_LIST = 8, 300


def weighted_grams(values: Array, common: Array, weights: Array) -> Array | None:
    """Return ``values.T @ diag(w) @ values`` for each column w, if this way is faster.

    ``common`` has a value for each column, which most rows should have.
    """
    (n_rows, width), count = values.shape, weights.shape[1]
    # A last column of ones brings back the common values.
    is_filled = np.column_stack([values != common, np.ones(n_rows, dtype=bool)])
    per_row = np.count_nonzero(is_filled, axis=1)
    n_pairs = np.square(per_row).sum() / 2
    if n_pairs * (_TO_USE + _TO_LIST / count) > n_rows * width**2:
        return None

    departures = np.ones((n_rows, width + 1))
    np.subtract(values, common, out=departures[:, :width])
    cells = np.flatnonzero(is_filled)  # SciPy's own conversion is several times slower.
    entries = departures.take(cells), cells % (width + 1), np.r_[0, per_row.cumsum()]
    pairs = _pairs(sparse.csr_array(entries, shape=departures.shape))
    halves = (pairs.T @ weights).reshape(width + 1, width + 1, count)
    halves[np.diag_indices(width + 1)] /= 2
    sums = halves[:width, width] + halves[width, width] * common[:, None]
    halves = halves[:width, :width]
    halves += sums[:, None] * common[:, None]
    return np.moveaxis(halves + halves.swapaxes(0, 1), 2, 0)


def _pairs(matrix: Matrix) -> Matrix:
    """Return each row's products of the columns j <= k, at the place j * width + k."""
    (n_rows, width), entries = matrix.shape, np.arange(matrix.nnz)
    n_partners = matrix.indptr[1:].repeat(np.diff(matrix.indptr)) - entries
    starts = np.append(0, n_partners.cumsum())
    partners = np.arange(starts[-1]) - (starts[:-1] - entries).repeat(n_partners)
    products = matrix.data.repeat(n_partners) * matrix.data[partners]
    places = (matrix.indices * width).repeat(n_partners) + matrix.indices[partners]
    return sparse.csr_array(
        (products, places, starts[matrix.indptr]), shape=(n_rows, width**2)
    )
