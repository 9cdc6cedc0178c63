"""The iteration of the rigorous lasso, for many responses at once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skhdm._covariance.loadings import score_loadings
from skhdm._lasso import runaway
from skhdm._lasso.fit import StandardisedFit, make_fits
from skhdm._lasso.penalty import LassoSettings, Penalty, Schedule, bonferroni_quantile
from skhdm._lasso.solver import NOTHING, Solution
from skhdm._lasso.working_set import NO_COLUMN, Task, solve_all
from skhdm._passes.table import GramTable
from skhdm._progress import progress
from skhdm._typing import Array

STARTING_COLUMNS = 5
_FIRST_WORKING_SET = 20


class Problem(NamedTuple):
    """A column to predict, and the one candidate that may not serve for that."""

    response: int
    excluded: int = NO_COLUMN

    @classmethod
    def each(cls, responses: Array) -> list["Problem"]:
        """Return a problem for each response, with no candidate excluded."""
        return [cls(response) for response in responses.tolist()]


@dataclass(eq=False)
class Lasso:
    """The lasso of ``response`` on all candidates but ``excluded``, as it iterates.

    Attributes
    ----------
    start : StandardisedFit
        The first pilot: least squares on a few columns.
    fit : StandardisedFit
        The latest fit, and in the end the result.
    pilot : StandardisedFit
        The fit whose residuals give the next round its penalty.
    history : list of StandardisedFit
        The pilot after each round.
    penalised_by : StandardisedFit
        The fit whose residuals gave the latest round its penalty.
    solution : Solution
        The latest penalised coefficients.
    ran_away : bool
        Whether the last schedule too ended on a large support that is mostly noise.
    """

    response: int
    excluded: int
    schedule: Schedule
    start: StandardisedFit
    effective_rows: float = np.inf
    ran_away: bool = False

    def __post_init__(self) -> None:
        self.restart(self.schedule)

    def restart(self, schedule: Schedule) -> None:
        """Go back to before the first round."""
        self.schedule, self.solution = schedule, NOTHING
        self.fit = self.pilot = self.penalised_by = self.start
        self.history: list[StandardisedFit] = []
        self.n_iter, self.is_done = 1, False


class Iteration:
    """Advances lassos together, so that a round is one pass and one stacked solve."""

    def __init__(
        self, table: GramTable, candidates: Array, settings: LassoSettings
    ) -> None:
        self.table, self.candidates, self.settings = table, candidates, settings
        self.penalty = Penalty(table, candidates, settings)
        self._schedules = settings.schedules
        self._room = table.n - table.absorbed_rank
        self._bound = bonferroni_quantile(self.penalty.gamma, len(candidates))
        self._least_squares: dict[tuple, StandardisedFit] = {}

    def run(self, problems: Sequence[Problem]) -> list[Lasso]:
        """Return each problem's finished lasso."""
        first, *fallbacks = self._schedules
        lassos = self._start(problems, first)
        self._iterate(lassos)
        runaways = self._runaways(lassos)
        for schedule in fallbacks:
            self._improve_starts(runaways)
            for lasso in runaways:
                lasso.restart(schedule)
            self._iterate(runaways)
            runaways = self._runaways(runaways)
        for lasso in runaways:
            lasso.ran_away = True
        return lassos

    def _runaways(self, lassos: Sequence[Lasso]) -> list[Lasso]:
        """Return the lassos whose support is large, and mostly noise."""
        is_runaway = {lasso: self._is_runaway(lasso) for lasso in lassos}
        doubtful = [lasso for lasso in lassos if is_runaway[lasso] is None]
        pruned = self._prune(doubtful, [lasso.fit for lasso in doubtful])
        for lasso, fit in zip(doubtful, pruned, strict=True):
            is_runaway[lasso] = 2 * len(fit.support) < len(lasso.fit.support)
        return [lasso for lasso in lassos if is_runaway[lasso]]

    def _is_runaway(self, lasso: Lasso) -> bool | None:
        """Judge by the support's size; None means that only pruning can tell."""
        support, n = lasso.fit.support, lasso.effective_rows
        if runaway.is_suspect(len(support), len(self.candidates), n):
            return runaway.is_saturated(len(support), n) or None
        # Columns of the clusters can fit the clusters' means, with rows to spare.
        n_clusters = self.table.rows.n_clusters
        return bool(
            n_clusters
            and runaway.is_suspect(len(support), len(self.candidates), n_clusters)
            and runaway.is_saturated(self._rows_spanned[support].sum(), self.table.n)
        )

    @cached_property
    def _rows_spanned(self) -> Array:
        """One for a column of independent rows, and the size for one of clusters."""
        return score_loadings(self.table, None)[0] ** 2

    def _prune(
        self, lassos: Sequence[Lasso], fits: Sequence[StandardisedFit]
    ) -> list[StandardisedFit]:
        """Return least squares on what pruning leaves of a fit of each lasso."""
        pairs = list(zip(fits, (lasso.effective_rows for lasso in lassos), strict=True))
        if not (distinct := list(dict.fromkeys(pairs))):
            return []
        fits, rows = zip(*distinct, strict=True)
        supports = runaway.prune(self.table, fits, np.array(rows), self._bound)
        pruned = self._refits([fit.response for fit in fits], supports)
        return list(map(dict(zip(distinct, pruned, strict=True)).__getitem__, pairs))

    def _improve_starts(self, lassos: Sequence[Lasso]) -> None:
        """Keep the signals that a runaway's first round found and its start lacked."""
        pruned = self._prune(lassos, [lasso.history[0] for lasso in lassos])
        for lasso, found in zip(lassos, pruned, strict=True):
            if set(found.support.tolist()) - set(lasso.start.support.tolist()):
                lasso.start = found

    def _count_effective_rows(
        self, lassos: Sequence[Lasso], loadings: list[Array]
    ) -> None:
        """Discount the rows by the mean design effect of the first pilots' scores."""
        distinct = dict(zip((lasso.start for lasso in lassos), loadings, strict=True))
        shares = np.zeros(self.table.n_columns)
        shares[self.candidates] = 1 / max(len(self.candidates), 1)
        spreads = np.square(list(distinct.values())) @ shares
        with np.errstate(divide="ignore", invalid="ignore"):  # A start may be exact.
            design_effects = spreads / [fit.sigma**2 for fit in distinct]
        n = self._room / np.fmax(design_effects, 1)
        n = np.maximum(n, min(self._room, self.table.rows.n_units))
        rows_of = dict(zip(distinct, n.tolist(), strict=True))
        for lasso in lassos:
            lasso.effective_rows = rows_of[lasso.start]

    def _iterate(self, lassos: Sequence[Lasso]) -> None:
        if not lassos:
            return
        active = [lasso for lasso in lassos if not lasso.is_done]
        with progress("Lassos", len(lassos)) as advance:
            advance(len(lassos) - len(active))
            while active:
                self._run_round(active)
                advance(sum(lasso.is_done for lasso in active))
                active = [lasso for lasso in active if not lasso.is_done]
                counts = Counter(lasso.response for lasso in active)
                self.penalty.forget_all_but({r for r in counts if counts[r] > 1})

    def _run_round(self, lassos: Sequence[Lasso]) -> None:
        """Advance lassos that are on one schedule."""
        solutions = self._solve(lassos)
        pilots = fits = list(map(self._fit_of, lassos, solutions))
        if lassos[0].schedule.prunes:
            pilots = self._prune(lassos, fits)
        for found in zip(lassos, solutions, fits, pilots, strict=True):
            self._advance(*found)

    def _refits(
        self, responses: Sequence[int], supports: Sequence[Array]
    ) -> list[StandardisedFit]:
        """Return least squares of each; the same object for the same columns."""
        keys = [(r, s.tobytes()) for r, s in zip(responses, supports, strict=True)]
        known = self._least_squares
        if new := {k: s for k, s in zip(keys, supports, strict=True) if k not in known}:
            fits = make_fits(self.table, [r for r, _ in new], list(new.values()))
            known.update(zip(new, fits, strict=True))
        return [known[key] for key in keys]

    def _refit(self, response: int, support: Array) -> StandardisedFit:
        return self._refits([response], [support])[0]

    def _fit_of(self, lasso: Lasso, solution: Solution) -> StandardisedFit:
        """Return a round's fit, from what the solver has found already."""
        response = lasso.response
        support, coef, refit, explained, by_refit = solution
        if not self.settings.post:
            return StandardisedFit(self.table, response, support, coef, explained)
        key = response, support.tobytes()
        if key not in self._least_squares:
            self._least_squares[key] = StandardisedFit(
                self.table, response, support, refit, by_refit
            )
        return self._least_squares[key]

    def _start(self, problems: Sequence[Problem], schedule: Schedule) -> list[Lasso]:
        """Fit least squares on the few columns most correlated with each response."""
        table = self.table
        ranked = self._rank_columns(np.unique([response for response, _ in problems]))
        count = int(min(max(self._room - 2, 0), STARTING_COLUMNS))
        ones = [] if table.ones is None else [table.ones]
        keys = [
            (r, *sorted([c for c in ranked[r][: count + 1] if c != out][:count]), *ones)
            for r, out in problems
        ]
        supports = {key: np.array(key[1:], dtype=np.intp) for key in set(keys)}
        fits = self._refits([key[0] for key in keys], [supports[key] for key in keys])
        return [
            self._begin(Lasso(*problem, schedule, fit))
            for problem, fit in zip(problems, fits, strict=True)
        ]

    def _begin(self, lasso: Lasso) -> Lasso:
        """End a lasso whose start is exact, since that leaves no noise to penalise."""
        fit = lasso.start
        if fit.is_exact and self.table.ones is not None and abs(fit.coef[-1]) > 1e-6:
            fit = lasso.start = self._refit(lasso.response, fit.support[:-1])
            lasso.restart(lasso.schedule)
        if fit.is_exact:
            needed = fit.support[np.abs(fit.coef) > 1e-6]
            lasso.fit = lasso.pilot = self._refit(lasso.response, needed)
            lasso.is_done = True
        return lasso

    def _rank_columns(self, responses: Array) -> dict[int, list[int]]:
        """Return each response's most correlated candidates, best first."""
        table, candidates = self.table, self.candidates
        products, needed = table.gram_rows(responses), responses
        if table.ones is not None:
            needed = np.append(needed, table.ones)
            means = table.gram_rows(needed[-1:])[0]
            products -= np.outer(means[responses], means)
            products /= np.sqrt(np.maximum(1 - means**2, 1e-12))
        # Rounding lets equal correlations tie, and then the earlier column wins.
        strengths = np.abs(products.take(candidates, 1)).round(12)
        count, best = min(len(candidates), _FIRST_WORKING_SET), candidates
        if count:
            weakest = np.partition(strengths, -count)[:, -count, None]
            cells = np.flatnonzero(strengths >= weakest)
            row, place = np.divmod(cells, len(candidates))
            place = place[np.lexsort((-strengths.take(cells), row))]
            best = candidates[
                place[np.arange(len(row)) - row.searchsorted(row) < count]
            ]
        table.learn(np.append(needed, best))
        ranked = best.reshape(len(responses), count).tolist()
        return dict(zip(responses.tolist(), ranked, strict=True))

    def _solve(self, lassos: Sequence[Lasso]) -> list[Solution]:
        """Solve one round.

        Lassos that differ only in the excluded column first share the solution with
        nothing excluded. It is theirs too, unless it uses that column.
        """
        fits, is_first = [lasso.pilot for lasso in lassos], not lassos[0].history
        all_loadings = self.penalty.loadings(fits)
        if is_first:
            self._count_effective_rows(lassos, all_loadings)
        levels = self.penalty.levels(fits, [lasso.excluded for lasso in lassos])
        first, later, _ = lassos[0].schedule
        scale = (first if is_first else later) / (2 * self.table.n)
        sharing: dict[tuple, list[int]] = {}
        for index, (fit, level) in enumerate(zip(fits, levels, strict=True)):
            sharing.setdefault((fit.key, level), []).append(index)

        def task(index: int, excluded: int, start: Solution) -> Task:
            level, loadings = levels[index] * scale, all_loadings[index]
            return Task(lassos[index].response, excluded, level, loadings, start)

        shared = [
            task(i, NO_COLUMN if others else lassos[i].excluded, lassos[i].solution)
            for *others, i in sharing.values()
        ]
        solutions, own = [NOTHING] * len(lassos), {}
        solved = solve_all(self.table, self.candidates, shared)
        for indices, solution in zip(sharing.values(), solved, strict=True):
            used = set(solution.support.tolist())
            for index in indices:
                solutions[index] = solution
                if (excluded := lassos[index].excluded) in used:
                    own[index] = task(index, excluded, solution)
        solved = solve_all(self.table, self.candidates, list(own.values()))
        for index, solution in zip(own, solved, strict=True):
            solutions[index] = solution
        return solutions

    def _advance(
        self,
        lasso: Lasso,
        solution: Solution,
        fit: StandardisedFit,
        pilot: StandardisedFit,
    ) -> None:
        """Take a round's solution, and decide whether it was the last round."""
        settings, history = self.settings, lasso.history
        before = history[-1] if history else None
        lasso.penalised_by, lasso.fit, lasso.solution = lasso.pilot, fit, solution
        lasso.pilot, lasso.n_iter = pilot, len(history) + 1
        lasso.is_done = (
            not len(fit.support) or fit.is_exact or lasso.n_iter == settings.max_iter
        )
        if lasso.schedule.prunes:
            lasso.is_done |= pilot in history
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
        if before and lasso.schedule != self._schedules[-1]:
            # A runaway's last rounds are its slowest, and it will be replaced.
            size = len(fit.support)
            lasso.is_done |= (
                size > len(before.support)
                and runaway.is_saturated(size, lasso.effective_rows)
                and runaway.is_suspect(size, len(self.candidates), lasso.effective_rows)
            )
        history.append(lasso.pilot)
