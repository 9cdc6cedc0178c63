"""The order of periods in time, by their labels or by the index of the rows."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from skhdm._cautions import caution
from skhdm._data.convert import is_dask, is_frame
from skhdm._messages import listing
from skhdm._typing import Data
from skhdm.exceptions import InputWarning

# Digits that can only be a year and what follows it: 2005, 200503, 20050331 and so on.
_YEAR_FIRST = r"(1[5-9]|2[01])\d\d(\d\d?|(0[1-9]|1[0-2])\d{2,})?"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# Two digits that lie further apart may be years on both sides of a century.
_MOST_SPAN_OF_A_COUNT = 50
_DATE = re.compile(r"\d{4}(\D\d.*|(0[1-9]|1[0-2])[0-3]\d)")


def declared_order(labels: Data) -> pd.Index | None:
    """Return the categories of one ordered column, as any library holds it."""
    if is_frame(labels) and getattr(labels, "ndim", 2) == 2:
        labels = labels[labels.columns[0]]
    kind: Any = (
        labels.dtype if hasattr(labels, "dtype") else getattr(labels, "type", None)
    )
    if type(kind).__name__ == "Enum":  # Of polars.
        return pd.Index(kind.categories.to_list())
    if not getattr(getattr(kind, "pyarrow_dtype", kind), "ordered", False):
        return None
    labels = labels.compute() if is_dask(labels) else labels
    if isinstance(kind, pd.CategoricalDtype):
        return labels.dtype.categories
    is_in_pandas = isinstance(labels, pd.Series | pd.Index)
    arrow = labels.array.__arrow_array__() if is_in_pandas else labels
    return arrow.to_pandas().dtype.categories


def _sorts_by_time(texts: pd.Index) -> bool:
    """Tell whether sorted texts are certain to be in the order of time.

    They must differ only in their digits. Those must start with a year, or count.
    """
    if texts.str.replace(r"\d", "0", regex=True).nunique() > 1:
        return False
    first = texts.str.extract(r"(\d+)", expand=False)
    if first.hasnans or first.str.fullmatch(_YEAR_FIRST).all():
        return not first.hasnans
    if len(re.findall(r"\d+", texts[0])) > 1:
        return False
    counts = np.unique(list(map(int, first)))
    return np.ptp(counts) <= _MOST_SPAN_OF_A_COUNT or (np.diff(counts) == 1).all()


def _as_times(labels: pd.Index) -> pd.Index | None:
    """Return what sorts as these dates or texts do in time, if that is certain."""
    kind = labels.inferred_type
    if kind == "bytes":
        labels, kind = labels.str.decode("latin-1"), "string"
    is_iso = kind == "string" and _ISO_DATE.match(labels[0])
    if is_iso or all(isinstance(label, datetime.date) for label in labels):
        times = pd.to_datetime(labels, format="ISO8601", utc=True, errors="coerce")
        return None if times.hasnans else times
    return labels if kind == "string" and _sorts_by_time(labels) else None


def _holds_text(label: Any) -> bool:
    is_tuple = isinstance(label, tuple)
    return any(map(_holds_text, label)) if is_tuple else isinstance(label, str | bytes)


def in_order_of_time(labels: pd.Index, declared: pd.Index | None) -> pd.Index:
    """Order the sorted labels of periods, and warn where their order is a guess."""
    if declared is not None:
        return labels[declared.get_indexer(labels).argsort()]
    if labels.dtype.kind == "O" and (times := _as_times(labels)) is not None:
        return labels[times.argsort()]
    if any(map(_holds_text, labels)):
        caution(
            InputWarning,
            "The periods in clusters are text, and are taken in alphabetical order: "
            f"{listing(labels, 4)}. If that is not their order in time, the standard "
            "errors are wrong.",
            "Pass numbers, dates or an ordered category.",
        )
    return labels


def _dates_in(index: pd.Index) -> pd.Index | None:
    if index.dtype.kind in "mM" or isinstance(index.dtype, pd.PeriodDtype):
        return index.compute() if is_dask(index) else index
    if is_dask(index) or not len(index):
        return None
    if isinstance(index, pd.CategoricalIndex):
        if index.ordered:
            return index if index.is_unique else None
        return _dates_in(index.astype(index.categories.dtype))
    first = index[0].decode("latin-1") if isinstance(index[0], bytes) else index[0]
    is_dated_text = isinstance(first, str) and _DATE.fullmatch(first)
    return (
        _as_times(index) if is_dated_text or isinstance(first, datetime.date) else None
    )


def find_dates(*inputs: Data) -> pd.Index | None:
    """Return the first index, or level of one, that holds dates."""
    for values in inputs:
        index = getattr(values, "index", None)
        if isinstance(index, pd.MultiIndex):
            indexes = list(map(index.get_level_values, range(index.nlevels)))
        else:
            indexes = [index] if hasattr(index, "dtype") else []
        for one in indexes:
            if (dates := _dates_in(one)) is not None:
                return dates
    return None


def check_dates(dates: pd.Index | None) -> None:
    """Refuse dated rows that are not one series in the order of time."""
    if dates is None:
        return
    if not dates.is_unique:
        raise ValueError(
            "cov_type='HAC' takes each row for a period, but the index repeats the "
            f"date {dates[dates.duplicated()][0]}. For a panel, pass the dates as "
            "clusters."
        )
    if not dates.is_monotonic_increasing:
        raise ValueError(
            "cov_type='HAC' takes the rows in their order, but the index of dates is "
            "out of order. Sort X and y with sort_index()."
        )
