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
    n_pairs = np.square(np.count_nonzero(values != common, axis=1) + 1).sum() / 2
    if n_pairs * (_TO_USE + _TO_LIST / count) > n_rows * width**2:
        return None

    # The column of ones brings back the common values.
    departures = sparse.csr_array(np.column_stack([values - common, np.ones(n_rows)]))
    upper = (weights.T @ _pairs(departures)).reshape(count, width + 1, width + 1)
    sums = upper[:, :width, width] + upper[:, width, width, None] * common / 2
    halves = upper[:, :width, :width] + sums[:, :, None] * common
    return halves + halves.swapaxes(1, 2) - upper[:, :width, :width] * np.eye(width)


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
