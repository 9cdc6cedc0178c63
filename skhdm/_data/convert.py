"""From what users pass to arrays of numbers."""

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from skhdm._messages import counted, listing
from skhdm._typing import Array, Data, Matrix


def _library(data: Data) -> str:
    return type(data).__module__.partition(".")[0]


def is_dask(data: Data) -> bool:
    """Tell a Dask collection, without importing Dask."""
    return hasattr(type(data), "__dask_graph__") and _library(data).startswith("dask")


def is_frame(data: Data) -> bool:
    """Tell a pandas, polars or Dask table."""
    return hasattr(type(data), "columns") and hasattr(type(data), "dtypes")


def is_arrow_table(data: Data) -> bool:
    """Tell a pyarrow Table or RecordBatch."""
    return _library(data) == "pyarrow" and hasattr(data, "column_names")


def as_two_dimensional(X: Data) -> Data:
    """Return a frame or Dask array as it is, and anything else as a 2-D array."""
    if _library(X) == "polars" and hasattr(X, "collect"):
        raise TypeError("X is a polars LazyFrame. Call X.collect() first.")
    if is_arrow_table(X):
        return X.to_pandas(ignore_metadata=True)
    if is_frame(X) or (is_dask(X) and X.ndim == 2):
        return X
    if is_dask(X):
        raise ValueError(f"X must have two dimensions; it has {X.ndim}.")
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf":
        return X
    checked = check_array(
        unmasked(X), accept_sparse=True, dtype=None, ensure_all_finite=False
    )
    # NumPy turns the numbers of mixed rows into text.
    is_mixed = isinstance(X, list | tuple) and checked.dtype.kind == "U"
    return np.array(X, dtype=object) if is_mixed else checked


def keep_columns(X: Data, positions: list[int]) -> Data:
    """Return some columns of any table or matrix, as it holds them."""
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, positions]
    if is_arrow_table(X):
        return X.select(positions)
    if is_frame(X):
        return X[[X.columns[position] for position in positions]]
    return X.tocsr()[:, positions] if sparse.issparse(X) else X[:, positions]


def unmasked(values: Data) -> Data:
    """Turn masked entries into NaN, where NumPy would use the values beneath."""
    if isinstance(values, np.ma.MaskedArray):
        if not np.ma.is_masked(values):
            return values.data
        if values.dtype.kind in "US":
            values = values.astype(object)
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    return values


def as_pandas(frame: Data) -> pd.DataFrame:
    """Return a pandas or polars frame as pandas, without needing pyarrow."""
    if isinstance(frame, pd.DataFrame):
        return frame
    columns = {}
    for column in frame.get_columns():
        columns[column.name] = column.to_numpy()
        if hasattr(column.dtype, "categories") and str(column.dtype).startswith("Enum"):
            levels = list(column.dtype.categories)
            columns[column.name] = pd.Categorical(columns[column.name], levels)
    return pd.DataFrame(columns, copy=False)


def holds_numbers(column: pd.Series) -> bool:
    """Tell a column of real numbers, of any type."""
    if column.dtype == object:
        return all(isinstance(item, Number | np.bool_) for item in column.dropna())
    is_real = column.dtype.kind in "biuf" or "decimal" in str(column.dtype)
    return is_real and not isinstance(column.dtype, pd.CategoricalDtype)


def _reject_text(role: str, names: Sequence[object]) -> None:
    if not len(names):
        return
    way_out = "Encode categories with skhdm.Formula, or test them with FeatureTest"
    if role == "y":
        way_out = (
            "For labels use FeatureTest, or LogisticDoubleSelection if they are two"
        )
    raise ValueError(
        f"{role} must hold real numbers, but has text, categories or dates in "
        f"{listing(names)}. {way_out}. Convert numbers stored as text with "
        "pandas.to_numeric."
    )


