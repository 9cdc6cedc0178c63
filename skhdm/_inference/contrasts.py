"""Linear combinations of estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._covariance.storage import (
    StoredCovariance,
    WholeCovariance,
    check_family_size,
)
from skhdm._data.columns import Columns
from skhdm._data.convert import as_columns
from skhdm._data.family import Family
from skhdm._dependence.base import Covariance, Dependence
from skhdm._dependence.counts import Counts
from skhdm._inference.record import Inference
from skhdm._linalg import ratio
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
        # A difference of two design matrices has zeros for all the controls.
        is_needed = weights.columns.map(str).isin(names) | weights.fillna(0).any()
        weights = weights.loc[:, is_needed]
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
        record.family.as_columns(),
        sparse.lil_array((len(rows), len(names))),
    )
    for number, (label, row) in enumerate(rows):
        role, entries = f"The combination '{label}'", dict(row)
        if not entries:
            raise ValueError(f"{role} has no weights.")
        places = known.resolve(role, list(map(str, entries)))
        values = as_columns(pd.Series(list(entries.values())), role)[:, 0]
        if not np.isfinite(values).all():
            raise ValueError(f"{role} needs finite weights.")
        matrix[[number], places] = values
    return [str(label) for label, _ in rows], sparse.csr_array(matrix)


def _with_a_term_in_each(weights: Matrix, place: int) -> Matrix:
    """Store a zero in each row that has no weights, so that it has a term too."""
    entries, empty = weights.tocoo(), np.flatnonzero(np.diff(weights.indptr) == 0)
    rows = np.append(entries.row, empty)
    columns = np.append(entries.col, np.full(len(empty), place))
    values = np.append(entries.data, np.zeros(len(empty)))
    return sparse.csr_array((values, (rows, columns)), weights.shape)


def combined_covariance(
    covariance: StoredCovariance,
    one_way: Sequence[Array],
    dependence: Dependence | None,
    weights: Matrix,
) -> tuple[StoredCovariance, Covariance]:
    """Return the combinations' robust covariance, and how it came about."""
    covariance = covariance.combine(weights)
    if not (dependence and one_way):
        return covariance, Covariance(np.empty((0, 0)))
    by_way = [WholeCovariance(one).combine(weights).matrix for one in one_way]
    formed = dependence.of_combinations(covariance.matrix, by_way)
    return WholeCovariance(formed.matrix), formed


def _combined_counts(counts: Counts, weights: Matrix, errors: Array) -> Counts:
    """Take the least counts of the terms, and their evenness by share of variance."""
    squares = weights.multiply(np.nan_to_num(errors)).power(2)

    def effective(of_terms: Array) -> Array:
        concentration = squares @ np.nan_to_num(1 / of_terms)
        return np.nan_to_num(ratio(squares.sum(axis=1), concentration), nan=np.inf)

    return replace(
        counts.take(weights.indices).least_in_groups(weights.indptr[:-1]),
        effective_rows=effective(counts.effective_rows),
        effective_clusters=effective(counts.effective_clusters),
    )


def combine(
    record: Inference, names: Array, weights: Matrix, values: Array | None = None
) -> tuple[Inference, Array]:
    """Return the combinations' record. A NaN reaches only those that use it.

    With ``values``, the weights are the derivatives of functions that have those.
    Also returns the places of those whose variance the dependence raised.
    """
    if record.resampled_parts:
        raise ValueError(
            "These fits have no draws in common, so their effects cannot be combined. "
            "Fit them all with keep_scores=True, and either all with "
            "resampling='bootstrap' or none with resampling."
        )
    weights = _with_a_term_in_each(weights, int(np.isnan(record.estimates).argmin()))
    estimates = weights @ record.estimates + 0.0 if values is None else values
    covariance, formed = combined_covariance(
        record.robust_covariance, record.one_way, record.dependence, weights
    )
    terms, starts = weights.indices, weights.indptr[:-1]
    df = record.df
    if isinstance(df, np.ndarray):
        df = np.minimum.reduceat(df[terms], starts)
    family, has_one_outcome = record.family, np.zeros(len(names), dtype=bool)
    if family.headings is not None:
        has_one_outcome = _is_shared(family.headings, terms, starts)
    outcomes = fits = None
    if has_one_outcome.all():
        of_first = family.take(terms[starts])
        outcomes, fits = of_first.outcomes, of_first.fits

    counts = record.counts and _combined_counts(
        record.counts, weights, record.std_errors
    )
    resampler = record.resampler and record.resampler.combine(weights, has_one_outcome)
    combinations = Inference(
        Family.named(names, outcomes, fits),
        estimates,
        covariance,
        df,
        counts=counts,
        dependence=record.dependence,
        one_way=formed.one_way,
        verbose=record.verbose,
        scores=record.scores and record.scores.combine(weights),
    ).on_floor(record.floor and record.floor.combine(weights, covariance.variances))

    # What is left where the terms cancel is only rounding.
    rounding = _NEGLIGIBLE * (abs(weights) @ record.std_errors) ** 2
    is_lost = ~(combinations.covariance.variances > rounding) & (rounding != 0)
    raised = formed.raised[~is_lost[formed.raised]]
    return combinations.without(is_lost).resampled_by(resampler), raised


def _is_shared(labels: Array, terms: Array, starts: Array) -> Array:
    """Mark the combinations whose terms all have the same label."""
    codes = pd.factorize(labels)[0][terms]
    return np.minimum.reduceat(codes, starts) == np.maximum.reduceat(codes, starts)
