"""Many lassos solved together, on the columns whose products are known."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from skhdm._lasso.solver import excess_gradient, solve_lasso
from skhdm._passes.table import GramTable, residual_of
from skhdm._typing import Array
from skhdm._workers import Workers

_LEAST_NEW_COLUMNS = 10
_LASSOS_PER_BATCH = 1024


class Solution(NamedTuple):
    """The non-zero coefficients of a lasso."""

    support: Array
    coef: Array


NOTHING = Solution(np.arange(0), np.zeros(0))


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


def _solve_known(
    gram: Array, known: Array, place: Array, exclusions: Array, *fields: object
) -> Solution:
    task = Task._make(fields)
    support, coef = task.start
    stays = support != task.excluded
    penalty = task.level * task.loadings[known] + exclusions
    if task.excluded >= 0 and place[task.excluded] >= 0:
        penalty[place[task.excluded]] = np.inf
    products = gram[place[task.response]]
    support, coef = solve_lasso(
        gram, products, penalty, place[support[stays]], coef[stays]
    )
    order = known[support].argsort()
    return Solution(known[support][order], coef[order])


def solve_all(
    table: GramTable, candidates: Array, tasks: Sequence[Task], workers: Workers
) -> list[Solution]:
    """Solve each lasso to its optimality conditions on all the candidates."""
    if len(tasks) > _LASSOS_PER_BATCH:
        head, tail = tasks[: len(tasks) // 2], tasks[len(tasks) // 2 :]
        return [
            s
            for half in (head, tail)
            for s in solve_all(table, candidates, half, workers)
        ]
    exclusions = np.full(table.n_columns, np.inf)
    exclusions[candidates] = 0
    solutions = [task.start for task in tasks]
    pending = list(range(len(tasks)))
    while pending:
        known = table.known
        step = partial(
            _solve_known, table.known_gram, known, table.place, exclusions[known]
        )
        started = [tasks[index]._replace(start=solutions[index]) for index in pending]
        for index, solution in zip(pending, workers.map(step, started), strict=True):
            solutions[index] = solution
        if table.is_complete:
            break
        entering = _find_violations(
            table, exclusions, started, [solutions[index] for index in pending]
        )
        table.learn(np.concatenate(entering))
        pending = [i for i, new in zip(pending, entering, strict=True) if len(new)]
    return solutions


def _find_violations(
    table: GramTable,
    exclusions: Array,
    tasks: Sequence[Task],
    solutions: Sequence[Solution],
) -> list[Array]:
    """Return, for each lasso, the unknown columns that most want to enter."""
    residuals = [
        residual_of(task.response, *solution)
        for task, solution in zip(tasks, solutions, strict=True)
    ]
    gradients = table.products(table.combinations(residuals))
    exclusions = np.where(table.place >= 0, np.inf, exclusions)
    entering = []
    for task, solution, gradient in zip(tasks, solutions, gradients, strict=True):
        excess = excess_gradient(gradient, task.level * task.loadings + exclusions)
        if task.excluded >= 0:
            excess[task.excluded] = 0
        violating = np.flatnonzero(excess > 0)
        count = max(_LEAST_NEW_COLUMNS, len(solution.support))
        entering.append(violating[largest(excess[violating], count)])
    return entering
