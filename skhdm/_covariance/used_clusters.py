"""How much of a clustered variance the fit hides, as pair effects hide half.

With errors of one variance, the clusters' squared scores add up to the share
1 - Σ v_g'Hv_g / v'v of the truth, where v_g is the target's residual in cluster g alone
and H the hat matrix. H is taken column by column, and for one set of fixed effects.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._dependence.base import Clustered
from skhdm._linalg import ratio
from skhdm._passes.blocks import (
    Block,
    Combination,
    Combinations,
    close_clusters,
    distinct_combinations,
)
from skhdm._passes.rows import Rows
from skhdm._passes.table import GramTable
from skhdm._typing import Array, Matrix

# A cluster's scores are nearly whole, unless there is a coefficient for so few.
_CLUSTERS_PER_COEFFICIENT = 6
# The fault lies in the design, so the first of very many targets will show it.
_MOST_JUDGED = 256


def are_many_for_clusters(rows: Rows, n_coefficients: Any) -> bool:
    """Tell whether so many coefficients could use up one-way clusters."""
    are_many = _CLUSTERS_PER_COEFFICIENT * (np.max(n_coefficients) - 2) >= rows.n_units
    return type(rows.dependence) is Clustered and bool(are_many)


def may_use_up_clusters(rows: Rows, n_coefficients: Any) -> bool:
    """Tell whether that would matter to a regression. Its jackknife allows for it."""
    return (
        are_many_for_clusters(rows, n_coefficients)
        and not rows.dependence.uses_leverage
    )


def needs_regressors(rows: Rows, n_coefficients: Any) -> bool:
    """Tell whether scores must name all their regressors: for leverage, or for this."""
    return rows.dependence.uses_leverage or may_use_up_clusters(rows, n_coefficients)


def _by_cluster(targets: Combinations, n_levels: int, block: Block) -> tuple:
    """Return Σv², the weight of each level, and the squared sums of v by cluster.

    Those are its products with each column, and its sums in each level.
    """
    v = block.combine(targets)
    weighted, weights = block.weigh(v), np.zeros(n_levels)
    by_level = sparse.csr_array((n_levels, v.shape[1]))
    for levels in [] if block.levels is None else block.levels.T:
        cluster = np.arange(block.n_rows, dtype=np.int64) // block.cluster_size
        cell, cells = pd.factorize(cluster * n_levels + levels)
        sums = _sum_by(cell, len(cells), weighted)
        own = sums if block.open_cluster is not None else sums.power(2)
        by_level += _sum_by(cells % n_levels, n_levels, own)
        weights += np.bincount(levels, block.weights, n_levels)
    keyed = block.keyed_by_cluster(
        lambda: (block.squared_scores(v), by_level),
        lambda: (block.cross(weighted), by_level),
    )
    return np.einsum("ik,ik->k", weighted, v), weights, keyed


def _sum_by(groups: Array, count: int, values: Matrix) -> Matrix:
    rows = np.arange(len(groups))
    members = sparse.csr_array((np.ones(len(rows)), (groups, rows)), (count, len(rows)))
    return sparse.csr_array(members @ values)


def visible_shares(
    table: GramTable, residuals: Sequence[Combination], regressors: Sequence[Array]
) -> Array:
    """Return that share for each target, but for its own leverage and the mean's."""
    target_of, firsts = distinct_combinations(residuals)
    shares, judged = np.ones(len(firsts)), firsts[:_MOST_JUDGED]
    targets = table.combinations([residuals[place] for place in judged])
    sizes = table.rows.level_counts
    squares, weights, keyed = table.sum(
        partial(_by_cluster, targets, sum(sizes)),
        width=targets.count,
        output=targets.count * table.n_columns,
        by_cluster=True,
    )
    by_column, by_level = close_clusters(keyed, lambda sums: tuple(s * s for s in sums))

    def by_controls(row: Array, place: int) -> float:
        own = row[np.union1d(regressors[place], table.absorbed)] / table.n
        return own.sum() - own.max(initial=0)  # The target itself hides the most.

    hidden = np.array(list(map(by_controls, by_column, judged)))
    if sizes:
        inverse = np.nan_to_num(ratio(np.ones(len(weights)), weights))
        sets = starmap(slice, pairwise(np.cumsum([0, *sizes])))
        hidden += np.max([inverse[own] @ by_level[own] for own in sets], axis=0)
    shares[: len(judged)] -= np.nan_to_num(ratio(hidden, squares))
    return shares[target_of]
