"""Double selection, with or without the guard."""

from collections.abc import Sequence
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np

from skhdm._effects.effects import (
    NO_FREEDOM,
    Effects,
    Estimate,
    collect_by_outcomes,
)
from skhdm._effects.least_squares import JointRegression, regress_on_targets
from skhdm._lasso.guard import Guard
from skhdm._lasso.penalty import LassoSettings
from skhdm._nuisance import learners
from skhdm._nuisance.selection import TargetModel
from skhdm._passes.rows import Rows
from skhdm._typing import Array


class _Regressions(NamedTuple):
    """What one model found. ``selected`` are the controls before any guard."""

    results: list[Estimate | str]
    selected: list[Array]
    controls: list[Array]
    predictors: list[tuple[Array, float]]


def double_selection(
    rows: Rows,
    models: Sequence[TargetModel],
    pool_controls: bool,
    is_guarded: bool,
    cov_type: str,
) -> tuple[Effects, list[tuple[Array, float]]]:
    """Return the effects, and a predictor for each outcome.

    There is a model for each part of :meth:`Sample.by_outcomes`.
    """
    first, parts = models[0], [_fit(m, pool_controls, is_guarded) for m in models]
    tables, results = [m.table for m in models], [part.results for part in parts]
    effects = collect_by_outcomes(rows, tables, results, cov_type)
    effects.selected = first.mask([c for part in parts for c in part.controls])
    if is_guarded:
        counts = [
            len(part.controls[place]) - len(part.selected[place])
            for model, part in zip(models, parts, strict=True)
            for place in model.viable
        ]
        effects.facts["Guard"] = Guard(first.table).describe(counts)
    if is_guarded and not rows.n_clusters:
        sizes = [
            0 if isinstance(result, str) else result.score.n_coefficients
            for result in chain(*results)
        ]
        largest = np.reshape(sizes, (-1, len(first.targets))).max(axis=1)
        effects.df = rows.n - np.repeat(largest, len(first.targets))
    return effects, [one for part in parts for one in part.predictors]


def _fit(model: TargetModel, pool_controls: bool, is_guarded: bool) -> _Regressions:
    guard = Guard(model.table) if is_guarded else None
    controls = [model.features[:0]] * len(model.pairs)
    if not (guard and guard.takes_all):
        controls = model.controls(_select(model))
    pooled_columns = model.pooled_columns(model.mask(controls))
    if pool_controls:
        controls = _from_pool(model, pooled_columns)
    selected, is_pooled = controls, np.full(len(controls), pool_controls)
    if guard:
        controls, pooled_columns, takes_all = _guard(
            model, guard, controls, pooled_columns
        )
        is_pooled |= takes_all
        if pool_controls:
            controls = _from_pool(model, pooled_columns)
    model.table.learn(np.concatenate([model.targets, model.sample.outcomes, *controls]))
    pooled = model.pool(pooled_columns)
    results = _regress(model, controls, pooled, is_pooled)
    return _Regressions(results, selected, controls, model.predictors(pooled))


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
    paths = guard.extend(model.of_viable(model.pairs), model.of_viable(controls))
    guarded, takes_all = list(controls), np.zeros(len(controls), dtype=bool)
    by_outcome: list[list] = [[] for _ in pooled_columns]
    for place, path in zip(model.viable, paths, strict=True):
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
    results: list[Estimate | str] = [cause or NO_FREEDOM for cause in model.causes]
    alone = [place for place in model.viable if not is_pooled[place]]
    separate = regress_on_targets(
        model.table, [model.pairs[i] for i in alone], [controls[i] for i in alone]
    )
    for place, result in zip(alone, separate, strict=True):
        results[place] = result
    count, outcomes = len(model.targets), model.sample.outcomes
    together = [place for place in model.viable if is_pooled[place]]
    for number, places in groupby(together, key=lambda place: place // count):
        if regression := pooled[number]:
            joint = regression.estimates(model.targets, outcomes[[number]])
            for place in places:
                results[place] = joint[place % count]
    return results
