"""Many rigorous lassos on one table, in groups that joblib can run side by side."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skhdm._cautions import caution
from skhdm._lasso import runaway
from skhdm._lasso.fit import StandardisedFit
from skhdm._lasso.iteration import Iteration, Lasso, Problem
from skhdm._lasso.penalty import LassoSettings, Penalty
from skhdm._passes.rows import InMemory
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers
from skhdm.exceptions import ControlsWarning

# Enough to fill a matrix product, and few enough that their loadings stay small.
_RESPONSES_PER_GROUP = 256


class Seconds(NamedTuple):
    """The rough time that one response's lasso takes. Threads cannot share Python."""

    in_passes: float
    in_solver: float
    in_python: float = 3e-4

    @property
    def is_mostly_passes(self) -> bool:
        """Whether threads do as well as processes, which would need a copy of X."""
        return self.in_passes > 10 * (self.in_solver + self.in_python)


def seconds_per_response(table: GramTable) -> Seconds:
    """Estimate it from the sizes."""
    cells = table.rows.n_rows * (table.rows.stored_per_row or table.n_columns)
    return Seconds(5e-10 * cells, 3e-7 * table.n_columns)


def _run_group(
    table: GramTable,
    candidates: Array,
    settings: LassoSettings,
    problems: list[Problem],
) -> list[Lasso]:
    return Iteration(table.for_worker(), candidates, settings).run(problems)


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
        self.candidates = table.free(candidates)

    @cached_property
    def penalty(self) -> Penalty:
        """The rule that gives these lassos their penalties."""
        return Penalty(self.table, self.candidates, self.settings)

    def fit(self, problems: Sequence[Problem]) -> list[StandardisedFit]:
        """Return the result of each (response, excluded column) pair."""
        return [lasso.fit for lasso in self.run(problems)]

    def run(self, problems: Sequence[Problem]) -> list[Lasso]:
        """Return each problem's finished lasso.

        The groups follow from the problems alone, so no ``n_jobs`` changes a result.
        """
        if not problems:
            return []
        table, rows = self.table, self.table.rows
        responses, which = np.unique([r for r, _ in problems], return_inverse=True)
        table.expect_rows(len(responses))
        n_groups = -(-len(responses) // _RESPONSES_PER_GROUP)
        is_in_memory = isinstance(rows.partitions, InMemory)
        if not is_in_memory or (n_groups == 1 and not self.workers.has_backend):
            lassos = Iteration(table, self.candidates, self.settings).run(problems)
        else:
            # Outcomes come last and have the most lassos, so they are dealt first.
            group_of = (len(responses) - 1 - which) % n_groups
            lassos = self._run_groups(problems, group_of, len(responses))
        self._warn_of_runaways([lasso for lasso in lassos if lasso.ran_away])
        return lassos

    def _run_groups(
        self, problems: Sequence[Problem], group_of: Array, n_responses: int
    ) -> list[Lasso]:
        table, seconds = self.table, seconds_per_response(self.table)
        groups = [np.flatnonzero(group_of == g) for g in range(group_of.max() + 1)]
        by_group = self.workers.map(
            partial(_run_group, table, self.candidates, self.settings),
            [([problems[i] for i in group.tolist()],) for group in groups],
            "Groups of lassos",
            work=n_responses
            * (seconds.in_passes + seconds.in_solver - seconds.in_python),
            prefer="threads",
        )
        lassos = [lasso for own in by_group for lasso in own]
        return [lassos[i] for i in np.concatenate(groups).argsort()]

    def _warn_of_runaways(self, runaways: Sequence[Lasso]) -> None:
        room = self.table.n - self.table.absorbed_rank
        if runaways and len(self.settings.schedules) == 1:
            caution(
                ControlsWarning,
                "A lasso ran away: most of the columns that it selected may be noise.",
                "Leave c0 unset, or raise it to c.",
            )
        elif any(runaway.is_saturated(len(r.fit.support), room) for r in runaways):
            caution(
                ControlsWarning,
                "A lasso ran away: it selected a column for every other row, or more.",
                "Raise its c or lambda0.",
            )
