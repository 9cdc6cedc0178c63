"""Linear combinations of estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._covariance.storage import WholeCovariance, check_family_size
from skhdm._data.columns import Columns
from skhdm._data.convert import as_columns
from skhdm._inference.record import Inference
from skhdm._typing import Array, Matrix

_NEGLIGIBLE = 1e-12


def read_weights(weights: Any, record: Inference) -> tuple[list[str], Matrix]:
    """Return the combinations' names, and a sparse row of weights for each."""
    names, rank = (
        record.names,
        np.inf if record.one_way else record.covariance.rank_bound,
    )
    if isinstance(weights, str) and weights == "pairwise":
        if len(names) < 2:
            raise ValueError("Pairwise comparisons need two hypotheses or more.")
        check_family_size(len(names) * (len(names) - 1) // 2, rank)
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
    check_family_size(len(rows), rank)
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


def combine(
    record: Inference, names: Array, weights: Matrix
) -> tuple[Inference, Array]:
    """Return the combinations' record. A NaN reaches only those that use it.

    Also returns the places of those whose variance the dependence raised.
    """
    estimates, covariance = (
        weights @ record.estimates,
        record.covariance.combine(weights),
    )
    one_way: tuple[Array, ...] = ()
    raised = np.arange(0)
    if record.dependence and record.one_way:
        by_way = [WholeCovariance(m).combine(weights).matrix for m in record.one_way]
        formed = record.dependence.of_combinations(covariance.matrix, by_way)
        covariance, one_way, raised = (
            WholeCovariance(formed.matrix),
            formed.one_way,
            formed.raised,
        )
    # What is left where the terms cancel is only rounding.
    largest = (abs(weights) @ record.std_errors) ** 2
    estimates[~(covariance.variances > _NEGLIGIBLE * largest)] = np.nan

    # A combination rests on no more than the least of its terms.
    terms, starts = weights.indices, weights.indptr[:-1]
    df = record.df
    if isinstance(df, np.ndarray):
        df = np.minimum.reduceat(df[terms], starts)
    outcomes, has_one_outcome = None, np.zeros(len(names), dtype=bool)
    if record.outcomes is not None:
        has_one_outcome = _has_one_outcome(record.outcomes, terms, starts)
        outcomes = record.outcomes[terms[starts]] if has_one_outcome.all() else None
    resampler = record.resampler and record.resampler.combine(weights, has_one_outcome)
    combinations = Inference(
        names,
        estimates,
        covariance,
        df,
        counts=record.counts and record.counts.take(terms).least_in_groups(starts),
        dependence=record.dependence,
        outcomes=outcomes,
        one_way=one_way,
        verbose=record.verbose,
    ).resampled_by(resampler)
    return combinations, raised[~np.isnan(estimates[raised])]


def _has_one_outcome(outcomes: Array, terms: Array, starts: Array) -> Array:
    """Mark the combinations whose terms all have the same outcome."""
    codes = pd.factorize(outcomes)[0][terms]
    return np.minimum.reduceat(codes, starts) == np.maximum.reduceat(codes, starts)
