"""Permutation tests of regression coefficients, after DiCiccio and Romano (2017).

A draw shuffles each target among the units of a block, takes the controls out of it
again, and studentises its slope again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._resampling.dealing import Dealer, ShuffledTarget
from skhdm._resampling.resampler import Plan, Resampler, studentised_slopes
from skhdm._resampling.shuffles import (
    Shuffles,
    all_shuffles,
    count_assignments,
    random_shuffles,
)
from skhdm._typing import Array, Matrix

# Single precision is twice as fast, which matters only beyond so many residuals.
_MOST_IN_DOUBLE = 10_000
# The controls of fewer units can nearly span a shuffle, which takes double precision.
_LEAST_UNITS_IN_SINGLE = 500


@dataclass(frozen=True)
class Permutation(Resampler):
    """The shuffles of a whole family.

    Attributes
    ----------
    names, blocks : ndarray of shape (G,)
        Those of every unit that any outcome has.
    kinds : ndarray of shape (G,) or None
        Equal for units with equal targets, if all assignments are enumerated.
    is_mirrored : bool
        Whether each assignment has one with the opposite signs.
    """

    targets: Sequence[ShuffledTarget]
    names: Array
    blocks: Array
    kinds: Array | None
    is_mirrored: bool
    dtype: type

    @classmethod
    def of(cls, targets: Sequence[ShuffledTarget], count: int, plan: Plan) -> Self:
        """Return the test of ``count`` hypotheses, some of which may have failed."""
        samples = list({id(target.units): target.units for target in targets}.values())
        names, first = np.unique(
            np.concatenate([units.names for units in samples]), return_index=True
        )
        blocks = pd.factorize(
            np.concatenate([units.blocks for units in samples])[first]
        )[0]
        errors = np.full(count, np.nan)
        for target in targets:
            errors[target.places] = np.linalg.norm(target.influence, axis=1)

        kinds, is_mirrored = None, False
        has_all = all(len(units.names) == len(names) for units in samples)
        if has_all and all(target.movable is None for target in targets):
            values = np.column_stack([target.values for target in targets])
            alike = np.unique(values, axis=0, return_inverse=True)[1].ravel()
            if (n_assignments := count_assignments(blocks, alike)) <= plan.n_draws:
                kinds, plan = alike, plan._replace(n_draws=int(n_assignments))
                is_mirrored = (
                    alike.max() == 1 and not np.bincount(blocks, alike - 0.5).any()
                )
        is_small = kinds is not None or count * len(names) <= _MOST_IN_DOUBLE
        dtype = np.float64 if is_small else np.float32
        return cls(plan, errors, targets, names, blocks, kinds, is_mirrored, dtype)

    @property
    def label(self) -> str:
        """Its name in a summary."""
        return "permutation"

    @property
    def is_exact(self) -> bool:
        """Whether random assignment alone makes the test valid."""
        return all(target.is_exact for target in self.targets)

    @property
    def exact(self) -> Array:
        """Marks the tests of the arms alone, or of all assignments of a tiny sample."""
        marks = super().exact
        for target in self.targets:
            is_plain = self.is_enumerated or not target.has_controls
            marks[target.places] = is_plain and not target.weights_follow
        return marks

    @property
    def is_enumerated(self) -> bool:
        """Whether the draws are all the assignments."""
        return self.kinds is not None

    @property
    def imposes_null(self) -> bool:
        """The outcomes keep all of the effect that the null does not account for."""
        return True

    @property
    def tolerance(self) -> float:
        """The rounding within which a draw ties with a statistic."""
        return 1e-8 if self.dtype is np.float64 else 1e-4

    def least_pvalue(self, n_tails: int) -> float:
        """Count the observed assignment, and its mirror image."""
        if not self.is_enumerated:
            return super().least_pvalue(n_tails)
        return (n_tails if self.is_mirrored else 1) / self.plan.n_draws

    def _take(self, positions: Array) -> Self:
        """Return the test of some hypotheses, each at most once."""
        new_place = np.full(len(self.errors), -1)
        new_place[positions] = np.arange(len(positions))
        targets = [
            target._replace(
                places=new_place[target.places][is_kept],
                errors=target.errors[is_kept],
                influence=target.influence[is_kept],
            )
            for target in self.targets
            if (is_kept := new_place[target.places] >= 0).any()
        ]
        return replace(self, errors=self.errors[positions], targets=targets)

    def combine(self, weights: Matrix, has_one_outcome: Array) -> "CombinedPermutation":
        """Return the test of combinations."""
        return CombinedPermutation.of_terms(self, weights)

    def present(self, target: ShuffledTarget) -> Array:
        """Return the places of a target's units among all."""
        return self.names.searchsorted(target.units.names)

    def dealers(self, dtype: type) -> list[Dealer]:
        """Return one for each target."""
        return [Dealer(target, self.present(target), dtype) for target in self.targets]

    def shuffles(self, width: int) -> Iterator[Shuffles]:
        """Yield the shuffles of all the units, batch by batch."""
        if self.kinds is None:
            return map(Shuffles, random_shuffles(self.blocks, self.plan, width))
        return map(Shuffles, all_shuffles(self.blocks, self.kinds, self.plan, width))

    def _draw(self, nulls: Array) -> Iterator[Array]:
        """Yield the draws under each null, from the same shuffles."""
        outcomes: list[Array] = []
        for target in self.targets:
            residuals = np.vstack(list(map(target.under_null, nulls)))
            residuals /= np.linalg.norm(residuals, axis=1, keepdims=True)
            outcomes.append(residuals.astype(self.dtype))
        is_large = len(self.names) >= _LEAST_UNITS_IN_SINGLE
        dealers = self.dealers(self.dtype if is_large else np.float64)

        dtype: Any = self.dtype
        for shuffles in self.shuffles(max(len(self.errors), len(self.names))):
            n_draws = len(shuffles.sources)
            statistics = np.zeros((len(nulls), len(self.errors), n_draws), dtype)
            for target, dealer, r in zip(self.targets, dealers, outcomes, strict=True):
                products, v, squares = (np.asarray(x, dtype) for x in dealer(shuffles))
                own = np.empty((len(r), n_draws), dtype)
                studentised_slopes(products, v, squares, r, own)
                statistics[:, target.places] = own.reshape(len(nulls), -1, n_draws)
            yield statistics


