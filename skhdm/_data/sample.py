"""The inputs of ``fit``, read and checked."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skhdm._data.checks import WEIGHT_TYPES, check_rows
from skhdm._data.columns import Columns
from skhdm._data.convert import is_dask, is_frame
from skhdm._data.partitions import read_partition
from skhdm._params import check_choice
from skhdm._passes.partition import Partition
from skhdm._passes.rows import InMemory, Partitions, Rows
from skhdm._typing import Array, Data, Matrix


def name_outcomes(y: Data) -> list[str]:
    """Name the columns of y, without reading its rows."""
    if y is None:
        raise ValueError("This requires y to be passed, but the target y is None.")
    if is_frame(y):
        return Columns.of(y, "y").names
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    if len(shape) == 2 and shape[1] != 1:
        if not shape[1]:
            raise ValueError("y has no columns.")
        return [f"y{position}" for position in range(shape[1])]
    name = None if is_dask(y) and hasattr(y, "chunks") else getattr(y, "name", None)
    return ["y" if name in (None, "") else str(name)]


@dataclass(frozen=True)
class Sample:
    """Rows with the names of their columns."""

    rows: Rows
    names: list[str]
    outcome_names: list[str]

    @classmethod
    def read(
        cls,
        X: Data,
        y: Data,
        weights: Data,
        clusters: Data,
        weight_type: str,
        columns: Columns,
    ) -> "Sample":
        """Read the inputs. X has been through ``as_two_dimensional``."""
        check_choice("weight_type", weight_type, WEIGHT_TYPES)
        outcome_names = name_outcomes(y)
        partitions: Partitions
        if is_dask(X):
            from skhdm._data.dask_inputs import read_partitions

            partitions = read_partitions(X, y, weights, clusters)
        else:
            others = (v.compute() if is_dask(v) else v for v in (y, weights, clusters))
            partitions = InMemory(read_partition(X, *others))
        rows = check_rows(
            partitions,
            None if weights is None else weight_type,
            columns.count,
            {"X": columns.names, "y": outcome_names if outcome_names != ["y"] else []},
        )
        return cls(rows, columns.names, outcome_names)

    @property
    def outcomes(self) -> Array:
        """Positions of y's columns, which follow those of X."""
        return np.arange(self.rows.n_features, len(self.rows.means))

    def name_hypotheses(self, targets: Array) -> Array:
        """Name every target for the first outcome, then for the second, and so on."""
        names = [self.names[target] for target in targets]
        if len(self.outcome_names) > 1:
            names = [f"{y}: {d}" for y in self.outcome_names for d in names]
        return np.array(names, dtype=object)

    @property
    def held(self) -> Partition:
        """The rows themselves, for the models that need them in memory."""
        assert isinstance(self.rows.partitions, InMemory)
        return self.rows.partitions.part

    @property
    def weights(self) -> Array:
        """Each row's weight in sums; they add up to n."""
        total = self.held.total_weights
        if total is None:
            return np.ones(len(self.held.y))
        return total * self.rows.whole_sample.weight_scale

    @property
    def copies(self) -> Array:
        """How many rows each row stands for: its frequency weight, or else one."""
        return (
            self.weights
            if self.rows.whole_sample.is_frequency
            else np.ones(len(self.held.y))
        )

    def column_values(self, positions: Array) -> Array:
        """Return columns of [X, y] as a dense float64 array."""
        n_features, in_x = self.rows.n_features, positions < self.rows.n_features
        values = np.empty((len(self.held.y), len(positions)), order="F")
        from_x = self.held.x[:, positions[in_x]]
        values[:, in_x] = from_x.toarray() if sparse.issparse(from_x) else from_x
        values[:, ~in_x] = self.held.y[:, positions[~in_x] - n_features]
        return values

    def clusters_by_size(self) -> list[Array]:
        """Return row positions, in an array of shape (clusters, size) for each size."""
        assert isinstance(self.rows.sorted_partitions, InMemory)
        source, n_rows = self.rows.sorted_partitions.part, self.rows.n_rows
        order = np.arange(n_rows) if source.order is None else source.order
        spans = source.spans(n_rows, by_cluster=True)
        return [order[span.rows].reshape(-1, span.cluster_size) for span in spans]

    def with_outcomes(self, y: Array) -> "Sample":
        """Return the same X with other columns as y."""
        return self._holding(replace(self.held, y=y))

    def with_columns(self, x: Matrix, y: Array | None = None) -> "Sample":
        """Return the same weights and clusters on other columns, and y if any."""
        y = self.held.y[:, :0] if y is None else y
        return self._holding(replace(self.held, x=x, y=y))

    def with_precision(self, precision: Array) -> "Sample":
        """Return the sample with a model's own positive weights on top."""
        return self._holding(replace(self.held, precision=precision))

    def subset(self, rows: Array) -> "Sample":
        """Return a copy of some rows, which beats picking them in each pass."""
        return self._holding(self.held.take(rows))

    def without_absent_rows(self) -> "Sample":
        """Drop the rows of weight zero, so that folds and learners never see them."""
        is_whole = self.rows.n_rows == len(self.held.y)
        return self if is_whole else self.subset(self.held.present)

    def _holding(self, part: Partition) -> "Sample":
        rows = check_rows(InMemory(part), self.rows.weight_type, part.x.shape[1])
        return replace(self, rows=rows)
