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
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skhdm._covariance.influence import Pooled
from skhdm._covariance.unit_sizes import SizeSums
from skhdm._dependence.base import UnitScores, gather_units, signed_roots
from skhdm._linalg import column_products, ratio
from skhdm._passes.blocks import ALL, Block, Combination, Combinations
from skhdm._passes.summing import add_all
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


class Products(NamedTuple):
    """Some columns' products over units; or where units are kept, the columns."""

    sums: Array | None = None
    by_block: dict[int, UnitScores] | None = None

    @classmethod
    def of(cls, units: Array, columns: Array, keeps_units: bool) -> "Products":
        """Take the columns of one block."""
        if keeps_units:
            return cls(by_block={units[0]: UnitScores(units, columns)})
        return cls(sums=column_products(columns))

    @property
    def term(self) -> Any:
        """Those of all blocks, as an influence holds them."""
        return self.sums if self.by_block is None else gather_units(self.by_block)


class ClusterSums(NamedTuple):
    """Each cluster's weight, its sums of v² and v, and its scores if wanted."""

    weights: Array
    masses: Array
    totals: Array
    scores: Array | None = None

    @classmethod
    def of(cls, block: Block, v: Array) -> "ClusterSums":
        """Sum a block's clusters, or its piece of one."""
        weighted, ones = block.weigh(v), block.weigh(np.ones((block.n_rows, 1)))
        return cls(*map(block.sum_units, (ones, weighted * v, weighted)))

    @property
    def between(self) -> Array:
        """The part of each mass that is the cluster's mean."""
        return self.totals**2 / self.weights

    @property
    def roots(self) -> Array:
        """What stands for v: √a, with the sign of v if the cluster has one."""
        has_sign = 2 * self.between > self.masses
        return signed_roots(self.masses, np.where(has_sign, self.totals, 1))


class _Units(NamedTuple):
    """A block's units. Their sizes and their copies are None where all are one."""

    numbers: Array
    sizes: Array | None
    copies: Array | None = None

    @classmethod
    def of_rows(cls, block: Block) -> "_Units":
        """Take a row's sampling weight for its size."""
        sizes = block.weights if block.copies is None else None
        return cls(block.units, sizes, block.copies)


class _TargetSums(NamedTuple):
    """Sums over units, for each distinct target: of powers of r, the signed √a.

    ``between`` sums the part of a that is a unit's mean, and ``by_size`` a times size.
    """

    root_of_r: Array
    r: Array
    r2: Array
    r3: Array
    r4: Array
    between: Array
    by_size: Array
    products: Products

    @property
    def caps(self) -> Array:
        """The c of each target: no more than |v| in the larger of two arms.

        Arms of m and n units have Σ√|v| ∝ √m + √n and Σv² ∝ 1/m + 1/n, which give their
        total. Any other target is treated as the two arms that have its sums.
        """
        of_one_arm = self.r / 2
        harmonic = ratio(of_one_arm**2, self.r2)
        roots_of_sizes = ratio(self.root_of_r, np.sqrt(of_one_arm))
        n_units = (np.sqrt(harmonic + roots_of_sizes**2) - np.sqrt(harmonic)) ** 2
        return np.nan_to_num(ratio(of_one_arm, n_units))


def _target_sums(
    units: _Units, roots: Array, between: Array | None, keeps_units: bool
) -> _TargetSums:
    """Without ``between``, all of each unit's mass is its mean."""
    counts = np.ones(len(roots)) if units.copies is None else units.copies
    columns = roots if units.copies is None else roots * np.sqrt(counts)[:, None]
    masses, lengths = np.square(columns), np.abs(roots)
    total = masses.sum(axis=0)
    return _TargetSums(
        r=counts @ lengths,
        root_of_r=counts @ np.sqrt(lengths, out=lengths),
        r2=total,
        r3=np.einsum("gd,gd->d", masses, roots),
        r4=np.einsum("gd,gd,gd->d", masses, roots, roots),
        between=total if between is None else between.sum(axis=0),
        by_size=total if units.sizes is None else units.sizes @ masses,
        products=Products.of(units.numbers, columns, keeps_units),
    )


def _sum_targets(targets: Combinations, keeps_units: bool, block: Block) -> dict:
    v = block.combine(targets)
    if not block.cluster_size:
        v = block.weigh_as_copy(v)
        return {None: _target_sums(_Units.of_rows(block), v, None, keeps_units)}
    sums = ClusterSums.of(block, v)
    return block.keyed_by_cluster(
        lambda: _of_clusters(block.units, sums, keeps_units), lambda: sums
    )


def _of_clusters(units: Array, sums: ClusterSums, keeps_units: bool) -> _TargetSums:
    return _target_sums(
        _Units(units, sums.weights[:, 0]), sums.roots, sums.between, keeps_units
    )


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
    of_targets: _TargetSums
    keeps_units: bool
    finds_skews: bool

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
        keys = [v.columns.tobytes() + v.coef.tobytes() for v in targets]
        target_of = pd.factorize(np.array(keys, dtype=object))[0]
        distinct = view.combinations([targets[k] for k in _firsts(target_of)])
        keyed = view.sum(
            partial(_sum_targets, distinct, keeps_units),
            width=4 * distinct.count,
            output=0 if keeps_units else distinct.count**2,
            by_cluster=True,
            reads_all=distinct.columns is ALL,
        )
        of_targets = add_all(
            sums if unit is None else _of_clusters(np.array([unit]), sums, keeps_units)
            for unit, sums in keyed.items()
        )
        return cls(
            distinct if are_own else None,
            target_of,
            pd.factorize(outcomes)[0],
            of_targets,
            keeps_units,
            finds_skews,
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
        return self._sum(_Units.of_rows(block), masses, e, e * left_out)

    def cluster_sums(self, block: Block, v: Array, e: Array) -> ClusterSums:
        """Return what :meth:`of_clusters` needs, which adds up over pieces."""
        sums = ClusterSums.of(block, self._distinct(block, v))
        return sums._replace(scores=block.sum_units(block.weigh(v) * e))

    def of_clusters(
        self, units: Array, sums: ClusterSums, left_out: Array
    ) -> ErrorSums:
        """Take whole clusters, and their left-out scores."""
        inverse = np.nan_to_num(ratio(np.ones(1), np.abs(sums.roots)))[
            :, self.target_of
        ]
        errors = sums.scores * inverse
        squares = np.abs(errors * left_out * inverse)
        signs = np.sign(sums.roots)[:, self.target_of]
        return self._sum(
            _Units(units, sums.weights[:, 0]), sums.masses, errors * signs, squares
        )

    def _sum(
        self, units: _Units, masses: Array, errors: Array, squares: Array
    ) -> ErrorSums:
        caps, _, firsts = self._constants
        u = np.minimum(masses, caps)
        if units.copies is not None:
            u *= units.copies[:, None]
        weighted = squares * (
            u if u.shape[1] in (1, errors.shape[1]) else u[:, self.target_of]
        )
        cubes = np.einsum("gk,gk->k", weighted, errors) if self.finds_skews else None
        by_size = None
        if units.sizes is not None:
            by_size = SizeSums.of(units.sizes, u, squares, weighted)

        # An outcome's errors are those of its first hypothesis.
        roots = np.sqrt(u if u.shape[1] == 1 else u[:, self.target_of[firsts]])
        dtype = np.float64 if len(firsts) <= _MOST_IN_DOUBLE else np.float32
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
