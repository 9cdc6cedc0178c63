"""The units that the bootstrap draws, gathered block by block.

Many units are dealt at random into a fixed number of *pools*. Sums of independent units
are independent too, and an outlier stays one. So the bootstrap's time and memory do not
grow with the rows, and on Dask only sums leave the workers.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._data.units import Units
from skhdm._dependence.base import Dependence, UnitScores, signed_roots
from skhdm._linalg import ratio
from skhdm._typing import Array

_COPY_BITS = 12
N_POOLS = 2**_COPY_BITS


@dataclass(frozen=True)
class Pools:
    """Gives units the keys by which they are ordered, or dealt into pools.

    ``is_pooled`` is False where the units are few enough to be drawn one by one.
    """

    is_pooled: bool
    cluster_keys: Array | None

    def n_cells(self, n_hypotheses: int) -> int:
        """Return how many numbers a block hands back, whatever its rows."""
        return 6 * N_POOLS * n_hypotheses * self.is_pooled

    def __call__(self, units: Array, copies: Array | None, sums: Array) -> dict:
        """Key some units' sums, of shape (units, columns), so that blocks add up.

        ``copies`` counts the units that each row stands for, under frequency weights.
        The sums are then those of one copy.
        """
        keys = units.astype(np.uint64) << np.uint64(_COPY_BITS)
        if self.cluster_keys is not None:
            keys = self.cluster_keys[units]
        copies = np.ones(len(units), dtype=np.intp) if copies is None else copies

        few = np.where(copies <= N_POOLS, copies, 0)
        rows = np.arange(len(units)).repeat(few)
        numbers = np.arange(len(rows)) - (few.cumsum() - few)[rows]
        of_copies = keys[rows] + numbers.astype(np.uint64)
        if not self.is_pooled:
            return {int(of_copies[0]): (of_copies, sums[rows])}

        pools = (pd.util.hash_array(of_copies) % np.uint64(N_POOLS)).astype(np.intp)
        shape = N_POOLS, len(units)
        pooled = sparse.csr_array((np.ones(len(rows)), (pools, rows)), shape) @ sums
        for row in np.flatnonzero(copies > N_POOLS):
            generator = np.random.default_rng(int(keys[row]))
            dealt = generator.multinomial(copies[row], np.full(N_POOLS, 1 / N_POOLS))
            pooled += np.outer(dealt, sums[row])
        return {None: pooled}

    def gather(self, keyed: dict, scale: Array) -> UnitScores:
        """Return the scores times ``scale``, from sums of scores, masses and v."""
        if self.is_pooled:
            keys, sums = np.arange(N_POOLS), keyed[None]
        else:
            keys, sums = map(np.concatenate, zip(*keyed.values(), strict=True))
        scores, masses, totals = np.hsplit(sums, 3)
        roots = signed_roots(ratio(masses, masses.sum(axis=0)), totals)
        return UnitScores(pd.Index(keys), scores * scale, roots=roots)


def units_with(keys: pd.Index) -> Array:
    """Return the numbers of units whose keys are their own, as in strata."""
    return (keys.to_numpy() >> np.uint64(_COPY_BITS)).astype(np.int64)


def with_pools(dependence: Dependence, n_units: float, units: Units) -> Dependence:
    """Return the dependence whose passes gather what the bootstrap draws."""
    is_pooled = bool(n_units > N_POOLS) and not dependence.needs_units
    pooling = Pools(is_pooled, units.draw_keys)
    return replace(
        dependence, resampling="bootstrap", pools_units=is_pooled, pooling=pooling
    )
