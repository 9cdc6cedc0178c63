"""Converting the inputs of ``fit``, for all rows or for one Dask partition."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._data.convert import (
    as_columns,
    as_labels,
    as_matrix,
    check_alignment,
    is_frame,
    is_missing_label,
    reject_missing,
)
from skhdm._passes.partition import Partition, Partitions
from skhdm._typing import Array, Data

_MOST_BYTES_TO_COPY, _ROWS_PER_COPY = 2**28, 256
_LEAST_RUN = 4


class Inputs(NamedTuple):
    """The arguments of ``fit``, as the user gave them."""

    X: Data
    y: Data
    sample_weight: Data = None
    clusters: Data = None
    fixed_effects: Data = None


@dataclass(frozen=True)
class Labelled:
    """A partition with its two-way clusters and fixed effects still as labels."""

    part: Partition
    clusters: list[Array]
    fixed_effects: list[Array]


def name_label_columns(values: Data, role: str) -> list[str]:
    """Name the columns of labels, without reading their rows."""
    if values is None:
        return []
    if isinstance(values, list | tuple):
        if len(values) and isinstance(values[0], pd.Series | str) and len(values) < 3:
            raise TypeError(
                f"{role} must hold the labels themselves: a Series, or a DataFrame for "
                "several columns."
            )
        values = np.empty((0, *np.shape(values[:1])[1:]))
    if is_frame(values) and getattr(values, "ndim", 2) == 2:
        return list(map(str, values.columns))
    if getattr(values, "ndim", 1) == 2:
        return [f"column {number}" for number in range(values.shape[1])]
    name = None if hasattr(values, "chunks") else getattr(values, "name", None)
    return ["labels" if name in (None, "") else str(name)]


def _label_columns(values: Data, role: str) -> list[Array]:
    if values is None:
        return []
    if isinstance(values, pd.DataFrame):
        return [as_labels(column, role) for _, column in values.items()]
    if is_frame(values):
        return [as_labels(column, role) for column in values.get_columns()]
    labels = (
        np.asarray(values, dtype=object) if isinstance(values, list | tuple) else values
    )
    if np.ndim(labels) == 2:
        return [as_labels(column, role) for column in np.asanyarray(labels).T]
    return [as_labels(labels, role)]


def read_partition(inputs: Inputs, number: int = 0) -> Labelled:
    """Convert the user's inputs, and check that their rows match."""
    check_alignment(**inputs._asdict())
    x, y, weights = as_matrix(inputs.X), as_columns(inputs.y, "y"), inputs.sample_weight
    if weights is not None:
        weights = as_columns(weights, "sample_weight")
        if weights.shape[1] != 1:
            raise ValueError("sample_weight must have one column.")
        weights = weights[:, 0]
    clusters = _label_columns(inputs.clusters, "clusters")
    fixed_effects = _label_columns(inputs.fixed_effects, "fixed_effects")
    by_role = {
        "y": [y],
        "sample_weight": [] if weights is None else [weights],
        "clusters": clusters,
        "fixed_effects": fixed_effects,
    }
    for role, columns in by_role.items():
        if columns and len(columns[0]) != x.shape[0]:
            raise ValueError(
                f"Inconsistent numbers of samples: X has {x.shape[0]:,} rows and "
                f"{role} has {len(columns[0]):,}."
            )
    first = clusters[0] if clusters else None
    part = Partition(x, y, weights, first, number=number)
    return Labelled(part, clusters if len(clusters) > 1 else [], fixed_effects)


def _distinct_labels(labelled: Labelled) -> dict[str, tuple]:
    """Return each role's labels by column, and its missing ones by column and row."""
    found = {}
    for role in "clusters", "fixed_effects":
        columns = getattr(labelled, role)
        is_missing = np.array([is_missing_label(column) for column in columns], ndmin=2)
        distinct = [pd.Series(pd.unique(column)) for column in columns]
        found[role] = (
            distinct,
            is_missing.sum(axis=1),
            int(is_missing.any(axis=0).sum()),
        )
    return found


def _with_codes(
    clusters: list[pd.Index], sets: list[tuple[int, pd.Index]], labelled: Labelled
) -> Partition:
    part = labelled.part
    if clusters:
        first, second = (
            known.get_indexer(labels)
            for known, labels in zip(clusters, labelled.clusters, strict=True)
        )
        part = replace(part, clusters=first, second_clusters=second)
    if sets:
        levels, start = np.empty((len(part.y), len(sets)), dtype=np.int32), 0
        for codes, (column, known) in zip(levels.T, sets, strict=True):
            codes[:] = start + known.get_indexer(labelled.fixed_effects[column])
            start += len(known)
        part = replace(part, levels=levels)
    return part


def number_labels(
    partitions: Partitions, cluster_names: list[str], set_names: list[str]
) -> tuple[Partitions, dict[int, int]]:
    """Give two-way clusters and levels the same numbers in all partitions.

    Also returns the size of each column of fixed effects, the largest first.
    """
    known: dict[str, list[pd.Index]] = {"clusters": [], "fixed_effects": []}
    if len(cluster_names) > 1 or set_names:
        reports = partitions.gather(_distinct_labels)
        for role, names in ("clusters", cluster_names), ("fixed_effects", set_names):
            distinct, by_column, n_rows = zip(
                *(report[role] for report in reports), strict=True
            )
            reject_missing(role, names, np.sum(by_column, axis=0), sum(n_rows))
            known[role] = [_joined(pieces) for pieces in zip(*distinct, strict=True)]
    sets = sorted(enumerate(known["fixed_effects"]), key=lambda entry: -len(entry[1]))
    coded = partitions.map(partial(_with_codes, known["clusters"], sets))
    return coded, {column: len(labels) for column, labels in sets}


def _joined(pieces: tuple[pd.Series, ...]) -> pd.Index:
    """Sort the labels, so that the order of the rows does not change their numbers."""
    labels = pd.concat([piece for piece in pieces if len(piece)] or pieces)
    return pd.factorize(labels, sort=True)[1]


def lay_out_for_clusters(part: Partition) -> Partition:
    """Copy a small X that lies column by column, if its clusters are scattered.

    Every pass gathers each cluster's rows, which is slow across columns.
    """
    x, labels = part.x, part.clusters
    if labels is None or sparse.issparse(x) or x.flags.c_contiguous:
        return part
    if x.nbytes > _MOST_BYTES_TO_COPY:
        return part
    codes = pd.factorize(labels)[0]
    if _LEAST_RUN * np.count_nonzero(np.diff(codes)) < len(x):
        return part
    by_row = np.empty(x.shape, dtype=x.dtype)
    for start in range(0, len(x), _ROWS_PER_COPY):
        by_row[start : start + _ROWS_PER_COPY] = x[start : start + _ROWS_PER_COPY]
    return replace(part, x=by_row)
