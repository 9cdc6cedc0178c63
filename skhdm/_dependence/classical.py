"""The classical covariance, of independent errors with one variance."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skhdm._dependence.base import Dependence, UnitScores
from skhdm._dependence.counts import Counts, Losses
from skhdm._linalg import (
    column_products,
    pairwise_correlation,
    ratio,
    without_negative_eigenvalues,
)
from skhdm._typing import Array

_NEGLIGIBLE = 1e-14


@dataclass(frozen=True)
class Homoscedastic(Dependence):
    """Two estimates correlate as their targets' residuals times their outcomes'."""

    is_classical: ClassVar[bool] = True

    @property
    def label(self) -> str:
        """Its name in a summary."""
        return "classical (nonrobust)"

    def refuses_resampling(self, method: str) -> str:
        """Refuse both methods."""
        return "its draws have robust errors, so it needs cov_type='HC3' or 'robust'."

    def small_sample_factor(self, counts: Counts, losses: Losses) -> Array:
        """Return n / (n - k)."""
        return ratio(counts.n, counts.n - losses.classical)

    def meat(self, scores: UnitScores) -> Array:
        """Return the targets' products times the errors' correlation."""
        assert scores.residuals is not None
        correlation = pairwise_correlation(scores.residuals)
        if np.isnan(scores.residuals).any():  # Different rows need not agree.
            correlation = without_negative_eigenvalues(correlation)
        correlation *= column_products(scores.values)
        return correlation

    def factor(self, scores: UnitScores) -> Array | None:
        """Return each row of the errors times each direction of the targets."""
        targets, errors = scores.values, scores.residuals
        assert errors is not None
        is_used = targets.any(axis=0)
        if len(errors) >= errors.shape[1] or np.isnan(errors[:, is_used]).any():
            return None
        targets_alike, errors = _length_one(targets), _length_one(np.nan_to_num(errors))
        values, vectors = np.linalg.eigh(targets_alike @ targets_alike.T)
        directions = vectors[:, values > _NEGLIGIBLE * values[-1]].T @ targets
        if len(directions) * len(errors) >= errors.shape[1]:
            return None
        return (directions[:, None] * errors).reshape(-1, errors.shape[1])

    def rank_bound(self, n_units: float, n_targets: int) -> float:
        """Return that where all outcomes have the same controls."""
        return n_units * n_targets


def _length_one(columns: Array) -> Array:
    return np.nan_to_num(ratio(columns, np.linalg.norm(columns, axis=0)))
