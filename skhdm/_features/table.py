"""A raw table and its outcome as one design, with the place of each feature in it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skhdm._cautions import Caution
from skhdm._effects.failures import Failure
from skhdm._features.design import Design
from skhdm._features.encoding import Encoded
from skhdm._features.rows import OrderedRows
from skhdm._progress import progress
from skhdm._typing import Array, Matrix

_ROWS_PER_COLUMN = 2
_MOST_COLUMNS_IN_FULL = 6000


class Feature(NamedTuple):
    """One raw column's places in the design. It has none if it cannot be encoded."""

    columns: Array
    core: Array
    tested: Array
    failure: Failure | None = None


@dataclass(frozen=True)
class EncodedTable:
    """The design, whose last columns are the outcome's."""

    design: Design
    features: dict[int, Feature]
    outcome: Array
    cautions: list[Caution]

    @classmethod
    def of(
        cls,
        encode: Callable[[int], Encoded | Failure],
        positions: Sequence[int],
        outcome: Matrix,
        rows: OrderedRows,
    ) -> "EncodedTable":
        """Encode the raw columns at these positions, one at a time."""
        features: dict[int, Feature] = {}
        cautions: list[Caution] = []

        def blocks(advance: Callable[[int], object]) -> Iterator[Matrix]:
            start, none = 0, np.arange(0)

            for position in positions:
                if isinstance(encoded := encode(position), Failure):
                    features[position] = Feature(none, none, none, encoded)
                else:
                    columns = start + np.arange(encoded.values.shape[1])
                    core, tested = (
                        columns[: encoded.n_core],
                        columns[encoded.n_untested :],
                    )
                    features[position] = Feature(columns, core, tested)
                    cautions.extend(encoded.cautions)
                    start += len(columns)
                    yield encoded.values
                advance(1)
            yield outcome

        with progress("Encoding", len(positions)) as advance:
            design = Design.of(blocks(advance), rows)
        of_outcome = np.arange(design.width - outcome.shape[1], design.width)
        return cls(design, features, of_outcome, cautions)

    def columns(self, positions: Array) -> Array:
        """Return the design's columns for some raw ones, in rising order."""
        own = (self.features[position].columns for position in positions.tolist())
        return np.sort(np.concatenate([np.arange(0), *own]))

    def core(self, positions: Array) -> Array:
        """Return those of them that are the features themselves."""
        own = (self.features[position].core for position in positions.tolist())
        return np.sort(np.concatenate([np.arange(0), *own]))

    def is_tested(self, positions: Array) -> Array:
        """Mark those of :meth:`columns` that a test of these raw ones takes."""
        own = (self.features[position].tested for position in positions.tolist())
        return np.isin(self.columns(positions), np.concatenate(list(own)))

    @property
    def n_columns(self) -> int:
        """The number of the features' columns."""
        return self.design.width - len(self.outcome)

    @cached_property
    def has_room_for_all(self) -> bool:
        """Whether the rows and clusters allow one regression on every column."""
        ordered = self.design.rows
        rows = ordered.sample.rows
        room = ordered.room * rows.n_effective / rows.n
        if self.n_columns > min(room / _ROWS_PER_COLUMN, _MOST_COLUMNS_IN_FULL):
            return False
        if ordered.starts is None or rows.nested_sets:
            return True
        of_clusters = self.design.count_cluster_columns()
        return _ROWS_PER_COLUMN * of_clusters <= ordered.n_units
