"""A raw table and its outcome as one design, with the place of each feature in it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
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
_CLEAR_T = 5


class Feature(NamedTuple):
    """One raw column's places in the design. It has none if it cannot be encoded.

    ``plain`` are the columns without its curves. ``gaps_key`` is equal for features
    that are missing in the same rows, if the outcome is clearly different there.
    """

    columns: Array = np.arange(0)
    core: Array = np.arange(0)
    plain: Array = np.arange(0)
    tested: Array = np.arange(0)
    gaps_key: bytes | None = None
    failure: Failure | None = None

    @classmethod
    def of(cls, encoded: Encoded, start: int, gaps_key: bytes | None) -> "Feature":
        """Place a feature's columns from ``start`` on. An indicator of gaps is last."""
        columns = start + np.arange(encoded.values.shape[1])
        core, tested = columns[: encoded.n_core], columns[encoded.n_untested :]
        plain = np.union1d(core, columns[-1:]) if len(encoded.gaps) else core
        return cls(columns, core, plain, tested, gaps_key)


def _key_of_telling_gaps(gaps: Array, outcome: Matrix, weights: Array) -> bytes | None:
    """Return a digest of some rows, if the outcome's mean is clearly another there."""
    if not len(gaps):
        return None
    n, share = weights.sum(), weights[gaps].sum() / weights.sum()
    means = weights @ outcome / n
    variances = weights @ (outcome * outcome) / n - means**2
    covariances = weights[gaps] @ outcome[gaps] / n - share * means
    is_clear = n * covariances**2 > _CLEAR_T**2 * variances * share * (1 - share)
    return blake2b(gaps.astype(np.int64).tobytes()).digest() if is_clear.any() else None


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
            start = 0
            for position in positions:
                if isinstance(encoded := encode(position), Failure):
                    features[position] = Feature(failure=encoded)
                else:
                    key = _key_of_telling_gaps(encoded.gaps, outcome, rows.weights)
                    features[position] = Feature.of(encoded, start, key)
                    cautions.extend(encoded.cautions)
                    start += encoded.values.shape[1]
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

    def plain(self, positions: Array) -> Array:
        """Return those of them that are no curves."""
        own = (self.features[position].plain for position in positions.tolist())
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
