"""The covariance of estimates whose influence is v e / sum(v^2), in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from skhdm._covariance.gaussian import correlation_of, standard_deviations
from skhdm._covariance.influence import Influence
from skhdm._covariance.leverage import Leverage, without_own_row
from skhdm._linalg import column_products, square_root_rows
from skhdm._params import check_choice
from skhdm._passes.blocks import Block, Combination, Combinations
from skhdm._passes.rows import Rows
from skhdm._passes.summing import add_all
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_CANCELLED = 1e-14
_NEGLIGIBLE_EIGENVALUE = 1e-10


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
    e_by_clustering : tuple of Combination
        Takes the place of ``e`` in each part of the covariance, if it is given.
    """

    v: Combination
    e: Combination
    design: Array
    n_coefficients: int
    robust_loss: int
    classical_loss: int
    e_by_clustering: tuple[Combination, ...] = ()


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
    influence : list of Influence
        One for each part of the covariance, where the rows have ``row_ids``.
    was_clipped : bool
        Whether two-way clusters gave negative eigenvalues, which were set to zero.
    """

    covariance: Array
    refinement: Array
    residual_share: Array
    effective_rows: Array
    effective_clusters: Array
    influence: list[Influence]
    was_clipped: bool = False


def _jackknife(leverage: Leverage, rows: Array, size: int) -> tuple[Array, Array]:
    """Return the clusters' scores and sums of v², from the regressors, v and e."""
    regressors, residuals = np.hsplit(rows, [leverage.width])
    v, e = np.hsplit(residuals, 2)
    masses = np.square(v).reshape(-1, size, v.shape[1]).sum(axis=1)
    return leverage.jackknife(regressors, v, e, size), masses


def _meat(scores: Array, masses: Array, units: Array | None) -> tuple:
    """Return the meat, the masses' squares and, given ``units``, the scores."""
    kept = None if units is None else {int(units[0]): (units, scores)}
    return column_products(scores), np.einsum("gk,gk->k", masses, masses), kept


def _finish_cluster(
    leverage: Leverage | None, sums: Array, units: Array | None
) -> tuple:
    if leverage is None:
        return _meat(sums[0], sums[1], units)
    # Any rows with the cluster's Gram matrix give the cluster's jackknife.
    rows = square_root_rows(sums)
    return _meat(*_jackknife(leverage, rows, len(rows)), units)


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
    units = block.row_ids
    if units is not None and block.cluster_size:
        units = block.codes[:: block.cluster_size]
    if is_classical:
        v, e = block.weigh_by_root(v), block.weigh_by_root(e)
        kept = None if units is None else {int(units[0]): (units, np.hstack([v, e]))}
        return totals, {None: (column_products(v), column_products(e), kept)}
    if leverage is not None and block.cluster_size:
        rows = block.weigh_by_root(np.hstack([leverage.regressors(block), v, e]))
        return totals, block.keyed_by_cluster(
            lambda: _meat(*_jackknife(leverage, rows, block.cluster_size), units),
            lambda: column_products(rows),
        )
    if leverage is not None:
        e = without_own_row(e, leverage.of_rows(block, v_of.count))
    sums = block.sum_units(block.weigh_in_unit(v * e)), block.sum_units(mass)
    return totals, block.keyed_by_cluster(
        lambda: _meat(*sums, units), lambda: np.array(sums)
    )


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, leaving NaN for a hypothesis that has nothing to divide by."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def estimate_sandwich(
    table: GramTable, scores: Sequence[Score], cov_type: str
) -> Sandwich:
    """Return the covariance of all the hypotheses together."""
    parts = [
        _one_way(view, scores, cov_type, table.rows) for view in table.by_clustering()
    ]
    if len(parts) == 1:
        return parts[0]
    first, second, both = parts
    covariance = first.covariance + second.covariance
    scale = standard_deviations(covariance)
    covariance -= both.covariance
    return replace(
        first,
        covariance=covariance,
        was_clipped=_clip_eigenvalues(covariance, scale),
        effective_clusters=np.minimum(
            first.effective_clusters, second.effective_clusters
        ),
        influence=[
            *first.influence,
            *second.influence,
            *(replace(i, sign=-1) for i in both.influence),
        ],
    )


