"""Outcomes that are observed on different rows."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skhdm._data.checks import LEAST_ROWS
from skhdm._messages import listing
from skhdm._passes.partition import Partition, Partitions
from skhdm._typing import Array


def _describe(part: Partition) -> tuple[list[bytes], Array, int]:
    """Return a digest of each outcome's rows, their number, and that of the gaps."""
    is_missing = np.isnan(part.y)
    is_observed = ~is_missing[part.present]
    digests = [
        hashlib.sha256(np.packbits(column).tobytes()).digest()
        for column in is_observed.T
    ]
    return digests, is_observed.sum(axis=0), int(is_missing.sum())


def find_patterns(partitions: Partitions, names: Sequence[str]) -> list[Array]:
    """Group the outcomes that have the same rows; no groups if none is missing."""
    digests, counts, n_gaps = zip(*partitions.gather(_describe), strict=True)
    if not sum(n_gaps):
        return []
    if rare := [
        name
        for name, n in zip(names, np.sum(counts, axis=0), strict=True)
        if n < LEAST_ROWS
    ]:
        raise ValueError(
            f"Too few rows: y has fewer than {LEAST_ROWS} values in {listing(rare)}."
        )
    groups: dict[tuple, list[int]] = {}
    for place, key in enumerate(zip(*digests, strict=True)):
        groups.setdefault(key, []).append(place)
    return [np.array(places) for places in groups.values()]


def fill_missing(part: Partition) -> Partition:
    """Put zeros in place of missing outcomes."""
    return replace(part, y=np.where(np.isnan(part.y), 0, part.y))


def keep_observed(places: Array, part: Partition) -> Partition:
    """Keep the outcomes of one pattern, and give the rows that lack them no weight."""
    is_observed = ~np.isnan(part.y[:, places[0]])
    return fill_missing(
        replace(
            part,
            y=part.y[:, places],
            weights=is_observed * (1.0 if part.weights is None else part.weights),
            row_ids=(part.number << 40) + np.arange(len(part.y)),
        )
    )
