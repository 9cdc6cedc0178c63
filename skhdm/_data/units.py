"""Who the units are: the clusters, or else the rows.

A unit is its label, or its row. Everything after the reading knows it by a number: its
label's place among all the labels, or its row's position in X. Every unit has one,
whatever its weight, so all outcomes, folds and subpopulations agree on it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from skhdm._data.labels import Labelled
from skhdm._passes.partition import Partitions
from skhdm._typing import Array

_MOST_NUMBERED_UNITS = 6


@dataclass(frozen=True)
class Units:
    """The units, by number. With two-way clusters, those of the first column.

    Attributes
    ----------
    labels : Index or None
        The clusters' labels: periods in the order of time, and in a survey pairs of a
        stratum and a cluster. None where the units are rows.
    strata : ndarray or None
        Each unit's stratum, as a place in ``stratum_labels``.
    second_labels : Index or None
        Those of a second column of clusters.
    """

    labels: pd.Index | None = None
    strata: Array | None = None
    stratum_labels: pd.Index | None = None
    second_labels: pd.Index | None = None

    @property
    def stratum_sizes(self) -> Array | None:
        """The number of units in each stratum."""
        return None if self.strata is None else np.bincount(self.strata)

    @cached_property
    def draw_keys(self) -> Array | None:
        """What orders a cluster in random draws, whichever others there are."""
        if self.labels is None or self.strata is not None:
            return None
        return pd.util.hash_pandas_object(self.labels).to_numpy()


def _pairs(strata: pd.Index, clusters: pd.Index, labelled: Labelled) -> Array:
    """Return one number for each row's stratum and cluster, which sorts as they do."""
    stratum = strata.get_indexer(labelled.strata[0]).astype(np.int64)
    return stratum * len(clusters) + clusters.get_indexer(labelled.clusters[0])


def _distinct_pairs(strata: pd.Index, clusters: pd.Index, labelled: Labelled) -> Array:
    return pd.unique(_pairs(strata, clusters, labelled))


def _with_pairs_as_clusters(pairs_of: Callable, labelled: Labelled) -> Labelled:
    return replace(labelled, clusters=[pairs_of(labelled)])


def _strata_of_rows(strata: pd.Index, labelled: Labelled) -> Array:
    return strata.get_indexer(labelled.strata[0])


def sampling_units(
    partitions: Partitions, strata: pd.Index, clusters: list[pd.Index]
) -> tuple[Partitions, list[pd.Index], Units]:
    """Tell apart the clusters of different strata, whose labels may repeat.

    Returns the partitions and the known labels, with such pairs as the clusters.
    """
    if not clusters:
        of_rows = partitions.gather(partial(_strata_of_rows, strata))
        return partitions, [], Units(None, np.concatenate(of_rows), strata)
    by_partition = partitions.gather(partial(_distinct_pairs, strata, *clusters))
    pairs = np.unique(np.concatenate(by_partition))
    stratum, cluster = np.divmod(pairs, len(clusters[0]))
    labels = pd.MultiIndex.from_arrays([strata[stratum], clusters[0][cluster]])
    paired = partial(_with_pairs_as_clusters, partial(_pairs, strata, *clusters))
    return partitions.map(paired), [pd.Index(pairs)], Units(labels, stratum, strata)


def guess_strata(names: Sequence[str], labels: Sequence[pd.Index]) -> str | None:
    """Of two columns of clusters, name the strata if the other numbers a few units."""
    for name, units in zip(names, reversed(labels), strict=False):
        counting = (np.arange(first, first + len(units)) for first in (0, 1))
        if len(units) <= _MOST_NUMBERED_UNITS and any(
            list(map(str, units)) == list(map(str, numbers))
            or units.tolist() == numbers.tolist()
            for numbers in counting
        ):
            return name
    return None
