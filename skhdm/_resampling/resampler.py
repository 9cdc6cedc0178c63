"""What the bootstrap and permutation share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from skhdm._progress import progress_of_draws
from skhdm._typing import Array, Matrix

_CELLS_PER_BATCH, _CELLS_IN_CACHE = 2**18, 2**16
# Many hypotheses need longer batches, to fill their matrix products.
_LEAST_BATCH, _MOST_CELLS = 128, 2**22
# Draws times hypotheses that a fit holds, and that its pickle does.
_MOST_KEPT, _MOST_STORED = 2**23, 2**20


class Plan(NamedTuple):
    """How many draws to make, from which seed, and whether to show their progress."""

    n_draws: int
    seed: int
    verbose: bool

    def batches(self, width: int) -> Iterator[int]:
        """Yield the sizes of batches whose draws take ``width`` numbers each."""
        least = int(np.clip(_MOST_CELLS // width, 8, _LEAST_BATCH))
        step = max(least, _CELLS_PER_BATCH // width)
        with progress_of_draws(self.n_draws, self.verbose) as advance:
            for start in range(0, self.n_draws, step):
                yield (size := min(step, self.n_draws - start))
                advance(size)


class Remembered(NamedTuple):
    """All the draws, of shape (schemes, K, draws), under the null of ``departures``.

    ``at_estimates`` has those for intervals, where the draws depend on the null.
    """

    departures: Array
    draws: Array
    at_estimates: Array | None = None

    def take(self, positions: Array) -> "Remembered":
        """Return the draws of some hypotheses."""
        others = None if self.at_estimates is None else self.at_estimates[:, positions]
        return Remembered(self.departures[positions], self.draws[:, positions], others)


@dataclass(frozen=True)
class Resampler(ABC):
    """Draws K t-statistics under the null; the same ones whenever it is asked.

    Attributes
    ----------
    errors : ndarray of shape (K,)
        Standard errors that studentise the estimates as the draws are studentised.
    remembered : Remembered or None
        The draws themselves, where they take little room.
    """

    plan: Plan
    errors: Array
    remembered: Remembered | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name in a summary."""

    @property
    def is_enumerated(self) -> bool:
        """Whether the draws are all that there are, the observed one among them."""
        return False

    @property
    def imposes_null(self) -> bool:
        """Whether the draws depend on the null, and are then exact one by one."""
        return False

    @property
    def exact(self) -> Array:
        """Marks the hypotheses whose tests need no floor, whatever their arms."""
        return np.zeros(len(self.errors), dtype=bool)

    @property
    def tolerance(self) -> float:
        """The rounding within which a draw ties with a statistic."""
        return 1e-4

    def least_pvalue(self, n_tails: int) -> float:
        """Return the smallest share of draws that a statistic can have beyond it."""
        return 1 / (self.plan.n_draws + 1)

    def _remembers(self, departures: Array) -> bool:
        """Tell whether the kept draws are those under this null."""
        if (known := self.remembered) is None:
            return False
        return not self.imposes_null or np.array_equal(
            known.departures, departures, equal_nan=True
        )

    def draws(self, departures: Array) -> Iterator[Array]:
        """Yield batches of shape (schemes, K, draws). A test must pass every scheme.

        There is one, except in the draws that a bootstrap of release 0.3.0 remembered.

        ``departures`` are the estimates less their null values.
        """
        known, draws = self.remembered, None
        if known and self._remembers(departures):
            draws = known.draws
        elif known and not departures.any():
            draws = known.at_estimates
        if draws is None:
            return self._draw(departures[None])
        step = max(_LEAST_BATCH, _MOST_STORED // len(departures))
        return (
            draws[..., k : k + step].copy() for k in range(0, draws.shape[-1], step)
        )

    def remembering(self, departures: Array) -> Self:
        """Return the resampler with its draws kept, if they are few."""
        estimated = np.flatnonzero(~np.isnan(departures))
        if not (len(estimated) and len(departures) * self.plan.n_draws <= _MOST_KEPT):
            return self
        if self._remembers(departures):
            return self
        nulls = np.outer([1, 0] if self.imposes_null else [1], departures[estimated])
        draws, end = np.empty(0), 0
        for batch in self._take(estimated)._draw(nulls):
            if not end:
                shape = len(nulls), len(departures), self.plan.n_draws
                draws = np.zeros(shape, batch.dtype)
            draws[:, estimated, end : (end := end + batch.shape[-1])] = batch
        return replace(self, remembered=Remembered(departures, *draws[:, None]))

    def for_storing(self) -> Self:
        """Return the resampler without many draws, which its seed gives again."""
        if (known := self.remembered) and known.draws[0].size > _MOST_STORED:
            return replace(self, remembered=None)
        return self

    def take(self, positions: Array) -> Self:
        """Return the resampler of some hypotheses, whose draws stay the same."""
        known = self.remembered and self.remembered.take(positions)
        return replace(self._take(positions), remembered=known)

    @abstractmethod
    def _draw(self, nulls: Array) -> Iterator[Array]:
        """Yield batches of shape (nulls, K, draws); a null is a row of departures."""

    @abstractmethod
    def _take(self, positions: Array) -> Self: ...

    @abstractmethod
    def combine(self, weights: Matrix, has_one_outcome: Array) -> "Resampler":
        """Return the resampler of combinations, from sparse rows of weights."""


def studentised_slopes(
    products: Array, targets: Array, squares: Array, residuals: Array, out: Array
) -> None:
    """Fill ``out``, of shape (k, draws), with robust t-statistics of r on v.

    With the slope b, the variance's meat is the sum of v²(r - b v)², and that is three
    matrix products.

    Parameters
    ----------
    products : ndarray of shape (draws, G)
        What multiplies r in the slope's numerator: v, or anything with v's products.
    targets : ndarray of shape (draws, G)
        v.
    squares : ndarray of shape (draws,)
        The slope's denominator, the sum of v².
    residuals : ndarray of shape (k, G)
        r.
    """
    v2, inverse = np.square(targets), 1 / np.where(squares > 1e-12, squares, np.inf)
    v3 = v2 * targets
    v4 = np.einsum("bg,bg->b", v2, v2) * inverse**2
    step = max(64, _CELLS_IN_CACHE // len(targets))
    for start in range(0, len(residuals), step):
        r, t = residuals[start : start + step], out[start : start + step]
        numerator, meat = r @ products.T, np.square(r) @ v2.T
        np.multiply(numerator, v4, out=t)
        t -= r @ v3.T * (2 * inverse)
        t *= numerator
        meat += t
        np.sqrt(np.maximum(meat, 1e-20, out=meat), out=meat)
        np.divide(numerator, meat, out=t)
