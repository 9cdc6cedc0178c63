"""Draws from a normal distribution whose covariance may be singular."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from skhdm._typing import Array

_CELLS_PER_BATCH = 2**21
# Added to the diagonal. Unlike a pivoted or spectral root, the Cholesky factor then
# moves smoothly with its input, so rounding cannot change which draws a seed gives.
_JITTER = 1e-9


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


def without_negative_eigenvalues(correlation: Array) -> Array:
    """Return a valid correlation matrix; this one, if it is valid already."""
    jittered = correlation + _JITTER * np.eye(len(correlation))
    if not lapack.dpotrf(jittered, overwrite_a=1)[1]:
        return correlation
    values, vectors = np.linalg.eigh(correlation)
    return correlation_of((vectors * np.maximum(values, 0)) @ vectors.T)


def correlation_root(correlation: Array) -> Array:
    """Return R in single precision, with ``R @ R.T`` the correlation."""
    jittered = np.array(correlation, order="F")
    jittered.flat[:: len(jittered) + 1] += _JITTER
    root, failed = lapack.dpotrf(jittered, lower=1, overwrite_a=1)
    if failed:
        # Other libraries' two-way clustered estimates are often not positive definite.
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), _JITTER)
    return root.astype(np.float32)


def order_free_root(correlation: Array) -> Array:
    """Return a root that gives each variable the same draws in any order."""
    order = np.einsum("jk,jk->j", correlation, correlation).argsort()
    root = correlation_root(correlation.take(order, 0).take(order, 1))
    return root[order.argsort()]


def batch_sizes(n_draws: int, size: int) -> list[int]:
    """Split draws of ``size`` numbers each, so that memory does not grow with them."""
    step = max(64, _CELLS_PER_BATCH // size)
    return [min(step, n_draws - start) for start in range(0, n_draws, step)]


def standard_normals(size: int, n_draws: int, seed: int) -> Iterator[Array]:
    """Yield independent normals in batches of shape (size, draws)."""
    generator = np.random.default_rng(seed)
    for count in batch_sizes(n_draws, size):
        yield generator.standard_normal((size, count), dtype=np.float32)


def absolute_draws(root: Array, normals: Array) -> Array:
    """Return absolute values of correlated normals, one draw to a column."""
    draws = root @ normals
    return np.abs(draws, out=draws)
