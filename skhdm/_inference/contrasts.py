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
from skhdm._params import check_choice
from skhdm._typing import Array, Matrix

_NEGLIGIBLE = 1e-12


def _pairwise(family: Family, within: Any, rank: float) -> tuple[list[str], Matrix]:
    """Return every difference, or those of hypotheses that share some parts."""
    names, groups = family.names, [np.arange(len(family.names))]
    if within is not None:
        levels = [within] if isinstance(within, str) else list(within)
        for level in levels or [None]:
            check_choice("within", level, list(family.levels))
        groups = list(
            pd.DataFrame(family.levels).groupby(levels, sort=False).indices.values()
        )
        groups.sort(key=min)
    count = sum(len(own) * (len(own) - 1) // 2 for own in groups)
    if not count:
        where = " that share what within names" * (within is not None)
        raise ValueError(f"Pairwise comparisons need two hypotheses or more{where}.")
    check_family_size(count, rank)
    first, second = np.hstack(
        [own[np.array(np.triu_indices(len(own), 1))] for own in groups]
    )
    each = sparse.eye_array(len(names), format="csr")
    labels = [f"{a} - {b}" for a, b in zip(names[first], names[second], strict=True)]
    if within is not None:
        labels = list(map(family.name_difference, first, second))
    return labels, each[first] - each[second]


def read_weights(
    weights: Any, record: Inference, within: Any = None
) -> tuple[list[str], Matrix]:
    """Return the combinations' names, and a sparse row of weights for each."""
    names, rank = (
        record.names,
        np.inf if record.one_way else record.covariance.rank_bound,
    )
    if isinstance(weights, str) and weights == "pairwise":
        return _pairwise(record.family, within, rank)
    if within is not None:
        raise ValueError("within is for weights='pairwise'.")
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
            "Give none of them resampling. Or give all resampling='bootstrap' and "
            "keep_scores=True, and stack them without independent=True."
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
    combined, firsts = Family.named(names), terms[starts]
    if has_one_outcome.all():
        of_first = family.take(firsts)
        combined = Family.named(names, of_first.outcomes, of_first.fits)
        if (
            family.subgroups is not None
            and _is_shared(family.subgroups, terms, starts).all()
        ):
            combined = combined.in_subgroups(of_first)

    def of_one_outcome(by_term: Array | None) -> Array | None:
        """Keep what a linear combination's terms agree on."""
        if by_term is None or values is not None:
            return None
        agree = has_one_outcome & _is_shared(by_term, terms, starts)
        return np.where(agree, by_term[firsts], np.nan)

    counts = record.counts and _combined_counts(
        record.counts, weights, record.std_errors
    )
    resampler = record.resampler and record.resampler.combine(weights, has_one_outcome)
    combinations = Inference(
        combined,
        estimates,
        covariance,
        df,
        counts=counts,
        dependence=record.dependence,
        one_way=formed.one_way,
        verbose=record.verbose,
        control_means=of_one_outcome(record.control_means),
        outcome_spreads=of_one_outcome(record.outcome_spreads),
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
