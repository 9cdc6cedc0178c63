"""The user's labels of a fit's units, by which other fits find the same ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._data.convert import is_frame
from skhdm._data.partitions import Inputs
from skhdm._data.sample import Sample
from skhdm._passes.rows import InMemory
from skhdm._typing import Array

_ROWS_GLANCED_AT, _COLUMNS_GLANCED_AT = 500, 100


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
    glance : DataFrame or None
        Some values of [X, y], where the rows' labels may be only a count. Its columns
        are numbered unless X has names.
    """

    rows: pd.Index
    has_row_labels: bool
    repeated: pd.Index
    clusters: tuple[pd.Index, ...] = ()
    cluster_names: tuple[str, ...] = ()
    clusters_of_rows: tuple[Array, ...] = ()
    strata: pd.Index | None = None
    copies: Array | None = None
    glance: pd.DataFrame | None = None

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

        strata = copies = glance = None
        if units.stratum_labels is not None:
            strata = units.stratum_labels[units.strata]
        if whole.is_frequency and not ways:
            by_part = sample.rows.partitions.gather(lambda part: part.weights)
            copies = np.concatenate(by_part)
        labels = pd.RangeIndex(whole.starts[-1]) if rows is None else rows
        if is_in_memory and not ways and labels.dtype.kind in "iu":
            glance = _glance(sample, labels, is_frame(inputs.X))
        return cls(
            labels,
            rows is not None,
            pd.Index([]) if rows is None else rows[rows.duplicated()].unique(),
            tuple(map(_named, ways, names)),
            names,
            tuple(sample.clusters) if is_in_memory else (),
            strata,
            copies,
            glance,
        )


def _glance(sample: Sample, labels: pd.Index, has_names: bool) -> pd.DataFrame:
    """Pick rows by their labels alone, so that other fits pick many of the same."""
    keys, part = pd.util.hash_array(labels.to_numpy(np.int64)), sample.held
    rows = keys.argpartition(min(_ROWS_GLANCED_AT, len(keys) - 1))[:_ROWS_GLANCED_AT]
    x, y = (values[rows][:, :_COLUMNS_GLANCED_AT] for values in (part.x, part.y))
    values = np.hstack([x.toarray() if sparse.issparse(x) else x, y], dtype=float)
    names = sample.names[: x.shape[1]] if has_names else []
    columns = [*names, *range(len(names), values.shape[1])]
    return pd.DataFrame((values - values[:1]).astype(np.float32), labels[rows], columns)


def _holds_labels(index: pd.Index) -> bool:
    """Tell labels from the count that pandas makes up, as in ``reset_index``."""
    return index.name is not None or not index.equals(pd.RangeIndex(len(index)))


def _named(labels: pd.Index, name: str) -> pd.Index:
    name = "cluster" if name == "labels" else name
    return labels.set_names(["stratum", name][-labels.nlevels :])
