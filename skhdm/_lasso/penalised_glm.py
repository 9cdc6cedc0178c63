"""The Newton step of a generalised linear model with a lasso penalty."""

import numpy as np

from skhdm._glm.likelihoods import Likelihood
from skhdm._glm.model import Glm
from skhdm._lasso.solver import Solution, solve_lassos, tolerated_gradient
from skhdm._lasso.working_set import largest
from skhdm._linalg import factorize
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_LEAST_NEW_COLUMNS = 30


class PenalisedGlm(Glm):
    """A regression whose ``columns`` are the free ones, then those that may enter.

    ``penalty`` has an entry for each column of the table.
    """

    is_penalised = True

    def __init__(
        self,
        table: GramTable,
        likelihood: Likelihood,
        outcome: int,
        free: Array,
        penalty: Array,
        start: Glm | None = None,
    ) -> None:
        columns = free
        if isinstance(start, PenalisedGlm):
            columns = np.append(free, start.support)
        super().__init__(table, likelihood, outcome, columns, start)
        self.penalty = penalty
        self.n_free = 1 + int(table.varies[free].sum())

    @property
    def _penalised(self) -> Array:
        return self.columns[self.n_free - 1 :]

    @property
    def support(self) -> Array:
        """The penalised columns that are in use."""
        return np.sort(self._penalised[self.coef[self.n_free :] != 0])

    def _penalty_paid(self) -> float:
        return float(self.penalty[self._penalised] @ np.abs(self.coef[self.n_free :]))

    def _newton_step(self, gradient: Array, hessian: Array) -> Array:
        """Solve the quadratic approximation's lasso, with free columns profiled out."""
        k, penalty = self.n_free, self.penalty[self._penalised] / self.variance
        factor = factorize(hessian[:k, :k])
        solved = factor.solve_shortest(np.column_stack([gradient[:k], hessian[:k, k:]]))
        gram = hessian[k:, k:] - hessian[k:, :k] @ solved[:, 1:]
        before, after = self.coef[k:], np.zeros(len(penalty))
        if len(penalty):
            products = gradient[k:] - hessian[k:, :k] @ solved[:, 0] + gram @ before
            used = np.flatnonzero(before)
            start = Solution(used, before[used])
            (solution,) = solve_lassos(gram, products[None], penalty[None], [start])
            after[solution.support] = solution.coef
        step = after - before
        return np.concatenate([solved[:, 0] - solved[:, 1:] @ step, step])

    def _let_in(self, scores: Array) -> None:
        bounds = tolerated_gradient(self.penalty / self.variance)
        excess = np.abs(scores) / self.variance - bounds
        excess[self.columns] = 0
        violating = np.flatnonzero(excess > 0)
        if len(violating):
            count = max(_LEAST_NEW_COLUMNS, len(self.columns))
            new = np.sort(violating[largest(excess[violating], count)])
            self.columns = np.concatenate([self.columns, new])
            self._n_small, self.is_done = 0, False
            self.coef = np.pad(self.coef, (0, len(new)))
            self._accepted = np.pad(self._accepted, (0, len(new)))
