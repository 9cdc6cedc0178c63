"""Reading the names and the covariance of estimates that come as plain numbers."""

from typing import Any

import numpy as np
import pandas as pd

from skhdm._data.columns import Columns
from skhdm._data.convert import as_columns, as_pandas, is_frame
from skhdm._linalg import correlation_of
from skhdm._typing import Array, Data


def as_names(labels: Any, count: int) -> Array:
    """Return so many distinct names."""
    names = as_texts(labels)
    if len(names) != count:
        raise ValueError(f"There are {count:,} effects and {len(names):,} names.")
    Columns.of(pd.DataFrame(columns=names), "The list of hypotheses")
    return np.array(names, dtype=object)


def in_order_of_labels(covariance: Data, labels: Any, names: Any) -> Data:
    """Put a labelled covariance in the order of the effects' labels or names."""
    if not is_frame(covariance) or isinstance(covariance.columns, pd.RangeIndex):
        return covariance
    frame = as_pandas(covariance)
    if isinstance(frame.index, pd.RangeIndex) and len(frame) == frame.shape[1]:
        frame = frame.set_axis(frame.columns)
    frame = frame.rename(index=str, columns=str)

    wanted = labels if labels is not None else names
    is_renamed = labels is None and not frame.columns.isin(as_texts(names)).any()
    order = list(frame.index) if is_renamed else as_texts(wanted)
    if all(set(axis) == set(order) and axis.is_unique for axis in frame.axes):
        return frame.loc[order, order]
    if is_renamed:
        return frame
    raise ValueError(
        "covariance is labelled otherwise than effects and names. Pass an array if "
        "they match by position."
    )


def as_texts(labels: Any) -> list[str]:
    """Return labels as text, and none for None."""
    return [] if labels is None else [str(label) for label in labels]


def read_covariance(covariance: Data, count: int) -> Array:
    """Return a checked copy."""
    if np.shape(covariance) != (count, count):
        raise ValueError(
            f"covariance must have the shape ({count}, {count}); it has "
            f"{np.shape(covariance)}. "
            "For independent estimates, pass numpy.diag(std_errors**2)."
        )
    values = as_columns(covariance, "covariance").copy()
    is_usable = np.isfinite(values.diagonal()) & (values.diagonal() > 0)
    correlation = correlation_of(values[np.ix_(is_usable, is_usable)])
    is_valid = (
        np.allclose(correlation, correlation.T, atol=1e-6)
        and (np.abs(correlation) <= 1 + 1e-6).all()
    )
    if not is_valid or (values.diagonal() < 0).any():
        raise ValueError(
            "covariance must be symmetric, with no negative variance, and with "
            "correlations between -1 and 1."
        )
    return values
