"""Residuals with their own row or cluster left out of the fit: HC3 and CR3."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from skhdm._data.sample import Sample
from skhdm._linalg import factorize
from skhdm._passes.blocks import Block, Combinations
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# One minus a leverage below this is rounding: the fit passes through the row.
_LEVERAGE_ONE = 1e-8
_RIDGE = 1e-11
_LIGHT, _ALONE = 0.9, 0.95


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


def _without_own_part(residuals: Array, basis: Array) -> Array:
    """Return residuals less what one cluster alone identifies, such as its own dummy.

    Least squares leaves no residual there. A ridge leaves a trace, which leaving the
    cluster out would blow up.
    """
    heavy, residuals = np.flatnonzero(~_is_light(basis)), residuals.copy()
    own, transposed = basis[heavy], basis[heavy].swapaxes(1, 2)
    if own.shape[1] <= own.shape[2]:
        leverages, vectors = np.linalg.eigh(own @ transposed)
    else:
        leverages, vectors = np.linalg.eigh(transposed @ own)
        vectors = own @ vectors / np.sqrt(np.maximum(leverages, _ALONE))[:, None]
    vectors *= (leverages > _ALONE)[:, None]
    residuals[heavy] -= vectors @ (vectors.swapaxes(1, 2) @ residuals[heavy])
    return residuals


def left_out_residuals(
    sample: Sample, residuals: Array, basis: Array, is_ridge: bool = False
) -> Array:
    """Return residuals from the fit without their own row or cluster, in memory.

    ``residuals`` has the shape (n_rows, r), and ``basis`` is orthonormal under the
    weights.
    """
    if not sample.rows.n_clusters:
        leverages = sample.weights / sample.copies * np.einsum("ik,ik->i", basis, basis)
        return without_own_row(residuals, leverages[:, None])
    root, left_out = np.sqrt(sample.weights)[:, None], np.zeros(residuals.shape)
    for rows in sample.clusters_by_size():
        weighted, own = residuals[rows] * root[rows], basis[rows] * root[rows]
        if is_ridge:
            weighted = _without_own_part(weighted, own)
        left_out[rows] = without_own_cluster(weighted, own) / root[rows]
    return left_out


def _left_out_scores(v: Array, e: Array, basis: Array) -> Array:
    return np.einsum("gir,gir->gr", v, without_own_cluster(e, basis))


def _is_light(basis: Array) -> Array:
    """Mark the clusters whose I - H is surely far from singular."""
    return np.einsum("gik,gik->g", basis, basis) < _LIGHT


def _whiten_clusters(shared: Array) -> tuple[Array, Array]:
    """Mark the small and light clusters, and return T with T'T = (I - SS')^-1 for each.

    Then v'(I - SS' - BB')^-1 e is (Tv)'(I - TB(TB)')^-1 Te, so the shared basis S
    leaves every regression's system. That holds for no pseudo-inverse.
    """
    count, size, width = shared.shape
    if size > width:
        return np.zeros(count, dtype=bool), np.empty((0, 1, size))
    light = shared[is_light := _is_light(shared)]
    lower = np.linalg.cholesky(np.eye(size) - light @ light.swapaxes(1, 2))
    return is_light, np.linalg.inv(lower)


def _common(designs: Sequence[Array]) -> Array:
    """Return the columns that are in every design."""
    common = set.intersection(*(set(design.tolist()) for design in designs))
    return np.fromiter(common, dtype=np.intp)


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
        shared = np.union1d(_common(distinct), table.absorbed)
        rest = np.setdiff1d(np.concatenate(distinct), shared)
        table.learn(np.append(shared, rest))
        factor = factorize(table.gram(shared))
        shared, whitener = shared[factor.kept], factor.whitener()
        on_shared = whitener @ table.gram(shared, rest)
        self._n_shared, self._n, self._rest = factor.rank, table.n, rest
        self._shared = Combinations(shared, whitener.T / np.sqrt(table.n))
        self._on_shared = on_shared

        rows, self._levels = table.rows, None
        self._n_constants = int(table.ones is None)
        if rows.fixed_effects is not None:
            self._levels = rows.fixed_effects.basis(
                rows.nested_sets if rows.n_clusters else None
            )
            self._n_constants = self._levels.whitener.shape[1]
        self.width = self._n_constants + len(shared) + len(rest)
        self._own, place = [], np.full(table.n_columns, -1)
        place[rest] = np.arange(len(rest))
        for design, indices in zip(distinct, users.values(), strict=True):
            places = np.unique(place[design])
            places = places[places >= 0]
            part = on_shared[:, places]
            own = factorize(table.gram(rest[places]) - part.T @ part)
            self._own.append((indices, places[own.kept], own.whitener()))

    def _constants(self, block: Block) -> Array:
        """Return a basis of the intercept, or of the fixed effects."""
        if self._levels is not None:
            return self._levels.columns(block.levels)
        return np.full((block.n_rows, self._n_constants), self._n**-0.5)

    def _bases(self, block: Block) -> tuple[Array, Array]:
        """Return the shared basis, and what it leaves of the other columns."""
        shared = block.combine(self._shared)
        rest = block.columns(self._rest) / np.sqrt(self._n)
        return shared, (rest.T - self._on_shared.T @ shared.T).T

    def regressors(self, block: Block) -> Array:
        """Return the constants, the shared basis and the other columns' residuals."""
        return np.hstack([self._constants(block), *self._bases(block)])

    def of_rows(self, block: Block, count: int) -> Array:
        """Return each row's leverage, with a column for each hypothesis."""
        shared, rest = self._bases(block)
        rest = np.ascontiguousarray(rest.T)
        leverages = np.empty((count, block.n_rows))
        for users, rows, white in self._own:
            basis = white @ rest[rows]
            leverages[users] = np.einsum("ki,ki->i", basis, basis)
        for basis in shared.T, self._constants(block).T:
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
        n_shared = self._n_constants + self._n_shared
        shared, rest, v, e = (
            values.reshape(len(values) // size, size, values.shape[1])
            for values in (*np.hsplit(regressors, [n_shared]), v, e)
        )
        is_light, whitener = _whiten_clusters(shared)
        white_rest, white_v, white_e = (
            whitener @ (x if is_light.all() else x[is_light]) for x in (rest, v, e)
        )
        light, scores = is_light.nonzero()[0], np.empty((len(v), v.shape[2]))
        for users, own, white in self._own:
            is_left = ~is_light
            if len(light):
                basis = white_rest.take(own, 2) @ white.T
                scores[light[:, None], users] = _left_out_scores(
                    white_v.take(users, 2), white_e.take(users, 2), basis
                )
                is_left[light] = ~_is_light(basis)
            if len(left := is_left.nonzero()[0]):
                basis = rest.take(own, 2)[left] @ white.T
                scores[left[:, None], users] = _left_out_scores(
                    v.take(users, 2)[left],
                    e.take(users, 2)[left],
                    np.concatenate([shared[left], basis], axis=2),
                )
        return scores


def _fill_leverages(leverage: Leverage, out: Array, block: Block) -> None:
    out[block.rows] = leverage.of_rows(block, 1)


def _fill_basis(leverage: Leverage, out: Array, block: Block) -> None:
    out[block.rows] = leverage.regressors(block)


def left_out_by_way(sample: Sample, residuals: Array) -> list[Array]:
    """Leave each unit out of the regression on all of X and the fixed effects."""
    table, by_way = GramTable(sample.rows), []
    for way, view in zip(sample.by_clustering(), table.by_clustering(), strict=True):
        leverage = Leverage(view, [table.free(np.arange(sample.rows.n_features))])
        out = np.empty((len(residuals), leverage.width if way.rows.n_clusters else 1))
        fill = _fill_basis if way.rows.n_clusters else _fill_leverages
        view.sum(partial(fill, leverage, out), width=leverage.width)
        if way.rows.n_clusters:
            by_way.append(left_out_residuals(way, residuals[:, None], out)[:, 0])
        else:
            by_way.append(without_own_row(residuals, out[:, 0]))
    return by_way
