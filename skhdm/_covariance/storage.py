"""The covariance of K estimates, held whole or as a factor.

With fewer units than hypotheses its rank is at most the units' number, and the factor
is far the smaller. A hypothesis without an estimate is NaN in both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from skhdm._covariance import gaussian
from skhdm._linalg import (
    column_products,
    correlation_of,
    standard_deviations,
    submatrix,
)
from skhdm._typing import Array, Matrix

# 3.2 GB, for the covariance or for its factor.
MOST_CELLS, MOST_HYPOTHESES = 400_000_000, 5_000_000
_MOST_WHOLE = int(MOST_CELLS**0.5)
# More combinations than this, and than their terms, are held as a factor.
_FEW_COMBINATIONS = 2000


def check_family_size(count: int, rank: float = np.inf) -> None:
    """Refuse a family whose covariance, of at most this rank, would not fit."""
    limit = int(np.clip(MOST_CELLS / rank, _MOST_WHOLE, MOST_HYPOTHESES))
    if count > limit:
        raise ValueError(
            f"That is {count:,} hypotheses, and the limit here is {limit:,}, because "
            "their covariance is held in memory. Narrow the targets or the outcomes."
        )


@dataclass(frozen=True)
class WholeCovariance:
    """``matrix`` has the shape (K, K)."""

    matrix: Array

    @property
    def rank_bound(self) -> int:
        """A number that the rank does not exceed."""
        return len(self.matrix)

    @property
    def variances(self) -> Array:
        """The diagonal."""
        return self.matrix.diagonal()

    @property
    def factor(self) -> Array:
        """F, with F F' the covariance, and zeros for NaN."""
        whole = np.nan_to_num(self.matrix)
        values, vectors = np.linalg.eigh(correlation_of(whole))
        return (
            vectors
            * np.sqrt(np.maximum(values, 0))
            * standard_deviations(whole)[:, None]
        )

    def without(self, is_lost: Array) -> "WholeCovariance":
        """Return the covariance with NaN for some hypotheses."""
        return WholeCovariance(
            np.where(is_lost | is_lost[:, None], np.nan, self.matrix)
        )

    def with_variances(self, variances: Array) -> "WholeCovariance":
        """Return the covariance that has these variances and the same correlation."""
        factors = _rescaling(self.variances, variances)
        matrix = self.matrix * factors
        matrix *= factors[:, None]
        np.fill_diagonal(matrix, variances)
        return WholeCovariance(matrix)

    def take(self, positions: Array) -> "WholeCovariance":
        """Return that of some hypotheses."""
        return WholeCovariance(submatrix(self.matrix, positions))

    def combine(self, weights: Matrix) -> "StoredCovariance":
        """Return C V C', with zeros for NaN."""
        if weights.shape[0] > max(_FEW_COMBINATIONS, len(self.matrix)):
            return FactoredCovariance(self.factor).combine(weights)
        product = weights @ (weights @ np.nan_to_num(self.matrix)).T
        return WholeCovariance((product + product.T) / 2)

    def correlation_root(self, positions: Array, signs: Array) -> Array:
        """Return R, with R R' the correlation of some hypotheses times ``signs``."""
        correlation = correlation_of(submatrix(self.matrix, positions))
        correlation *= signs
        correlation *= signs[:, None]
        return gaussian.correlation_root(correlation)

    def spectrum(self) -> tuple[Array, Array]:
        """Return the correlation's eigenvalues and eigenvectors."""
        values, vectors = np.linalg.eigh(correlation_of(self.matrix))
        return values, vectors


