"""Two-way clusters: rows may be dependent if they share either of two labels.

The ways are the first label, the second, and their cells. The sum V1 + V2 - V12 of
Cameron, Gelbach and Miller can be negative or nearly zero by chance, for a hypothesis
or for a combination of several, and there any estimate would look like a discovery.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skhdm._dependence.base import Clustered, Covariance, UnitScores
from skhdm._linalg import RANK_TOLERANCE, column_products, correlation_of, ratio
from skhdm._typing import Array

# A variance below this share of the one-way values is not believed: half their error.
_LEAST_SHARE = 0.25
_NEGLIGIBLE_EIGENVALUE = 1e-10


@dataclass(frozen=True)
class TwoWay(Clustered):
    """Two columns of clusters. ``coarser`` is the way that nests the other, if any."""

    coarser: int | None = None

    @property
    def label(self) -> str:
        """Its name in a summary."""
        return f"two-way {super().label}"

    @property
    def within_way(self) -> Clustered:
        """One-way clusters."""
        return Clustered(self.uses_leverage)

    def refuses_resampling(self, method: str) -> str:
        """Refuse both methods."""
        return (
            "two-way clusters leave no independent units to draw, so it needs one-way "
            "clusters."
        )

    def factor(self, scores: UnitScores) -> None:
        """Offer none, since the covariance is a difference."""

    def rank_bound(self, n_units: float, n_targets: int) -> float:
        """Offer none."""
        return np.inf

    def variances(self, by_way: Sequence[Array]) -> Array:
        """Take the largest of three, after MacKinnon, Nielsen and Webb (2024).

        Without leverage the usual sum stands, unless it is far below both ways' own.
        """
        if self.coarser is not None:
            return by_way[self.coarser]
        first, second, cells = by_way
        largest = self.cautious_variances(by_way)
        if self.uses_leverage:
            return largest
        return np.where(_is_implausible(by_way), largest, first + second - cells)

    def covariance(self, by_way: Sequence[Array]) -> Covariance:
        """Give each hypothesis its own variance, whatever else is in the family."""
        if self.coarser is not None:
            return Covariance(by_way[self.coarser])
        first, second, cells = by_way
        diagonals = [meat.diagonal() for meat in by_way]
        one_way, variances = first + second, np.maximum(self.variances(diagonals), 0)
        total, was_clipped = _clip_eigenvalues(one_way - cells, one_way.diagonal())

        # What a variance lacks is added with the correlations of the two ways alone.
        excess = np.nan_to_num(ratio(variances, total.diagonal()), nan=1)
        shrinking = np.sqrt(np.minimum(excess, 1))
        lacking = np.sqrt(np.maximum(variances - total.diagonal(), 0))
        matrix = total * np.outer(shrinking, shrinking)
        matrix += correlation_of(one_way) * np.outer(lacking, lacking)

        is_raised = _is_implausible(diagonals) & (not self.uses_leverage)
        return Covariance(
            matrix, (first, second), np.flatnonzero(is_raised), was_clipped
        )

    def of_combinations(self, matrix: Array, one_way: Sequence[Array]) -> Covariance:
        """Hold each combination's variance to the rule for a hypothesis."""
        if not one_way:
            return Covariance(matrix)
        return self.covariance([*one_way, sum(one_way) - matrix])

    def cautious_variances(self, by_way: Sequence[Array]) -> Array:
        """Return the usual sum, and at least either one-way value."""
        first, second, cells = by_way
        return np.maximum(first + second - cells, np.maximum(first, second))

    def cautious_covariances(self, by_way: Sequence[Array]) -> Array:
        """Let each way add only the positive part of its excess over the cells."""
        first, second, cells = by_way
        total = first + second + cells
        scale = np.sqrt(total.diagonal(0, 1, 2))[:, :, None]
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(total / scale / scale.swapaxes(1, 2))
        roots = np.sqrt(np.maximum(values, RANK_TOLERANCE))[:, None]
        white, back = vectors / roots / scale, vectors * roots * scale

        covariances = cells
        for way in first, second:
            excess = white.swapaxes(1, 2) @ (way - cells) @ white
            values, vectors = np.linalg.eigh(excess)
            root = back @ vectors * np.sqrt(np.maximum(values, 0))[:, None]
            covariances = covariances + root @ root.swapaxes(1, 2)
        return covariances


def _is_implausible(by_way: Sequence[Array]) -> Array:
    """Mark the variances that fall far below both one-way values."""
    first, second, cells = by_way
    return first + second - cells < _LEAST_SHARE * np.minimum(first, second)


def _clip_eigenvalues(covariance: Array, variances: Array) -> tuple[Array, bool]:
    """Set negative eigenvalues to zero, in the units of ``variances``; tell if any."""
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if values[0] >= -_NEGLIGIBLE_EIGENVALUE:
        return covariance, False
    root = vectors[:, values > 0] * np.sqrt(values[values > 0]) * scale[:, None]
    return column_products(root.T), True
