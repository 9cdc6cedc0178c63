"""Each unit's scores for a feature, given all other columns of a design.

V is an orthonormal basis of what the controls leave of the feature. E is one of what
they leave of the outcome, without the feature. The statistic is Q = ‖V'E‖².
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skhdm._effects.failures import CONSTANT_OUTCOME, EXACT_FIT, NO_FREEDOM, Failure
from skhdm._features.design import LEAST_VARIANCE, Design, whitening
from skhdm._features.rows import Chunk, squared_lengths
from skhdm._typing import Array

# The most products of a feature's direction with a class that one test takes.
MOST_SCORES = 2000
_ROWS_PER_DIRECTION = 3
# What rounding may leave of a column in a dependency, or of a residual's variance.
_TRACE = 1e-8

ABSORBED = Failure("the feature is constant, or absorbed by fixed_effects")
SPANNED = Failure(
    "other features determine it, so it can add nothing",
    "Test it with them in feature_groups, or alone with conditional=False.",
)


class Basis(NamedTuple):
    """How one feature's V and E follow from the regression on all the columns.

    Attributes
    ----------
    to_v : ndarray of shape (n_columns, rank)
        V is the feature's columns of ``Z (Z'Z)⁺``, times this.
    explained : ndarray of shape (rank, n_outcome_columns)
        V'Y. The outcome's residuals without the feature gain V times this.
    to_e : ndarray of shape (n_outcome_columns, m)
        What makes those residuals orthonormal.
    n_tested : int
        The first so many directions of V are tested.
    """

    columns: Array
    to_v: Array
    explained: Array
    to_e: Array
    n_tested: int

    @property
    def products(self) -> Array:
        """V'E, of shape (q, m)."""
        return self.explained[: self.n_tested] @ self.to_e

    @property
    def partial_r2(self) -> float:
        """The share that all of V explains, as the mean over the columns of E."""
        return float(np.square(self.explained @ self.to_e).sum() / self.to_e.shape[1])


class UnitScores(NamedTuple):
    """One feature in one chunk.

    Attributes
    ----------
    scores : ndarray of shape (n_units, q m)
        v ⊗ e over the root of one less the leverage, for one copy of each unit.
    masses : ndarray of shape (n_rows, q)
        What the scores of one copy of a row would be, if its residual were one.
    """

    scores: Array
    masses: Array


class Leverages(NamedTuple):
    """Each unit's leverage: by all columns, by the feature's, and by each set."""

    of_all: Array
    of_feature: Array
    of_sets: Sequence[Array]

    def variance_kept(self) -> Array:
        """Return the share of an error's variance that the residual keeps.

        That is 1 - h, for the controls' leverage h. It goes over to (1 - h)² as the
        feature rests on that unit alone, since an outlier there leaks into all other
        residuals. Further sets of fixed effects count as balanced with the first.
        """
        kept = 1 - (self.of_all - self.of_feature) - self.of_sets[0]
        for leverage in self.of_sets[1:]:
            kept *= 1 - leverage
        return kept - (1 - kept) * np.minimum(self.of_feature, kept)


