"""The iteration of the rigorous lasso, for many responses at once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from skhdm._covariance.scores import score_loadings
from skhdm._lasso import runaway
from skhdm._lasso.fit import Fit, make_fit
from skhdm._lasso.penalty import LassoSettings, Penalty, Schedule, bonferroni_quantile
from skhdm._lasso.working_set import NOTHING, Solution, Task, largest, solve_all
from skhdm._messages import caution
from skhdm._passes.table import GramTable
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
    start : Fit
        The first pilot: least squares on a few columns.
    fit : Fit
        The latest fit, and in the end the result.
    pilot : Fit
        The fit whose residuals give the next round its penalty.
    history : list of Fit
        The pilot after each round.
    penalised_by : Fit
        The fit whose residuals gave the latest round its penalty.
    solution : Solution
        The latest penalised coefficients.
    """

    response: int
    excluded: int
    schedule: Schedule
    start: Fit
    effective_rows: float = np.inf

    def __post_init__(self) -> None:
        self.restart(self.schedule)

    def restart(self, schedule: Schedule) -> None:
        """Go back to before the first round."""
        self.schedule, self.solution = schedule, NOTHING
        self.fit = self.pilot = self.penalised_by = self.start
        self.history: list[Fit] = []
        self.n_iter, self.is_done = 1, False


