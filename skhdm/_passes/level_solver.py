"""Solving the sparse normal equations of several sets of fixed effects.

Levels with few neighbours are eliminated exactly. They form the long chains, as of
firms that single movers link, on which iteration crawls. What remains is small enough
to factor, or well connected enough for conjugate gradients.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skhdm._linalg import factorize
from skhdm._typing import Array, Matrix

_MOST_DENSE_LEVELS = 1000
_MOST_NEIGHBOURS = 40
_LEAST_PIVOT = 1e-10
_MOST_ITERATIONS = 5000
# The squared residual, relative to the sum of squares of the column that is solved for.
_TOLERANCE = 1e-23


@dataclass(frozen=True)
class Elimination:
    """One block step of Gaussian elimination, on levels that share no row.

    Their solution is ``inverse * sums[gone] - slopes @ solution[kept]``.
    """

    gone: Array
    kept: Array
    inverse: Array
    slopes: Matrix

    @classmethod
    def of(
        cls, gram: Matrix, gone: Array, kept: Array, weights: Array
    ) -> tuple["Elimination", Matrix]:
        """Return the step and the Schur complement, given the levels' weights."""
        pivots = gram.diagonal()[gone]
        inverse = 1 / np.where(pivots > _LEAST_PIVOT * weights[gone], pivots, np.inf)
        coupling = gram[gone][:, kept]
        slopes = sparse.csr_array(coupling.multiply(inverse[:, None]))
        complement = sparse.csr_array(gram[kept][:, kept] - coupling.T @ slopes)
        return cls(gone, kept, inverse, slopes), complement


def _separate_levels(gram: Matrix) -> Array:
    """Mark levels with few neighbours, no two of which are neighbours themselves."""
    links = gram.tocoo()
    first, second = (ends[links.row != links.col] for ends in (links.row, links.col))
    degrees = np.bincount(first, minlength=gram.shape[0])
    priority = degrees + np.random.default_rng(0).random(len(degrees))
    is_chosen = degrees <= _MOST_NEIGHBOURS
    is_chosen[first[priority[second] < priority[first]]] = False
    is_chosen[second[priority[first] < priority[second]]] = False
    return is_chosen


class LevelSolver:
    """Solves ``gram @ solution = sums`` for a sparse matrix that may be singular.

    Attributes
    ----------
    rank : int
        Exact, unless the core is too large to factor; it then counts in full.
    """

    def __init__(self, gram: Matrix, weights: Array) -> None:
        self._steps: list[Elimination] = []
        most_entries = 2 * gram.nnz + 10**6
        while gram.shape[0] > _MOST_DENSE_LEVELS and gram.nnz < most_entries:
            is_gone = _separate_levels(gram)
            if is_gone.mean() < 0.02:
                break
            gone, kept = np.flatnonzero(is_gone), np.flatnonzero(~is_gone)
            step, gram = Elimination.of(gram, gone, kept, weights)
            self._steps.append(step)
            weights = weights[kept]
        diagonal = gram.diagonal()
        is_left = diagonal > _LEAST_PIVOT * weights
        self._factor = None
        if len(diagonal) <= _MOST_DENSE_LEVELS:
            self._scale = is_left / np.sqrt(weights)
            self._factor = factorize(
                gram.toarray() * np.outer(self._scale, self._scale)
            )
        else:
            self._scale = 1 / np.sqrt(np.where(is_left, diagonal, np.inf))
            self._core = sparse.csr_array(
                gram.multiply(self._scale).multiply(self._scale[:, None])
            )
        self.rank = self._factor.rank if self._factor else int(is_left.sum())
        self.rank += sum(int(np.count_nonzero(step.inverse)) for step in self._steps)

    def solve(self, sums: Array, squares: Array) -> Array:
        """Solve for each column, whose own sum of squares sets the tolerance."""
        held = []
        for step in self._steps:
            held.append(sums[step.gone])
            sums = sums[step.kept] - step.slopes.T @ held[-1]
        sums = sums * self._scale[:, None]
        solution = (
            self._factor.solve(sums) if self._factor else self._iterate(sums, squares)
        )
        solution *= self._scale[:, None]
        for step, own in zip(self._steps[::-1], held[::-1], strict=True):
            wider = np.empty((len(step.gone) + len(step.kept), sums.shape[1]))
            wider[step.kept] = solution
            wider[step.gone] = step.inverse[:, None] * own - step.slopes @ solution
            solution = wider
        return solution

    def _iterate(self, sums: Array, squares: Array) -> Array:
        """Run conjugate gradients on all columns at once, which SciPy cannot."""
        solution, columns = np.zeros(sums.shape), np.arange(sums.shape[1])
        guess, residual, direction = solution.copy(), sums, sums.copy()
        size = np.einsum("ij,ij->j", residual, residual)
        for _ in range(_MOST_ITERATIONS):
            if not (is_open := size > _TOLERANCE * squares[columns]).all():
                solution[:, columns] = guess
                columns, size = columns[is_open], size[is_open]
                guess, residual, direction = (
                    np.ascontiguousarray(v[:, is_open])
                    for v in (guess, residual, direction)
                )
            if not len(columns):
                return solution
            image = self._core @ direction
            curvature = np.einsum("ij,ij->j", direction, image)
            if not (curvature > 0).all():
                break
            guess += size / curvature * direction
            residual -= size / curvature * image
            size, before = np.einsum("ij,ij->j", residual, residual), size
            direction *= size / before
            direction += residual
        raise ValueError(
            "The solve for fixed_effects did not converge: their levels are barely "
            "connected, or the weights extremely uneven. Drop or coarsen a set."
        )