class Regression:
    """Least squares of a design's last columns, the outcome's, on all the others."""

    def __init__(self, design: Design, n_outcome_columns: int) -> None:
        self.design, self.split = design, design.width - n_outcome_columns
        gram, split = design.gram, self.split
        variances, axes = np.linalg.eigh(gram[:split, :split])
        is_kept = variances > LEAST_VARIANCE
        self.rank, self.dependencies = int(is_kept.sum()), axes[:, ~is_kept]
        self.inverse = (axes[:, is_kept] / variances[is_kept]) @ axes[:, is_kept].T
        self.coef = self.inverse @ gram[:split, split:]
        self.unexplained = gram[split:, split:] - gram[split:, :split] @ self.coef

    def basis(self, columns: Array, is_tested: Array) -> Basis | Failure:
        """Return the basis for a feature's columns, some of which are tested."""
        variances = self.design.gram.diagonal()
        if variances[self.split :].sum() <= LEAST_VARIANCE:
            return CONSTANT_OUTCOME
        if variances[columns].sum() <= LEAST_VARIANCE:
            return ABSORBED

        # A combination of coefficients is identified if no dependency involves it.
        involved = self.dependencies[columns]
        involvement, axes = np.linalg.eigh(involved @ involved.T)
        identified = axes[:, involvement < _TRACE]
        if not (rank := identified.shape[1]):
            return SPANNED
        inverse = identified.T @ self.inverse[columns[:, None], columns] @ identified
        to_v = identified @ np.linalg.inv(np.linalg.cholesky(inverse)).T
        # Its rows are the columns' coordinates in V. Turn V to the tested ones' axes.
        variances, axes = np.linalg.eigh(to_v[is_tested].T @ to_v[is_tested])
        variances, to_v = variances[::-1], to_v @ axes[:, ::-1]

        explained = to_v.T @ self.coef[columns]
        to_e = whitening(self.unexplained + explained.T @ explained)
        room = self.design.rows.room - (self.rank - rank)
        if room < _ROWS_PER_DIRECTION:
            return NO_FREEDOM
        if not to_e.size:
            return EXACT_FIT
        # Of too many directions, those that vary the most are tested, and their ties.
        most = min(int(room / _ROWS_PER_DIRECTION), MOST_SCORES // to_e.shape[1], rank)
        least = max(variances[most - 1] * (1 - _TRACE), LEAST_VARIANCE)
        n_tested = int(np.sum(variances >= least))
        return Basis(columns, to_v, explained, to_e, n_tested or rank)

    def scores(self, chunk: Chunk, bases: Sequence[Basis]) -> Iterator[UnitScores]:
        """Yield each feature's scores in one chunk."""
        values = self.design.values(chunk)
        z, y = values[:, : self.split], values[:, self.split :]
        residuals, duals = y - z @ self.coef, (self.inverse @ z.T).T
        # The hat matrix of all the columns is H = z duals'.
        if chunk.starts is None:
            hat = np.einsum("ij,ij->i", z, duals)
        else:
            hat = chunk.within_clusters(z, duals, duals)

        copies = chunk.unit_copies[:, None]
        mass_scale = (np.sqrt(chunk.weights) / chunk.copies)[:, None]
        for basis in bases:
            whole = _times(duals[:, basis.columns], basis.to_v)
            e = _times(residuals + whole @ basis.explained, basis.to_e)
            v = whole[:, : basis.n_tested]
            if chunk.starts is None:
                leverages = _of_rows(chunk, hat, whole)
            else:
                fitted = hat[:, basis.columns] @ basis.to_v[:, : basis.n_tested]
                leverages = _of_clusters(chunk, fitted, whole, v)
            kept = leverages.variance_kept()
            products = (e.T[:, None] * v.T).reshape(-1, len(v)).T
            scale = np.where(kept > _TRACE, kept, np.inf)[:, None] ** -0.5 / copies
            yield UnitScores(chunk.by_unit(products) * scale, v * mass_scale)


def _times(values: Array, change: Array) -> Array:
    """Return ``values @ change`` with each column contiguous, for speed."""
    return (change.T @ values.T).T


def _of_rows(chunk: Chunk, hat: Array, whole: Array) -> Leverages:
    """Return the leverages of one copy of each row."""
    copies = chunk.copies
    of_sets = list(chunk.level_shares.T / copies)
    return Leverages(hat / copies, squared_lengths(whole) / copies, of_sets)


def _of_clusters(chunk: Chunk, fitted: Array, whole: Array, v: Array) -> Leverages:
    """Return trace(v' H v) / trace(v' v) in each cluster; ``fitted`` is one H v."""
    masses = np.maximum(chunk.by_unit(squared_lengths(v)), np.finfo(float).tiny)
    of_all, of_feature = (
        chunk.by_unit(np.einsum("ij,ij->i", v, product)) / masses
        for product in (fitted, chunk.within_clusters(whole, whole, v))
    )
    of_sets = [taken / masses for taken in chunk.taken_by_levels(v)]
    return Leverages(of_all, of_feature, of_sets)
