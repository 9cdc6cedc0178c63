"""How a target's mass, its Σv², is spread over the units, which the floor needs."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skhdm._dependence.base import UnitScores, gather_units, signed_roots
from skhdm._linalg import column_products, ratio
from skhdm._passes.blocks import ALL, Block, Combinations
from skhdm._passes.summing import add_all
from skhdm._passes.table import GramTable
from skhdm._typing import Array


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

    def of_units(self, numbers: Array) -> "BlockUnits":
        """Take a cluster's weight for its size."""
        return BlockUnits(numbers, self.weights[:, 0])

    @property
    def between(self) -> Array:
        """The part of each mass that is the cluster's mean."""
        return self.totals**2 / self.weights

    @property
    def roots(self) -> Array:
        """What stands for v: √a, with the sign of v if the cluster has one."""
        has_sign = 2 * self.between > self.masses
        return signed_roots(self.masses, np.where(has_sign, self.totals, 1))


class BlockUnits(NamedTuple):
    """A block's units. Their sizes and their copies are None where all are one."""

    numbers: Array
    sizes: Array | None
    copies: Array | None = None

    @classmethod
    def of_rows(cls, block: Block) -> "BlockUnits":
        """Take a row's sampling weight for its size."""
        sizes = block.weights if block.copies is None else None
        return cls(block.units, sizes, block.copies)


class MassSums(NamedTuple):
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


def _mass_sums(
    units: BlockUnits, roots: Array, between: Array | None, keeps_units: bool
) -> MassSums:
    """Without ``between``, all of each unit's mass is its mean."""
    counts = np.ones(len(roots)) if units.copies is None else units.copies
    columns = roots if units.copies is None else roots * np.sqrt(counts)[:, None]
    masses, lengths = np.square(columns), np.abs(roots)
    total = masses.sum(axis=0)
    return MassSums(
        r=counts @ lengths,
        root_of_r=counts @ np.sqrt(lengths, out=lengths),
        r2=total,
        r3=np.einsum("gd,gd->d", masses, roots),
        r4=np.einsum("gd,gd,gd->d", masses, roots, roots),
        between=total if between is None else between.sum(axis=0),
        by_size=total if units.sizes is None else units.sizes @ masses,
        products=Products.of(units.numbers, columns, keeps_units),
    )


def _sum_block(targets: Combinations, keeps_units: bool, block: Block) -> dict:
    v = block.combine(targets)
    if not block.cluster_size:
        v = block.weigh_as_copy(v)
        return {None: _mass_sums(BlockUnits.of_rows(block), v, None, keeps_units)}
    sums = ClusterSums.of(block, v)
    return block.keyed_by_cluster(
        lambda: _of_clusters(block.units, sums, keeps_units), lambda: sums
    )


def _of_clusters(units: Array, sums: ClusterSums, keeps_units: bool) -> MassSums:
    return _mass_sums(sums.of_units(units), sums.roots, sums.between, keeps_units)


def sum_masses(view: GramTable, targets: Combinations, keeps_units: bool) -> MassSums:
    """Make one pass over some targets' residuals."""
    keyed = view.sum(
        partial(_sum_block, targets, keeps_units),
        width=4 * targets.count,
        output=0 if keeps_units else targets.count**2,
        by_cluster=True,
        reads_all=targets.columns is ALL,
    )
    return add_all(
        sums if unit is None else _of_clusters(np.array([unit]), sums, keeps_units)
        for unit, sums in keyed.items()
    )
