"""Labels of clusters and fixed effects: reading them, and numbering them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace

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
LABEL_ROLES = ("clusters", "fixed_effects", "strata")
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


def _distinct_labels(labelled: Labelled) -> dict[str, tuple]:
    """Return each role's labels by column, and those missing by column and by row."""
    found = {}
    for role in LABEL_ROLES:
        if columns := getattr(labelled, role):
            is_missing = np.array([is_missing_label(column) for column in columns])
            distinct = [pd.Series(pd.unique(column)) for column in columns]
            found[role] = distinct, is_missing.sum(1), int(is_missing.any(0).sum())
    return found


def known_labels(
    partitions: Partitions, names: dict[str, list[str]]
) -> dict[str, list[pd.Index]]:
    """Return the sorted labels of each role's columns. None may be missing."""
    reports = partitions.gather(_distinct_labels) if any(names.values()) else []
    known: dict[str, list[pd.Index]] = {role: [] for role in names}
    for role in filter(names.get, names):
        distinct, by_column, n_rows = zip(*(one[role] for one in reports), strict=True)
        shown = () if (role, len(names[role])) == ("clusters", 1) else names[role]
        reject_missing(role, shown, np.sum(by_column, axis=0), sum(n_rows))
        known[role] = [_joined(pieces) for pieces in zip(*distinct, strict=True)]
        for name, labels in zip(names[role], known[role], strict=True):
            warn_of_alike_labels(role, name, labels)
    return known


def with_numbers(
    ways: list[pd.Index], sets: dict[int, pd.Index], labelled: Labelled
) -> Partition:
    """Replace labels by their places. ``sets`` maps columns to their levels."""
    part, numbers = labelled.part, map(pd.Index.get_indexer, ways, labelled.clusters)
    part = replace(
        part, clusters=next(numbers, None), second_clusters=next(numbers, None)
    )
    if not sets:
        return part
    levels, start = np.empty((len(part.y), len(sets)), dtype=np.int32), 0
    for codes, (column, known) in zip(levels.T, sets.items(), strict=True):
        codes[:] = start + known.get_indexer(labelled.fixed_effects[column])
        start += len(known)
    return replace(part, levels=levels)


def _joined(pieces: tuple[pd.Series, ...]) -> pd.Index:
    """Sort the labels, so that the order of the rows does not change their numbers."""
    labels = pd.concat([piece for piece in pieces if len(piece)] or pieces)
    try:
        return pd.factorize(labels, sort=True)[1]
    except TypeError:  # Such as dates beside numbers.
        return pd.Index(sorted(labels.unique(), key=repr), tupleize_cols=False)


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


def warn_of_alike_labels(role: str, name: str, labels: pd.Index) -> None:
    """Caution where one group's label may have been typed in several ways."""
    if labels.inferred_type not in _KINDS_OF_TEXT:
        return
    subject = role if name == "labels" else f"'{name}' in {role}"
    if alike := describe_alike(subject, "label", labels.tolist()):
        caution(InputWarning, alike)
