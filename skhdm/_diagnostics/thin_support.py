"""What a fit says of the estimates that it cannot vouch for."""

import numpy as np

from skhdm._cautions import Caution
from skhdm._dependence.counts import Counts
from skhdm._inference.record import Inference
from skhdm._messages import span
from skhdm._typing import Array
from skhdm.exceptions import StandardErrorWarning

FEW_CLUSTERS = 20
_FEW_EFFECTIVE_ROWS = 10
_FEW_EFFECTIVE_CLUSTERS = 5
# Below this, one unit carries the estimate, and the fit passes through its residual.
_ONE_UNIT = 1.9
# With less of the variance than this, a test at 0.05 rejects over 0.08 of true nulls.
_MOSTLY_VISIBLE = 0.8


def _has_few_rows(counts: Counts) -> Array:
    # Normal data count for a third of their rows, which is no fault in a tiny sample.
    return counts.effective_rows < np.minimum(_FEW_EFFECTIVE_ROWS, counts.n / 4)


def rests_on_a_handful(record: Inference) -> Array:
    """Mark the estimates that a handful of rows or clusters carry."""
    if (counts := record.counts) is None:
        return np.zeros(len(record.names), dtype=bool)
    is_thin = _has_few_rows(counts) | (
        counts.effective_clusters < _FEW_EFFECTIVE_CLUSTERS
    )
    return is_thin & (record.std_errors > 0)


def describe_thin_support(record: Inference) -> list[Caution]:
    """Say where robust errors have too little to go on."""
    assert record.counts is not None and record.dependence is not None
    if record.dependence.is_classical:
        return []
    estimated = np.flatnonzero(~np.isnan(record.estimates))
    names, counts = record.names[estimated], record.counts.take(estimated)
    is_permuted = record.dependence.resampling == "permutation"
    remedy = "" if is_permuted else "Randomisation inference may serve."
    could_use_floor = record.dependence.could_use_floor
    uses_leverage = record.dependence.uses_leverage

    few_rows = _has_few_rows(counts)
    one_cluster = counts.effective_clusters < _ONE_UNIT
    uneven_clusters = counts.effective_clusters < _FEW_EFFECTIVE_CLUSTERS
    few_clusters = np.zeros(len(names), dtype=bool)
    if counts.is_clustered:
        few_clusters = counts.fewest_clusters < FEW_CLUSTERS

    def advice(is_thin: Array) -> str:
        has_one = one_cluster | (counts.effective_rows < _ONE_UNIT)
        if not could_use_floor or has_one[is_thin].any():
            return ""
        what = "" if uses_leverage else ", which puts a floor under HC3"
        return f"They are less so with cov_type='floored'{what}."

    def about(is_thin: Array, finding: str, advice: str) -> Caution:
        return Caution(StandardErrorWarning, finding, advice, names[is_thin])

    cautions = []
    if few_rows.any():
        finding = (
            "The estimates for {names} rest on a handful of rows, such as those of a "
            "rare level or with outlying values, so their robust standard errors may "
            "be far too small."
        )
        cautions.append(about(few_rows, finding, advice(few_rows)))
    if (is_thin := one_cluster & ~few_rows).any():
        finding = (
            "The estimates for {names} rest on a handful of clusters, mostly on one, "
            "as when only one is treated. No cov_type gives valid standard errors then."
        )
        cautions.append(about(is_thin, finding, remedy))
    if few_clusters.any():
        which = "" if few_clusters.all() else " for {names}"
        finding = (
            f"There are only {span(counts.fewest_clusters[few_clusters])} clusters"
            f"{which}. With so few clusters, standard errors are unreliable."
        )
        cautions.append(about(few_clusters, finding, advice(few_clusters)))
    if (is_thin := uneven_clusters & ~(one_cluster | few_rows | few_clusters)).any():
        finding = (
            "The estimates for {names} rest on a handful of clusters, so their "
            "standard errors may be far too small."
        )
        cautions.append(about(is_thin, finding, advice(uneven_clusters)))
    return cautions


def describe_used_clusters(record: Inference) -> list[Caution]:
    """Say where the controls or the blocks leave the clusters too little to vary."""
    assert record.counts is not None and record.dependence is not None
    is_hidden = (record.counts.visible < _MOSTLY_VISIBLE) & (record.std_errors > 0)
    if not is_hidden.any() or record.dependence.resampling == "permutation":
        return []
    finding = (
        "The controls or fixed effects use up much of what the clusters tell about "
        "{names}, as the effects of matched pairs do, so their standard errors are too "
        "small."
    )
    advice = (
        "If clusters were assigned within pairs or small blocks, pass the blocks as "
        "clusters. Otherwise use fewer controls that are constant within clusters."
    )
    return [Caution(StandardErrorWarning, finding, advice, record.names[is_hidden])]


def describe_raised_variances(names: Array) -> list[Caution]:
    """Say which two-way variances gave way to a one-way variance."""
    if not len(names):
        return []
    finding = (
        "The two-way variance of {names} is negative, or far below both one-way "
        "variances, as can happen by chance. The larger of those is used."
    )
    return [Caution(StandardErrorWarning, finding, hypotheses=names)]
