"""Double selection, with or without the guard."""

from collections.abc import Sequence

import numpy as np

from skhdm._lasso.guard import Guard
from skhdm._lasso.penalty import LassoSettings
from skhdm._models.shared import learners
from skhdm._models.shared.effects import NO_FREEDOM, Effects, Estimate, collect
from skhdm._models.shared.least_squares import JointRegression, regress_on_target
from skhdm._models.shared.selection import TargetModel
from skhdm._typing import Array


def double_selection(
    model: TargetModel, pool_controls: bool, is_guarded: bool, cov_type: str
) -> tuple[Effects, list[tuple[Array, float]]]:
    """Return the effects, and a predictor for each outcome."""
    table, guard = model.table, Guard(model.table) if is_guarded else None
    controls = [model.features[:0]] * len(model.pairs)
    if not (guard and guard.takes_all):
        controls = model.controls(_select(model))
    pooled_columns = model.pooled_columns(model.mask(controls))
    if pool_controls:
        controls = _from_pool(model, pooled_columns)
    facts, is_pooled = {}, np.full(len(controls), pool_controls)
    if guard:
        before = controls
        controls, pooled_columns, takes_all = _guard(
            model, guard, controls, pooled_columns
        )
        is_pooled |= takes_all
        if pool_controls:
            controls = _from_pool(model, pooled_columns)
        viable = [i for i, cause in enumerate(model.causes) if not cause]
        facts["Guard"] = guard.describe(
            *([c[i] for i in viable] for c in (before, controls))
        )
    table.learn(np.concatenate([model.targets, model.sample.outcomes, *controls]))
    pooled = model.pool(pooled_columns)
    results = _regress(model, controls, pooled, is_pooled)
    effects = collect(table, results, cov_type)
    effects.selected = model.mask(controls)
    effects.facts |= facts
    if guard and not table.rows.n_clusters:
        sizes = [0 if isinstance(r, str) else r.score.n_coefficients for r in results]
        largest = np.reshape(sizes, (-1, len(model.targets))).max(axis=1)
        effects.df = table.n - np.repeat(largest, len(model.targets))
    return effects, model.predictors(pooled)


def _select(model: TargetModel) -> list[Array]:
    if isinstance(model.learner, LassoSettings):
        return [fit.support for fit in model.lassos(model.learner).fit(model.problems)]
    return learners.select(
        model.learner, model.sample, model.table, model.problems, model.workers
    )


def _from_pool(model: TargetModel, pooled_columns: Sequence[Array]) -> list[Array]:
    """Give each hypothesis all other columns of its outcome's regression."""
    free = (np.setdiff1d(columns, model.always) for columns in pooled_columns)
    return [columns[columns != d] for columns in free for d in model.targets]


def _guard(
    model: TargetModel,
    guard: Guard,
    controls: Sequence[Array],
    pooled_columns: Sequence[Array],
) -> tuple[list[Array], list[Array], Array]:
    """Return each hypothesis's controls after the guard, and each outcome's.

    The third result marks the hypotheses that take every control.
    """
    viable = [i for i, cause in enumerate(model.causes) if not cause]
    paths = guard.extend(model.viable, [controls[i] for i in viable])
    guarded, takes_all = list(controls), np.zeros(len(controls), dtype=bool)
    by_outcome: list[list] = [[] for _ in pooled_columns]
    for place, path in zip(viable, paths, strict=True):
        guarded[place] = guard.controls(model.pairs[place][0], controls[place], path)
        takes_all[place] = path is None
        by_outcome[place // len(model.targets)].append(path)
    pools = [
        np.union1d(model.targets, guard.pool(np.setdiff1d(columns, model.always), own))
        for columns, own in zip(pooled_columns, by_outcome, strict=True)
    ]
    return guarded, pools, takes_all


def _regress(
    model: TargetModel,
    controls: Sequence[Array],
    pooled: Sequence[JointRegression | None],
    is_pooled: Array,
) -> list[Estimate | str]:
    """Estimate each hypothesis, alone or in its outcome's pooled regression."""
    table, targets = model.table, model.targets
    results: list[Estimate | str] = []
    for regression, outcome in zip(pooled, model.sample.outcomes.tolist(), strict=True):
        joint: list[Estimate | str] = []
        for k, target in enumerate(targets.tolist()):
            cause, columns = model.causes[len(results)], controls[len(results)]
            if cause:
                results.append(cause)
            elif not is_pooled[len(results)]:
                results.append(regress_on_target(table, target, outcome, columns))
            elif regression is None:
                results.append(NO_FREEDOM)
            else:
                joint = joint or regression.estimates(targets, outcome)
                results.append(joint[k])
    return results
