"""Labels of clusters and fixed effects: reading them, and numbering them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from skhdm._cautions import caution
from skhdm._data.convert import (
    is_arrow_table,
    is_frame,
    is_missing_label,
    reject_missing,
    unmasked,
)
from skhdm._messages import listing
from skhdm._passes.partition import Partition, Partitions
from skhdm._typing import Array, Data
from skhdm.exceptions import InputWarning

# Spaces and punctuation, but for what belongs to a number (1.5, -1) or a grade (A-).
_DECORATION = re.compile(
    r"\s+(?!\d)|(?<!\d)\s+|[_.,;:!?'\"()/\u2019\u200b\ufeff](?!\d)|-(?=\s*[^\W\d])"
)
_KINDS_OF_TEXT = ("string", "bytes", "mixed", "mixed-integer")


def as_label_table(values: Data, role: str) -> Data:
    """Return as a frame the containers in which NumPy would see one column, or none."""
    if isinstance(values, pd.MultiIndex):
        return values.to_frame(allow_duplicates=True)
    if is_arrow_table(values):
        return values.to_pandas(ignore_metadata=True)
    if isinstance(values, np.ndarray) and values.dtype.names:
        return pd.DataFrame({name: values[name] for name in values.dtype.names})
    if isinstance(values, dict):
        return pd.DataFrame(values)
    if hasattr(type(values), "collect"):
        raise TypeError(f"{role} is a lazy frame. Call {role}.collect() first.")
    return values


def as_labels(values: Data, role: str) -> Array:
    """Return one label for each row."""
    # NumPy would turn a list's NaN into the text 'nan'.
    dtype = object if isinstance(values, list | tuple) else None
    labels = np.asarray(unmasked(values), dtype=dtype)
    if labels.ndim == 0 or labels.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{role} must have one label for each row of X; its shape is "
            f"{labels.shape}. Pass the labels themselves."
        )
    # pandas cannot index NumPy's bytes.
    return labels.ravel().astype(object) if labels.dtype.kind == "S" else labels.ravel()


@dataclass(frozen=True)
class Labelled:
    """A partition with its columns of labels, before they are numbered."""

    part: Partition
    clusters: list[Array]
    fixed_effects: list[Array]
    strata: list[Array]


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


def label_columns(values: Data, role: str) -> list[Array]:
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


def _distinct_labels(role: str, labelled: Labelled) -> tuple:
    """Return the labels by column, and the missing ones by column and by row."""
    columns = getattr(labelled, role)
    is_missing = np.array([is_missing_label(column) for column in columns], ndmin=2)
    distinct = [pd.Series(pd.unique(column)) for column in columns]
    return distinct, is_missing.sum(axis=1), int(is_missing.any(axis=0).sum())


def known_labels(
    partitions: Partitions, role: str, names: Sequence[str]
) -> list[pd.Index]:
    """Return each column's sorted labels. None may be missing."""
    reports = partitions.gather(partial(_distinct_labels, role))
    distinct, by_column, n_rows = zip(*reports, strict=True)
    reject_missing(role, names, np.sum(by_column, axis=0), sum(n_rows))
    return [_joined(pieces) for pieces in zip(*distinct, strict=True)]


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
) -> tuple[Partitions, list[pd.Index], dict[int, int]]:
    """Give two-way clusters and levels the same numbers in all partitions.

    Also returns the labels of two-way clusters, and the size of each column of fixed
    effects, the largest first.
    """

    def read(role: str, names: list[str]) -> list[pd.Index]:
        known = known_labels(partitions, role, names) if names else []
        for name, labels in zip(names, known, strict=True):
            warn_of_alike_labels(role, name, labels)
        return known

    ways = read("clusters", cluster_names if len(cluster_names) > 1 else [])
    levels = read("fixed_effects", set_names)
    sets = sorted(enumerate(levels), key=lambda entry: -len(entry[1]))
    coded = partitions.map(partial(_with_codes, ways, sets))
    return coded, ways, {column: len(labels) for column, labels in sets}


def _joined(pieces: tuple[pd.Series, ...]) -> pd.Index:
    """Sort the labels, so that the order of the rows does not change their numbers."""
    labels = pd.concat([piece for piece in pieces if len(piece)] or pieces)
    return pd.factorize(labels, sort=True)[1]


def describe_alike(subject: str, noun: str, labels: Iterable[object]) -> str:
    """Return any warning about labels that differ only in how they were typed."""
    spellings: dict[str, list[object]] = {}
    for label in labels:
        text = (
            label.decode(errors="backslashreplace")
            if isinstance(label, bytes)
            else label
        )
        folded = unicodedata.normalize("NFKC", str(text)).casefold()
        spellings.setdefault(_DECORATION.sub("", folded), []).append(label)
    alike = [label for group in spellings.values() if len(group) > 1 for label in group]
    if not alike:
        return ""
    return (
        f"{subject} has {noun}s that differ only in case, spaces, punctuation or "
        f"Unicode form: {listing(alike)}. Each counts as a {noun} of its own."
    )


def warn_of_alike_labels(role: str, name: str, labels: pd.Index | None) -> None:
    """Caution where one group's label may have been typed in several ways."""
    if labels is None or labels.inferred_type not in _KINDS_OF_TEXT:
        return
    subject = role if name == "labels" else f"'{name}' in {role}"
    if alike := describe_alike(subject, "label", labels.tolist()):
        caution(InputWarning, alike)
