"""Rows held in one place, and how they are cut into blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._typing import Array, Matrix


@dataclass(frozen=True)
class Partition:
    """All the rows in memory, or those of one Dask partition.

    ``weights`` are as the user gave them, and ``precision`` is a model's own weight for
    each row on top. ``clusters`` and ``second_clusters`` hold the units' numbers, and
    ``row_ids`` those of rows, where each unit's scores are kept. ``levels`` has a
    column for each set of fixed effects, and ``subgroups`` one for each variable that
    splits the rows. ``moderators`` are numbers along which an effect may vary.
    """

    x: Matrix
    y: Array
    weights: Array | None = None
    clusters: Array | None = None
    precision: Array | None = None
    second_clusters: Array | None = None
    levels: Array | None = None
    row_ids: Array | None = None
    subgroups: Array | None = None
    moderators: Array | None = None
    number: int = 0

    @property
    def by_row(self) -> dict[str, Matrix]:
        """The fields that have an entry for each row."""
        return {k: v for k, v in vars(self).items() if v is not None and k != "number"}

    @property
    def total_weights(self) -> Array | None:
        """The user's weights times the model's."""
        if self.weights is None or self.precision is None:
            return self.precision if self.weights is None else self.weights
        return self.weights * self.precision

    @property
    def present(self) -> Array:
        """Positions of the rows whose weight is positive."""
        if self.weights is None:
            return np.arange(len(self.y))
        return np.flatnonzero(self.weights > 0)

    def take(self, rows: Array) -> "Partition":
        """Return a copy of some rows."""
        return replace(self, **{k: v[rows] for k, v in self.by_row.items()})


def cell_of(first: Array, second: Array) -> Array:
    """Return one number for a pair of clusters."""
    return first.astype(np.int64) << 32 | second


def clusters_of(cells: Array) -> tuple[Array, Array]:
    """Return the pairs that :func:`cell_of` numbered."""
    return cells >> 32, cells & (2**32 - 1)


def with_row_ids(starts: Any, part: Partition) -> Partition:
    """Give the rows their positions in X, by which they are known in any subset."""
    if part.row_ids is not None:
        return part
    return replace(part, row_ids=starts[part.number] + np.arange(len(part.y)))


def concatenate(number: int, *parts: Partition) -> Partition:
    """Stack partitions of the user's rows."""
    fields = {}
    for name in parts[0].by_row:
        pieces = [getattr(part, name) for part in parts]
        if sparse.issparse(pieces[0]):
            fields[name] = sparse.vstack(pieces, format="csr")
        else:
            fields[name] = np.concatenate(pieces)
    return Partition(**fields, number=number)


class Partitions(Protocol):
    """Partitions in memory or on Dask."""

    def map(self, change: Callable[[Any], Any]) -> "Partitions":
        """Change each partition where it is."""

    def gather(self, report: Callable[[Any], Any]) -> Sequence[Any]:
        """Bring back a small result from each partition."""

    def sum(self, term: Callable[[Any, Callable], Any]) -> Any:
        """Add up ``term(partition, how to sum its blocks)``."""

    def unite(self, clusters: pd.DataFrame) -> tuple["Partitions", Array]:
        """Bring clusters together where needed, and mark those left in pieces."""


@dataclass(frozen=True)
class WholeSample:
    """What a partition must know of the whole sample.

    ``clusters`` are those with positive weight, as they first appear, and ``is_split``
    marks those in several partitions. ``starts`` has each partition's first row.
    """

    is_frequency: bool
    weight_scale: float
    clusters: pd.Index | None
    is_split: Array
    starts: Sequence[int] | Array = (0,)


class Span(NamedTuple):
    """The rows of one block.

    A block holds whole clusters of ``cluster_size`` rows each, or one piece of
    ``open_cluster``. A size of zero means that rows count one by one.
    """

    rows: slice
    cluster_size: int = 0
    open_cluster: int | None = None


class SortedPartition:
    """A partition with final weights, and its rows in the order of the passes.

    Attributes
    ----------
    order : ndarray or None
        The rows with positive weight. Those of a cluster are adjacent, and so are
        clusters of one size, which lets a reshape stand in for a group-by.
    weights : ndarray or None
        Each row's weight in sums; over the whole sample they add up to n.
    copy_weights : ndarray or None
        The weight of one copy of the row: 1 under frequency weights.
    codes : ndarray or None
        Each row's cluster, as a place in the whole sample's.
    """

    def __init__(self, part: Partition, whole_sample: WholeSample) -> None:
        self.part, self.start = part, whole_sample.starts[part.number]
        self._clusters = whole_sample.clusters
        order = part.present
        self.codes = self.weights = self.copy_weights = None
        if whole_sample.clusters is not None and part.clusters is not None:
            codes = whole_sample.clusters.get_indexer(part.clusters[order])
            sizes = np.where(whole_sample.is_split[codes], 0, np.bincount(codes)[codes])
            by_cluster = np.lexsort((codes, sizes))
            order, self.codes = order[by_cluster], codes[by_cluster]
            self._sizes = sizes[by_cluster]
        if (total := part.total_weights) is not None:
            self.weights = self.copy_weights = total[order] * whole_sample.weight_scale
            if whole_sample.is_frequency and part.weights is not None:
                self.copy_weights = self.weights / part.weights[order]
        self.n_rows = len(order)
        is_unchanged = self.n_rows == len(part.y) and np.all(order[1:] > order[:-1])
        self.order = None if is_unchanged else order

    def units(self, codes: Array) -> Array:
        """Return the numbers of some clusters."""
        return np.asarray(self._clusters)[codes]

    def spans(self, n_rows: int, by_cluster: bool) -> list[Span]:
        """Cut the rows into blocks of about ``n_rows``."""
        if self.codes is None or not by_cluster:
            return [Span(rows) for rows in _slices(0, self.n_rows, n_rows)]
        # An open cluster keeps its sums until the pass ends, so there must be few.
        largest_whole = max(n_rows, min(self.n_rows // 16, 16 * n_rows))
        is_open = (self._sizes == 0) | (self._sizes > largest_whole)
        runs = np.where(is_open, -1 - self.codes, self._sizes)
        edges = [*np.flatnonzero(np.diff(runs, prepend=0)), self.n_rows]
        spans = []
        for start, stop in pairwise(edges):
            if is_open[start]:
                unit = int(self.units(self.codes[start]))
                for rows in _slices(start, stop, n_rows):
                    spans.append(Span(rows, rows.stop - rows.start, unit))
            else:
                size = int(runs[start])
                step = size * max(1, n_rows // size)
                spans += [Span(rows, size) for rows in _slices(start, stop, step)]
        return spans


def _slices(start: int, stop: int, step: int) -> Iterator[slice]:
    for first in range(start, stop, step):
        yield slice(first, min(first + step, stop))
