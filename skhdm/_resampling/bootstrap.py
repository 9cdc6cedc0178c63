"""The studentised bootstrap of units' scores, with the nuisance fits held fixed.

A unit has the score ψ, the sum of its v e, and the mass a, the sum of its v². With w
copies of each unit the estimate moves by δ = Σwψ / Σwa, and

    t* = Σwψ / √(Σwψ² - 2δ Σwψa + δ² Σwa²).

That cannot draw an outlier which a small arm happens to lack, and false rejections come
from just those samples. So where scores are skewed or an arm is small, the estimate is
studentised by no less than its floor; see ``_covariance.pooled``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from skhdm._covariance.influence import Influence
from skhdm._linalg import ratio
from skhdm._resampling.resampler import Plan, Resampler
from skhdm._typing import Array, Matrix

# The part of one unit's variance that every draw keeps. Without it, a draw that repeats
# a few units of a small arm has almost none, and such draws set the critical value.
# Much more than this costs the level where a few uneven clusters are treated.
_KEPT_VARIANCE = 0.05


@dataclass(frozen=True)
class Bootstrap(Resampler):
    """The bootstrap of G units.

    Attributes
    ----------
    scores : ndarray of shape (K, G)
        ψ. Each row has the sum zero and the length one.
    roots : ndarray of shape (K, G)
        The signed roots of a. Each row has the length one.
    """

    scores: Array
    roots: Array

    @classmethod
    def of(cls, influence: Influence, std_errors: Array, plan: Plan) -> "Bootstrap":
        """Return the bootstrap of a fit."""
        _, scores, roots = scores_to_draw(influence)
        return cls(plan, std_errors, scores, roots)._with(
            scores * std_errors[:, None], roots
        )

    def _with(self, scores: Array, roots: Array) -> Self:
        """Take scores in the user's units, and roots of any length."""
        errors = self._errors_of(scores)
        return replace(
            self,
            errors=errors,
            scores=np.nan_to_num(ratio(scores, errors[:, None])).astype(np.float32),
            roots=_unit_length(roots).astype(np.float32),
            remembered=None,
        )

    def _errors_of(self, scores: Array) -> Array:
        return np.linalg.norm(scores, axis=1)

    @property
    def label(self) -> str:
        """Its name in a summary."""
        return "bootstrap"

    def _take(self, positions: Array) -> Self:
        """Return the bootstrap of some hypotheses."""
        errors, scores = self.errors[positions], self.scores[positions]
        return replace(self, errors=errors, scores=scores, roots=self.roots[positions])

    def combine(self, weights: Matrix, has_one_outcome: Array) -> Self:
        """Combine the scores exactly, and the masses as those of one regressor."""
        scaled = weights.multiply(np.nan_to_num(self.errors)).tocsr()
        roots = scaled @ self.roots
        # The same target's v would cancel between two outcomes, whose errors do not.
        signs = self.roots[weights.indices[weights.indptr[:-1]]]
        across = np.copysign(np.sqrt(scaled.power(2) @ self.roots**2), signs)
        roots = np.where(has_one_outcome[:, None], roots, across)
        return self._with(scaled @ self.scores, roots)

    def _per_copy(self) -> tuple[Array, Array]:
        """Return the ψ and the a that each copy of a unit brings."""
        return self.scores, self.roots**2

    def _draw_units(self, generator: np.random.Generator, size: int) -> Array:
        """Return the units of so many draws, a row for each."""
        n_units = self.scores.shape[1]
        return (generator.random((size, n_units)) * n_units).astype(np.intp)

    def _draw(self, nulls: Array) -> Iterator[Array]:
        (psi, mass), n_units = self._per_copy(), self.scores.shape[1]
        terms = np.vstack([psi, mass, psi**2, 2 * psi * mass, mass**2])
        kept = _KEPT_VARIANCE * np.square(self.roots**2).sum(axis=1, keepdims=True)
        generator = np.random.default_rng(self.plan.seed)
        for size in self.plan.batches(max(self.scores.shape)):
            drawn = self._draw_units(generator, size)
            drawn += n_units * np.arange(size)[:, None]
            counts = np.bincount(drawn.ravel(), minlength=size * n_units)

            sums = terms @ counts.reshape(size, n_units).T.astype(np.float32)
            total, weight, squares, cross, masses = np.vsplit(sums, 5)
            shift = total / np.maximum(weight, 1e-12)
            variance = np.maximum(squares + shift * (shift * masses - cross), 0)
            yield (total / np.sqrt((variance + kept) / (1 + kept)))[None]


def scores_to_draw(influence: Influence) -> tuple[pd.Index, Array, Array]:
    """Return the sorted units, and their ψ and roots, averaged over the repeats."""
    units = influence.drawn[0].units.sort_values()
    scores, roots = np.zeros((2, influence.count, len(units)))
    for repeat in influence.drawn:
        assert repeat.roots is not None
        own = repeat.units.argsort()
        scores += repeat.values[own].T
        roots += np.nan_to_num(repeat.roots[own].T)
    scores, roots = _unit_length(scores), _unit_length(roots)

    if influence.dependence.uses_leverage:
        scores *= 1 - roots**2  # The draws reproduce the target's own leverage.
    scores -= roots**2 * scores.sum(axis=1, keepdims=True)
    return units, scores, roots


def _unit_length(rows: Array) -> Array:
    """Scale each row to the length one; one of zeros or NaN becomes zeros."""
    return np.nan_to_num(ratio(rows, np.linalg.norm(rows, axis=1, keepdims=True)))
