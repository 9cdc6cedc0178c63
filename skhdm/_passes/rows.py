"""A sample's rows, wherever they are. They can only be summed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._dependence.base import INDEPENDENT, Dependence
from skhdm._dependence.counts import Size
from skhdm._passes.blocks import Block, DenseBlock, Standardisation
from skhdm._passes.fixed_effects import FixedEffects, LevelEffects
from skhdm._passes.partition import (
    Partition,
    Partitions,
    SortedPartition,
    Span,
    WholeSample,
    with_row_ids,
)
from skhdm._passes.sparse_blocks import ProjectedSparseBlock, SparseBlock
from skhdm._passes.summing import add_all, sum_on_threads
from skhdm._progress import progress
from skhdm._typing import Array

# A block and its square fit the processor's cache, yet fill a matrix product.
_CELLS_PER_BLOCK = 2**18
_LEAST_ROWS_PER_BLOCK = 64
PASS_LABEL = "Pass over the rows"


def _sum_blocks(term: Callable[[Any], Any], blocks: Sequence[Any]) -> Any:
    with progress(PASS_LABEL, len(blocks)) as advance:

        def counted(block: Any) -> Any:
            result = term(block)
            advance(1)
            return result

        return sum_on_threads(counted, blocks)


@dataclass(frozen=True)
class InMemory:
    """One partition, in this process."""

    part: Any

    def map(self, change: Callable[[Any], Any]) -> "InMemory":
        """Change the partition now."""
        return InMemory(change(self.part))

    def gather(self, report: Callable[[Any], Any]) -> Sequence[Any]:
        """Report on the partition."""
        return [report(self.part)]

    def sum(self, term: Callable[[Any, Callable], Any]) -> Any:
        """Sum its blocks on threads."""
        return term(self.part, _sum_blocks)

    def unite(self, clusters: pd.DataFrame) -> tuple["InMemory", Array]:
        """Report that every cluster is whole."""
        return self, np.zeros(len(clusters), dtype=bool)


def sum_in_turn(term: Callable[[Any], Any], items: Sequence[Any]) -> Any:
    """Sum blocks on one thread, for a worker that has threads of its own."""
    return add_all(map(term, items))


def _make_block(
    source: SortedPartition, span: Span, standardisation: Standardisation
) -> Block:
    """Return the kind of block that suits the rows."""
    if not sparse.issparse(source.part.x):
        return DenseBlock(source, span, standardisation)
    kind = ProjectedSparseBlock if standardisation.fills_zeros else SparseBlock
    return kind(source, span, standardisation)


def _sum_partition(
    kernel: Callable[[Block], Any],
    standardisation: Standardisation,
    n_rows: int,
    by_cluster: bool,
    source: SortedPartition,
    summer: Callable,
) -> Any:
    spans = source.spans(n_rows, by_cluster)
    return summer(
        lambda span: kernel(_make_block(source, span, standardisation)), spans
    )


def _append_ones(part: Partition) -> Partition:
    return replace(part, y=np.column_stack([part.y, np.ones(len(part.y))]))


def _zero_columns(columns: Array, part: Partition) -> Partition:
    x, is_kept = part.x, ~np.isin(np.arange(part.x.shape[1]), columns)
    return replace(
        part,
        x=sparse.csr_array(x.multiply(is_kept)) if sparse.issparse(x) else x * is_kept,
    )


def _keep_outcomes(places: slice, part: Partition) -> Partition:
    return replace(part, y=part.y[:, places])


@dataclass(frozen=True)
class Rows:
    """Checked rows of [X, y].

    Attributes
    ----------
    n : float
        The sample size in every formula: the sum of frequency weights, or else the
        number of rows with positive weight.
    n_rows : int
        The number of rows with positive weight.
    n_effective : float
        n, less what uneven sampling weights cost, after Kish.
    typical : ndarray of shape (n_features,)
        A common value of each column that may be a dummy, and NaN for the others.
    stored_per_row : float or None
        The mean number of entries in a row of sparse X.
    n_clusters : int or None
        With two-way clusters, the smaller number.
    largest_unit : float
        The most rows in one cluster.
    level_counts : sequence of int
        The levels in each set of fixed effects, even where they are not absorbed.
    two_way : tuple of Rows
        With two-way clusters, these rows clustered by the first, by the second and by
        both. ``clustering`` is the place of each.
    dependence : Dependence
        Which rows may be dependent; see :meth:`assuming`.
    """

    partitions: Partitions
    whole_sample: WholeSample
    sorted_partitions: Partitions
    n: float
    n_rows: int
    n_effective: float
    n_features: int
    n_clusters: int | None
    weight_type: str | None
    is_weight_type_guessed: bool
    means: Array
    typical: Array
    stored_per_row: float | None
    has_row_ids: bool
    largest_unit: float
    fixed_effects: FixedEffects | None = None
    level_counts: Sequence[int] = ()
    two_way: tuple["Rows", ...] = ()
    clustering: int = 0
    dependence: Dependence = INDEPENDENT

    @property
    def ways(self) -> tuple["Rows", ...]:
        """These rows under each way of clustering."""
        return self.two_way or (self,)

    def identified(self) -> "Rows":
        """Return these rows with ids, so that passes keep each unit's scores."""
        if self.has_row_ids:
            return self
        number = partial(with_row_ids, self.whole_sample.starts)
        rows = replace(self, two_way=())._changed(number, self.means)
        ways = tuple(way.identified() for way in self.two_way)
        return replace(rows, has_row_ids=True, two_way=ways)

    def assuming(self, dependence: Dependence) -> "Rows":
        """Return these rows with a dependence, which all their covariances follow."""
        keeps_units = dependence.needs_units or dependence.keeps_scores
        rows = self.identified() if keeps_units else self
        ways = tuple(way.assuming(dependence.within_way) for way in rows.two_way)
        return replace(rows, dependence=dependence, two_way=ways)

    @property
    def size(self) -> Size:
        """The rows and the clusters that have positive weight."""
        clusters = tuple(way.n_clusters for way in self.ways if way.n_clusters)
        return Size(self.n, self.n_rows, clusters)

    @property
    def n_units(self) -> float:
        """Number of independent observations."""
        return self.n_clusters or self.n

    @property
    def are_dependent(self) -> bool:
        """Whether one row's score may depend on another's."""
        return bool(self.n_clusters) or self.dependence.links_units

    @cached_property
    def level_effects(self) -> LevelEffects | None:
        """The fixed effects' coefficients for every centred column."""
        if self.fixed_effects is None:
            return None
        is_sparse = self.stored_per_row is not None
        return self.fixed_effects.solve(self.sorted_partitions, self.means, is_sparse)

    @property
    def nested_sets(self) -> list[int]:
        """The sets of fixed effects that are nested in the clusters, either way."""
        if self.two_way:
            return sorted({k for rows in self.two_way[:2] for k in rows.nested_sets})
        if not (self.fixed_effects and self.n_clusters):
            return []
        return self.fixed_effects.nested_sets(self.clustering, self.sorted_partitions)

    @property
    def nested_rank(self) -> int:
        """The rank of the nested sets' dummies."""
        return self.fixed_effects.rank_of(self.nested_sets) if self.fixed_effects else 0

    def with_ones(self) -> "Rows":
        """Return these rows with a last column of ones."""
        return self._changed(_append_ones, np.append(self.means, 1.0))

    def with_zeros(self, columns: Array) -> "Rows":
        """Return these rows with zeros in some columns of X."""
        means = self.means.copy()
        means[columns] = 0
        return self._changed(partial(_zero_columns, columns), means)

    def with_outcomes(self, places: slice) -> "Rows":
        """Return these rows with only some columns of y."""
        of_x, of_y = np.split(self.means, [self.n_features])
        return self._changed(
            partial(_keep_outcomes, places), np.append(of_x, of_y[places])
        )

    def _changed(
        self, change: Callable[[Partition], Partition], means: Array
    ) -> "Rows":
        partitions = self.partitions.map(change)
        return replace(
            self,
            partitions=partitions,
            sorted_partitions=partitions.map(
                partial(SortedPartition, whole_sample=self.whole_sample)
            ),
            means=means,
            two_way=tuple(rows._changed(change, means) for rows in self.two_way),
        )

    def sum(
        self,
        kernel: Callable[[Block], Any],
        standardisation: Standardisation,
        *,
        width: int = 0,
        output: int = 0,
        by_cluster: bool = False,
        reads_all: bool = True,
    ) -> Any:
        """Make one pass, and return the sum of ``kernel(block)``.

        The kernel makes about ``width`` dense columns and returns about ``output``
        numbers, and may not read all columns. These set the size of blocks, so that
        adding up is never the larger cost.
        """
        if standardisation.fills_zeros or (self.stored_per_row is None and reads_all):
            width = max(width, len(self.means))
        width += int(self.stored_per_row or 0) + 1
        # Each sparse operation has a high fixed cost.
        cells = _CELLS_PER_BLOCK * (1 if self.stored_per_row is None else 4)
        n_rows = max(_LEAST_ROWS_PER_BLOCK, max(cells, output) // width)
        return self.sorted_partitions.sum(
            partial(_sum_partition, kernel, standardisation, n_rows, by_cluster)
        )
