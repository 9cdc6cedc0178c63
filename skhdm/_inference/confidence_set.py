"""Confidence sets that hold however weak the instruments are.

A value b of the effect is rejected if the instruments are correlated with the outcome
less b times the target. Those moments are linear in b and their covariance quadratic,
so the edges of the set are the roots of a polynomial.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from skhdm._linalg import whitening
from skhdm._typing import Array


@dataclass(frozen=True)
class InstrumentMoments:
    """How instruments move a residual and the target, in groups tested one by one.

    One group of all instruments gives the Anderson-Rubin test, and a group for each
    the sup-score test. The effect ``centre + t * unit`` leaves the error
    ``residual - t * target``.

    Attributes
    ----------
    moments : ndarray of shape (groups, 2, size)
        For the residual, then for the target.
    covariances : ndarray of shape (groups, 2, size, 2, size)
    df : float
        The independent rows or clusters that the controls leave.
    is_centred : bool
        Whether the covariances leave out the moments' own squares, as with strata.
    """

    moments: Array
    covariances: Array
    df: float
    centre: float
    unit: float
    is_centred: bool = False

    def rejected(self, alpha: float) -> Array:
        """Return the intervals that some group rejects, of shape (count, 2)."""
        groups = list(map(_on_basis, self.moments, self.covariances))
        groups = [group for group in groups if group[0].size]
        intervals: list[tuple[float, float]] = []
        for moments, covariance in groups:
            bound = self._critical_value(moments.shape[1], alpha / len(groups))
            intervals += _indefinite(
                covariance - np.multiply.outer(moments, moments) / bound
            )
        return self.centre + self.unit * np.reshape(intervals, (-1, 2))

    def _critical_value(self, size: int, alpha: float) -> float:
        """Return Hotelling's bound; with classical errors, that of the F-test."""
        share = special.betainccinv(
            size / 2, (self.df + self.is_centred - size) / 2, alpha
        )
        return self.df * (share / (1 - share) if self.is_centred else share)


def _on_basis(moments: Array, covariance: Array) -> tuple[Array, Array]:
    """Change to uncorrelated instruments, and leave out any that the others span."""
    change = whitening(covariance[0, :, 0] + covariance[1, :, 1])
    changed = change @ covariance.swapaxes(1, 2) @ change.T
    return moments @ change.T, changed.swapaxes(1, 2)


def _indefinite(form: Array) -> Iterator[tuple[float, float]]:
    """Yield the intervals of t where (1, -t) makes a matrix that is not positive.

    For moments g with covariance V, that of V - gg'/c says that g'V⁻¹g exceeds c.
    """
    constant, square = form[0, :, 0], form[1, :, 1]
    slope, size = -form[0, :, 1] - form[1, :, 0], len(constant)
    first, second = np.eye(2 * size, k=size), np.eye(2 * size)
    first[size:], second[size:, size:] = -np.hstack([constant, slope]), square
    roots = linalg.eigvals(first, second)
    # A complex root marks no edge, and only cuts an interval in two.
    lower, upper, inside = _cut_line(roots[np.isfinite(roots)].real)
    t = inside[:, None, None]
    is_rejected = np.linalg.eigvalsh(constant + t * slope + t**2 * square)[:, 0] < 0
    return zip(lower[is_rejected], upper[is_rejected], strict=True)


def _cut_line(points: Array) -> tuple[Array, Array, Array]:
    """Return the ends of the intervals between points, and a value inside each."""
    points = np.unique(points) if len(points) else np.zeros(1)
    margin = 1 + np.abs(points).max()
    middles = (points[1:] + points[:-1]) / 2
    inside = np.concatenate([points[:1] - margin, middles, points[-1:] + margin])
    return np.append(-np.inf, points), np.append(points, np.inf), inside


def confidence_set(repeats: Sequence[InstrumentMoments], level: float) -> Array:
    """Return the effects that at least half of the repeats accept, by piece."""
    rejections = [moments.rejected(1 - level) for moments in repeats]
    edges = np.concatenate(rejections).ravel()
    lower, upper, _ = _cut_line(edges[np.isfinite(edges)])
    votes = np.zeros(len(lower), dtype=int)
    for intervals in rejections:
        begun, ended = (np.sort(e).searchsorted(lower, "right") for e in intervals.T)
        votes += begun > ended
    turns = np.diff(2 * votes <= len(repeats), prepend=False, append=False)
    starts, stops = turns.nonzero()[0].reshape(-1, 2).T
    return np.column_stack([lower[starts], upper[stops - 1]])
