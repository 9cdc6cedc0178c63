"""The floor that a result keeps, and that of any combination of its estimates.

A combination's floor is the sum of its terms' pooled variances, times the share of it
that their correlation leaves. That share is taken as if each outcome's errors had one
variance, so that terms which cancel do so exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skhdm._covariance.influence import Pooled
from skhdm._covariance.pieces import Pieces, Term, as_one_table
from skhdm._covariance.storage import (
    FactoredCovariance,
    StoredCovariance,
    WholeCovariance,
)
from skhdm._dependence.base import UnitScores
from skhdm._linalg import (
    column_products,
    correlation_of,
    pairwise_correlation,
    ratio,
    submatrix,
)
from skhdm._typing import Array, Matrix

# A combination of more terms than this has the share that its robust variance has.
_MOST_TERMS = 5000


def _correlation(term: Term) -> StoredCovariance:
    """Return that of some columns, in a form that shows no unit's values."""
    if isinstance(term, Pieces):
        return WholeCovariance(term.products())
    if not isinstance(term, UnitScores):
        return WholeCovariance(term)
    if len(term.values) < term.values.shape[1]:
        return FactoredCovariance.of(term.values)
    return WholeCovariance(column_products(term.values))


def _error_correlation(term: Term) -> StoredCovariance:
    """Correlate outcomes with different rows on those that they share."""
    term = as_one_table(term)
    if isinstance(term, UnitScores) and len(term.values) >= term.values.shape[1]:
        residuals = np.where(term.values == 0, np.nan, term.values)
        return WholeCovariance(pairwise_correlation(residuals))
    return _correlation(term)


@dataclass(frozen=True)
class FloorTerms:
    """The K hypotheses of a fit. See :class:`Pooled` for most fields.

    Attributes
    ----------
    robust : ndarray of shape (K,)
        Their variances without the floor.
    targets, errors : StoredCovariance or None
        None in a pickle from before the floor.
    """

    robust: Array
    pooled: Array
    is_exposed: Array
    per_outcome: int = 1
    spreads: Any = None
    is_of_units: Any = None
    target_of: Any = None
    outcome_of: Any = None
    targets: StoredCovariance | None = None
    errors: StoredCovariance | None = None

    def covariance(self, used: Array) -> Array | None:
        """Return that of some hypotheses under one variance an outcome, if known.

        It is not for different targets that vary within clusters, as in an event study.
        """
        if self.targets is None or self.errors is None or len(used) > _MOST_TERMS:
            return None
        has_one_target = not np.ptp(used % self.per_outcome)
        if not (has_one_target or self.is_of_units[used].all()):
            return None
        covariance = np.outer(self.spreads[used], self.spreads[used])
        for stored, columns in (
            (self.targets, self.target_of[used]),
            (self.errors, self.outcome_of[used]),
        ):
            distinct, places = np.unique(columns, return_inverse=True)
            products = stored.take(distinct).matrix.astype(float)
            covariance *= submatrix(correlation_of(products), places)
        return np.nan_to_num(covariance)

    def shares(self, weights: Matrix) -> Array:
        """Return what correlation leaves of combinations' variances; NaN if unknown."""
        shares = np.full(weights.shape[0], np.nan)
        for rows in _by_kind(weights, self):
            used = np.unique(weights[rows].indices)
            if len(used) and (covariance := self.covariance(used)) is not None:
                own = weights[rows][:, used]
                variances = _quadratic_forms(own, covariance)
                shares[rows] = ratio(variances, own.power(2) @ covariance.diagonal())
        return shares


@dataclass(frozen=True)
class StackedTerms(FloorTerms):
    """Those of several fits in turn. Only within a fit is their correlation known."""

    parts: tuple[FloorTerms, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[FloorTerms]) -> "StackedTerms":
        """Join the fits."""
        by_field = zip(
            *((p.robust, p.pooled, p.is_exposed) for p in parts), strict=True
        )
        robust, pooled, is_exposed = map(np.concatenate, by_field)
        return cls(robust, pooled, is_exposed, parts=tuple(parts))

    def _spans(self) -> Iterator[tuple[FloorTerms, int, int]]:
        start = 0
        for part in self.parts:
            yield part, start, (start := start + len(part.robust))

    def covariance(self, used: Array) -> Array | None:
        """Ask the fit that has them all, if one has."""
        for part, start, stop in self._spans():
            if start <= used.min() and used.max() < stop:
                return part.covariance(used - start)
        return None

    def shares(self, weights: Matrix) -> Array:
        """Ask each fit about the combinations that use no other."""
        shares = np.full(weights.shape[0], np.nan)
        for part, start, stop in self._spans():
            own = weights[:, start:stop]
            rows = np.flatnonzero(np.diff(own.indptr) == np.diff(weights.indptr))
            shares[rows] = part.shares(own[rows])
        return shares