class RigorousLassos:
    """Rigorous lassos on one table and one set of candidate columns."""

    def __init__(
        self,
        table: GramTable,
        candidates: Array,
        settings: LassoSettings,
        workers: Workers,
    ) -> None:
        self.table, self.settings, self.workers = table, settings, workers
        candidates = np.setdiff1d(candidates, table.absorbed)
        self.candidates = candidates[table.varies[candidates]]
        self.penalty = Penalty(table, self.candidates, settings)
        self._room = table.n - table.absorbed_rank
        self._bound = bonferroni_quantile(self.penalty.gamma, len(self.candidates))
        self._least_squares: dict[tuple, Fit] = {}

    def fit(self, problems: Sequence[tuple[int, int]]) -> list[Fit]:
        """Return the result of each (response, excluded column) pair."""
        return [lasso.fit for lasso in self.run(problems)]

    def run(self, problems: Sequence[tuple[int, int]]) -> list[Lasso]:
        """Advance all the lassos together, so that a round takes one pass."""
        first, *fallbacks = self.settings.schedules
        lassos = self._start(problems, first)
        self._iterate(lassos)
        runaways = self._runaways(lassos)
        for schedule in fallbacks:
            for lasso in runaways:
                lasso.start = self._best_start(lasso)
                lasso.restart(schedule)
            self._iterate(runaways)
            runaways = self._runaways(runaways)
        if runaways and not fallbacks:
            caution(
                "A lasso ran away: most of the columns that it selected may be noise. "
                "Leave c0 unset, or raise it to c."
            )
        elif any(
            runaway.is_saturated(len(r.fit.support), self._room) for r in runaways
        ):
            caution(
                "A lasso ran away: it selected a column for every other row, or more. "
                "Raise its c or lambda0."
            )
        return lassos

    def _runaways(self, lassos: Sequence[Lasso]) -> list[Lasso]:
        """Return the lassos whose support is large, and mostly noise."""
        return [lasso for lasso in lassos if self._is_runaway(lasso)]

    def _is_runaway(self, lasso: Lasso) -> bool:
        support, n = lasso.fit.support, lasso.effective_rows
        is_suspect = partial(runaway.is_suspect, len(support), len(self.candidates))
        if is_suspect(n):
            return runaway.is_saturated(len(support), n) or 2 * len(
                self._prune(lasso, lasso.fit).support
            ) < len(support)
        # Columns of the clusters can fit the clusters' means, with rows to spare.
        n_clusters = self.table.rows.n_clusters
        return bool(
            n_clusters
            and is_suspect(n_clusters)
            and runaway.is_saturated(self._rows_spanned[support].sum(), self.table.n)
        )

    @cached_property
    def _rows_spanned(self) -> Array:
        """One for a column of independent rows, and the size for one of clusters."""
        return score_loadings(self.table, None)[0] ** 2

    def _prune(self, lasso: Lasso, fit: Fit) -> Fit:
        return runaway.prune(self.table, fit, lasso.effective_rows, self._bound)

    def _best_start(self, lasso: Lasso) -> Fit:
        """Keep the signals that a runaway's first round found and its start lacked."""
        found = self._prune(lasso, lasso.history[0])
        if np.isin(found.support, lasso.start.support).all():
            return lasso.start
        return found

    def _effective_rows(self, fit: Fit, loadings: Array) -> float:
        """Discount the rows by the mean design effect of the scores."""
        on_candidates = loadings[self.candidates]
        spread = on_candidates @ on_candidates / max(len(on_candidates), 1)
        n = self._room / max(spread / fit.sigma**2, 1)
        return max(n, min(self._room, self.table.rows.n_units))

    def _iterate(self, lassos: Sequence[Lasso]) -> None:
        if not lassos:
            return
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

    def _refit(self, response: int, support: Array) -> Fit:
        key = response, support.tobytes()
        if key not in self._least_squares:
            self._least_squares[key] = make_fit(self.table, response, support)
        return self._least_squares[key]

    def _start(
        self, problems: Sequence[tuple[int, int]], schedule: Schedule
    ) -> list[Lasso]:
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
            lasso = Lasso(response, excluded, schedule, fit)
            # An exact fit leaves no noise to penalise, so it is the answer.
            if fit.is_exact and table.ones is not None and abs(fit.coef[-1]) > 1e-6:
                lasso = Lasso(
                    response, excluded, schedule, self._refit(response, support[:-1])
                )
            if lasso.fit.is_exact:
                needed = lasso.fit.support[np.abs(lasso.fit.coef) > 1e-6]
                lasso.fit = lasso.pilot = self._refit(response, needed)
                lasso.is_done = True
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
        fits = [lasso.pilot for lasso in lassos]
        all_loadings = self.penalty.loadings(fits)
        for lasso, loadings in zip(lassos, all_loadings, strict=True):
            if not lasso.history:
                lasso.effective_rows = self._effective_rows(lasso.start, loadings)
        levels = self.penalty.levels(fits, [lasso.excluded for lasso in lassos])
        first, later, _ = lassos[0].schedule
        scale = (later if lassos[0].history else first) / (2 * self.table.n)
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
        lasso.penalised_by, lasso.fit, lasso.solution = lasso.pilot, fit, solution
        lasso.pilot = self._prune(lasso, fit) if lasso.schedule.prunes else fit
        lasso.n_iter = len(history) + 1
        lasso.is_done = (
            not len(fit.support) or fit.is_exact or lasso.n_iter == settings.max_iter
        )
        if lasso.schedule.prunes:
            lasso.is_done |= lasso.pilot.key in [pilot.key for pilot in history]
        elif not settings.post:
            sigma = (before or self._refit(lasso.response, NOTHING.support)).sigma
            lasso.is_done |= abs(fit.sigma - sigma) < settings.tol * sigma
        elif fit in history:
            lasso.is_done = True
            if fit is not before:
                # The supports cycle from here on, so round max_iter is known.
                cycle = history[history.index(fit) :]
                lasso.fit = lasso.pilot = cycle[
                    (settings.max_iter - lasso.n_iter) % len(cycle)
                ]
                lasso.n_iter = settings.max_iter
        if before and lasso.schedule != settings.schedules[-1]:
            # A runaway's last rounds are its slowest, and it will be replaced.
            size = len(fit.support)
            lasso.is_done |= (
                size > len(before.support)
                and runaway.is_saturated(size, lasso.effective_rows)
                and runaway.is_suspect(size, len(self.candidates), lasso.effective_rows)
            )
        history.append(lasso.pilot)
