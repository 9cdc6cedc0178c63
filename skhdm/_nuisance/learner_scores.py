"""How well each nuisance model predicts out of fold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from skhdm._cautions import collect_cautions
from skhdm._data.sample import Sample
from skhdm._effects.learner_scores import LearnerScore
from skhdm._lasso.iteration import Problem
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._nuisance.features import LinearPart
from skhdm._nuisance.learner import Learner
from skhdm._passes.table import GramTable
from skhdm._typing import Array


class Predicted(NamedTuple):
    """Out-of-fold ``values``, of shape (n_rows, n_problems), and what they predict.

    ``identifying`` marks the problems whose residuals must keep some variance.
    """

    names: Sequence[tuple[str, ...]]
    problems: Sequence[Problem]
    values: Array
    identifying: Sequence[bool] = ()


def score_learner(
    learner: Learner,
    sample: Sample,
    candidates: Array,
    predicted: Predicted,
    training: Array | None = None,
) -> list[LearnerScore]:
    """Return a score for each problem, on the rows that ``training`` marks."""
    if not (learner.folds and predicted.problems):
        return []
    values = predicted.values
    kept: list[tuple[pd.Series, ...]] = [()] * len(predicted.problems)
    if sample.rows.dependence.keeps_scores:
        kept = [(pd.Series(column, sample.held.row_ids),) for column in values.T]
    if training is not None:
        sample, values = sample.subset(np.flatnonzero(training)), values[training]
    observed = sample.column_values(np.array([p.response for p in predicted.problems]))
    shares, always = sample.weights / sample.rows.n, learner.always
    squared_errors = shares @ (observed - values) ** 2
    losses = squared_errors
    if learner.is_binary:
        chances = np.clip(values, 1e-12, 1 - 1e-12)
        losses = -shares @ (xlogy(observed, chances) + xlogy(1 - observed, 1 - chances))

    # The learner gets no credit for the unpenalised part.
    y, fit = (_beyond_always(sample, always, v) for v in (observed, values))
    variances, spreads = shares @ y**2, shares @ fit**2
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.where(
            spreads > 1e-12 * variances, shares @ (y * fit) / spreads, np.nan
        )
        slope_errors = np.sqrt(
            shares**2 / sample.copies @ (fit * (y - slopes * fit)) ** 2
        )
        slope_errors /= spreads

    lasso_errors = np.full(len(slopes), np.nan)
    if learner.is_judged:
        lasso_errors = _lasso_errors(learner, sample, candidates, predicted.problems)
    identifying = predicted.identifying or [False] * len(slopes)
    by_field = losses, slopes, slope_errors, squared_errors, variances, lasso_errors
    return list(map(LearnerScore, predicted.names, *by_field, identifying, kept))


def _beyond_always(sample: Sample, always: Array, values: Array) -> Array:
    values = values - sample.weights @ values / sample.rows.n
    part = LinearPart.fit(sample, always, values)
    return part.remainder(values, sample.held.x, sample.held.levels, False)


def _lasso_errors(
    learner: Learner, sample: Sample, candidates: Array, problems: Sequence[Problem]
) -> Array:
    """Return the mean squared errors that the rigorous lasso would have out of fold."""
    table = GramTable(sample.rows, learner.always)
    with collect_cautions(warns=False):  # This lasso is not the user's.
        lassos = RigorousLassos(table, candidates, LassoSettings(), learner.workers)
        fits = lassos.fit(problems)
    sizes, n = np.array([len(fit.support) for fit in fits]), table.n
    in_sample = [(fit.sigma * table.scale[fit.response]) ** 2 for fit in fits]
    return in_sample * (n + sizes) / np.maximum(n - sizes, 1)
