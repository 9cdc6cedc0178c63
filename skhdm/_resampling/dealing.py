"""A target that is shuffled among units, and what a shuffle makes of it.

Everything is held by unit: a column x becomes Σwx / √Σw over the unit's rows, which
keeps its products with whatever is constant there.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._resampling.shuffles import Shuffles
from skhdm._typing import Array, Matrix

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

    def under_null(self, departures: Array) -> Array:
        """Return what the controls leave of the outcomes, less the null's effect."""
        return self.errors + np.outer(
            departures[self.places], self.residual * self.length
        )


class Dealer:
    """Gives a target its values of each draw, and takes the controls out of those."""

    def __init__(self, target: ShuffledTarget, present: Array, dtype: Any) -> None:
        units, self._present, self._movable = target.units, present, target.movable
        # Within blocks these are small, so single precision keeps their digits.
        codes = pd.factorize(units.blocks)[0]
        means = np.bincount(codes, target.values) / np.bincount(codes)
        self._values = ((target.values - means[codes]) / target.length).astype(dtype)
        self._blocks = units.block_basis.astype(dtype)
        self._is_exact, self._roots = target.is_exact, None
        if (units.root_weights != 1).any():
            self._roots = units.root_weights.astype(dtype)
        # The controls span what the regressors do, but for the target's own residual.
        self._onto = np.column_stack([target.basis, target.residual]).astype(dtype)
        self._back = np.vstack([-target.basis.T, target.residual]).astype(dtype)

    def _deal(self, shuffles: Shuffles) -> Array:
        if (movable := self._movable) is None:
            return shuffles.deal(self._values, self._present)
        dealt = np.tile(self._values, (len(shuffles.sources), 1))
        dealt[:, movable] = shuffles.deal(self._values[movable], self._present[movable])
        return dealt

    def __call__(self, shuffles: Shuffles) -> tuple[Array, Array, Array]:
        """Return the target less its blocks' means, its residual, and Σv², by draw."""
        target = self._deal(shuffles)
        if self._roots is not None:
            target *= self._roots
            target -= target @ self._blocks @ self._blocks.T
        squares = np.einsum("bg,bg->b", target, target)
        if self._is_exact:
            return target, target, squares
        parts = target @ self._onto
        residual = np.matmul(parts, self._back, out=np.empty_like(target))
        residual += target
        return (
            target,
            residual,
            squares + parts[:, -1] ** 2 - np.square(parts[:, :-1]).sum(1),
        )
