"""The pooled variance, which is the floor under a robust one.

A robust variance fails when it is small by chance: a small arm lacks the large values,
so its mean and its spread are low together. A pooled one has no such weakness. With a
unit's mass a, score ψ and left-out score ψ',

    pooled = σ² Σa / (Σv²)²,    σ² = Σ u ψψ' / a,    u ∝ min(a, c²),    Σu = 1.

The cap c makes the units of two arms weigh alike, however unequal the arms are. A third
arm has no mass, and so no weight. One pass finds c, and that over the scores finds σ².

Where units differ in size, σ² is that of those that carry the estimate: see
``unit_sizes``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skhdm._covariance.influence import Pooled
from skhdm._covariance.masses import (
    BlockUnits,
    ClusterSums,
    MassSums,
    Products,
    sum_masses,
)
from skhdm._covariance.unit_sizes import SizeSums
from skhdm._linalg import ratio
from skhdm._passes.blocks import Block, Combination, Combinations, distinct_combinations
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# With less skew and more effective units than this, a robust variance needs no floor.
_LEAST_SKEW, _MANY_UNITS = 0.035, 30
# The share of a target's variance that lies between clusters, if it is theirs.
_MOSTLY_BETWEEN = 0.9
# The errors of more outcomes are correlated in single precision.
_MOST_IN_DOUBLE = 200


def is_exposed_to_chance(concentration: Array, skews: Array) -> Array:
    """Mark the estimates of a small arm or of skewed scores, from Σa² and the skew."""
    return (concentration * _MANY_UNITS > 1) | (np.abs(skews) > _LEAST_SKEW)


class ErrorSums(NamedTuple):
    """Sums of u, u e² and u e³ for each hypothesis, and the outcomes' products."""

    weights: Array
    squares: Array
    cubes: Array | None
    by_size: SizeSums | None
    products: Products


