"""Permutation tests of regression coefficients, after DiCiccio and Romano (2017).

A draw shuffles each target among the units of a block, takes the controls out of it
again, and studentises its slope again. Everything is held by unit: a column x becomes
Σwx / √Σw over the unit's rows, which keeps its products with whatever is constant
there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._resampling.resampler import Plan, Resampler, studentised_slopes
from skhdm._resampling.shuffles import (
    all_shuffles,
    count_assignments,
    random_shuffles,
    restricted,
)
from skhdm._typing import Array, Matrix

# Single precision is twice as fast, which matters only beyond so many residuals.
_MOST_IN_DOUBLE = 10_000
_MOST_DENSE_BLOCKS = 40


class ShuffledUnits(NamedTuple):
    """The G units of one sample, in the order of their names.

    ``blocks`` are their levels of the fixed effect within which they are shuffled, and
    ``block_basis`` has an orthonormal column for each.
    """

    names: Array
    blocks: Array
    root_weights: Array
    block_basis: Matrix

    @classmethod
    def of(cls, names: Array, blocks: Array, weights: Array) -> "ShuffledUnits":
        """Take each unit's total weight."""
        codes = pd.factorize(blocks)[0]
        entries = np.sqrt(weights / np.bincount(codes, weights)[codes])
        basis = sparse.csr_array((entries, (np.arange(len(names)), codes)))
        is_narrow = basis.shape[1] <= _MOST_DENSE_BLOCKS
        return cls(
            names, blocks, np.sqrt(weights), basis.toarray() if is_narrow else basis
        )


class ShuffledTarget(NamedTuple):
    """One target in one regression, with the k outcomes that are regressed on it.

    Attributes
    ----------
    places : ndarray of shape (k,)
        The hypotheses.
    values : ndarray of shape (G,)
        What is shuffled: the target, or its residual if the controls explain it.
    basis : ndarray of shape (G, rank)
        From an orthonormal basis of the regressors, the target among them.
    residual : ndarray of shape (G,)
        From the target's residual v, divided by its ``length``.
    errors, influence : ndarray of shape (k, G)
        From the outcomes' residuals e; and each unit's sum of v e over that of v².
    is_exact : bool
        Whether the regression holds nothing but the target and the blocks.
    movable : ndarray or None
        The units that are shuffled, unless all are. The others belong to another arm.
    has_controls, weights_follow : bool
        Whether there are controls besides other arms, and whether the units' weights
        depend on the target. Either way, the test leans on large samples.
    """

    places: Array
    units: ShuffledUnits
    values: Array
    basis: Array
    residual: Array
    length: float
    errors: Array
    influence: Array
    is_exact: bool
    movable: Array | None = None
    has_controls: bool = False
    weights_follow: bool = False

    def among_movable(self, shuffles: Array) -> Array:
        """Return shuffles that leave the other units where they are."""
        if self.movable is None:
            return shuffles
        whole = np.tile(np.arange(shuffles.shape[1]), (len(shuffles), 1))
        whole[:, self.movable] = self.movable[restricted(shuffles, self.movable)]
        return whole

    def under_null(self, departures: Array) -> Array:
        """Return what the controls leave of the outcomes, less the null's effect."""
        return self.errors + np.outer(
            departures[self.places], self.residual * self.length
        )

    def shuffled(self, shuffles: Array) -> tuple[Array, Array, Array]:
        """Return the target less its blocks' means, its residual, and Σv², by draw."""
        target = self.values.take(shuffles)
        target *= self.units.root_weights / self.length
        target -= target @ self.units.block_basis @ self.units.block_basis.T
        squares = np.einsum("bg,bg->b", target, target)
        if self.is_exact:
            return target, target, squares

        # The controls span what the regressors do, but for the target's own residual.
        on_regressors, on_own = target @ self.basis, target @ self.residual
        residual = (
            target - on_regressors @ self.basis.T + np.outer(on_own, self.residual)
        )
        squares += on_own**2 - np.einsum("br,br->b", on_regressors, on_regressors)
        return target, residual, squares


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

    def shuffles(self, width: int) -> Iterator[list[Array]]:
        """Yield, batch by batch, the shuffles of each target's own units."""
        batches = random_shuffles(self.blocks, self.plan, width)
        if self.kinds is not None:
            batches = all_shuffles(self.blocks, self.kinds, self.plan, width)
        present = {id(target.units): self.present(target) for target in self.targets}
        for batch in batches:
            own = {key: restricted(batch, units) for key, units in present.items()}
            yield [one.among_movable(own[id(one.units)]) for one in self.targets]

    def _draw(self, departures: Array) -> Iterator[Array]:
        """Yield the draws, which are one scheme."""
        outcomes: list[Array] = []
        for target in self.targets:
            residuals = target.under_null(departures)
            residuals /= np.linalg.norm(residuals, axis=1, keepdims=True)
            outcomes.append(residuals.astype(self.dtype))

        dtype: Any = self.dtype
        n_samples = len({id(target.units) for target in self.targets})
        for batch in self.shuffles(max(len(self.errors), n_samples * len(self.names))):
            statistics: Array = np.zeros((len(self.errors), len(batch[0])), self.dtype)
            for target, residuals, shuffles in zip(
                self.targets, outcomes, batch, strict=True
            ):
                own: Array = np.empty((len(residuals), len(shuffles)), self.dtype)
                products, v, squares = (
                    np.asarray(values, dtype) for values in target.shuffled(shuffles)
                )
                studentised_slopes(products, v, squares, residuals, own)
                statistics[target.places] = own
            yield statistics[None]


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

    def _draw(self, departures: Array) -> Iterator[Array]:
        """Combine each draw's slopes, and each unit's influence on them."""
        terms, count = self.terms, len(self.terms.errors)
        # The terms move the least, in standard errors, that satisfies the null.
        standardised = self.weights.toarray() * terms.errors / self.errors[:, None]
        moves = np.linalg.lstsq(standardised, departures / self.errors, rcond=None)[0]
        outcomes = [target.under_null(moves * terms.errors) for target in terms.targets]

        for batch in terms.shuffles(max(count, len(self.errors)) * len(terms.names)):
            slopes = np.zeros((count, len(batch[0])))
            influence = np.zeros((count, len(terms.names), len(batch[0])))
            for target, r, shuffles in zip(terms.targets, outcomes, batch, strict=True):
                products, v, squares = target.shuffled(shuffles)
                inverse = 1 / np.where(squares > 1e-12, squares, np.inf)
                own = r @ products.T * inverse
                errors = r[:, :, None] - own[:, None] * v.T
                cells = np.ix_(target.places, terms.present(target))
                slopes[target.places] = own / target.length
                influence[cells] = errors * (v.T * inverse / target.length)
            combined = self.weights @ influence.reshape(count, -1)
            errors = np.linalg.norm(combined.reshape(-1, *influence.shape[1:]), axis=1)
            floor = 1e-10 * self.errors[:, None]
            yield (self.weights @ slopes / np.maximum(errors, floor))[None]