@dataclass(frozen=True)
class CombinedPermutation(Resampler):
    """The test of combinations, whose sparse ``weights`` apply to ``terms``."""

    terms: Permutation
    weights: Matrix

    @classmethod
    def of_terms(cls, terms: Permutation, weights: Matrix) -> Self:
        """Keep the terms that the combinations use."""
        used = np.unique(weights.indices)
        terms, weights = terms.take(used), weights[:, used]
        influence = np.zeros((len(used), len(terms.names)))
        for target in terms.targets:
            influence[np.ix_(target.places, terms.present(target))] = target.influence
        return cls(
            terms.plan, np.linalg.norm(weights @ influence, axis=1), terms, weights
        )

    @property
    def label(self) -> str:
        """Its name in a summary."""
        return self.terms.label

    @property
    def is_enumerated(self) -> bool:
        """As for the terms."""
        return self.terms.is_enumerated

    @property
    def imposes_null(self) -> bool:
        """As for the terms."""
        return True

    @property
    def tolerance(self) -> float:
        """The rounding of double precision."""
        return 1e-8

    def least_pvalue(self, n_tails: int) -> float:
        """Return that of the terms."""
        return self.terms.least_pvalue(n_tails)

    def _take(self, positions: Array) -> Self:
        """Return the test of some combinations."""
        return self.of_terms(self.terms, self.weights[positions])

    def combine(self, weights: Matrix, has_one_outcome: Array) -> Self:
        """Return the test of combinations of these."""
        return self.of_terms(self.terms, sparse.csr_array(weights @ self.weights))

    def _draw(self, nulls: Array) -> Iterator[Array]:
        terms, dealers = self.terms, self.terms.dealers(np.float64)
        # The terms move the least, in standard errors, that satisfies a null.
        standardised = self.weights.toarray() * terms.errors / self.errors[:, None]
        moves = np.linalg.lstsq(standardised, (nulls / self.errors).T, rcond=None)[0]
        by_null = [
            [target.under_null(own) for target in terms.targets]
            for own in moves.T * terms.errors
        ]
        width = max(len(terms.errors), len(self.errors)) * len(terms.names)
        for shuffles in terms.shuffles(width):
            dealt = [dealer(shuffles) for dealer in dealers]
            yield np.array([self._statistics(dealt, outcomes) for outcomes in by_null])

    def _statistics(self, dealt: Sequence[tuple], outcomes: Sequence[Array]) -> Array:
        """Combine each draw's slopes, and each unit's influence on them."""
        terms, count, n_draws = self.terms, len(self.terms.errors), len(dealt[0][0])
        slopes = np.zeros((count, n_draws))
        influence = np.zeros((count, len(terms.names), n_draws))
        for target, r, (products, v, squares) in zip(
            terms.targets, outcomes, dealt, strict=True
        ):
            inverse = 1 / np.where(squares > 1e-12, squares, np.inf)
            own = r @ products.T * inverse
            errors = r[:, :, None] - own[:, None] * v.T
            cells = np.ix_(target.places, terms.present(target))
            slopes[target.places] = own / target.length
            influence[cells] = errors * (v.T * inverse / target.length)
        combined = self.weights @ influence.reshape(count, -1)
        errors = np.linalg.norm(combined.reshape(-1, *influence.shape[1:]), axis=1)
        floor = 1e-10 * self.errors[:, None]
        return self.weights @ slopes / np.maximum(errors, floor)
