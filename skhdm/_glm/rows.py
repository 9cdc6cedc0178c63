"""A fitted generalised linear model, row by row. The rows must be in memory."""

from collections.abc import Sequence

import numpy as np

from skhdm._data.sample import Sample
from skhdm._glm.absorbing import LEAST_VARIANCE
from skhdm._glm.model import Glm
from skhdm._passes.blocks import Combination
from skhdm._passes.table import GramTable
from skhdm._typing import Array


def indices(table: GramTable, terms: Sequence[Combination]) -> Array:
    """Return a row for each term, whose ``coef`` starts with an intercept."""
    slopes = [Combination(columns, coef[1:]) for columns, coef in terms]
    values = table.row_values(table.combinations(slopes)).T
    values += np.array([coef[:1] for _, coef in terms])
    return values


def residuals_and_variances(
    sample: Sample, model: Glm, index: Array
) -> tuple[Array, Array]:
    """Return y less its fitted mean, and the variance function above zero."""
    y = sample.outcome_values(model.outcome)
    _, residuals, variances = model.likelihood.terms(index, y)
    return residuals, np.maximum(variances, LEAST_VARIANCE * model.variance)


def index_of(table: GramTable, model: Glm) -> Array:
    """Return each row's index."""
    if model.index is not None:
        return model.index
    return indices(table, [Combination(model.columns, model.coef)])[0]


def working_sample(
    sample: Sample, table: GramTable, model: Glm, with_index: bool
) -> Sample:
    """Return the sample on which weighted least squares is the model's next step.

    Its partial t-statistics are the model's score statistics. With the index in its
    response the regression gives the next coefficients, and without it their change.
    """
    index = index_of(table, model)
    residuals, variances = residuals_and_variances(sample, model, index)
    response = residuals / variances + with_index * index
    return sample.with_precision(variances, response[:, None])
