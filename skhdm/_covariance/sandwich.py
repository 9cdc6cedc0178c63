"""The covariance of estimates whose influence is v e / sum(v^2), in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from skhdm._covariance.gaussian import correlation_of
from skhdm._covariance.leverage import Leverage, without_own_row
from skhdm._linalg import square_root_rows
from skhdm._params import check_choice
from skhdm._passes.blocks import Block, Combination, Combinations, close_clusters
from skhdm._passes.summing import add_all
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_CANCELLED = 1e-14


def check_cov_type(cov_type: str, is_clustered: bool) -> None:
    """Refuse an unknown covariance, and one that would ignore the clusters."""
    check_choice("cov_type", cov_type, ("robust", "HC3", "nonrobust"))
    if is_clustered and cov_type == "nonrobust":
        raise ValueError(
            "cov_type='nonrobust' would ignore clusters. Use 'robust' or 'HC3'."
        )


@dataclass(frozen=True)
class Score:
    """One hypothesis, in a table's standardised units.

    Attributes
    ----------
    v, e : Combination
        The target's residual, and the outcome's.
    design : ndarray
        The regressors that define leverage, besides the absorbed columns.
    n_coefficients : int
        The k of CR1.
    robust_loss, classical_loss : int
        The degrees of freedom that the robust and the classical variance give up.
    """

    v: Combination
    e: Combination
    design: Array
    n_coefficients: int
    robust_loss: int
    classical_loss: int


@dataclass(frozen=True)
class Sandwich:
    """The covariance, and what the same pass learnt about each hypothesis.

    Attributes
    ----------
    refinement : ndarray
        sum(v e) / sum(v^2): what rounding in the Gram matrix took from an estimate.
    residual_share : ndarray
        The mean square of e.
    effective_rows, effective_clusters : ndarray
        How many equal contributors would make sum(v^2) as concentrated as it is.
    """

    covariance: Array
    refinement: Array
    residual_share: Array
    effective_rows: Array
    effective_clusters: Array


def _meat(scores: Array, masses: Array) -> tuple[Array, Array]:
    return scores.T @ scores, np.einsum("gk,gk->k", masses, masses)


def _jackknife_meat(leverage: Leverage, rows: Array, size: int) -> tuple[Array, Array]:
    """``rows`` holds the regressors, v and e side by side."""
    regressors, residuals = np.hsplit(rows, [1 + len(leverage.columns)])
    v, e = np.hsplit(residuals, 2)
    masses = np.square(v).reshape(-1, size, v.shape[1]).sum(axis=1)
    return _meat(leverage.jackknife(regressors, v, e, size), masses)


def _finish_cluster(leverage: Leverage | None, sums: Array) -> tuple[Array, Array]:
    if leverage is None:
        return _meat(*sums)
    # Any rows with the cluster's Gram matrix give the cluster's jackknife.
    rows = square_root_rows(sums)
    return _jackknife_meat(leverage, rows, len(rows))


def _block_sums(
    v_of: Combinations,
    e_of: Combinations,
    is_classical: bool,
    leverage: Leverage | None,
    block: Block,
) -> tuple[Array, dict]:
    v, e = block.combine(v_of), block.combine(e_of)
    weighted_v, weighted_e = block.weigh(v), block.weigh(e)
    mass = weighted_v * v
    copy_mass = mass if block.weights is None else v * v * block.copy_weights[:, None]
    pairs = (weighted_v, v), (weighted_e, e), (weighted_v, e), (mass, copy_mass)
    totals = np.array([np.einsum("ik,ik->k", *pair) for pair in pairs])
    if is_classical:
        return totals, {None: (weighted_v.T @ v, weighted_e.T @ e)}
    if leverage is not None and block.cluster_size:
        rows = block.weigh_by_root(np.hstack([leverage.regressors(block), v, e]))
        whole = partial(_jackknife_meat, leverage, rows, block.cluster_size)
        return totals, block.keyed_by_cluster(whole, lambda: rows.T @ rows)
    if leverage is not None:
        e = without_own_row(e, leverage.of_rows(block, v_of.count))
    sums = block.sum_units(block.weigh_in_unit(v * e)), block.sum_units(mass)
    return totals, block.keyed_by_cluster(lambda: _meat(*sums), lambda: np.array(sums))


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, leaving NaN for a hypothesis that has nothing to divide by."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def estimate_sandwich(
    table: GramTable, scores: Sequence[Score], cov_type: str
) -> Sandwich:
    """Return the covariance of all the hypotheses together."""
    n, n_clusters, count = table.n, table.rows.n_clusters, len(scores)
    leverage = None
    if cov_type == "HC3":
        leverage = Leverage(table, [score.design for score in scores])
    kernel = partial(
        _block_sums,
        table.combinations([score.v for score in scores]),
        table.combinations([score.e for score in scores]),
        cov_type == "nonrobust",
        leverage,
    )
    width = max(2 * count, len(leverage.columns) if leverage else 0)
    totals, keyed = table.sum(kernel, width=width, output=count**2, by_cluster=True)
    vv, ee, ve, concentration = totals
    effective_clusters = np.full(count, np.inf)
    if cov_type == "nonrobust":
        v_gram, e_gram = add_all(keyed.values())
        covariance = correlation_of(v_gram) * correlation_of(e_gram)
        losses = np.array([score.classical_loss for score in scores])
        scale = np.sqrt(_ratio(ee, (n - losses) * vv))
    else:
        covariance, masses = close_clusters(keyed, partial(_finish_cluster, leverage))
        scale = _ratio(np.sqrt(_correction(n, n_clusters, scores, cov_type)), vv)
        # Scores can cancel in every cluster, and what is left then is only rounding.
        scale[covariance.diagonal() < _CANCELLED * vv * ee / n] = 0
        if n_clusters:
            effective_clusters = _ratio(vv**2, masses)
    covariance *= scale
    covariance *= scale[:, None]
    effective_rows = _ratio(vv**2, concentration)
    return Sandwich(
        covariance, _ratio(ve, vv), ee / n, effective_rows, effective_clusters
    )


def _correction(
    n: float, n_clusters: int | None, scores: Sequence[Score], cov_type: str
) -> Array:
    """Return the small-sample factor on each hypothesis's robust variance."""
    ones = np.ones(len(scores))
    if cov_type == "HC3":
        return ones * ((n_clusters - 1) / n_clusters if n_clusters else 1)
    if not n_clusters:
        return _ratio(n * ones, n - np.array([score.robust_loss for score in scores]))
    n_coefficients = np.array([score.n_coefficients for score in scores])
    return cluster_factor(n, n_clusters, n_coefficients)


def cluster_factor(n: float, n_clusters: int, n_coefficients: Array) -> Array:
    """Return the small-sample factor of CR1."""
    return _ratio(np.array(n_clusters / (n_clusters - 1) * (n - 1)), n - n_coefficients)
