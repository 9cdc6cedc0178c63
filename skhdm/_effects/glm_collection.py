"""Summing a generalised linear model's scores, on its index and on its mean."""

from dataclasses import replace

import numpy as np

from skhdm._covariance.used_clusters import may_use_up_clusters
from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.failures import Failure
from skhdm._effects.row_scores import RowScore, collect_row_scores, demeaned
from skhdm._glm.likelihoods import Likelihood
from skhdm._typing import Array


def averaged(sample: Sample, totals: Effects) -> Effects:
    """Divide by the user's weights, so that an exposure turns rates into counts."""
    weights = sample.held.weights
    total = sample.rows.n_rows if weights is None else weights.sum()
    influence = totals.influence.times(np.full(len(totals.estimates), 1 / total))
    return replace(totals, estimates=totals.estimates / total, influence=influence)


def _with_regressors(
    sample: Sample, results: list[RowScore | Failure], columns: Array
) -> list[RowScore | Failure]:
    """Name the columns in the scores, if those may have used up the clusters."""
    if not may_use_up_clusters(sample.rows, len(columns)):
        return results
    regressors = list(demeaned(sample, sample.column_values(columns)).T)
    return [
        one._replace(regressors=regressors) if isinstance(one, RowScore) else one
        for one in results
    ]


def _rows_behind(sample: Sample) -> Array:
    """Return how many equal rows would make each outcome's total as concentrated."""
    weights, y = sample.weights, sample.held.y
    with np.errstate(invalid="ignore"):
        shares = y / (weights @ y)
    return 1 / (weights**2 / sample.copies @ shares**2)


def collect_glm_scores(
    likelihood: Likelihood,
    sample: Sample,
    results: list[RowScore | Failure],
    used: Array,
) -> Effects:
    """Return the effects. ``used`` are the columns of any of their regressions."""
    effects = collect_row_scores(
        sample.without_fixed_effects(), _with_regressors(sample, results, used)
    )
    if not likelihood.has_dispersion:
        return effects
    behind = _rows_behind(sample).repeat(len(results) // len(sample.outcomes))
    effective = np.fmin(effects.counts.effective_rows, behind)
    return replace(effects, counts=replace(effects.counts, effective_rows=effective))
