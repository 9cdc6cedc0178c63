"""Any smooth function of the estimates, by the delta method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._cautions import Caution
from skhdm._covariance import gaussian
from skhdm._inference.record import Inference
from skhdm._messages import listing
from skhdm._typing import Array, Matrix
from skhdm.exceptions import StandardErrorWarning

# A step of this part of an error, or of an estimate, leaves about eight digits.
_OF_THE_ERROR, _OF_THE_ESTIMATE = 1e-4, 1e-7
_N_DRAWS, _ROUNDING = 400, 1e-14
# What a tangent may miss, in standard errors. A ratio passes if its denominator is
# about five errors from zero, and a product if one factor is three.
_MOST_MISSED = 1 / 3
_ONE_VALUE = "derived"


@dataclass(frozen=True)
class UserFunction:
    """A function of a Series of the effects, which has these names."""

    function: Callable[[pd.Series], Any]
    index: pd.Index

    def named_values(self, effects: Array) -> pd.Series:
        """Call it, and read a number, a mapping or a Series."""
        with np.errstate(all="ignore"):
            try:
                result = self.function(pd.Series(effects, self.index, copy=True))
            except KeyError as error:
                error.add_note(f"The effects are named {listing(self.index)}.")
                raise
        if isinstance(result, Mapping):
            result = pd.Series(list(result.values()), list(map(str, result)))
        elif np.ndim(result) == 0:
            result = pd.Series([result], [_ONE_VALUE])
        if not (
            isinstance(result, pd.Series) and result.dtype.kind in "iuf" and len(result)
        ):
            raise TypeError(
                "function must return a number, or a dict or a Series of numbers; it "
                f"returned {result!r}."
            )
        return result.astype(float)

    def near(self, effects: Array, names: pd.Index) -> Array:
        """Return its values at other effects; NaN where it has none."""
        try:
            values = self.named_values(effects)
        except (ArithmeticError, ValueError):  # As math.log raises.
            return np.full(len(names), np.nan)
        return (
            values if values.index.equals(names) else values.reindex(names)
        ).to_numpy()


def jacobian(function: UserFunction, record: Inference, names: pd.Index) -> Matrix:
    """Return the derivatives by central differences, with a column for each effect."""
    estimates, errors = record.estimates, record.std_errors
    steps = _OF_THE_ERROR * errors + _OF_THE_ESTIMATE * np.abs(estimates)
    rows, columns, slopes = [np.arange(0)], [np.arange(0)], [np.empty(0)]
    for place in np.flatnonzero(errors > 0):
        above, below = estimates.copy(), estimates.copy()
        above[place] += steps[place]
        below[place] -= steps[place]
        with np.errstate(invalid="ignore"):
            higher = function.near(above, names)
            change = higher - function.near(below, names)
        rows.append(
            moved := np.flatnonzero(~(np.abs(change) <= _ROUNDING * np.abs(higher)))
        )
        columns.append(np.full(len(moved), place))
        slopes.append(change[moved] / (above[place] - below[place]))
    entries = np.concatenate(slopes), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(len(names), len(estimates)))


def describe_curvature(
    function: UserFunction, record: Inference, values: pd.Series, slopes: Matrix
) -> list[Caution]:
    """Say which functions stray from their tangents, where the truth may well lie."""
    tested = np.flatnonzero(record.std_errors > 0)
    if not len(tested):
        return []
    root = record.covariance.correlation_root(tested, np.ones(len(tested)))
    missed, spread = np.zeros((2, len(values)))
    moves = np.zeros(len(record.names))
    for normals in gaussian.standard_normals(root.shape[1], _N_DRAWS, seed=0):
        for draw in normals.T:
            moves[tested] = root @ draw * record.std_errors[tested]
            tangent = slopes @ moves
            with np.errstate(all="ignore"):
                change = (
                    function.near(record.estimates + moves, values.index)
                    - values.to_numpy()
                )
                missed += (change - tangent) ** 2
            spread += tangent**2
    rounding = _ROUNDING * values.to_numpy() ** 2 * (spread == 0)
    is_curved = ~(missed <= _MOST_MISSED**2 * spread + rounding) & np.isfinite(
        values.to_numpy()
    )
    if not is_curved.any():
        return []
    finding = (
        "The function behind {names} is far from linear over the estimates' own "
        "uncertainty, as a ratio is when its denominator is within a few errors of "
        "zero. The delta method's error and interval cannot be trusted."
    )
    advice = "Test a linear form instead, such as a - r * b for the ratio a / b = r."
    return [
        Caution(StandardErrorWarning, finding, advice, values.index[is_curved].map(str))
    ]
