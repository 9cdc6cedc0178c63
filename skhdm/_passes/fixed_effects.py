"""Fixed effects, solved for from sums over rows and subtracted from each block.

The levels of all sets are numbered in one range, the largest set's first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skhdm._linalg import factorize
from skhdm._passes.level_solver import Elimination, LevelSolver
from skhdm._passes.partition import Partitions, SortedPartition
from skhdm._typing import Array, Matrix

_MOST_LEVELS_IN_LEVERAGE = 2000
_MOST_COEFFICIENTS = 500_000_000


def _indicators(levels: Array, count: int, weights: Array | None = None) -> Matrix:
    """Return the rows' dummies, times their weights, as a sparse matrix."""
    n_rows, n_sets = levels.shape
    values = np.ones(levels.size) if weights is None else np.repeat(weights, n_sets)
    starts = np.arange(0, levels.size + 1, n_sets)
    return sparse.csr_array((values, levels.ravel(), starts), shape=(n_rows, count))


def _row_weights(source: SortedPartition, scale: float) -> Array:
    weights = source.part.total_weights
    return np.full(len(source.part.y), scale) if weights is None else weights * scale


def _level_products(
    count: int, scale: float, source: SortedPartition, summer: Callable
) -> tuple:
    """Return D'WD, and each level's number of rows."""
    levels: Any = source.part.levels
    weights, present = _row_weights(source, scale), source.part.present
    totals = sum(np.bincount(codes, weights, count) for codes in levels.T)
    gram = sparse.diags_array(totals, format="csr")
    for pair in combinations(levels.T, 2):
        shared = sparse.csr_array((weights, pair), shape=gram.shape)
        gram = gram + shared + shared.T
    return gram, sum(np.bincount(codes[present], minlength=count) for codes in levels.T)