@dataclass(frozen=True)
class PooledErrors:
    """Pools the errors of K hypotheses, in the pass over their scores.

    Attributes
    ----------
    own_targets : Combinations or None
        The distinct v, where some leave out rows that their scores have.
    target_of, outcome_of : ndarray of shape (K,)
        Each hypothesis's distinct v and outcome, numbered as they first appear.
    """

    own_targets: Combinations | None
    target_of: Array
    outcome_of: Array
    of_targets: MassSums
    keeps_units: bool
    finds_skews: bool
    keeps_singles: bool

    @classmethod
    def on(
        cls,
        view: GramTable,
        targets: Sequence[Combination],
        are_own: bool,
        outcomes: Array,
        keeps_units: bool,
        finds_skews: bool,
    ) -> "PooledErrors":
        """Make the pass over the distinct targets."""
        target_of, firsts = distinct_combinations(targets)
        distinct = view.combinations([targets[place] for place in firsts])
        return cls(
            distinct if are_own else None,
            target_of,
            pd.factorize(outcomes)[0],
            sum_masses(view, distinct, keeps_units),
            keeps_units,
            finds_skews,
            view.rows.dependence.keeps_singles,
        )

    @cached_property
    def _constants(self) -> tuple[Array, Array, Array]:
        """Each target's c², and the first hypothesis of each target and outcome."""
        return (
            self.of_targets.caps**2,
            _firsts(self.target_of),
            _firsts(self.outcome_of),
        )

    def _distinct(self, block: Block, v: Array) -> Array:
        if self.own_targets is not None:
            return block.combine(self.own_targets)
        return _columns(v, self._constants[1])

    def of_rows(self, block: Block, v: Array, e: Array, left_out: Array) -> ErrorSums:
        """Take v as it is, and both residuals as they weigh in one copy of a row."""
        masses = np.square(block.weigh_as_copy(self._distinct(block, v)))
        return self._sum(BlockUnits.of_rows(block), masses, e, e * left_out)

    def cluster_sums(self, block: Block, v: Array, e: Array) -> ClusterSums:
        """Return what :meth:`of_clusters` needs, which adds up over pieces."""
        sums = ClusterSums.of(block, self._distinct(block, v))
        return sums._replace(scores=block.sum_units(block.weigh(v) * e))

    def of_clusters(
        self, units: Array, sums: ClusterSums, left_out: Array
    ) -> ErrorSums:
        """Take whole clusters, and their left-out scores."""
        roots = sums.roots[:, self.target_of]
        inverse = np.divide(1, roots, out=np.zeros(roots.shape), where=roots != 0)
        errors = sums.scores * inverse
        squares = np.abs(errors * left_out * inverse)
        return self._sum(sums.of_units(units), sums.masses, errors, squares)

    def _sum(
        self, units: BlockUnits, masses: Array, errors: Array, squares: Array
    ) -> ErrorSums:
        caps, _, firsts = self._constants
        u = np.minimum(masses, caps)
        if units.copies is not None:
            u *= units.copies[:, None]
        needs_no_copy = u.shape[1] in (1, errors.shape[1])
        weighted = squares * (u if needs_no_copy else u[:, self.target_of])
        cubes = np.einsum("gk,gk->k", weighted, errors) if self.finds_skews else None
        by_size = None
        if units.sizes is not None:
            by_size = SizeSums.of(units.sizes, u, squares, weighted)

        # An outcome's errors are those of its first hypothesis.
        roots = np.sqrt(u if u.shape[1] == 1 else u[:, self.target_of[firsts]])
        is_single = self.keeps_singles or len(firsts) > _MOST_IN_DOUBLE
        dtype = np.float32 if is_single else np.float64
        of_outcomes = np.multiply(_columns(errors, firsts), roots, dtype=dtype)
        products = Products.of(units.numbers, of_outcomes, self.keeps_units)
        return ErrorSums(u.sum(axis=0), weighted.sum(axis=0), cubes, by_size, products)

    def result(self, sums: ErrorSums, v2: Array, error_units: Array) -> Pooled:
        """Take each hypothesis's Σv², and the unit of its e in the user's outcome."""
        targets, own = self.of_targets, self.target_of
        error_variances = np.nan_to_num(ratio(sums.squares, sums.weights[own]))
        factors = np.nan_to_num(ratio(targets.r2[own], v2**2))

        between = ratio(targets.between, targets.r2)[own]
        concentration, skews = ratio(targets.r4, targets.r2**2)[own], np.zeros(len(own))
        if sums.cubes is not None:
            of_errors = ratio(sums.cubes / sums.weights[own], error_variances**1.5)
            # Where v has no sign in a cluster, none cancels the skew that chance gives.
            is_clear = np.abs(of_errors) > 3 * np.sqrt(6 * concentration)
            of_errors *= is_clear | (between > _MOSTLY_BETWEEN)
            skews = ratio(targets.r3, targets.r2**1.5)[own] * of_errors

        growth = np.ones(len(own))
        if sums.by_size is not None:
            sizes = ratio(targets.by_size, targets.r2)[own]
            with np.errstate(divide="ignore", invalid="ignore"):
                growth = sums.by_size.growth(own, error_variances, sizes, between)

        by_outcome = np.bincount(self.outcome_of, error_variances * error_units**2)
        common = (by_outcome / np.bincount(self.outcome_of))[self.outcome_of]
        return Pooled(
            variances=np.nan_to_num(factors * error_variances * growth),
            spreads=np.sqrt(factors * np.nan_to_num(ratio(common, error_units**2))),
            is_exposed=is_exposed_to_chance(concentration, skews),
            is_of_units=between > _MOSTLY_BETWEEN,
            target_of=own,
            outcome_of=self.outcome_of,
            targets=targets.products.term,
            errors=sums.products.term,
        )


def _firsts(numbers: Array) -> Array:
    return np.unique(numbers, return_index=True)[1]


def _columns(values: Array, places: Array) -> Array:
    """Return rising columns, without a copy if they are all."""
    return values if len(places) == values.shape[1] else values[:, places]
