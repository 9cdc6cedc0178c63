"""Signs that a survey's design, or time, was not described as it should be."""

import numpy as np

from skhdm._cautions import Caution
from skhdm._covariance.influence import Influence
from skhdm._covariance.pieces import as_one_table
from skhdm._data.sample import Sample
from skhdm._dependence.base import UnitScores
from skhdm._dependence.two_way import TwoWay
from skhdm._diagnostics.thin_support import FEW_CLUSTERS
from skhdm._lasso.penalty import bonferroni_quantile
from skhdm._linalg import ratio
from skhdm._typing import Array
from skhdm.exceptions import InputWarning, StandardErrorWarning

# At this autocorrelation of the scores, a standard error is a fifth too small.
_LEAST_AUTOCORRELATION, _LEVEL = 0.2, 0.01
_MOST_LEVELS_PER_ROW = 0.1


def describe_design(
    sample: Sample, influence: Influence, names: Array
) -> list[Caution]:
    """Return the warnings about strata and time."""
    return [
        *_strata_as_clusters(sample),
        *_blocks_as_strata(sample),
        *_ignored_time(sample, influence, names),
    ]


def _strata_as_clusters(sample: Sample) -> list[Caution]:
    dependence, strata = sample.rows.dependence, sample.likely_strata
    coarser = dependence.coarser if isinstance(dependence, TwoWay) else None
    if coarser is not None and min(sample.rows.size.clusters) < FEW_CLUSTERS:
        strata = sample.cluster_names[coarser]
    if strata is None:
        return []
    advice = (
        f"If '{strata}' holds a survey's strata and the other numbers their units, "
        "pass it as strata, and only the other as clusters."
    )
    finding = "Two columns of clusters are read as two-way clusters."
    return [Caution(InputWarning, finding, advice)]


def _blocks_as_strata(sample: Sample) -> list[Caution]:
    rows = sample.rows
    if not rows.dependence.is_stratified or rows.fixed_effects is None:
        return []
    rank = rows.fixed_effects.rank - rows.nested_rank
    if rank <= _MOST_LEVELS_PER_ROW * rows.n or rows.dependence.uses_leverage:
        return []
    finding = (
        f"The errors of a survey make no allowance for the {rank:,} fixed effects, so "
        "they are too small."
    )
    advice = (
        "Pass cov_type='HC3'. If the strata are the blocks of an experiment, pass them "
        "only as fixed_effects."
    )
    return [Caution(StandardErrorWarning, finding, advice)]


def _ignored_time(sample: Sample, influence: Influence, names: Array) -> list[Caution]:
    scores = (
        as_one_table(influence.terms[0][0])
        if sample.is_dated and influence.terms
        else None
    )
    if not isinstance(scores, UnitScores):
        return []
    values = scores.values
    if scores.residuals is not None:
        values = values * np.nan_to_num(scores.residuals)
    values = values[scores.units.argsort()]
    products = values[1:] * values[:-1]
    autocorrelation = ratio(products.sum(axis=0), np.square(values).sum(axis=0))
    statistics = ratio(products.sum(axis=0), np.linalg.norm(products, axis=0))
    is_serial = (autocorrelation > _LEAST_AUTOCORRELATION) & (
        statistics > bonferroni_quantile(2 * _LEVEL, len(names))
    )
    if not is_serial.any():
        return []
    finding = (
        "The rows are dated, and the scores of {names} are correlated from one to the "
        "next, so their standard errors are too small."
    )
    advice = (
        "In a linear model pass cov_type='HAC'; otherwise cluster by long stretches "
        "of time."
    )
    return [Caution(StandardErrorWarning, finding, advice, names[is_serial])]
