"""The first pass: missing values, weights, clusters and means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._cautions import caution
from skhdm._data.convert import find_missing, reject_missing
from skhdm._messages import TooFewRows, counted
from skhdm._passes.fixed_effects import FixedEffects
from skhdm._passes.partition import (
    Partition,
    Partitions,
    SortedPartition,
    WholeSample,
    cell_of,
)
from skhdm._passes.rows import Rows
from skhdm._passes.summing import add_all
from skhdm._typing import Array, Matrix
from skhdm.exceptions import InputWarning

WEIGHT_TYPES = ("auto", "frequency", "sampling")
LEAST_ROWS = 3
SURVEY_SIZED_WEIGHT = 10
_ROWS_GLANCED_AT = 15


@dataclass(frozen=True)
class Totals:
    """Totals of one partition. Rows of weight zero count only as missing values."""

    missing: dict[str, tuple[Array, int]]
    length: int
    n_rows: int
    n_negative: int
    n_fractional: int
    user_weight: float
    user_weight_squared: float
    total_weight: float
    column_sums: Array
    typical: Array
    n_stored: int | None
    cluster_sizes: pd.Series | None
    has_row_ids: bool


def count_partition(part: Partition) -> Totals:
    """Count one partition."""
    present = part.present
    ones = np.ones(len(part.y))
    user = ones if part.weights is None else part.weights
    weights = ones if part.total_weights is None else part.total_weights
    missing = {"sample_weight": find_missing(user[:, None])}
    with np.errstate(all="ignore"):
        sums = np.concatenate([_weighted_sums(part.x, weights), weights @ part.y])
        squared = float(user @ user)
        n_fractional = np.count_nonzero(user != np.floor(user))
    # A finite sum proves that all its terms are finite, which saves reading X again.
    if not (np.isfinite(sums).all() and weights.all()):
        missing |= {"X": find_missing(part.x), "y": find_missing(part.y)}
    sizes = None
    if part.clusters is not None:
        sizes = pd.Series(part.clusters[present]).value_counts(sort=False)
    return Totals(
        missing=missing,
        length=len(part.y),
        n_rows=len(present),
        n_negative=int(np.count_nonzero(user < 0)),
        n_fractional=int(n_fractional),
        user_weight=float(user[present].sum()),
        user_weight_squared=squared,
        total_weight=float(weights[present].sum()),
        column_sums=sums,
        typical=_typical_values(part.x, present),
        n_stored=part.x.nnz if sparse.issparse(part.x) else None,
        cluster_sizes=sizes,
        has_row_ids=part.row_ids is not None,
    )


def _typical_values(x: Matrix, rows: Array) -> Array:
    """Return the value that each column has in most of a few rows, or else NaN."""
    if not len(rows):
        return np.full(x.shape[1], np.nan)
    few = x[rows[np.linspace(0, len(rows) - 1, _ROWS_GLANCED_AT).astype(np.intp)]]
    few = few.toarray() if sparse.issparse(few) else few
    typical = np.full(x.shape[1], np.nan)
    # A dummy repeats itself within three rows, and most other columns never do.
    repeats = np.flatnonzero(
        (few[0] == few[1]) | (few[1] == few[2]) | (few[0] == few[2])
    )
    few = np.sort(few[:, repeats].astype(float), axis=0)
    middle = few[len(few) // 2]
    typical[repeats] = np.where(
        2 * (few == middle).sum(axis=0) > len(few), middle, np.nan
    )
    return typical


def _weighted_sums(x: Array, weights: Array) -> Array:
    if x.dtype == np.float64:
        return weights @ x
    # A matrix product would first copy all of x to float64.
    return np.einsum("i,ij->j", weights, x, dtype=np.float64, casting="unsafe")


def check_values(
    all_totals: Sequence[Totals], names: dict[str, Sequence[str]], least_rows: int
) -> None:
    """Refuse missing values, impossible weights and too few rows."""
    for role in "X", "y", "sample_weight":
        found = [
            totals.missing[role] for totals in all_totals if role in totals.missing
        ]
        if found:
            by_column, counts = zip(*found, strict=True)
            reject_missing(role, names.get(role, ()), np.sum(by_column, 0), sum(counts))
    if n_negative := sum(totals.n_negative for totals in all_totals):
        raise ValueError(f"sample_weight is negative in {counted(n_negative, 'row')}.")
    n_rows = sum(totals.n_rows for totals in all_totals)
    if n_rows == 0:
        raise TooFewRows("There are no rows, or every sample_weight is zero.")
    if n_rows < least_rows:
        raise TooFewRows(
            f"Too few rows: found {counted(n_rows, 'sample')} with positive weight, "
            f"and at least {least_rows} are needed."
        )


def read_weight_type(all_totals: Sequence[Totals], weight_type: str) -> str:
    """Settle whether the weights are frequencies or sampling weights."""
    n_fractional = sum(totals.n_fractional for totals in all_totals)
    if weight_type == "frequency" and n_fractional:
        raise ValueError(
            "weight_type='frequency' needs whole numbers, but sample_weight has "
            f"fractions in {counted(n_fractional, 'row')}. Use weight_type='sampling'."
        )
    if weight_type != "auto":
        return weight_type
    return "sampling" if n_fractional else "frequency"


def warn_of_frequencies(rows: Rows, least_mean: float) -> None:
    """Warn that weights above this mean were taken for frequencies, unasked."""
    if rows.is_weight_type_guessed and (mean := rows.n / rows.n_rows) > least_mean:
        caution(
            InputWarning,
            f"sample_weight holds whole numbers that average {round(mean, 1):,g}, "
            "and they are read as repeated rows. If they are survey weights, or sizes "
            "such as visits, the standard errors are too small.",
            "Then set weight_type='sampling'. If they count identical rows, set "
            "weight_type='frequency'.",
        )


def count_clusters(all_totals: Sequence[Totals]) -> pd.DataFrame | None:
    """Return each cluster's number of rows (``sum``) and of partitions (``size``)."""
    sizes = [c.cluster_sizes for c in all_totals if c.n_rows]
    if sizes[0] is None:
        return None
    labels = pd.concat(sizes)
    codes, unique = pd.factorize(labels.index)
    if len(unique) < 2:
        raise TooFewRows(
            "clusters has only one cluster among the rows with positive weight. "
            "Clustered errors need many; leave clusters out if rows are independent."
        )
    totals = {"sum": np.bincount(codes, labels.to_numpy()), "size": np.bincount(codes)}
    return pd.DataFrame(totals, index=unique)


