"""The largest score of any column, and its multiplier bootstrap."""

from collections.abc import Iterator

import numpy as np

from skhdm._covariance import gaussian
from skhdm._covariance.loadings import (
    multiplier_draws,
    score_covariances,
    score_loadings,
)
from skhdm._linalg import correlation_of
from skhdm._passes.table import GramTable, single
from skhdm._typing import Array

_LARGEST_COVARIANCE = 6000


def largest_scores(
    table: GramTable,
    outcomes: Array,
    columns: Array,
    studentize: bool,
    count: int,
    seed: int,
) -> tuple[float, Array]:
    """Return the statistic and its bootstrap draws."""
    residuals = table.combinations([single(y) for y in outcomes])
    loadings = score_loadings(table, residuals)[:, columns].ravel()
    scores = np.sqrt(table.n) * np.abs(table.gram_rows(outcomes)[:, columns]).ravel()
    # Scores that cancel within every cluster have a spread of mere rounding.
    loadings[loadings < 1e-7] = 0
    if studentize:
        units = np.divide(1, loadings, out=np.zeros_like(loadings), where=loadings > 0)
    else:
        units = np.outer(table.scale[outcomes], table.scale[columns]).ravel()
    if table.is_narrow and len(loadings) <= _LARGEST_COVARIANCE:
        (covariance,) = score_covariances(table, residuals, columns, len(outcomes))
        root = gaussian.order_free_root(correlation_of(covariance))
        normals = gaussian.standard_normals(len(root), count, seed)
        batches: Iterator[Array] = (gaussian.absolute_draws(root, z) for z in normals)
    else:
        batches = multiplier_draws(table, residuals, columns, loadings, count, seed)
    null = [(draws * (loadings * units)[:, None]).max(axis=0) for draws in batches]
    return float(np.max(scores * units)), np.concatenate(null)
