"""The user's labels of a fit's units, by which other fits find the same ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skhdm._data.fingerprints import fingerprints
from skhdm._data.partitions import Inputs
from skhdm._data.sample import Sample
from skhdm._passes.rows import InMemory
from skhdm._typing import Array

_ROWS_IN_FINGERPRINT = 1000


@dataclass(frozen=True)
class UnitLabels:
    """What the numbers of ``_data.units`` stand for.

    Attributes
    ----------
    rows : Index
        Positions, unless ``has_row_labels``.
    repeated : Index
        The row labels that occur more than once.
    clusters : tuple of Index
        The labels in each column of clusters.
    clusters_of_rows : tuple of ndarray
        Each row's place in those. It is empty on Dask.
    strata : Index or None
        Each unit's stratum.
    copies : ndarray or None
        The frequency weights, where the units are rows.
    fingerprints : ndarray or None
        Those of the columns, where only their positions tell the rows apart.
    """

    rows: pd.Index
    has_row_labels: bool
    repeated: pd.Index
    clusters: tuple[pd.Index, ...] = ()
    cluster_names: tuple[str, ...] = ()
    clusters_of_rows: tuple[Array, ...] = ()
    strata: pd.Index | None = None
    copies: Array | None = None
    fingerprints: Array | None = None

    @property
    def units(self) -> tuple[pd.Index, ...]:
        """The labels in each column of clusters, or else those of the rows."""
        return self.clusters or (self.rows,)

    @classmethod
    def of(cls, inputs: Inputs, sample: Sample) -> "UnitLabels":
        """Read the labels. After a step that returns arrays, y may still have them."""
        units, whole = sample.units, sample.rows.whole_sample
        is_in_memory = isinstance(sample.rows.partitions, InMemory)
        indexes = (
            data.index
            for data in (inputs.X, inputs.y)
            if is_in_memory and isinstance(data, pd.Series | pd.DataFrame)
        )
        rows = next(filter(_holds_labels, indexes), None)
        names = tuple(sample.cluster_names)
        ways = [way for way in (units.labels, units.second_labels) if way is not None]

        strata = copies = of_columns = None
        if units.stratum_labels is not None:
            strata = units.stratum_labels[units.strata]
        if whole.is_frequency and not ways:
            by_part = sample.rows.partitions.gather(lambda part: part.weights)
            copies = np.concatenate(by_part)
        if is_in_memory and rows is None and not ways:
            first = sample.held.take(
                np.arange(len(sample.held.y))[:_ROWS_IN_FINGERPRINT]
            )
            of_columns = np.vstack([fingerprints(first.x), fingerprints(first.y)])
        return cls(
            pd.RangeIndex(whole.starts[-1]) if rows is None else rows,
            rows is not None,
            pd.Index([]) if rows is None else rows[rows.duplicated()].unique(),
            tuple(map(_named, ways, names)),
            names,
            tuple(sample.clusters) if is_in_memory else (),
            strata,
            copies,
            of_columns,
        )


def _holds_labels(index: pd.Index) -> bool:
    """Tell labels from the count that pandas makes up, as in ``reset_index``."""
    return index.name is not None or not index.equals(pd.RangeIndex(len(index)))


def _named(labels: pd.Index, name: str) -> pd.Index:
    name = "cluster" if name == "labels" else name
    return labels.set_names(["stratum", name][-labels.nlevels :])
