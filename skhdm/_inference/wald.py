"""One test that all the hypotheses of a family hold."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from skhdm._cautions import warn
from skhdm._covariance.floor import Floor
from skhdm._covariance.storage import StoredCovariance, WholeCovariance
from skhdm._dependence.base import Wishart
from skhdm._inference.record import Inference
from skhdm._linalg import whitening
from skhdm._messages import counted
from skhdm._typing import Array
from skhdm.exceptions import NotEstimatedWarning, StandardErrorWarning

_NEGLIGIBLE = 1e-12
# Beyond this, a test at 0.05 rejected over a tenth of true nulls in simulations.
_MOST_UNEVENNESS = 0.1


@dataclass(frozen=True)
class WaldTest:
    """What :meth:`Estimates.wald_test` returns.

    Attributes
    ----------
    statistic : float
        F under a t reference or with clusters, and otherwise chi-squared.
    df : int
        The number of independent hypotheses.
    pvalue : float
        The chance of a larger statistic.
    df_denominator : float or None
        That of F.
    """

    statistic: float
    df: int
    pvalue: float
    df_denominator: float | None


class _Distance(NamedTuple):
    """The squared distance from the null, in the ``rank`` directions that vary."""

    squared: float
    rank: int
    leaves_some_out: bool


def _distance(departures: Array, covariance: StoredCovariance) -> _Distance:
    errors = np.sqrt(np.maximum(covariance.variances, 0))
    statistics = departures / np.where(errors > 0, errors, np.inf)
    values, vectors = covariance.spectrum()
    varies = values > _NEGLIGIBLE * len(departures)
    parts = statistics @ vectors[:, varies]
    left_out = statistics - vectors[:, varies] @ parts
    return _Distance(
        float(np.sum(parts**2 / values[varies])),
        int(varies.sum()),
        float(left_out @ left_out) > 1e-8 * (1 + float(statistics @ statistics)),
    )


def _floored_distance(
    record: Inference, floor: Floor, robust: StoredCovariance
) -> float:
    """Take the larger of the robust and the pooled variance, in every direction."""
    if len(record.names) == 1:
        return float(record.tvalues[0] ** 2)
    if robust.rank_bound < len(record.names):  # The test is unreliable, and says so.
        return np.inf
    white = whitening(floor.covariance(robust.matrix))
    ratios, directions = np.linalg.eigh(white @ robust.matrix @ white.T)
    parts = white @ record.departures @ directions
    return float(np.sum(parts**2 / np.maximum(ratios, 1)))


def wald_test(record: Inference) -> WaldTest:
    """Test that all the estimated hypotheses hold."""
    record = record.take(np.flatnonzero(~np.isnan(record.departures)))
    if not len(record.names):
        return WaldTest(np.nan, 0, np.nan, None)
    departures = record.departures
    robust = record.robust_covariance
    wald, rank, leaves_some_out = _distance(departures, robust)
    if record.one_way and len(departures) > 1:
        # The least of three statistics, after MacKinnon, Nielsen and Webb (2024).
        by_way = [_distance(departures, WholeCovariance(m)) for m in record.one_way]
        usual = np.inf if leaves_some_out else wald
        _, rank, leaves_some_out = min(by_way, key=lambda way: way.rank)
        wald = min(usual, *(way.squared for way in by_way))

    if record.floor and record.is_floored:
        wald = min(wald, _floored_distance(record, record.floor, robust))

    # The degrees of freedom of the covariance itself: G - 1 with clusters.
    freedom, mean = Wishart(np.inf)
    if record.dependence and record.counts and rank > 1:
        freedom, mean = record.dependence.wishart(record.counts)
    if rank > freedom or (rank == freedom and leaves_some_out):
        is_timed = record.dependence and record.dependence.is_serial
        units = "the periods and lags" if is_timed else "clusters"
        warn(
            NotEstimatedWarning,
            f"The Wald test is NaN: {units} give the covariance a rank of about "
            f"{freedom:,.0f}, too little for {len(departures):,} hypotheses. Test "
            "fewer; RomanoWolf is not affected.",
        )
        return WaldTest(np.nan, rank, np.nan, None)
    if leaves_some_out:
        warn(
            StandardErrorWarning,
            f"The covariance has rank {rank}, and the estimates depart from the null "
            "where it has no variance, as with more hypotheses than clusters. The Wald "
            "test ignores that part, so it is unreliable; RomanoWolf is not affected.",
        )
    else:
        _warn_of_few_units(record, rank)

    if np.isfinite(freedom):
        denominator = freedom - rank + 1
        hotelling = wald * mean * denominator / freedom
        return _f_test(hotelling, rank, denominator)
    if record.df is None:
        return WaldTest(wald, rank, float(stats.chi2.sf(wald, rank)), None)
    return _f_test(wald, rank, float(np.min(record.df)))


def _f_test(wald: float, rank: int, denominator: float) -> WaldTest:
    pvalue = float(stats.f.sf(wald / rank, rank, denominator))
    return WaldTest(wald / rank, rank, pvalue, denominator)


def _warn_of_few_units(record: Inference, rank: int) -> None:
    """Warn where a robust covariance of this size is too noisy to invert."""
    dependence, counts = record.dependence, record.counts
    if rank == 1 or not (dependence and counts) or dependence.is_classical:
        return
    if counts.clusters.shape[1] == 2:  # Our own have the cells as a third way.
        warn(
            StandardErrorWarning,
            "The Wald test may reject too often: a two-way covariance is noisy, and "
            "this result does not hold the one-way covariances that would correct for "
            "that. Use RomanoWolf, or a new fit with skhdm.",
        )
    if record.is_floored and not counts.is_clustered:
        return
    noun, effective = "row", counts.effective_rows
    if counts.is_clustered:
        noun, effective = "cluster", counts.effective_clusters
    # Hotelling's distribution is that of units that all weigh the same.
    if rank * np.mean(1 / effective - 1 / counts.units) > _MOST_UNEVENNESS:
        typical = counted(1 / np.mean(1 / effective), noun)
        remedy = ", or fit with cov_type='floored'" * dependence.could_use_floor
        warn(
            StandardErrorWarning,
            f"The Wald test may reject too often: it has {rank:,} restrictions, and "
            f"each estimate rests on the equivalent of only {typical}. "
            f"Use RomanoWolf{remedy}.",
        )
