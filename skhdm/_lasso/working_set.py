"""Many lassos solved together, on the columns whose products are known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skhdm._lasso.solver import Solution, solve_lassos, tolerated_gradient
from skhdm._passes.table import GramTable, residual_of
from skhdm._typing import Array

NO_COLUMN = -1
_LEAST_NEW_COLUMNS = 10
_CELLS_PER_BATCH = 2**21


class Task(NamedTuple):
    """One lasso, whose penalty is ``level * loadings`` and which starts somewhere."""

    response: int
    excluded: int
    level: float
    loadings: Array
    start: Solution


def largest(values: Array, count: int) -> Array:
    """Return the positions of the largest values, in no order."""
    if count >= len(values):
        return np.arange(len(values))
    return np.argpartition(values, -count)[-count:]


def solve_all(
    table: GramTable, candidates: Array, tasks: Sequence[Task]
) -> list[Solution]:
    """Solve each lasso to its optimality conditions on all the candidates."""
    size = max(256, _CELLS_PER_BATCH // table.n_columns)
    return [
        solution
        for start in range(0, len(tasks), size)
        for solution in _solve_batch(table, candidates, tasks[start : start + size])
    ]


def _solve_batch(
    table: GramTable, candidates: Array, tasks: Sequence[Task]
) -> list[Solution]:
    responses, excluded, levels, loadings, starts = zip(*tasks, strict=True)
    responses, excluded = np.array([responses, excluded])
    is_barred = np.ones(table.n_columns, dtype=bool)
    is_barred[candidates] = False
    penalties = np.array(loadings)
    penalties *= np.array(levels)[:, None]
    penalties[:, is_barred] = np.inf
    penalties[excluded != NO_COLUMN, excluded[excluded != NO_COLUMN]] = np.inf
    if table.is_complete:
        gram = table.known_gram
        return solve_lassos(gram, gram[responses], penalties, starts, table.root)
    solutions, pending = list(starts), np.arange(len(tasks))
    while len(pending):
        problems = responses[pending], penalties[pending]
        solved = _solve_known(table, *problems, [solutions[i] for i in pending])
        for index, solution in zip(pending, solved, strict=True):
            solutions[index] = solution
        entering = _find_violations(table, *problems, solved)
        table.learn(np.concatenate(entering))
        pending = pending[[len(columns) > 0 for columns in entering]]
    return solutions


def _solve_known(
    table: GramTable, responses: Array, penalties: Array, starts: Sequence[Solution]
) -> list[Solution]:
    """Solve the lassos on the known columns alone."""
    gram, known, place = table.known_gram, table.known, table.place
    solutions = []
    for solution in solve_lassos(
        gram,
        gram[place[responses]],
        penalties.take(known, 1),
        [Solution(place[start.support], start.coef) for start in starts],
    ):
        support, coef, refit, *explained = solution
        order = known[support].argsort()
        solutions.append(
            Solution(known[support][order], coef[order], refit[order], *explained)
        )
    return solutions


def _find_violations(
    table: GramTable, responses: Array, penalties: Array, solutions: Sequence[Solution]
) -> list[Array]:
    """Return, for each lasso, the unknown columns that most want to enter."""
    residuals = [
        residual_of(response, solution.support, solution.coef)
        for response, solution in zip(responses, solutions, strict=True)
    ]
    excesses = np.abs(table.products(table.combinations(residuals)))
    excesses -= tolerated_gradient(penalties)
    excesses[:, table.known] = 0
    entering = []
    for solution, excess in zip(solutions, excesses, strict=True):
        violating = np.flatnonzero(excess > 0)
        count = max(_LEAST_NEW_COLUMNS, len(solution.support))
        entering.append(violating[largest(excess[violating], count)])
    return entering
