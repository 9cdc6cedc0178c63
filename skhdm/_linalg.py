"""Least squares from a Gram matrix that may be singular."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from skhdm._typing import Array

# A standardised column with less variance left than this is a combination of others.
# Rounding in the Gram matrix is about a hundred times smaller.
RANK_TOLERANCE = 1e-12
_LARGE, _VERY_WIDE = 150, 6000
_SPARSE_PICK, _CELLS_IN_CACHE = 12, 2**16
# Cholesky pivots above this need no pivoting to show that columns are independent.
CLEARLY_INDEPENDENT = 0.01
# Added to the diagonal. Unlike a pivoted or spectral root, the Cholesky factor then
# moves smoothly with its input, so rounding cannot change which draws a seed gives.
JITTER = 1e-9


_FIRST_RANK_TRIED = 64


def submatrix(
    matrix: Array, rows: Array, columns: Array | None = None, only_upper: bool = False
) -> Array:
    """Return ``matrix[rows][:, columns]`` by the faster route for its size.

    With ``only_upper``, what lies below the diagonal may be left undefined.
    """
    columns = rows if columns is None else columns
    width = matrix.shape[1]
    if width > _SPARSE_PICK * len(columns) + 100:
        return matrix[rows[:, None], columns]
    height = 1 + _CELLS_IN_CACHE // max(width, 1)
    if len(rows) <= height or not len(columns):
        return matrix.take(rows, 0).take(columns, 1)
    # Reading whole rows in turn is faster than jumping to each cell.
    picked = np.empty((len(rows), len(columns)))
    for first in range(0, len(rows), height):
        band, wanted = slice(first, first + height), slice(first * only_upper, None)
        skipped = columns[wanted].min()
        picked[band, wanted] = matrix[rows[band], skipped:].take(
            columns[wanted] - skipped, 1
        )
    return picked


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, leaving NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def column_products(values: Array) -> Array:
    """Return ``values.T @ values``.

    OpenBLAS's symmetric product can crash on very wide matrices, and a copy avoids it.
    """
    return values.T @ (values.copy("K") if values.shape[1] > _VERY_WIDE else values)


@dataclass(frozen=True)
class Factor:
    """Pivoted Cholesky factor of the Gram matrix of standardised columns.

    Attributes
    ----------
    kept, dropped : ndarray
        Positions of a basis, and of the columns that it spans.
    lower : ndarray of shape (rank, rank)
        Cholesky factor of the basis. Only its lower triangle is defined.
    spanned : ndarray of shape (n_dropped, rank)
        The rows of the factor that belong to the dropped columns.
    noise : float
        The variance that rounding may have left in a dependency.
    """

    kept: Array
    dropped: Array
    lower: Array
    spanned: Array
    noise: float = 0.0

    @property
    def rank(self) -> int:
        """Number of independent columns."""
        return len(self.kept)

    def solve(self, products: Array) -> Array:
        """Return least-squares coefficients, zero on the dropped columns."""
        coef = np.zeros(products.shape)
        if self.rank and products.size:
            coef[self.kept] = lapack.dpotrs(self.lower, products[self.kept], lower=1)[0]
        return coef

    def solve_shortest(self, products: Array) -> Array:
        """Return the solution of least norm, which no order of columns changes."""
        coef = self.solve(products)
        if self.rank and len(self.dropped):
            null_space = np.linalg.qr(self._dependencies())[0]
            coef -= null_space @ (null_space.T @ coef)
        return coef

    def whitener(self) -> Array:
        """Return W such that ``columns[:, kept] @ W.T`` is orthonormal."""
        if not self.rank:
            return np.zeros((0, 0))
        return np.tril(lapack.dtrtri(self.lower, lower=1)[0])

    def aliased(self) -> Array:
        """Mark the columns that the others leave no variance of their own."""
        is_aliased = self.involved().sum(axis=1) > 0
        if len(self.dropped):
            is_aliased[self.kept] |= self._own_variances < RANK_TOLERANCE
        return is_aliased

    def involved(self) -> Array:
        """Mark the columns of each dependency; there is one for each dropped column.

        A kept column is one if the dropped column would be independent without it. A
        near copy of something else has a coefficient on it too, but needs none.
        """
        dependencies = self._dependencies()
        involved = dependencies != 0
        if len(self.dropped):
            needed = dependencies[self.kept] ** 2 * self._own_variances[:, None]
            involved[self.kept] = needed > _tolerance(len(dependencies)) + self.noise
        return involved

    @cached_property
    def _own_variances(self) -> Array:
        """What the other kept columns leave of each."""
        return 1 / np.square(self.whitener()).sum(axis=0)

    def _dependencies(self) -> Array:
        """Return one vanishing combination for each dropped column."""
        n_dropped = len(self.dropped)
        vectors = np.zeros((self.rank + n_dropped, n_dropped))
        vectors[self.dropped, np.arange(n_dropped)] = 1
        if self.rank and n_dropped:
            solved = lapack.dtrtrs(self.lower, self.spanned.T, lower=1, trans=1)[0]
            vectors[self.kept] = -solved
        return vectors


def _tolerance(size: int) -> float:
    return RANK_TOLERANCE * max(1, size / 10)


def factorize(
    gram: Array, overwrite: bool = False, noise: Array | None = None
) -> Factor:
    """Factor a Gram matrix whose diagonal is at most about one.

    ``noise`` is the share of each column's variance that is rounding, and none of its
    own.
    """
    size = len(gram)
    if noise is not None and noise.max(initial=0) > RANK_TOLERANCE / 10:
        cleaned = factorize(gram - np.diag(noise), overwrite=True)
        if len(cleaned.dropped):
            return replace(cleaned, noise=float(noise.sum()))
    tolerance = _tolerance(size)
    # LAPACK never holds its first pivot against the tolerance.
    if size == 0 or gram.diagonal().max() <= tolerance:
        return Factor(np.arange(0), np.arange(size), gram[:0, :0], gram[:, :0])
    if size >= _LARGE:  # Pivoting is several times slower, and seldom needed.
        gram, diagonal = gram if overwrite else gram.copy(), gram.diagonal().copy()
        lower, failed = lapack.dpotrf(gram.T, lower=1, clean=0, overwrite_a=1)
        if not failed and lower.diagonal().min() > CLEARLY_INDEPENDENT:
            return Factor(np.arange(size), np.arange(0), lower, lower[:0])
        np.fill_diagonal(gram, diagonal)  # The lower triangle is still whole.
    lower, pivots, rank, _ = lapack.dpstrf(gram, tol=tolerance, lower=1)
    order = pivots.astype(np.intp) - 1
    return Factor(order[:rank], order[rank:], lower[:rank, :rank], lower[rank:, :rank])


def whitening(gram: Array) -> Array:
    """Return W of shape (rank, size) with ``W @ gram @ W.T`` the identity."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    factor = factorize(gram / np.outer(scale, scale))
    change = np.zeros((factor.rank, len(gram)))
    change[:, factor.kept] = factor.whitener() / scale[factor.kept]
    return change


