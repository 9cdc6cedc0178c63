"""The summary of a fitted lasso."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skhdm._data.convert import as_columns
from skhdm._messages import HEADS
from skhdm._report.header import Lines
from skhdm._report.text import format_number
from skhdm._typing import Array, Data


def list_numbers(values: Any) -> str:
    """Write a number, or several with commas between."""
    return ", ".join(map(format_number, np.atleast_1d(values)))


def coefficient_table(
    lasso: Any, names: list[str], outcomes: Sequence[str]
) -> pd.DataFrame:
    """Return a fitted lasso's intercept and selected coefficients."""
    used = np.flatnonzero(np.atleast_2d(lasso.support_).any(axis=0))
    values = np.vstack([lasso.intercept_, np.atleast_2d(lasso.coef_)[:, used].T])
    index = pd.Index(
        ["(intercept)", *(names[column] for column in used)], name="column"
    )
    heads = {f"coef: {name}": f"Coefficient: {name}" for name in outcomes}
    if len(outcomes) == 1:
        return pd.DataFrame(values, index=index, columns=["coef"])
    table = pd.DataFrame(values, index=index, columns=list(heads))
    table.attrs[HEADS] = heads
    return table


def describe_residuals(
    y: Data, predicted: Array, sample_weight: Data, outcomes: Sequence[str]
) -> list[str]:
    """Return a line of quantiles for each outcome."""
    residuals = as_columns(y, "y") - as_columns(predicted, "y")
    return [
        f"Residual quantiles (min, 25%, median, 75%, max) of {name}: "
        + list_numbers(_quartiles(column, sample_weight))
        for name, column in zip(outcomes, residuals.T, strict=True)
    ]


def _quartiles(values: Array, sample_weight: Data) -> Array:
    shares = np.linspace(0, 1, 5)
    if sample_weight is None:
        return np.quantile(values, shares)
    weights = as_columns(sample_weight, "sample_weight")[:, 0]
    order = np.argsort(values)
    order = order[weights[order] > 0]
    cumulative = np.cumsum(weights[order])
    return values[order[np.searchsorted(cumulative, shares * cumulative[-1])]]


def describe_lasso(lasso: Any, loadings: str, plain: Array, adjusted: Array) -> Lines:
    """Return the lines about a linear lasso's penalty and fit, given its two R²."""
    counts = ", ".join(map(str, np.atleast_2d(lasso.support_).sum(axis=1)))
    return {
        "Penalty": f"{loadings}, level {list_numbers(lasso.lambda0_)}",
        "Selected": f"{counts} of {lasso.n_features_in_:,} columns",
        "Residual standard error": list_numbers(lasso.sigma_),
        "R²": list_numbers(plain),
        "Adjusted R²": list_numbers(adjusted),
    }
