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
_MOST_DIGITS_OF_A_COUNT = 2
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
    return len(first[0]) <= _MOST_DIGITS_OF_A_COUNT or (np.diff(counts) == 1).all()


def in_order_of_time(labels: pd.Index, declared: pd.Index | None) -> pd.Index:
    """Order the sorted labels of periods, and warn where their order is a guess."""
    if declared is not None:
        return labels[declared.get_indexer(labels).argsort()]
    if any(isinstance(label, str | bytes) for label in labels):
        texts = pd.Index([str(label) for label in labels])
        if not _sorts_by_time(texts):
            caution(
                InputWarning,
                "The periods in clusters are text, and are taken in alphabetical "
                f"order: {listing(texts, 4)}. If that is not their order in time, the "
                "standard errors are wrong.",
                "Pass numbers, dates or an ordered category.",
            )
    return labels


def _holds_dates(index: pd.Index) -> bool:
    if index.dtype.kind == "M" or isinstance(index.dtype, pd.PeriodDtype):
        return True
    if is_dask(index) or not len(index):
        return False
    if isinstance(index, pd.CategoricalIndex) and index.ordered:
        return index.is_unique
    if isinstance(index[0], str) and _DATE.fullmatch(index[0]):
        return _sorts_by_time(index.astype(str))
    return isinstance(index[0], datetime.date | pd.Period)


def find_dates(*inputs: Data) -> pd.Index | None:
    """Return the first index, or level of one, that holds dates."""
    for values in inputs:
        index = getattr(values, "index", None)
        if isinstance(index, pd.MultiIndex):
            indexes = list(map(index.get_level_values, range(index.nlevels)))
        else:
            indexes = [index] if hasattr(index, "dtype") else []
        for one in indexes:
            if _holds_dates(one):
                return one.compute() if is_dask(one) else one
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
