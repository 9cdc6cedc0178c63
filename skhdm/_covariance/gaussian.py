"""Draws from a normal distribution whose covariance may be singular."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from skhdm._linalg import JITTER
from skhdm._typing import Array

_CELLS_PER_BATCH = 2**21


def correlation_root(correlation: Array) -> Array:
    """Return R in single precision, with ``R @ R.T`` the correlation."""
    jittered = np.array(correlation, order="F")
    jittered.flat[:: len(jittered) + 1] += JITTER
    root, failed = lapack.dpotrf(jittered, lower=1, overwrite_a=1)
    if failed:
        # Other libraries' two-way clustered estimates are often not positive definite.
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), JITTER)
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
