"""The columns of a raw table, as numbers or as labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._data.convert import as_pandas, is_frame
from skhdm._formula.variables import kind_of
from skhdm._typing import Array, Data, Matrix


class SparseNumbers(NamedTuple):
    """A column that is zero in all other rows."""

    rows: Array
    values: Array


# Numbers are floats with NaN for the missing, and labels are a Series.
RawColumn: TypeAlias = Array | SparseNumbers | pd.Series


def _in_seconds(column: pd.Series) -> pd.Series | None:
    """Return dates or durations as numbers, and None for any other column."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    is_of_objects = column.dtype == object
    kind = pd.api.types.infer_dtype(column) if is_of_objects else column.dtype.kind
    if kind in ("M", "date", "datetime"):
        dates = pd.to_datetime(column, utc=True)
        return (dates - dates.min()).dt.total_seconds()
    if kind in ("m", "timedelta"):
        return pd.to_timedelta(column).dt.total_seconds()
    return None


def _from_series(column: pd.Series) -> RawColumn:
    if (seconds := _in_seconds(column)) is not None:
        column = seconds
    if kind_of(column) == "category":
        return column
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if isinstance(column.dtype, pd.SparseDtype):
        return SparseNumbers(np.flatnonzero(values), values[values != 0])
    return values


@dataclass(frozen=True)
class RawTable:
    """The user's X, read in the order of some of its rows."""

    X: Data
    names: list[str]
    rows: Array | slice

    @cached_property
    def _table(self) -> pd.DataFrame | Matrix:
        if sparse.issparse(self.X):
            matrix = sparse.csc_array(sparse.csr_array(self.X)[self.rows], dtype=float)
            matrix.sum_duplicates()
            return matrix
        return as_pandas(self.X) if is_frame(self.X) else self.X

    def column(self, position: int) -> RawColumn:
        """Return what one column holds."""
        table = self._table
        if sparse.issparse(table):
            stored = slice(*table.indptr[position : position + 2])
            return SparseNumbers(table.indices[stored], table.data[stored])
        if is_frame(table):
            return _from_series(table.iloc[self.rows, position])
        values = table[self.rows, position]
        if values.dtype.kind in "biuf":
            return values.astype(np.float64)
        return _from_series(pd.Series(values))

    def as_given(self, position: int) -> pd.DataFrame | Array:
        """Return one column as a table, for an encoder."""
        table = self._table
        if sparse.issparse(table):
            return table[:, [position]].toarray()
        if is_frame(table):
            return table.iloc[self.rows, [position]]
        return table[self.rows, position, None]