def _clip_eigenvalues(covariance: Array, scale: Array) -> bool:
    """Set negative eigenvalues to zero in place, in the units of ``scale``."""
    places = np.flatnonzero(scale > 0)
    block, units = np.ix_(places, places), np.outer(scale[places], scale[places])
    values, vectors = np.linalg.eigh(covariance[block] / units)
    if is_needed := values.min(initial=0) < -_NEGLIGIBLE_EIGENVALUE:
        root = vectors[:, values > _NEGLIGIBLE_EIGENVALUE]
        root *= np.sqrt(values[values > _NEGLIGIBLE_EIGENVALUE])
        covariance[block] = column_products(root.T) * units
    return bool(is_needed)


def _one_way(
    table: GramTable, scores: Sequence[Score], cov_type: str, whole: Rows
) -> Sandwich:
    """Return one part of the covariance. ``whole`` has all the ways of clustering."""
    rows, n, count = table.rows, table.n, len(scores)
    leverage = None
    if cov_type == "HC3":
        leverage = Leverage(table, [score.design for score in scores])
    residuals = [
        s.e_by_clustering[rows.clustering] if s.e_by_clustering else s.e for s in scores
    ]
    kernel = partial(
        _block_sums,
        table.combinations([score.v for score in scores]),
        table.combinations(residuals),
        cov_type == "nonrobust",
        leverage,
    )
    width = max(2 * count, leverage.width if leverage else 0)
    totals, keyed = table.sum(kernel, width=width, output=count**2, by_cluster=True)
    vv, ee, ve, concentration = totals
    effective_clusters = np.full(count, np.inf)
    if cov_type == "nonrobust":
        v_gram, e_gram, kept = keyed[None]
        covariance = correlation_of(v_gram) * correlation_of(e_gram)
        losses = np.array([score.classical_loss for score in scores])
        scale = np.sqrt(_ratio(ee, (n - losses) * vv))
        influence = [
            Influence(
                units,
                values[:, :count] * _ratio(scale, np.sqrt(vv)),
                1,
                values[:, count:],
            )
            for units, values in _gather_units(kept, rows)
        ]
    else:
        covariance, masses, kept = add_all(
            sums
            if code is None
            else _finish_cluster(
                leverage, sums, np.array([code]) if rows.has_row_ids else None
            )
            for code, sums in keyed.items()
        )
        scale = _ratio(np.sqrt(_correction(rows, whole, scores, cov_type)), vv)
        # Scores can cancel in every cluster, and what is left then is only rounding.
        scale[covariance.diagonal() < _CANCELLED * vv * ee / n] = 0
        influence = [
            Influence(units, values * scale)
            for units, values in _gather_units(kept, rows)
        ]
        if rows.n_clusters:
            effective_clusters = _ratio(vv**2, masses)
    covariance *= scale
    covariance *= scale[:, None]
    effective_rows = _ratio(vv**2, concentration)
    return Sandwich(
        covariance,
        _ratio(ve, vv),
        ee / n,
        effective_rows,
        effective_clusters,
        influence,
    )


def _gather_units(kept: dict | None, rows: Rows) -> list[tuple[pd.Index, Array]]:
    """Join what the blocks kept, if anything, under the units' own labels."""
    if kept is None:
        return []
    units, values = map(np.concatenate, zip(*kept.values(), strict=True))
    labels = rows.whole_sample.cluster_labels
    return [(pd.Index(units) if labels is None else labels[units], values)]


def _correction(
    rows: Rows, whole: Rows, scores: Sequence[Score], cov_type: str
) -> Array:
    """Return the small-sample factor on each hypothesis's robust variance."""
    n, n_clusters, ones = rows.n, rows.n_clusters, np.ones(len(scores))
    if cov_type == "HC3":
        return ones * ((n_clusters - 1) / n_clusters if n_clusters else 1)
    if not n_clusters:
        return _ratio(n * ones, n - np.array([score.robust_loss for score in scores]))
    return cluster_factor(whole, np.array([score.n_coefficients for score in scores]))


def cluster_factor(rows: Rows, n_coefficients: Array) -> Array:
    """Return the factor of CR1, where fixed effects nested in the clusters are free."""
    assert rows.n_clusters
    n_free = rows.fixed_effects.rank_of(rows.nested_sets) if rows.fixed_effects else 0
    factor = rows.n_clusters / (rows.n_clusters - 1) * (rows.n - 1)
    return _ratio(np.array(factor), rows.n - n_coefficients + n_free)