def _check_one_way(
    partitions: Partitions,
    weight_type: str | None,
    n_features: int,
    names: dict[str, Sequence[str]] | None = None,
) -> Rows:
    counts = partitions.gather(count_partition)
    check_values(counts, names or {}, LEAST_ROWS)
    is_guessed = weight_type == "auto"
    if weight_type is not None:
        weight_type = read_weight_type(counts, weight_type)
    is_frequency = weight_type == "frequency"
    n_rows = sum(count.n_rows for count in counts)
    user_weight = sum(count.user_weight for count in counts)
    n = user_weight if is_frequency else n_rows
    kish = user_weight / sum(c.user_weight_squared for c in counts) * user_weight
    total = sum(count.total_weight for count in counts)
    clusters = count_clusters(counts)
    labels, is_split, largest_unit = None, np.zeros(0, dtype=bool), 1.0
    if clusters is not None:
        labels = clusters.index
        # The copies that frequency weights stand for may all be in one cluster.
        largest_unit = clusters["sum"].max() + n - n_rows
        partitions, is_split = partitions.unite(clusters)
    starts = np.cumsum([0, *(count.length for count in counts)], dtype=np.int64)
    whole_sample = WholeSample(is_frequency, n / total, labels, is_split, starts)
    stored = [count.n_stored for count in counts if count.n_stored is not None]
    return Rows(
        partitions=partitions,
        whole_sample=whole_sample,
        sorted_partitions=partitions.map(
            partial(SortedPartition, whole_sample=whole_sample)
        ),
        n=n,
        n_rows=n_rows,
        n_effective=n if is_frequency else kish,
        n_features=n_features,
        n_clusters=None if clusters is None else len(clusters),
        weight_type=weight_type,
        is_weight_type_guessed=is_guessed,
        means=add_all(count.column_sums for count in counts) / total,
        typical=max(counts, key=lambda count: count.n_rows).typical,
        stored_per_row=sum(stored) / n_rows if stored else None,
        largest_unit=largest_unit,
        has_row_ids=counts[0].has_row_ids,
    )


def _clustered_by(clustering: int, part: Partition) -> Partition:
    first, second = np.asarray(part.clusters), np.asarray(part.second_clusters)
    return replace(part, clusters=second if clustering == 1 else cell_of(first, second))


def check_rows(
    partitions: Partitions,
    weight_type: str | None,
    n_features: int,
    names: dict[str, Sequence[str]] | None = None,
    *,
    is_two_way: bool = False,
    level_counts: Sequence[int] = (),
    fixed_effects: FixedEffects | None = None,
) -> Rows:
    """Check and count the rows. ``weight_type`` is None without weights.

    ``fixed_effects`` are those of the same rows and weights, if they exist already.
    """
    rows = _check_one_way(partitions, weight_type, n_features, names)
    if level_counts:
        scale = rows.whole_sample.weight_scale
        fixed_effects = fixed_effects or FixedEffects(
            rows.sorted_partitions, level_counts, scale
        )
        rows = replace(rows, fixed_effects=fixed_effects, level_counts=level_counts)
    if not is_two_way:
        return rows
    two_way = [rows]
    for clustering in 1, 2:
        regrouped = partitions.map(partial(_clustered_by, clustering))
        other = _check_one_way(regrouped, rows.weight_type, n_features)
        two_way.append(
            replace(
                other,
                fixed_effects=fixed_effects,
                level_counts=level_counts,
                clustering=clustering,
            )
        )
    n_clusters = min(view.n_clusters or 0 for view in two_way)
    largest = two_way[0].largest_unit + two_way[1].largest_unit
    return replace(
        rows, n_clusters=n_clusters, largest_unit=largest, two_way=tuple(two_way)
    )
