"""Least squares on all the columns."""

import numpy as np

from skhdm._data.sample import Sample
from skhdm._diagnostics.near_copies import describe_near_copies
from skhdm._effects.effects import Batch, collect_batches
from skhdm._effects.least_squares import JointRegression
from skhdm._models.result import ModelResult
from skhdm._passes.table import GramTable
from skhdm._typing import Array


def least_squares(sample: Sample, targets: Array) -> ModelResult:
    """Return the targets' coefficients, and each outcome's whole fit."""
    batches, fits = [], []
    for part in sample.by_outcomes():
        table = GramTable(part.rows)
        regression = JointRegression(table, np.arange(sample.rows.n_features))
        regression.warn_if_imprecise(sample.names)
        batches.append(Batch(table, regression.estimates(targets, part.outcomes)))
        fits += regression.fits(part.outcomes)

    effects = collect_batches(sample, targets, batches)
    effects = effects.with_residual_df(max(regression.df, 1))
    cautions = describe_near_copies(sample, table, targets)
    return ModelResult(effects, fits, cautions=cautions)
