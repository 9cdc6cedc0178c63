"""Linear combinations of estimates, and the Wald test."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from skhdm._covariance.gaussian import correlation_of
from skhdm._data.columns import Columns
from skhdm._data.convert import as_columns
from skhdm._inference.record import Inference, check_family_size
from skhdm._messages import warn
from skhdm._typing import Array, Matrix

_NEGLIGIBLE = 1e-12


def read_weights(weights: Any, names: Array) -> tuple[list[str], Matrix]:
    """Return the combinations' names, and a sparse row of weights for each."""
    if isinstance(weights, str) and weights == "pairwise":
        if len(names) < 2:
            raise ValueError("Pairwise comparisons need two hypotheses or more.")
        check_family_size(len(names) * (len(names) - 1) // 2)
        first, second = np.triu_indices(len(names), 1)
        each = sparse.eye_array(len(names), format="csr")
        return [
            f"{a} - {b}" for a, b in zip(names[first], names[second], strict=True)
        ], each[first] - each[second]
    if isinstance(weights, pd.DataFrame):
        Columns.of(weights, "weights")
        rows = [(label, row.dropna()) for label, row in weights.iterrows()]
    elif isinstance(weights, Mapping):
        rows = list(weights.items())
    else:
        rows = []
    if not rows or not all(isinstance(row, Mapping | pd.Series) for _, row in rows):
        raise TypeError(
            "weights must be a dict of dicts, such as {'sum': {'a': 1, 'b': 1}}, a "
            "DataFrame with a row for each combination, or 'pairwise'."
        )
    check_family_size(len(rows))
    known, matrix = (
        Columns(len(names), list(names), "hypothesis"),
        sparse.lil_array((len(rows), len(names))),
    )
    for number, (label, row) in enumerate(rows):
        role, entries = f"The combination '{label}'", dict(row)
        places = known.resolve(role, list(map(str, entries)))
        values = as_columns(pd.Series(list(entries.values())), role)[:, 0]
        if not (np.isfinite(values).all() and values.any()):
            raise ValueError(f"{role} needs finite weights that are not all zero.")
        matrix[[number], places] = values
    return [str(label) for label, _ in rows], sparse.csr_array(matrix)


def combine(record: Inference, names: Array, weights: Matrix) -> Inference:
    """Return the combinations' record. A NaN reaches only those that use it."""
    estimates = weights @ record.estimates
    covariance = weights @ (weights @ np.nan_to_num(record.covariance)).T
    # What is left where the terms cancel is only rounding.
    is_lost = ~(
        covariance.diagonal() > _NEGLIGIBLE * (abs(weights) @ record.std_errors) ** 2
    )
    estimates[is_lost] = np.nan
    df = record.df
    if isinstance(df, np.ndarray):
        df = np.minimum.reduceat(df[weights.indices], weights.indptr[:-1])
    return Inference(names, estimates, (covariance + covariance.T) / 2, df)


@dataclass(frozen=True)
class WaldTest:
    """What :meth:`Estimates.wald_test` returns.

    Attributes
    ----------
    statistic : float
        F under a t reference, and chi-squared under the normal.
    df : int
        The number of independent hypotheses.
    pvalue : float
        The chance of a larger statistic.
    df_denominator : float or None
        That of F.
    """

    statistic: float
    df: int
    pvalue: float
    df_denominator: float | None


def wald_test(record: Inference) -> WaldTest:
    """Test that all the estimated hypotheses hold."""
    record = record.take(np.flatnonzero(~np.isnan(record.estimates)))
    if not len(record.names):
        return WaldTest(np.nan, 0, np.nan, None)
    values, vectors = np.linalg.eigh(correlation_of(record.covariance))
    parts, is_kept = vectors.T @ record.tvalues, values > _NEGLIGIBLE * len(values)
    statistic, rank = (
        float(np.sum(parts[is_kept] ** 2 / values[is_kept])),
        int(is_kept.sum()),
    )
    if np.sum(parts[~is_kept] ** 2) > 1e-8 * (1 + np.sum(parts**2)):
        warn(
            f"The covariance has rank {rank}, and the estimates depart from the null "
            "where it "
            "has no variance, as with more hypotheses than clusters. The Wald test "
            "ignores that part, so it is unreliable; RomanoWolf is not affected."
        )
    if record.df is None:
        return WaldTest(statistic, rank, float(stats.chi2.sf(statistic, rank)), None)
    df = float(np.min(record.df))
    return WaldTest(
        statistic / rank, rank, float(stats.f.sf(statistic / rank, rank, df)), df
    )