def _floats(column: pd.Series) -> Array:
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def _sparse_from_frame(frame: pd.DataFrame) -> Matrix:
    entries = []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.SparseDtype) and column.dtype.fill_value == 0:
            stored = column.array
            entries.append((stored.sp_index.to_int_index().indices, stored.sp_values))
        else:
            values = _floats(column)
            entries.append((np.flatnonzero(values), values[values != 0]))
    rows, data = zip(*entries, strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array(
        (np.concatenate(data, dtype=np.float64), np.concatenate(rows), starts),
        shape=frame.shape,
    ).tocsr()


def _matrix_from_frame(frame: pd.DataFrame, role: str) -> Matrix:
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return frame.to_numpy(dtype=np.result_type(np.bool_, *dtypes))
    _reject_text(role, [name for name, col in frame.items() if not holds_numbers(col)])
    if any(isinstance(dtype, pd.SparseDtype) for dtype in dtypes):
        return _sparse_from_frame(frame)
    values = np.empty(frame.shape, order="F")
    for position, (_, column) in enumerate(frame.items()):
        values[:, position] = _floats(column)
    return values


def as_matrix(X: Data, role: str = "X") -> Matrix:
    """Return real numbers as an array or CSR array, without a copy where possible."""
    if is_frame(X):
        return _matrix_from_frame(as_pandas(X), role)
    if sparse.issparse(X):
        matrix = sparse.csr_array(X, dtype=np.float64)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix
    values = np.asarray(unmasked(X))
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, in {role}.")
    is_text = [
        values.dtype != object or any(isinstance(item, str | bytes) for item in column)
        for column in values.T
    ]
    _reject_text(role, [f"column {position}" for position in np.flatnonzero(is_text)])
    return np.where(pd.isna(values), np.nan, values).astype(np.float64)


def as_columns(values: Data, role: str) -> Array:
    """Return a vector or a table as float64 of shape (n_rows, n_columns)."""
    if _library(values) in ("pandas", "polars") and hasattr(values, "to_frame"):
        values = values.to_frame(role if values.name in (None, "") else values.name)
    if not (is_frame(values) or sparse.issparse(values)):
        values = np.asarray(unmasked(values))
        if values.ndim not in (1, 2):
            raise ValueError(f"{role} must have one entry for each row of X.")
        values = values[:, None] if values.ndim == 1 else values
    matrix = as_matrix(values, role)
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float)


def check_alignment(**inputs: Any) -> None:
    """Refuse pandas inputs that hold the same row labels in different orders."""
    indexed = [
        (role, data.index)
        for role, data in inputs.items()
        if isinstance(data, pd.DataFrame | pd.Series)
    ]
    for role, index in indexed[1:]:
        first_role, first = indexed[0]
        if len(index) != len(first) or index.nlevels != first.nlevels:
            continue
        if not index.equals(first) and index.isin(first).all():
            raise ValueError(
                f"{role} is misaligned: its index holds the row labels of "
                f"{first_role} in another order. Align it with "
                f"{role}.loc[{first_role}.index], or pass {role}.to_numpy() if the "
                "rows do match by position."
            )


def find_missing(matrix: Matrix) -> tuple[Array, int]:
    """Count NaN and infinite entries by column, and the rows that have any."""
    by_column = np.zeros(matrix.shape[1], dtype=np.intp)
    if sparse.issparse(matrix):
        entries = np.flatnonzero(~np.isfinite(matrix.data))
        np.add.at(by_column, matrix.indices[entries], 1)
        rows = np.searchsorted(matrix.indptr, entries, side="right")
        return by_column, len(np.unique(rows))
    with np.errstate(all="ignore"):
        if matrix.dtype.kind != "f" or np.isfinite(matrix.sum()):
            return by_column, 0
    is_missing = ~np.isfinite(matrix)
    return is_missing.sum(axis=0), int(is_missing.any(axis=1).sum())


def is_missing_label(labels: Array) -> Array:
    """Mark the labels that are missing or infinite."""
    if labels.dtype.kind in "biu":
        return np.zeros(len(labels), dtype=bool)
    series = pd.Series(labels)
    return (series.isna() | series.isin([np.inf, -np.inf])).to_numpy()


def find_missing_labels(labels: Array) -> tuple[Array, int]:
    """Count missing labels, in the form of :func:`find_missing`."""
    count = int(is_missing_label(labels).sum())
    return np.array([count]), count


def reject_missing(
    role: str, names: Sequence[object], by_column: Array, n_rows: int
) -> None:
    """Raise if there are missing values. ``names`` is empty for a vector."""
    if n_rows:
        affected = [
            name for name, count in zip(names, by_column, strict=False) if count
        ]
        where = f", in {listing(affected)}" if affected else ""
        raise ValueError(
            f"{role} has missing values (NaN, NA) or infinity in "
            f"{counted(n_rows, 'row')}{where}. Rows are never dropped for you: drop "
            "or fill them first."
        )


def require_memory(X: Data, option: str) -> None:
    """Refuse Dask input for an option that needs the rows in one place."""
    if is_dask(X):
        raise TypeError(
            f"{option} needs the rows in memory, so it cannot take Dask input. Call "
            "X.compute(), or use RLasso, OLS, or DoubleSelection or PartiallingOut "
            "with the rigorous lasso and no cv."
        )


def beside(x: Matrix, columns: Matrix) -> Matrix:
    """Return a matrix with further columns, sparse if it is."""
    if sparse.issparse(x):
        return as_matrix(sparse.hstack([x, sparse.csr_array(columns)]))
    return np.hstack([x, columns.toarray() if sparse.issparse(columns) else columns])