@dataclass(frozen=True)
class FactoredCovariance:
    """The covariance is F F', for a ``factor`` F of shape (K, rank)."""

    factor: Array

    @classmethod
    def of(cls, parts: Array) -> "FactoredCovariance":
        """Rotate (rank, K) scores to their principal axes, which hide every unit's."""
        lengths = np.linalg.norm(parts, axis=0)
        standardised = parts / np.where(lengths > 0, lengths, 1)
        return cls(parts.T @ np.linalg.eigh(standardised @ standardised.T)[1])

    @property
    def rank_bound(self) -> int:
        """A number that the rank does not exceed."""
        return self.factor.shape[1]

    @cached_property
    def variances(self) -> Array:
        """The diagonal."""
        return np.einsum("kr,kr->k", self.factor, self.factor)

    @cached_property
    def matrix(self) -> Array:
        """The whole covariance."""
        if (count := len(self.factor)) > _MOST_WHOLE:
            raise ValueError(
                f"The covariance of {count:,} hypotheses would take "
                f"{8 * count**2 / 1e9:,.1f} GB, and is formed for at most "
                f"{_MOST_WHOLE:,}. Tests and intervals do not need it. For a part, use "
                "Estimates.from_estimator(model, hypotheses).covariance_."
            )
        return column_products(self.factor.T)

    def without(self, is_lost: Array) -> "FactoredCovariance":
        """Return the covariance with NaN for some hypotheses."""
        return FactoredCovariance(np.where(is_lost[:, None], np.nan, self.factor))

    def with_variances(self, variances: Array) -> "FactoredCovariance":
        """Return the covariance that has these variances and the same correlation."""
        factors = _rescaling(self.variances, variances)
        return FactoredCovariance(self.factor * factors[:, None])

    def take(self, positions: Array) -> "StoredCovariance":
        """Return that of some hypotheses."""
        if np.array_equal(positions, np.arange(len(self.factor))):
            return self
        return _smaller_form(self.factor[positions])

    def combine(self, weights: Matrix) -> "StoredCovariance":
        """Return C V C', with zeros for NaN."""
        return _smaller_form(weights @ np.nan_to_num(self.factor))

    def _standardised(self, positions: Array) -> Array:
        rows = self.factor[positions]
        rows /= np.sqrt(self.variances[positions])[:, None]
        return rows

    def correlation_root(self, positions: Array, signs: Array) -> Array:
        """Return R, with R R' the correlation of some hypotheses times ``signs``.

        Its axes follow from that correlation alone, so that the order of the rows does
        not change which draws a seed gives.
        """
        rows = self._standardised(positions)
        rows *= signs[:, None]
        axes = np.linalg.eigh(column_products(rows))[1][:, ::-1]
        axes = axes * np.where(rows.sum(axis=0) @ axes < 0, -1, 1)
        return rows.astype(np.float32) @ axes.astype(np.float32)

    def spectrum(self) -> tuple[Array, Array]:
        """Return the correlation's largest eigenvalues, and their eigenvectors."""
        rows = self._standardised(np.arange(len(self.factor)))
        vectors, singular_values, _ = np.linalg.svd(rows, full_matrices=False)
        return singular_values**2, vectors


@dataclass(frozen=True)
class OnlyVariances:
    """Stands in where the correlation is unknown.

    ``cause`` says why, where the user can mend that.
    """

    variances: Array
    cause: str = ""

    def take(self, positions: Array) -> "OnlyVariances":
        """Return those of some hypotheses."""
        return OnlyVariances(self.variances[positions], self.cause)


StoredCovariance = WholeCovariance | FactoredCovariance


def _rescaling(before: Array, after: Array) -> Array:
    """Return the factors on standard errors. What was only rounding becomes zero."""
    return np.sqrt(after / np.where(before > 1e-12 * after, before, np.inf))


def _smaller_form(factor: Array) -> StoredCovariance:
    factored = FactoredCovariance(factor)
    is_small = len(factor) <= factored.rank_bound
    return WholeCovariance(factored.matrix) if is_small else factored


def uncorrelated(parts: Sequence[StoredCovariance]) -> StoredCovariance:
    """Return the covariance of independent parts, one after the other."""
    count, rank = sum(len(p.variances) for p in parts), sum(p.rank_bound for p in parts)
    check_family_size(count, rank)
    is_lost = np.isnan(np.concatenate([part.variances for part in parts]))
    if rank >= count:
        return WholeCovariance(block_diag(*(p.matrix for p in parts))).without(is_lost)
    return FactoredCovariance(block_diag(*(p.factor for p in parts))).without(is_lost)
