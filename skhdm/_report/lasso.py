"""The summary of a fitted lasso."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skhdm._data.convert import as_columns
from skhdm._lasso.fit import StandardisedFit
from skhdm._passes.table import GramTable
from skhdm._report.text import format_number
from skhdm._typing import Array, Data


def list_numbers(values: Any) -> str:
    """Write a number, or several with commas between."""
    return ", ".join(map(format_number, np.atleast_1d(values)))


def coefficient_table(
    lasso: Any, names: list[str], outcomes: list[str]
) -> pd.DataFrame:
    """Return a fitted lasso's intercept and selected coefficients."""
    used = np.flatnonzero(np.atleast_2d(lasso.support_).any(axis=0))
    values = np.vstack([lasso.intercept_, np.atleast_2d(lasso.coef_)[:, used].T])
    index = pd.Index(
        ["(intercept)", *(names[column] for column in used)], name="column"
    )
    columns = ["coef"] if len(outcomes) == 1 else [f"coef: {name}" for name in outcomes]
    return pd.DataFrame(values, index=index, columns=columns)


def describe_r_squared(
    table: GramTable, fits: Sequence[StandardisedFit]
) -> dict[str, str]:
    """Return R² and its adjusted form; as in hdm, always around the outcome's mean."""
    outcomes, n_intercepts = [fit.response for fit in fits], int(table.ones is None)
    total = table.scale_before_absorbing[outcomes] ** 2
    if not n_intercepts:
        total -= table.rows.means[outcomes] ** 2
    residuals = [fit.residual for fit in fits]
    table.learn(np.concatenate([columns for columns, _ in residuals]))
    squares = [max(coef @ table.gram(columns) @ coef, 0) for columns, coef in residuals]
    unexplained = (
        table.scale[outcomes] ** 2 * squares / np.where(total > 0, total, np.nan)
    )
    room = table.n - n_intercepts
    df = room - table.absorbed_rank - np.array([len(fit.support) for fit in fits])
    adjusted = unexplained * room / np.where(df > 0, df, np.nan)
    return {
        "R²": list_numbers(1 - unexplained),
        "Adjusted R²": list_numbers(1 - adjusted),
    }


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
