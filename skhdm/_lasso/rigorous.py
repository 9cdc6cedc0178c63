"""The iteration of the rigorous lasso, for many responses at once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from skhdm._data.table import Table
from skhdm._lasso.fit import Fit, make_fit
from skhdm._lasso.penalty import LassoSettings, Penalty
from skhdm._lasso.working_set import NOTHING, Solution, Task, largest, solve_all
from skhdm._typing import Array
from skhdm._workers import Workers

NO_COLUMN = -1
_STARTING_COLUMNS = 5
_FIRST_WORKING_SET = 20


@dataclass(eq=False)
class Lasso:
    """The lasso of ``response`` on all candidates but ``excluded``, as it iterates.

    Attributes
    ----------
    fit : Fit
        The latest fit, and in the end the result.
    history : list of Fit
        The fit after each round.
    penalised_by : Fit
        The fit whose residuals gave the latest round its penalty.
    solution : Solution
        The latest penalised coefficients.
    """

    response: int
    excluded: int
    fit: Fit
    penalised_by: Fit
    history: list[Fit] = field(default_factory=list)
    solution: Solution = NOTHING
    n_iter: int = 1
    is_done: bool = False


class RigorousLassos:
    """Rigorous lassos on one table and one set of candidate columns."""

    def __init__(
        self, table: Table, candidates: Array, settings: LassoSettings, workers: Workers
    ) -> None:
        self.table, self.settings, self.workers = table, settings, workers
        candidates = np.setdiff1d(candidates, table.absorbed)
        self.candidates = candidates[table.varies[candidates]]
        self.penalty = Penalty(table, self.candidates, settings)
        self._least_squares: dict[tuple, Fit] = {}

    def fit(self, problems: Sequence[tuple[int, int]]) -> list[Fit]:
        """Return the result of each (response, excluded column) pair."""
        return [lasso.fit for lasso in self.run(problems)]

    def run(self, problems: Sequence[tuple[int, int]]) -> list[Lasso]:
        """Advance all the lassos together, so that a round takes one pass."""
        lassos = self._start(problems)
        active = [lasso for lasso in lassos if not lasso.is_done]
        with self.workers.progress("Lassos", len(lassos)) as bar:
            bar.update(len(lassos) - len(active))
            while active:
                for lasso, solution in zip(active, self._solve(active), strict=True):
                    self._advance(lasso, solution)
                bar.update(sum(lasso.is_done for lasso in active))
                active = [lasso for lasso in active if not lasso.is_done]
                counts = Counter(lasso.response for lasso in active)
                self.penalty.forget_all_but({r for r in counts if counts[r] > 1})
        return lassos

    def _refit(self, response: int, support: Array) -> Fit:
        key = response, support.tobytes()
        if key not in self._least_squares:
            self._least_squares[key] = make_fit(self.table, response, support)
        return self._least_squares[key]

    def _start(self, problems: Sequence[tuple[int, int]]) -> list[Lasso]:
        """Fit least squares on the few columns most correlated with each response."""
        if not problems:
            return []
        table = self.table
        ranked = self._rank_columns(np.unique([response for response, _ in problems]))
        count = int(np.clip(table.n - table.absorbed_rank - 2, 0, _STARTING_COLUMNS))
        lassos = []
        for response, excluded in problems:
            best = ranked[response]
            support = np.sort(best[best != excluded][:count])
            if table.ones is not None:
                support = np.append(support, table.ones)
            fit = self._refit(response, support)
            lasso = Lasso(response, excluded, fit, fit)
            # An exact fit leaves no noise to penalise, so it is the answer.
            if fit.is_exact and table.ones is not None and abs(fit.coef[-1]) > 1e-6:
                lasso.fit = lasso.penalised_by = self._refit(response, support[:-1])
            if lasso.fit.is_exact:
                needed = lasso.fit.support[np.abs(lasso.fit.coef) > 1e-6]
                lasso.fit, lasso.is_done = self._refit(response, needed), True
            lassos.append(lasso)
        return lassos

    def _rank_columns(self, responses: Array) -> dict[int, Array]:
        """Return each response's most correlated candidates, best first."""
        table, candidates = self.table, self.candidates
        products = table.gram_rows(responses)
        needed = [responses]
        if table.ones is not None:
            needed.append(np.array([table.ones]))
            means = table.gram_rows(needed[-1])[0]
            products -= np.outer(means[responses], means)
            products /= np.sqrt(np.maximum(1 - means**2, 1e-12))
        ranked = {}
        for response, row in zip(responses.tolist(), products, strict=True):
            # Rounding lets equal correlations tie, and then the earlier column wins.
            strength = np.abs(row[candidates]).round(12)
            weakest = strength[largest(strength, _FIRST_WORKING_SET)].min(
                initial=np.inf
            )
            best = np.flatnonzero(strength >= weakest)
            best = best[np.argsort(-strength[best], kind="stable")]
            ranked[response] = candidates[best[:_FIRST_WORKING_SET]]
        table.learn(np.concatenate([*needed, *ranked.values()]))
        return ranked

    def _solve(self, lassos: Sequence[Lasso]) -> list[Solution]:
        """Solve one round.

        Lassos that differ only in the excluded column first share the solution with
        nothing excluded. It is theirs too, unless it uses that column.
        """
        fits = [lasso.fit for lasso in lassos]
        all_loadings = self.penalty.loadings(fits)
        levels = self.penalty.levels(fits, [lasso.excluded for lasso in lassos])
        is_halved = self.settings.post and not lassos[0].history
        scale = (0.5 if is_halved else 1) / (2 * self.table.n)
        tasks = [
            Task(
                lasso.response, lasso.excluded, level * scale, loadings, lasso.solution
            )
            for lasso, level, loadings in zip(lassos, levels, all_loadings, strict=True)
        ]
        keys = [(fit.key, level) for fit, level in zip(fits, levels, strict=True)]
        shared: dict[tuple, Task] = {}
        for key, task in zip(keys, tasks, strict=True):
            is_shared = key in shared and shared[key].excluded != task.excluded
            shared[key] = task._replace(excluded=NO_COLUMN) if is_shared else task
        solved = dict(zip(shared, self._solve_all(list(shared.values())), strict=True))
        solutions = [solved[key] for key in keys]
        own = {
            index: task._replace(start=solution)
            for index, (task, solution) in enumerate(zip(tasks, solutions, strict=True))
            if task.excluded in solution.support
        }
        for index, solution in zip(
            own, self._solve_all(list(own.values())), strict=True
        ):
            solutions[index] = solution
        return solutions

    def _solve_all(self, tasks: Sequence[Task]) -> list[Solution]:
        return solve_all(self.table, self.candidates, tasks, self.workers)

    def _advance(self, lasso: Lasso, solution: Solution) -> None:
        """Take a round's solution, and decide whether it was the last round."""
        settings, history = self.settings, lasso.history
        if settings.post:
            fit = self._refit(lasso.response, solution.support)
        else:
            fit = make_fit(self.table, lasso.response, *solution)
        before = history[-1] if history else None
        lasso.penalised_by, lasso.fit, lasso.solution = lasso.fit, fit, solution
        lasso.n_iter = len(history) + 1
        lasso.is_done = (
            not len(fit.support) or fit.is_exact or lasso.n_iter == settings.max_iter
        )
        if not settings.post:
            sigma = (before or self._refit(lasso.response, NOTHING.support)).sigma
            lasso.is_done |= abs(fit.sigma - sigma) < settings.tol * sigma
        elif fit in history:
            lasso.is_done = True
            if fit is not before:
                # The supports cycle from here on, so round max_iter is known.
                cycle = history[history.index(fit) :]
                lasso.fit = cycle[(settings.max_iter - lasso.n_iter) % len(cycle)]
                lasso.n_iter = settings.max_iter
        history.append(fit)