def square_root_rows(gram: Array) -> Array:
    """Return the fewest rows R with ``R.T @ R == gram``."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    lower, pivots, rank, _ = lapack.dpstrf(gram / np.outer(scale, scale), lower=1)
    return np.tril(lower)[np.argsort(pivots), :rank].T * scale


def standard_deviations(covariance: Array) -> Array:
    """Return the root of the diagonal."""
    return np.sqrt(np.maximum(covariance.diagonal(), 0))


def correlation_of(covariance: Array) -> Array:
    """Scale to a unit diagonal. A variable without variance gets zeros."""
    spread = standard_deviations(covariance)
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    correlation = covariance * inverse
    correlation *= inverse[:, None]
    return correlation


def _spectrum_of_low_rank(matrix: Array) -> tuple[Array, Array] | None:
    """Return the eigenpairs that span a large symmetric matrix, if they are few."""
    generator, size = np.random.default_rng(0), _FIRST_RANK_TRIED
    while 8 * size <= len(matrix):
        basis = np.linalg.qr(matrix @ generator.standard_normal((len(matrix), size)))[0]
        values, vectors = np.linalg.eigh(basis.T @ (matrix @ basis))
        # Random directions span the whole range, once some of them are left over.
        is_zero = np.abs(values) < 1e-12 * np.abs(values).max()
        if np.count_nonzero(is_zero) >= 8:
            return values, basis @ vectors
        size *= 2
    return None


def without_negative_eigenvalues(correlation: Array) -> Array:
    """Return a valid correlation matrix; this one, if it is valid already."""
    if (spectrum := _spectrum_of_low_rank(correlation)) is None:
        jittered = correlation + JITTER * np.eye(len(correlation))
        if not lapack.dpotrf(jittered, overwrite_a=1)[1]:
            return correlation
        spectrum = np.linalg.eigh(correlation)
    values, vectors = spectrum
    if values.min() > -JITTER:
        return correlation
    root = vectors[:, values > 0] * np.sqrt(values[values > 0])
    lengths = np.linalg.norm(root, axis=1)[:, None]
    return column_products((root / np.where(lengths > JITTER, lengths, np.inf)).T)


def median_of(values: Sequence[Any] | Array) -> Array:
    """Return the median over repeats that are not NaN, and NaN where all are."""
    table = pd.DataFrame(np.reshape(values, (len(values), -1)))
    return table.median().to_numpy(copy=True).reshape(np.shape(values)[1:])


def pairwise_correlation(residuals: Array) -> Array:
    """Return the correlation of each pair of columns, on the rows that both have."""
    is_observed = ~np.isnan(residuals)
    if is_observed.all():
        return correlation_of(column_products(residuals))
    residuals = np.nan_to_num(residuals)
    # Columns share few patterns of rows, and each one's length is needed on each.
    pattern_of = pd.factorize(
        np.array(
            [one.tobytes() for one in np.packbits(is_observed, axis=0).T], dtype=object
        )
    )[0]
    patterns = is_observed[:, np.unique(pattern_of, return_index=True)[1]]
    lengths = np.sqrt(np.square(residuals).T @ patterns)
    inverse = 1 / np.where(lengths > 0, lengths, np.inf)
    correlation = column_products(residuals)
    correlation *= inverse.take(pattern_of, axis=1)
    correlation *= inverse.T[pattern_of]
    return correlation
