"""The distribution of Q under the null, from the units' scores.

Q is the squared length of a sum of scores m. Flipping their signs at random gives it
cumulants in closed form, to which a shifted and scaled chi-squared is matched.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from skhdm._features.rows import Chunk, squared_lengths
from skhdm._features.scores import UnitScores
from skhdm._linalg import correlation_of
from skhdm._typing import Array

# A chi-squared with so many degrees of freedom stands for the normal.
_MOST_DF = 1e8
# Only rounding is below these: of a unit's mass beside the mean, of a variance beside
# its diagonal, and of Q.
_NO_MASS, _NO_VARIANCE, LEAST_Q = 1e-8, 1e-10, 1e-14
_CELLS_PER_BAND = 2**24


class Moments(NamedTuple):
    """Sums over units, with d = ‖m‖²: of m m', of d m m' and of d³."""

    products: Array
    weighted_products: Array
    cubes: float

    @classmethod
    def of(cls, scores: Array, copies: Array) -> "Moments":
        """Sum scores of which each has so many copies."""
        squares = squared_lengths(scores)
        weights = copies * squares
        return cls(
            (scores.T * copies) @ scores,
            (scores.T * weights) @ scores,
            float(weights @ squares**2),
        )

    def cumulants(self) -> tuple[float, float]:
        """Return the variance and the third central moment of Q under sign flips."""
        c, weighted = self.products, self.weighted_products
        variance = 2 * (np.vdot(c, c) - weighted.trace())
        third = 8 * (np.vdot(c @ c, c) - 3 * np.vdot(c, weighted) + 2 * self.cubes)
        return float(variance * (variance > _NO_VARIANCE * np.vdot(c, c))), float(third)


class Sums(NamedTuple):
    """All that one feature's test needs. Those of chunks add up.

    ``pooled_variance`` over ``pooled_weight`` is the units' mean ratio of squared
    score to mass, which is what a residual's square typically is. ``of_totals``
    sums the products of the clusters' total masses.
    """

    of_scores: Moments
    of_masses: Moments
    pooled_variance: float
    pooled_weight: float
    of_totals: Array | None

    @classmethod
    def of(cls, unit: UnitScores, chunk: Chunk, n: float) -> "Sums":
        """Sum one chunk of a sample of n rows."""
        masses = chunk.by_unit(squared_lengths(unit.masses) * chunk.copies)
        squares = squared_lengths(unit.scores) * chunk.unit_copies
        weights = chunk.by_unit(chunk.weights) * (masses > _NO_MASS / n)
        of_totals = None
        if chunk.starts is not None:
            totals = chunk.by_unit(unit.masses * chunk.copies[:, None])
            of_totals = totals.T @ totals
        return cls(
            Moments.of(unit.scores, chunk.unit_copies),
            Moments.of(unit.masses, chunk.copies),
            float(weights @ (squares / np.maximum(masses, _NO_MASS / n))),
            float(weights.sum()),
            of_totals,
        )

    @property
    def mean(self) -> float:
        """The mean of Q under the null."""
        return float(self.of_scores.products.trace())

    def pvalue(self, q: float, n_outcomes: int) -> float:
        """Return the larger of the p-values by sign flips and by a pooled variance.

        The first is too small where a rare level happens to lack a rare outcome, and
        the second where a level's outcomes are more spread than the rest.
        """
        if q < LEAST_Q:
            return 1.0
        pooled = self.pooled_variance / self.pooled_weight / n_outcomes
        variance, third = self.of_masses.cumulants()
        floor = n_outcomes * pooled**2 * variance, n_outcomes * pooled**3 * third
        return max(
            _upper_tail(q - self.mean, *cumulants)
            for cumulants in (self.of_scores.cumulants(), floor)
        )

    def pvalue_if_shared(self, q: float, own: float, shared: float, m: int) -> float:
        """Return the p-value if E's m columns have this variance and covariance."""
        of_rows = self.of_masses.products
        c = own * of_rows + max(shared, 0) * (self.of_totals - of_rows)
        cumulants = 2 * m * np.vdot(c, c), 8 * m * np.vdot(c @ c, c)
        return _upper_tail(q - m * c.trace(), *map(float, cumulants))


def _upper_tail(excess: float, variance: float, third: float) -> float:
    """Return the chance of exceeding the mean by so much, given two cumulants."""
    if not variance > 0:
        return 1.0
    skewness = third / variance**1.5
    df = 8 / max(skewness, (8 / _MOST_DF) ** 0.5) ** 2
    return float(special.chdtrc(df, max(df + excess * (2 * df / variance) ** 0.5, 0)))


class Overlap(NamedTuple):
    """Sums over units for all the features at once: of m m', and of d d'."""

    products: Array
    of_squares: Array

    @classmethod
    def of(cls, scores: Sequence[Array], copies: Array) -> "Overlap":
        """Sum one chunk."""
        every, squares = _side_by_side(scores, copies)
        return cls(every.T @ every, squares.T @ squares)

    def correlation(self, widths: Sequence[int]) -> Array:
        """Return the correlation of the features' Q under sign flips."""
        norms = _block_norms(self.products, widths, widths)
        return correlation_of(norms - self.of_squares)


def correlation_by_bands(scores: Sequence[Array], copies: Array) -> Array:
    """Return the same from the scores of all the units, a few features at a time."""
    every, squares = _side_by_side(scores, copies)
    widths = [one.shape[1] for one in scores]
    ends = np.cumsum([0, *widths])
    step = max(1, _CELLS_PER_BAND // (ends[-1] * max(widths)))
    bands = []
    for first in range(0, len(widths), step):
        own = widths[first : first + step]
        products = every[:, ends[first] : ends[first + len(own)]].T @ every
        bands.append(_block_norms(products, own, widths))
    return correlation_of(np.vstack(bands) - squares.T @ squares)


def in_single_precision(scores: Array, n: float) -> Array:
    """Return scores of about size one, which are enough for a correlation."""
    return np.multiply(scores, n, dtype=np.float32, casting="same_kind")


def _side_by_side(scores: Sequence[Array], copies: Array) -> tuple[Array, Array]:
    roots = np.sqrt(copies)[:, None]
    every = np.hstack(scores)
    every *= roots.astype(np.float32)
    return every, np.column_stack(list(map(squared_lengths, scores))) * roots


def _block_norms(products: Array, rows: Sequence[int], columns: Sequence[int]) -> Array:
    """Return the sum of squares in each block of these heights and widths."""
    norms = np.square(products, dtype=np.float64)
    for axis, sizes in enumerate([rows, columns]):
        norms = np.add.reduceat(norms, np.cumsum(sizes) - sizes, axis)
    return norms
