"""Functions of new rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skhdm._data.convert import (
    as_columns,
    as_matrix,
    check_alignment,
    find_missing,
    is_dask,
    reject_missing,
)
from skhdm._typing import Array, Data, Matrix

_CELLS_PER_BLOCK = 2**20


class LinearFit(NamedTuple):
    """Coefficients on the columns of X as they were given, and an intercept."""

    coef: Array
    intercept: float

    @classmethod
    def unknown(cls, n_features: int) -> "LinearFit":
        """Return the fit that predicts NaN."""
        return cls(np.full(n_features, np.nan), np.nan)


def linear_function(fits: Sequence[LinearFit]) -> Callable[[Matrix], Array]:
    """Return the function of the rows that has a column for each fit."""
    return partial(linear_values, *map(np.array, zip(*fits, strict=True)))


def linear_values(coef: Array, intercept: Array | float, x: Matrix) -> Array:
    """Return ``x @ coef.T + intercept``, without a float64 copy of all of x."""
    if sparse.issparse(x) or x.dtype == np.float64 or not len(x):
        values = (coef @ x.T).T
    else:
        blocks = np.array_split(x, 1 + x.size // _CELLS_PER_BLOCK)
        values = np.concatenate([block @ coef.T for block in blocks])
    values += intercept
    return values


def read_new_rows(
    X: Data, sample_weight: Data, names: Sequence[str]
) -> tuple[Matrix, Array | None]:
    """Return checked rows in memory, and any weights for them."""
    check_alignment(X=X, sample_weight=sample_weight)
    x = as_matrix(X)
    reject_missing("X", names, *find_missing(x))
    if sample_weight is None:
        return x, None
    weights = as_columns(sample_weight, "sample_weight")
    is_valid = np.isfinite(weights).all() and weights.min() >= 0 and weights.any()
    if weights.shape != (x.shape[0], 1) or not is_valid:
        raise ValueError(
            "sample_weight must have a finite number for each row of X, none of them "
            "negative and not all zero."
        )
    return x, weights[:, 0]


def _on_checked_rows(
    function: Callable[[Matrix], Array], names: Sequence[str], X: Data
) -> Array:
    return function(read_new_rows(X, None, names)[0])


def apply_to_rows(
    function: Callable[[Matrix], Array],
    X: Data,
    names: Sequence[str],
    tail: tuple[int, ...] = (),
) -> Data:
    """Check new rows and apply a function whose result has shape (n, *tail).

    For Dask input the result is a lazy array.
    """
    checked = partial(_on_checked_rows, function, names)
    if not is_dask(X):
        return checked(X)
    from skhdm._data.dask_inputs import map_rows

    return map_rows(X, checked, tail)


def per_outcome(values: Sequence[Any] | Array) -> Any:
    """Stack the values of several outcomes; one outcome's stands alone."""
    return values[0] if len(values) == 1 else np.array(values)
