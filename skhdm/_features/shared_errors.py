"""Errors that the rows of a cluster share, as one more reference for Q.

Sign flips take the clusters' scores for independent. They are not where one large
cluster, or many controls, let a cluster's error leak into the others' residuals. If all
pairs of rows in a cluster have one covariance, the distribution of Q is known anyway.
"""

from typing import NamedTuple

import numpy as np

from skhdm._features.rows import Chunk
from skhdm._features.scores import Regression
from skhdm._passes.summing import add_all
from skhdm._typing import Array


class SharedErrors(NamedTuple):
    """The outcome's columns' covariance in a row, and between two of one cluster."""

    own: Array
    shared: Array


class _ClusterSums(NamedTuple):
    """Sums over clusters, with t their totals of the columns and z their means.

    A cluster's mean counts with the weight u, and has the variance r if its rows' are
    one and independent.
    """

    u_residual_products: Array
    tt: Array
    uzz: Array
    uzt: Array
    urzt: Array
    u: float
    ur: float


def _sum_clusters(regression: Regression, chunk: Chunk) -> _ClusterSums:
    rows, split = regression.design.rows, regression.split
    n, sizes = rows.weights.sum(), chunk.by_unit(chunk.weights)
    roots = np.sqrt(chunk.weights)[:, None]
    totals = chunk.by_unit(regression.design.values(chunk) * roots)
    residuals = (totals[:, split:] - totals[:, :split] @ regression.coef) / sizes[
        :, None
    ]

    t = np.column_stack([totals[:, :split], sizes / np.sqrt(n)])  # With the intercept.
    z, u = t / sizes[:, None], np.minimum(sizes, n / rows.n_units)
    ur = u * chunk.by_unit(chunk.weights**2 / chunk.copies) / sizes**2
    products = (residuals.T * u) @ residuals, t.T @ t, (z.T * u) @ z
    return _ClusterSums(*products, (z.T * u) @ t, (z.T * ur) @ t, u.sum(), ur.sum())


def estimate_shared_errors(regression: Regression) -> SharedErrors:
    """Match the squared means of the clusters' residuals to their expectation."""
    design = regression.design
    sums = add_all(_sum_clusters(regression, chunk) for chunk in design.chunks)
    inverse = np.pad(regression.inverse, (0, 1))
    inverse[-1, -1] = 1

    # What the regression leaves in those means: of a shared error, and of rows' own.
    of_shared = sums.u - 2 * np.vdot(inverse, sums.uzt)
    of_shared += np.vdot(inverse @ sums.uzz, sums.tt @ inverse)
    of_own = sums.ur - np.vdot(inverse, sums.urzt)

    own = regression.unexplained / max(design.rows.room - regression.rank, 1)
    excess = sums.u_residual_products - of_own * own
    is_known = of_shared - of_own > 1e-6 * sums.u  # Not if each row is a cluster.
    return SharedErrors(own, excess / (of_shared - of_own) if is_known else 0 * own)
