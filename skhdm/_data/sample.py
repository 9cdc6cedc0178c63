"""Checked rows with the names of their columns, which is where models start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skhdm._data.checks import check_rows
from skhdm._data.family import Family
from skhdm._data.subgroups import Group, Subgroups
from skhdm._data.units import Units
from skhdm._dependence.base import Dependence
from skhdm._passes.partition import Partition
from skhdm._passes.rows import InMemory, Rows
from skhdm._typing import Array, Matrix

_OUTCOMES_PER_TABLE = 256


class Pattern(NamedTuple):
    """Outcomes that are observed on the same rows.

    ``places`` are their positions in y. ``sample`` is None if its rows or clusters are
    too few, and ``shortage`` then says so. ``barred`` are other outcomes' own controls.
    """

    places: Array
    names: list[str]
    n_rows: int
    sample: "Sample | None"
    shortage: str = ""
    barred: Sequence[int] = ()


@dataclass(frozen=True)
class Sample:
    """Rows with the names of their columns.

    Attributes
    ----------
    cluster_names, set_names : list of str
        The columns of clusters, and the sets of fixed effects from the largest down.
    patterns : list of Pattern
        Empty unless outcomes are missing, or have controls of their own. y holds zeros
        in place of the missing.
    is_part : bool
        Whether this is one of those, so that there are further outcomes.
    groups : list of Group
        The subgroups, if there are any; or the intercept and the moderators.
    likely_strata : str or None
        The one of two columns of clusters that looks like a survey's strata.
    is_dated : bool
        Whether the rows are one series, with rising dates as their index.
    """

    rows: Rows
    names: list[str]
    outcome_names: list[str]
    cluster_names: list[str]
    set_names: list[str]
    units: Units
    patterns: Sequence[Pattern] = ()
    is_part: bool = False
    groups: Sequence[Group] = ()
    likely_strata: str | None = None
    is_dated: bool = False

    def assuming(self, dependence: Dependence) -> "Sample":
        """Return the sample with a dependence, which all its covariances follow."""
        patterns = [
            one._replace(sample=one.sample and one.sample.assuming(dependence))
            for one in self.patterns
        ]
        return replace(self, rows=self.rows.assuming(dependence), patterns=patterns)

    @property
    def outcomes(self) -> Array:
        """Positions of y's columns, which follow those of X."""
        return np.arange(self.rows.n_features, len(self.rows.means))

    def by_outcomes(self) -> list["Sample"]:
        """Return samples with a few outcomes each, if there are very many.

        A table's cost grows with the square of its columns, and no fit needs the
        product of two outcomes.
        """
        size = max(_OUTCOMES_PER_TABLE, self.rows.n_features)
        if len(self.outcome_names) <= size:
            return [self]
        return [
            replace(
                self,
                rows=self.rows.with_outcomes(slice(start, start + size)),
                outcome_names=self.outcome_names[start : start + size],
                is_part=True,
            )
            for start in range(0, len(self.outcome_names), size)
        ]

    def by_clustering(self) -> list["Sample"]:
        """Return the sample itself, or one for each part of two-way clusters."""
        return [replace(self, rows=rows) for rows in self.rows.two_way] or [self]

    def family(self, targets: Array, by_subgroup: bool = False) -> Family:
        """Return every target for the first outcome, then for the second, and so on."""
        return Family.crossing(
            self.outcome_names,
            [self.names[target] for target in targets],
            self.groups if by_subgroup else (),
            names_outcomes=self.is_part or len(self.outcome_names) > 1,
        )

    @property
    def held(self) -> Partition:
        """The rows themselves, for the models that need them in memory."""
        assert isinstance(self.rows.partitions, InMemory)
        return self.rows.partitions.part

    @cached_property
    def weights(self) -> Array:
        """Each row's weight in sums; they add up to n."""
        total = self.held.total_weights
        if total is None:
            return np.ones(len(self.held.y))
        return total * self.rows.whole_sample.weight_scale

    @cached_property
    def copies(self) -> Array:
        """How many rows each row stands for: its frequency weight, or else one."""
        if self.rows.whole_sample.is_frequency and self.held.weights is not None:
            return self.held.weights
        return np.ones(len(self.held.y))

    @cached_property
    def subgroups(self) -> Subgroups:
        """The groups of the rows in memory: everyone, and then any subgroups."""
        if self.held.subgroups is None:
            return Subgroups.of_everyone(len(self.held.y))
        return Subgroups(self.groups, self.held.subgroups)

    @property
    def clusters(self) -> list[Array]:
        """Each row's cluster: in no column, one or two."""
        return [
            c for c in (self.held.clusters, self.held.second_clusters) if c is not None
        ]

    @property
    def unit_of_rows(self) -> Array:
        """The number of the unit of each row that has positive weight."""
        held = self.held
        units = held.row_ids if held.clusters is None else held.clusters
        return np.asarray(units)[held.present]

    def absorbs(self, always: Array) -> bool:
        """Tell whether there are always-included columns or fixed effects."""
        return len(always) > 0 or self.rows.fixed_effects is not None

    def column_values(self, positions: Array) -> Array:
        """Return columns of [X, y] as a dense float64 array."""
        n_features, in_x = self.rows.n_features, positions < self.rows.n_features
        values = np.empty((len(self.held.y), len(positions)), order="F")
        from_x = self.held.x[:, positions[in_x]]
        values[:, in_x] = from_x.toarray() if sparse.issparse(from_x) else from_x
        values[:, ~in_x] = self.held.y[:, positions[~in_x] - n_features]
        return values

    def outcome_values(self, position: int) -> Array:
        """Return the column of y that has this position in [X, y]."""
        return self.held.y[:, position - self.rows.n_features]

    def clusters_by_size(self) -> list[Array]:
        """Return row positions, in an array of shape (clusters, size) for each size."""
        assert isinstance(self.rows.sorted_partitions, InMemory)
        source, n_rows = self.rows.sorted_partitions.part, self.rows.n_rows
        order = np.arange(n_rows) if source.order is None else source.order
        spans = source.spans(n_rows, by_cluster=True)
        return [order[span.rows].reshape(-1, span.cluster_size) for span in spans]

    def with_outcomes(self, y: Array) -> "Sample":
        """Return the same X with other columns as y."""
        return self._holding(replace(self.held, y=y), has_same_rows=True)

    def with_columns(self, x: Matrix, y: Array | None = None) -> "Sample":
        """Return the same weights and clusters on other columns, and y if any."""
        y = self.held.y[:, :0] if y is None else y
        return self._holding(replace(self.held, x=x, y=y), has_same_rows=True)

    def with_precision(self, precision: Array, y: Array) -> "Sample":
        """Return the sample with a model's own positive weights on top, and its y."""
        if self.held.precision is not None:
            precision = precision * self.held.precision
        return self._holding(replace(self.held, precision=precision, y=y))

    def barring(self, columns: Sequence[int]) -> "Sample":
        """Return the sample with zeros in some columns, so that no fit uses them."""
        if not columns:
            return self
        return replace(self, rows=self.rows.with_zeros(np.array(columns)))

    def without_fixed_effects(self) -> "Sample":
        """Return the same rows, for columns that have been demeaned already."""
        return replace(self, rows=replace(self.rows, fixed_effects=None))

    def subset(self, rows: Array) -> "Sample":
        """Return a copy of some rows, which beats picking them in each pass."""
        return self._holding(self.held.take(rows))

    def without_columns(self, rows: Array) -> "Sample":
        """Return only the weights and the labels of some rows."""
        part = replace(
            self.held, x=np.empty((len(self.held.y), 0)), y=self.held.y[:, :0]
        )
        return self._holding(part.take(rows))

    def identified(self) -> "Sample":
        """Return the sample with row ids, by which results on its parts are joined."""
        return replace(self, rows=self.rows.identified())

    def without_absent_rows(self) -> "Sample":
        """Drop the rows of weight zero, so that folds and learners never see them."""
        is_whole = self.rows.n_rows == len(self.held.y)
        return self if is_whole else self.subset(self.held.present)

    def _holding(self, part: Partition, has_same_rows: bool = False) -> "Sample":
        effects = self.rows.fixed_effects
        rows = check_rows(
            InMemory(part),
            self.rows.weight_type,
            part.x.shape[1],
            is_two_way=bool(self.rows.two_way),
            level_counts=effects.sizes if effects else (),
            fixed_effects=effects if has_same_rows else None,
        )
        rows = replace(rows, level_counts=self.rows.level_counts)
        return replace(self, rows=rows.assuming(self.rows.dependence))
