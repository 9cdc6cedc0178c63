"""How strongly the instruments move the targets."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from skhdm._cautions import Caution
from skhdm._covariance.loadings import score_variances
from skhdm._data.sample import Sample
from skhdm._dependence.counts import Counts, Losses
from skhdm._passes.table import GramTable, single
from skhdm._typing import Array
from skhdm.exceptions import IdentificationWarning

_WEAK_FIRST_STAGE = 10
# Shares of the first stage's noise that its clustered variance shows. Below the first
# F is too large, and below the second it means nothing.
_MOSTLY_VISIBLE, _LEAST_VISIBLE = 0.8, 0.5
# No design effect is plausibly this small, given a few clusters.
_LEAST_DESIGN_EFFECT, _CLUSTERS_TO_JUDGE = 0.1, 10


class Strength(NamedTuple):
    """Each target's first-stage F, and whether the clusters hide part of its noise."""

    f: Array
    is_overstated: Array

    def only_for(self, is_kept: Array) -> "Strength":
        """Return NaN for the targets that are not marked."""
        return Strength(np.where(is_kept, self.f, np.nan), self.is_overstated & is_kept)


def first_stage_strength(
    sample: Sample, basis: Array, errors: Array, signals: Array, n_coefficients: float
) -> Strength:
    """Return the effective F of Montiel Olea and Pflueger.

    Parameters
    ----------
    basis : ndarray of shape (n_rows, n_instruments)
        The instruments' residuals, orthonormal under the weights.
    errors : ndarray of shape (n_rows, n_targets)
        The first stages' residuals.
    signals : ndarray of shape (n_targets,)
        The sum of squares that the instruments explain, for each instrument.
    n_coefficients : float
        Those of a first stage.
    """
    rows, dependence = sample.rows, sample.rows.dependence
    noise = classical = sample.weights @ errors**2 / rows.n
    if not dependence.is_classical:
        noise = _coefficient_variances(sample, basis, errors)

    visible = np.ones(len(signals))
    if rows.n_clusters:
        visible *= _visible_share(sample, basis)
        # Selected instruments come as one fitted column, which hides where they live.
        if rows.n_clusters >= _CLUSTERS_TO_JUDGE:
            visible[
                noise < _LEAST_DESIGN_EFFECT * _row_variances(sample, basis, errors)
            ] = 0

    losses = Losses.of(int(min(n_coefficients, rows.n - 1))).net_of_nested(
        rows.nested_rank
    )
    noise = noise * dependence.small_sample_factor(Counts.of([rows.size]), losses)
    with np.errstate(divide="ignore", invalid="ignore"):
        f = np.where(visible < _LEAST_VISIBLE, np.nan, signals / noise)
    return Strength(f, (visible < _MOSTLY_VISIBLE) & (classical > 0))


def _coefficient_variances(sample: Sample, basis: Array, errors: Array) -> Array:
    """Return the mean variance of each first stage's coefficients on the basis."""
    count, rows = basis.shape[1], sample.with_columns(np.hstack([basis, errors])).rows
    table = GramTable(rows, with_gram=False, demeans=False)
    of_errors = range(count, table.n_columns)
    by_way = score_variances(table, table.combinations(list(map(single, of_errors))))
    # Only the mean over the basis is the same for every basis, so it comes first.
    means = [variances[:, :count].mean(axis=1) for variances in by_way]
    return rows.dependence.cautious_variances(means) * table.scale[count:] ** 2


def _row_variances(sample: Sample, basis: Array, errors: Array) -> Array:
    """Return the same as if the rows were independent."""
    leverages = sample.weights**2 / sample.copies * np.square(basis).mean(axis=1)
    return leverages @ errors**2


def _visible_share(sample: Sample, basis: Array) -> float:
    """Return the share of independent noise that a clustered variance would show.

    Residuals are orthogonal to the instruments, so one that lives in a single cluster
    has no score there. One cluster's worth is lost in any case, and CR1 restores that.
    """
    weighted, shares = basis * np.sqrt(sample.weights)[:, None], []
    for way in sample.by_clustering()[:2]:
        hidden = 0.0
        for rows in way.clusters_by_size():
            own = weighted[rows]  # Of shape (clusters, size, n_instruments).
            if own.shape[1] > own.shape[2]:
                own = own.swapaxes(1, 2)
            hidden += np.square(own @ own.swapaxes(1, 2)).sum()
        shares.append((1 - hidden / basis.shape[1]) / (1 - 1 / way.rows.n_units))
    return min(shares)


def describe_strength(
    names: Sequence[str], strength: Strength, advice: str = ""
) -> list[Caution]:
    """Return the warnings about targets whose first-stage F is doubtful."""
    weak = Caution(
        IdentificationWarning,
        "The instruments are weak for {names}: the first-stage F is below "
        f"{_WEAK_FIRST_STAGE}, so estimates may be biased and intervals too short.",
        advice,
        list(compress(names, strength.f < _WEAK_FIRST_STAGE)),
    )
    overstated = Caution(
        IdentificationWarning,
        "The first-stage F of {names} is too large, or NaN: the instruments fit the "
        "clusters' own means, as judge dummies do when clustered by judge, so a "
        "clustered variance cannot see their noise. They may be weak.",
        advice,
        list(compress(names, strength.is_overstated)),
    )
    return [one for one in (weak, overstated) if one.hypotheses]
