"""Outcomes that are observed on different rows."""

import hashlib
from dataclasses import replace

import numpy as np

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


def find_patterns(partitions: Partitions) -> list[tuple[Array, int]]:
    """Group the outcomes that have the same rows, and count those rows.

    There are no groups if no outcome is missing.
    """
    digests, counts, n_gaps = zip(*partitions.gather(_describe), strict=True)
    if not sum(n_gaps):
        return []
    groups: dict[tuple, list[int]] = {}
    for place, key in enumerate(zip(*digests, strict=True)):
        groups.setdefault(key, []).append(place)
    n_rows = np.sum(counts, axis=0)
    return [(np.array(places), int(n_rows[places[0]])) for places in groups.values()]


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
        )
    )
