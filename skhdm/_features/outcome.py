"""The outcome of a feature test: one number, or labels of several classes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from skhdm._cautions import caution
from skhdm._data.convert import (
    as_pandas,
    find_missing_labels,
    is_frame,
    reject_missing,
    unmasked,
)
from skhdm._data.reading import name_outcomes
from skhdm._features.encoding import FEW_VALUES, dummies, encode_numbers, number_labels
from skhdm._features.rows import OrderedRows
from skhdm._formula.variables import describe_numbers_as_text, kind_of
from skhdm._messages import listing
from skhdm._typing import Data, Matrix
from skhdm.exceptions import InputWarning

KINDS = ("auto", "numeric", "classes")
_MOST_CLASSES = 100


class Outcome(NamedTuple):
    """``n_classes`` is None for a number."""

    columns: Matrix
    n_classes: int | None


def as_series(y: Data) -> pd.Series:
    """Return y under its name. Only a pandas y has an index of its own."""
    name, *others = name_outcomes(y)
    if others:
        raise ValueError(
            f"FeatureTest takes one outcome, and y has {listing([name, *others])}. "
            "Fit it to each in turn."
        )
    if is_frame(y):
        y = as_pandas(y).iloc[:, 0]
    if not isinstance(y, pd.Series):
        # NumPy would turn a list's NaN into the text 'nan'.
        values = np.asarray(unmasked(y), object if isinstance(y, list) else None)
        if values.ndim == 2:
            values = values[:, 0]
        y = pd.Series(values if values.ndim == 1 else column_or_1d(values))
    if y.dtype.kind == "c":
        raise ValueError("Complex data not supported, in y.")
    reject_missing("y", (), *find_missing_labels(y.to_numpy()))
    return y.rename(name)


def as_numbers(y: pd.Series, kind: str) -> tuple[pd.Series, bool]:
    """Return y's values or the numbers of its labels, and whether they are labels."""
    if kind_of(y) in ("number", "integer") and kind != "classes":
        return y.astype(np.float64), False
    if kind == "numeric":
        raise ValueError(
            "outcome='numeric' needs numbers, but y holds text, categories or dates. "
            "Convert it with pandas.to_numeric, or pass outcome='classes'."
        )
    codes, labels = number_labels(y)
    if kind == "auto" and FEW_VALUES < len(labels) <= _MOST_CLASSES:
        counts = pd.Series(np.bincount(codes), labels)
        is_declared = isinstance(y.dtype, pd.CategoricalDtype)
        if not is_declared and (
            finding := describe_numbers_as_text(str(y.name), counts)
        ):
            advice = "Convert it with pandas.to_numeric, or pass outcome='classes'."
            caution(InputWarning, finding, advice)
    return pd.Series(codes, y.index, name=y.name), True


def encode_outcome(rows: OrderedRows, are_labels: bool, kind: str) -> Outcome:
    """Return the standardised number, or the indicators of the classes."""
    values = rows.sample.held.y[:, 0]
    count = len(distinct := np.unique(values))
    are_codes = kind == "auto" and count <= FEW_VALUES and (distinct % 1 == 0).all()
    if count == 1:
        return Outcome(np.zeros((len(values), 1)), 1 if are_labels else None)
    if not (are_labels or are_codes):
        columns = encode_numbers(values, rows.weights, has_curves=False).values
        return Outcome(columns if columns.size else np.zeros((len(values), 1)), None)
    if count > min(_MOST_CLASSES, max(FEW_VALUES, rows.sample.rows.n / 2)):
        raise ValueError(
            f"y has {count:,} classes in {rows.sample.rows.n:,.0f} rows. The limit is "
            f"{_MOST_CLASSES}, and one for every two rows. If it holds numbers, "
            "convert it with pandas.to_numeric; otherwise group its classes."
        )
    return Outcome(dummies(distinct.searchsorted(values)), count)