def _level_sums(
    count: int, scale: float, centre: Array, source: SortedPartition, summer: Callable
) -> tuple[Matrix, Array]:
    """Return D'WZ and the sums of squares, for columns less ``centre``."""
    part, weights = source.part, _row_weights(source, scale)
    assert part.levels is not None
    by_level = _indicators(part.levels, count, weights).T
    if sparse.issparse(part.x):
        columns = sparse.hstack([part.x, sparse.csr_array(part.y)], format="csr")
        ones = sparse.csr_array(np.ones((len(weights), 1)))
        columns = columns - ones @ sparse.csr_array(centre[None])
        return sparse.csr_array(by_level @ columns), weights @ columns.power(2)
    if part.x.flags.c_contiguous and not centre.any():  # Nothing needs a copy.
        arrays = part.x, part.y
        sums = np.hstack([by_level @ values for values in arrays])
        squares = np.hstack([np.einsum("i,ij,ij->j", weights, v, v) for v in arrays])
        return sums, squares
    sums, squares = np.empty((count, len(centre))), np.empty(len(centre))
    # A few columns at a time, so that X is not copied.
    step = 1 if part.x.strides[0] < part.x.strides[1] else max(1, len(centre) // 8)
    for values, offset in (part.x, 0), (part.y, part.x.shape[1]):
        for start in range(0, values.shape[1], step):
            some = values[:, start : start + step]
            places = slice(offset + start, offset + start + some.shape[1])
            some = np.subtract(some, centre[places], order="C")
            sums[:, places] = by_level @ some
            squares[places] = weights @ np.square(some, out=some)
    return sums, squares


def _filled_less_empty(source: SortedPartition, summer: Callable) -> Array:
    """Return by how much each sparse column's entries outnumber its zeros."""
    part = source.part
    x = part.x if source.order is None else part.x[source.order]
    of_x = 2 * np.bincount(x.indices, minlength=x.shape[1]) - source.n_rows
    return np.append(of_x, np.full(part.y.shape[1], source.n_rows))


def _cluster_ranges(count: int, source: SortedPartition) -> tuple[Array, Array]:
    """Return the first and the last cluster of each level."""
    levels: Any = source.part.levels
    first, last = np.full(count, np.iinfo(np.intp).max), np.full(count, -1)
    for codes in levels.T:
        codes = codes if source.order is None else codes[source.order]
        np.minimum.at(first, codes, np.asarray(source.codes))
        np.maximum.at(last, codes, np.asarray(source.codes))
    return first, last


def _connected_groups(links: Matrix) -> Array:
    """Label the rows of a sparse matrix, alike if a chain of columns joins them."""
    n_rows, size = links.shape[0], sum(links.shape)
    starts = np.pad(links.indptr, (0, size - n_rows), "edge")
    graph = sparse.csr_array((links.data, links.indices + n_rows, starts), (size, size))
    return connected_components(graph, directed=False)[1][:n_rows]


@dataclass(frozen=True)
class LevelEffects:
    """Each level's coefficient for each centred column.

    For sparse X the largest set's are its sparse means, less ``slopes`` times the
    others' and less ``centre``, and they are formed only for the rows at hand.
    """

    largest: Matrix
    others: Array
    slopes: Matrix | None = None
    centre: Array | None = None

    def of_rows(self, levels: Array) -> Array:
        """Return the sum of each row's effects, of shape (n_rows, n_columns)."""
        first = levels[:, 0]
        if self.slopes is None:
            values = self.largest.take(first, 0)
        else:
            values = (
                self.largest[first].toarray()
                - self.centre
                - self.slopes[first] @ self.others
            )
        for codes in levels.T[1:]:
            values += self.others.take(codes - self.largest.shape[0], 0)
        return values

    def of_all_rows(self, levels: Array, columns: slice | int) -> Array:
        """Return :meth:`of_rows` for some columns of a dense X, in one product.

        It copies every level's coefficients, which would be slow for a block of rows.
        """
        coef = np.concatenate([self.largest[:, columns], self.others[:, columns]])
        return _indicators(levels, len(coef)) @ coef

    def combine(self, coef: Array) -> "LevelEffects":
        """Return the effects of linear combinations of the columns."""
        largest, others = self.largest @ coef, self.others @ coef
        if self.slopes is not None:
            largest -= self.centre @ coef + self.slopes @ others
        return LevelEffects(largest, others)


@dataclass(frozen=True)
class LevelBasis:
    """An orthonormal basis of the dummies, with one set taken out first.

    That set needs no columns: a row's leverage from it is one over its level's weight.
    """

    count: int
    first_set: int | None
    step: Elimination
    whitener: Array

    def columns(self, levels: Array) -> Array:
        """Return these rows of the basis for the other sets."""
        left = _indicators(levels, self.count)[:, self.step.kept]
        if self.first_set is not None:
            left = left - self.step.slopes[self._places(levels)]
        return left @ self.whitener

    def first_leverages(self, levels: Array) -> Array:
        """Return what the first set adds to the leverage of rows of weight one."""
        return self.step.inverse[self._places(levels)]

    def _places(self, levels: Array) -> Array:
        return levels[:, self.first_set] - self.step.gone[0]


class FixedEffects:
    """The sets of fixed effects on some weighted rows, computed on demand."""

    def __init__(
        self, partitions: Partitions, sizes: Sequence[int], weight_scale: float
    ) -> None:
        self.sizes, self.count = tuple(sizes), sum(sizes)
        self.sets = [np.arange(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        self._partitions, self._scale = partitions, weight_scale
        self._nested: dict[int, list[int]] = {}

    @cached_property
    def _products(self) -> tuple[Matrix, Array]:
        return self._partitions.sum(partial(_level_products, self.count, self._scale))

    @property
    def rows_per_level(self) -> Array:
        """Zero for a level that these rows lack."""
        return self._products[1]

    def _independent(self, sets: Sequence[int]) -> Array:
        """Return the levels of some sets, less one for each known dependency.

        Within a connected group of two sets' levels, both sets' dummies add up to the
        same.
        """
        gram, kept = self._products[0], []
        weights, present = (
            gram.diagonal(),
            [self.sets[k][self.rows_per_level[self.sets[k]] > 0] for k in sets],
        )
        for place, levels in enumerate(present):
            groupings = [
                _connected_groups(gram[levels][:, earlier])
                for earlier in present[:place]
            ]
            if groupings:
                heaviest_first = np.argsort(-weights[levels], kind="stable")
                finest = max(groupings, key=np.max)[heaviest_first]
                levels = np.delete(
                    levels, heaviest_first[np.unique(finest, return_index=True)[1]]
                )
            kept.append(levels)
        return np.concatenate(kept)

    @cached_property
    def _solvers(self) -> tuple[Elimination, LevelSolver]:
        gram, weights = self._products[0], self._products[0].diagonal()
        kept = self._independent(range(len(self.sets)))
        step, rest = Elimination.of(
            gram, self.sets[0], kept[kept >= self.sizes[0]], weights
        )
        return step, LevelSolver(rest, weights[step.kept])

    @property
    def rank(self) -> int:
        """The rank of the dummies beyond the intercept."""
        step, solver = self._solvers
        return int(np.count_nonzero(step.inverse)) + solver.rank - 1

    def solve(
        self, partitions: Partitions, centre: Array, is_sparse: bool
    ) -> LevelEffects:
        """Regress every column of partitions with the same rows on the dummies."""
        (step, solver), n_first = self._solvers, self.sizes[0]
        if (self.count - n_first) * len(centre) > _MOST_COEFFICIENTS:
            raise ValueError(
                f"fixed_effects has {self.count - n_first:,} levels beyond its largest "
                "set, and "
                f"with {len(centre):,} columns their coefficients pass the limit of "
                "500 million."
            )
        # Of sparse columns only the mostly filled are centred at once. Only they can
        # have a mean far above their spread, which would cancel every digit later.
        shift = centre
        if is_sparse:
            shift = centre * (partitions.sum(_filled_less_empty) > 0)
        sums, squares = partitions.sum(
            partial(_level_sums, self.count, self._scale, shift)
        )
        first, others = sums[:n_first], np.zeros((self.count - n_first, len(centre)))
        reduced = sums[step.kept] - step.slopes.T @ first
        reduced = reduced.toarray() if sparse.issparse(reduced) else reduced
        others[step.kept - n_first] = solver.solve(reduced, squares)
        slopes = step.slopes @ _indicators(step.kept[:, None] - n_first, len(others))
        if sparse.issparse(first):
            means = sparse.csr_array(first.multiply(step.inverse[:, None]))
            return LevelEffects(means, others, slopes, centre - shift)
        first *= step.inverse[:, None]
        first -= slopes @ others
        return LevelEffects(first, others)

    def nested_sets(self, clustering: int, partitions: Partitions) -> list[int]:
        """Return the sets whose every level lies within one cluster."""
        if clustering not in self._nested:
            ranges = np.array(partitions.gather(partial(_cluster_ranges, self.count)))
            is_within = ranges[:, 0].min(axis=0) >= ranges[:, 1].max(axis=0)
            self._nested[clustering] = [
                k for k, levels in enumerate(self.sets) if is_within[levels].all()
            ]
        return self._nested[clustering]

    def rank_of(self, sets: Sequence[int]) -> int:
        """Return the rank of some sets' dummies beyond the intercept."""
        if len(sets) == len(self.sets):
            return self.rank
        return min(len(self._independent(sets)) - 1, self.rank) if sets else 0

    def basis(
        self,
        nested: Sequence[int] | None,
        option: str = "cov_type='HC3' or 'floored'",
        remedy: str = "cov_type='robust'",
    ) -> LevelBasis:
        """Return the basis for rows' leverage, or for clusters that nest some sets.

        ``option`` needs the basis, and ``remedy`` is advised if it is too large.
        """
        first_set = 0 if nested is None else min(nested, default=None)
        gone = self.sets[0][:0] if first_set is None else self.sets[first_set]
        kept = np.setdiff1d(np.flatnonzero(self.rows_per_level), gone)
        if nested is not None and len(nested) == len(self.sets):
            kept = kept[:0]
        if len(kept) > _MOST_LEVELS_IN_LEVERAGE:
            beyond = (
                "largest set"
                if nested is None
                else "largest set nested in the clusters"
            )
            raise ValueError(
                f"{option} needs the exact leverage of fixed_effects, which costs too "
                f"much with {len(kept):,} levels beyond the {beyond}; the limit is "
                f"{_MOST_LEVELS_IN_LEVERAGE:,}. Use {remedy}."
            )
        weights = self._products[0].diagonal()
        step, rest = Elimination.of(self._products[0], gone, kept, weights)
        scale = 1 / np.sqrt(weights[kept])
        factor = factorize(rest.toarray() * np.outer(scale, scale))
        whitener = np.zeros((len(kept), factor.rank))
        whitener[factor.kept] = factor.whitener().T * scale[factor.kept, None]
        return LevelBasis(self.count, first_set, step, whitener)
