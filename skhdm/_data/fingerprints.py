"""A few numbers by which a column is known again, in any units."""

import numpy as np
from scipy.spatial import KDTree

from skhdm._data.predict import linear_values
from skhdm._typing import Array, Matrix

_N_PROBES = 4
# Single precision stays within this, and chance does not come near it.
_TOLERANCE = 1e-5


def fingerprints(x: Matrix) -> Array:
    """Return a row for each column, which no shift or positive factor changes.

    It is the direction of the column's products with some fixed noise, and zero for a
    constant.
    """
    probes = np.random.default_rng(0).standard_normal((_N_PROBES, x.shape[0]))
    probes -= probes.mean(axis=1, keepdims=True)

    products = linear_values(probes, 0.0, x.T)
    rounding = 1e-12 * linear_values(np.abs(probes[0]), 0.0, abs(x.T))
    lengths = np.linalg.norm(products, axis=1)
    return products / np.where(lengths > rounding, lengths, np.inf)[:, None]


def find_among(wanted: Array, known: Array) -> Array:
    """Return where each fingerprint is among the known; -1 if nowhere, or constant."""
    distances, places = KDTree(known).query(wanted, distance_upper_bound=_TOLERANCE)
    return np.where(np.isfinite(distances) & wanted.any(axis=1), places, -1)
