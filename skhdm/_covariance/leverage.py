"""Residuals with their own row or cluster left out of the fit: HC3 and CR3."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from skhdm._linalg import factorize, submatrix
from skhdm._passes.blocks import Block, Combinations
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# One minus a leverage below this is rounding: the fit passes through the row.
_LEVERAGE_ONE = 1e-8
_RIDGE = 1e-11


def without_own_row(residuals: Array, leverages: Array) -> Array:
    """Return e / (1 - h). A row of leverage one has no residual."""
    room = 1 - leverages
    return residuals / np.where(room > _LEVERAGE_ONE, room, np.inf)


def _solve_complement(hat: Array, values: Array) -> Array:
    """Apply the pseudo-inverse of I - hat, for a stack of matrices."""
    complement = np.eye(hat.shape[1]) - hat
    # Fixed effects within clusters make these singular. Residuals usually have no
    # part in the null space, and then a ridge stands in for the slower pseudo-inverse.
    solved = np.linalg.solve(complement + _RIDGE * np.eye(hat.shape[1]), values)
    sizes = np.abs(solved).max(axis=1), np.abs(values).max(axis=1)
    if (blown_up := (sizes[0] > 1e3 * sizes[1]).any(axis=1)).any():
        room, vectors = np.linalg.eigh(complement[blown_up])
        parts = vectors.swapaxes(1, 2) @ values[blown_up]
        solved[blown_up] = vectors @ without_own_row(parts, 1 - room[:, :, None])
    return solved


def without_own_cluster(residuals: Array, basis: Array) -> Array:
    """Return (I - H)^+ e for each of several clusters of one size.

    ``residuals`` has shape (clusters, rows, r). ``basis`` has shape (clusters, rows,
    k) and holds their rows of an orthonormal basis of the regressors.
    """
    if not basis.shape[2]:
        return residuals
    transposed = basis.swapaxes(1, 2)
    if basis.shape[1] <= basis.shape[2]:
        return _solve_complement(basis @ transposed, residuals)
    shift = _solve_complement(transposed @ basis, transposed @ residuals)
    return residuals + basis @ shift


class Leverage:
    """Orthonormal bases for the regressors of every hypothesis.

    The columns that all regressions share are factored out once, so each hypothesis
    pays only for the few that are its own.
    """

    def __init__(self, table: GramTable, designs: Sequence[Array]) -> None:
        users: dict[bytes, list[int]] = {}
        for index, design in enumerate(designs):
            users.setdefault(np.sort(design).tobytes(), []).append(index)
        distinct = [designs[indices[0]] for indices in users.values()]
        shared = np.union1d(reduce(np.intersect1d, distinct), table.absorbed)
        rest = np.setdiff1d(np.concatenate(distinct), shared)
        self.columns = np.concatenate([shared, rest])
        gram, split = table.gram(self.columns), len(shared)
        factor = factorize(gram[:split, :split])
        explained = factor.solve(gram[:split, split:])
        rest_gram = gram[split:, split:] - gram[split:, :split] @ explained

        # From [shared, rest] to a basis of the first and the rest's residuals.
        self._n_shared, self._n = factor.rank, table.n
        change = np.zeros((factor.rank + len(rest), len(self.columns)))
        change[: factor.rank, factor.kept] = factor.whitener()
        change[factor.rank :] = np.hstack([-explained.T, np.eye(len(rest))])
        self._change = Combinations(self.columns, change.T / np.sqrt(table.n))
        rows, self._levels = table.rows, None
        self._n_constants = int(table.ones is None)
        if rows.fixed_effects is not None:
            self._levels = rows.fixed_effects.basis(
                rows.nested_sets if rows.n_clusters else None
            )
            self._n_constants = self._levels.whitener.shape[1]
        self.width = self._n_constants + len(change)
        self._own = []
        for design, indices in zip(distinct, users.values(), strict=True):
            places = np.flatnonzero(np.isin(rest, design))
            own = factorize(submatrix(rest_gram, places))
            self._own.append(
                (indices, self._n_shared + places[own.kept], own.whitener())
            )

    def _constants(self, block: Block) -> Array:
        """Return a basis of the intercept, or of the fixed effects."""
        if self._levels is not None:
            return self._levels.columns(block.levels)
        return np.full((block.n_rows, self._n_constants), self._n**-0.5)

    def regressors(self, block: Block) -> Array:
        """Return the constants, the shared basis and the other columns' residuals."""
        return np.hstack([self._constants(block), block.combine(self._change)])

    def _bases(self, changed: Array) -> tuple[Array, Iterator[tuple[list, Array]]]:
        """Return the shared basis and each regression's own, both transposed."""
        own = ((users, white @ changed[rows]) for users, rows, white in self._own)
        return changed[: self._n_shared], own

    def of_rows(self, block: Block, count: int) -> Array:
        """Return each row's leverage, with a column for each hypothesis."""
        shared, own = self._bases(block.combine(self._change).T)
        leverages = np.empty((count, block.n_rows))
        for users, basis in own:
            leverages[users] = np.einsum("ki,ki->i", basis, basis)
        for basis in shared, self._constants(block).T:
            leverages += np.einsum("ki,ki->i", basis, basis)
        if self._levels is not None:
            leverages += self._levels.first_leverages(block.levels)
        if block.copy_weights is not None:
            leverages *= block.copy_weights
        return leverages.T

    def jackknife(self, regressors: Array, v: Array, e: Array, size: int) -> Array:
        """Return each cluster's score when its residuals come from the other clusters.

        The rows come in clusters of ``size``, multiplied by their weights' roots.
        """
        n_clusters = len(v) // size
        v, e = (values.reshape(n_clusters, size, -1) for values in (v, e))
        constants, changed = np.vsplit(
            np.ascontiguousarray(regressors.T), [self._n_constants]
        )
        shared, own = self._bases(changed)
        scores = np.empty((n_clusters, v.shape[2]))
        for users, basis in own:
            stacked = np.vstack([constants, shared, basis]).T
            stacked = stacked.reshape(n_clusters, size, stacked.shape[1])
            left_out = without_own_cluster(e[:, :, users], stacked)
            scores[:, users] = np.sum(v[:, :, users] * left_out, axis=1)
        return scores
