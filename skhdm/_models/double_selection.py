"""Double selection, after Belloni, Chernozhukov and Hansen (2014)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skhdm._data.predict import LinearFit
from skhdm._data.sample import Sample
from skhdm._effects.effects import Batch, Coefficient, Effects, collect_batches
from skhdm._effects.failures import NO_FREEDOM
from skhdm._effects.least_squares import JointRegression, regress_on_targets
from skhdm._guard.rule import Guard
from skhdm._lasso.penalty import LassoSettings
from skhdm._nuisance import learners
from skhdm._nuisance.selection import Equation, TargetSelection
from skhdm._resampling.shuffled_targets import shuffled_targets
from skhdm._typing import Array


@dataclass(frozen=True)
class _Found:
    """What one selection's fit gives, besides its equations' results."""

    predictors: list[LinearFit]
    n_added_by_guard: list[int]


def double_selection(
    sample: Sample,
    selections: Sequence[TargetSelection],
    pool_controls: bool,
    is_guarded: bool,
) -> tuple[Effects, list[LinearFit]]:
    """Return the effects, and a predictor for each outcome.

    There is a selection for each part of :meth:`Sample.by_outcomes`.
    """
    found = [_fit(selection, pool_controls, is_guarded) for selection in selections]
    batches = [Batch(selection.table, selection.results) for selection in selections]
    effects = collect_batches(sample.rows, batches)
    effects.shuffled = shuffled_targets(sample, selections[0].targets, batches, effects)
    effects.selected = np.vstack([selection.mask() for selection in selections])

    if is_guarded:
        n_added = [count for one in found for count in one.n_added_by_guard]
        effects.facts["Guard"] = Guard(selections[0].table).describe(n_added)
        effects.use_residual_df(sample.rows.n - _largest_regressions(selections))
    return effects, [fit for one in found for fit in one.predictors]


def _largest_regressions(selections: Sequence[TargetSelection]) -> Array:
    """Return for each hypothesis the most coefficients that its outcome has in any."""
    sizes = [
        result.score.losses.classical if isinstance(result, Coefficient) else 0
        for selection in selections
        for result in selection.results
    ]
    n_targets = len(selections[0].targets)
    return np.array(sizes).reshape(-1, n_targets).max(axis=1).repeat(n_targets)


def _fit(selection: TargetSelection, pool_controls: bool, is_guarded: bool) -> _Found:
    guard = Guard(selection.table) if is_guarded else None
    if not (guard and guard.takes_all):
        selection.set_controls(selection.unions(_select(selection)))
    columns_of = selection.pooled_columns()
    if pool_controls:
        _use_pool(selection, columns_of)

    n_selected = [len(equation.controls) for equation in selection.viable]
    alone = selection.viable
    if guard:
        columns_of, alone = _add_missed_controls(selection, guard, columns_of)
    if pool_controls:
        _use_pool(selection, columns_of)
        alone = []

    controls = (equation.controls for equation in selection.equations)
    selection.table.learn(np.concatenate([selection.targets, [*columns_of], *controls]))
    pooled = selection.pool(columns_of)
    _regress_alone(selection, alone)
    _regress_pooled(selection, pooled)

    n_controls = [len(equation.controls) for equation in selection.viable]
    n_added = np.subtract(n_controls, n_selected).tolist()
    return _Found(selection.predictors(pooled), n_added)


def _select(selection: TargetSelection) -> list[Array]:
    """Return the support of each of the selection's problems."""
    learner, problems = selection.learner, selection.problems
    if isinstance(learner, LassoSettings):
        return [fit.support for fit in selection.lassos(learner).fit(problems)]
    return learners.select(
        learner, selection.sample, selection.table, problems, selection.workers
    )


def _use_pool(selection: TargetSelection, columns_of: dict[int, Array]) -> None:
    """Give each equation all other columns of its outcome's regression."""
    for outcome, equations in selection.by_outcome().items():
        free = np.setdiff1d(columns_of[outcome], selection.always)
        for equation in equations:
            equation.controls = free[free != equation.target]


def _add_missed_controls(
    selection: TargetSelection, guard: Guard, columns_of: dict[int, Array]
) -> tuple[dict[int, Array], list[Equation]]:
    """Extend each equation's controls, and return each outcome's extended pool.

    Also returns the equations that do not take every control.
    """
    viable = selection.viable
    paths = guard.extend([e.hypothesis for e in viable], [e.controls for e in viable])
    paths_of: dict[int, list] = {outcome: [] for outcome in columns_of}
    for equation, path in zip(viable, paths, strict=True):
        equation.controls = guard.controls(equation.target, equation.controls, path)
        paths_of[equation.outcome].append(path)

    pools = {}
    for outcome, columns in columns_of.items():
        pool = guard.pool(np.setdiff1d(columns, selection.always), paths_of[outcome])
        pools[outcome] = np.union1d(selection.targets, pool)
    return pools, [e for e, path in zip(viable, paths, strict=True) if path is not None]


def _regress_alone(selection: TargetSelection, equations: Sequence[Equation]) -> None:
    """Estimate each equation in a regression of its own."""
    results = regress_on_targets(
        selection.table,
        [equation.hypothesis for equation in equations],
        [equation.controls for equation in equations],
    )
    for equation, result in zip(equations, results, strict=True):
        equation.result = result


def _regress_pooled(
    selection: TargetSelection, pooled: dict[int, JointRegression]
) -> None:
    """Estimate the remaining equations in their outcome's one regression."""
    for outcome, equations in selection.by_outcome().items():
        if all(equation.result for equation in equations):
            continue
        results: Sequence = [NO_FREEDOM] * len(equations)
        if regression := pooled.get(outcome):
            results = regression.estimates(selection.targets, np.array([outcome]))
        for equation, result in zip(equations, results, strict=True):
            equation.result = equation.result or result