@dataclass(frozen=True)
class Floor:
    """The floor under m hypotheses: those of a fit, or combinations of them.

    Attributes
    ----------
    weights : sparse matrix of shape (m, K)
    robust, pooled : ndarray of shape (m,)
        Their variances without the floor, and the floor.
    is_needed : ndarray of shape (m,)
        Whether a resampled test must heed it. ``cov_type="floored"`` always does.
    """

    terms: FloorTerms
    weights: Matrix
    robust: Array
    pooled: Array
    is_needed: Array

    @classmethod
    def under(cls, terms: FloorTerms, is_needed: Array) -> "Floor":
        """Return the floor under the terms themselves."""
        each = sparse.eye_array(len(terms.pooled), dtype=np.int8, format="csr")
        return cls(terms, each, terms.robust, terms.pooled, is_needed)

    @classmethod
    def of(
        cls, pooled: Pooled, robust: Array, per_outcome: int, is_needed: Array
    ) -> "Floor":
        """Return that of a fit."""
        terms = FloorTerms(
            robust,
            pooled.variances,
            pooled.is_exposed,
            per_outcome,
            pooled.spreads,
            pooled.is_of_units,
            pooled.target_of,
            pooled.outcome_of,
            _correlation(pooled.targets),
            _error_correlation(pooled.errors),
        )
        return cls.under(terms, is_needed)

    @classmethod
    def at(cls, variances: Array) -> "Floor":
        """Return a floor that raises no variance, for a fit that has none."""
        variances, never = (
            np.nan_to_num(variances),
            np.zeros(len(variances), dtype=bool),
        )
        return cls.under(FloorTerms(variances, variances, never), never)

    @classmethod
    def stacked(cls, floors: Sequence["Floor"]) -> "Floor":
        """Return the floor under several fits' hypotheses, one after the other."""
        terms, weights, *others = zip(
            *(vars(one).values() for one in floors), strict=True
        )
        joined = sparse.csr_array(sparse.block_diag(weights))
        return cls(StackedTerms.of(terms), joined, *map(np.concatenate, others))

    @property
    def holds(self) -> Array:
        """Marks the hypotheses whose variance it raises."""
        return self.pooled > self.robust * (1 + 1e-9)

    def take(self, positions: Array) -> "Floor":
        """Return the floor under some hypotheses."""
        own = self.weights, self.robust, self.pooled, self.is_needed
        return Floor(self.terms, *(values[positions] for values in own))

    def combine(self, weights: Matrix, robust: Array) -> "Floor":
        """Return the floor under combinations that have these robust variances."""
        terms, of_terms = self.terms, sparse.csr_array(weights @ self.weights)
        squares = of_terms.power(2)
        shares = terms.shares(of_terms)
        of_robust = ratio(robust, squares @ np.nan_to_num(terms.robust))
        shares = np.where(np.isnan(shares), of_robust, shares)

        pooled = np.maximum(np.nan_to_num(shares), 0) * (squares @ terms.pooled)
        # What is exact for each target need not be for several. Across outcomes it is.
        targets = np.arange(of_terms.shape[1]) % terms.per_outcome
        by_target = squares @ sparse.eye_array(terms.per_outcome, format="csr")[targets]
        has_several = np.diff(by_target.indptr) > 1
        is_needed = abs(weights) @ self.is_needed > 0
        is_needed |= has_several & (squares @ terms.is_exposed > 0)
        return Floor(terms, of_terms, robust, pooled, is_needed)

    def covariance(self, robust: Array) -> Array:
        """Return a pooled covariance, given the robust one of the same hypotheses."""
        used = np.unique(self.weights.indices)
        weights, pooled = self.weights[:, used], self.terms.pooled[used]
        if (covariance := self.terms.covariance(used)) is None:
            return robust * np.mean(pooled / self.terms.robust[used])
        covariance *= np.mean(pooled / covariance.diagonal())
        return weights @ (weights @ covariance).T


def _by_kind(weights: Matrix, terms: FloorTerms) -> Iterator[Array]:
    """Group the rows, so that none has its share decided by the terms of another."""
    if terms.is_of_units is None:
        return
    rows = np.flatnonzero(np.diff(weights.indptr))
    starts, targets = weights.indptr[rows], weights.indices % terms.per_outcome
    first, last = (f.reduceat(targets, starts) for f in (np.minimum, np.maximum))
    is_of_units = np.logical_and.reduceat(terms.is_of_units[weights.indices], starts)
    is_known = is_of_units | (first == last)
    kinds = np.where(is_of_units, -1, first)
    for kind in np.unique(kinds[is_known]):
        own = rows[is_known & (kinds == kind)]
        batches = np.diff(weights.indptr)[own].cumsum() // (_MOST_TERMS // 2)
        yield from np.split(own, np.flatnonzero(np.diff(batches)) + 1)


def _quadratic_forms(weights: Matrix, covariance: Array) -> Array:
    """Return the diagonal of C V C'."""
    return np.ravel(weights.multiply(weights @ covariance).sum(axis=1))
