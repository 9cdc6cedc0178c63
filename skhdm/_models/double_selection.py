"""Double selection, after Belloni, Chernozhukov and Hansen (2014)."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skhdm._data.predict import LinearFit
from skhdm._data.sample import Sample
from skhdm._diagnostics.near_copies import describe_near_copies
from skhdm._effects.effects import Batch, Coefficient, collect_batches
from skhdm._effects.failures import NO_FREEDOM, Failure
from skhdm._effects.hypotheses import Hypothesis, hypotheses
from skhdm._effects.least_squares import JointRegression, regress_on_targets
from skhdm._guard.check import Checked, Estimation, check_against_guard
from skhdm._guard.linear import extend_each
from skhdm._guard.rule import Guard
from skhdm._inference.facts import Method
from skhdm._models.result import ModelResult
from skhdm._nuisance.learner import Learner
from skhdm._nuisance.selection import Controls, TargetSelection
from skhdm._typing import Array


class _Part(NamedTuple):
    """The fit to some outcomes. ``n_added`` counts what the guard gave each effect."""

    batch: Batch
    selected: Array
    predictors: list[LinearFit]
    n_added: list[int]


def double_selection(
    sample: Sample,
    targets: Array,
    selector: Learner,
    pools_controls: bool,
    is_guarded: bool,
) -> ModelResult:
    """Regress each outcome on each target, and on the controls selected for either."""
    if not selector.is_lasso:
        sample = sample.without_absent_rows()
    selections = [
        TargetSelection(one, targets, selector) for one in sample.by_outcomes()
    ]
    parts = [_fit(selection, pools_controls, is_guarded) for selection in selections]
    batches = [part.batch for part in parts]
    effects = replace(
        collect_batches(sample, targets, batches),
        selected=np.vstack([part.selected for part in parts]),
    )

    guard = []
    if is_guarded:
        n_added = [count for part in parts for count in part.n_added]
        guard = [Guard(selections[0].table).facts(n_added)]
        n_coefficients = _largest_regressions(batches, len(targets))
        effects = effects.with_residual_df(sample.rows.n - n_coefficients)
    elif selector.is_lasso:
        estimation: Estimation = "pooled" if pools_controls else "double selection"
        checked = list(map(Checked.of, selections))
        guard = check_against_guard(checked, effects, estimation)
    method = Method(
        selector=selector.facts(), pools_controls=pools_controls, guard=guard
    )
    predictors = [fit for part in parts for fit in part.predictors]
    cautions = describe_near_copies(sample, selections[0].table, targets)
    return ModelResult(effects, predictors, [method], cautions)


def _largest_regressions(batches: Sequence[Batch], n_targets: int) -> Array:
    """Return for each hypothesis the most coefficients that its outcome has in any."""
    sizes = [
        result.score.losses.classical if isinstance(result, Coefficient) else 0
        for batch in batches
        for result in batch.results
    ]
    return np.array(sizes).reshape(-1, n_targets).max(axis=1).repeat(n_targets)


def _fit(selection: TargetSelection, pools_controls: bool, is_guarded: bool) -> _Part:
    table, viable = selection.table, selection.viable
    guard = Guard(table) if is_guarded else None
    selected = {} if guard and guard.takes_all else selection.select()
    pools = selection.pooled_columns(selection.mask(selected))
    if pools_controls:
        selected = _all_of_pool(selection, pools)

    controls, alone = selected, viable
    if guard:
        controls, pools, alone = extend_each(guard, selection, selected, pools)
    if pools_controls:
        controls, alone = _all_of_pool(selection, pools), []

    table.learn(np.concatenate([selection.targets, [*pools], *controls.values()]))
    pooled = selection.pool(pools)
    of_alone = regress_on_targets(table, alone, [controls[one] for one in alone])
    results = dict(zip(alone, of_alone, strict=True))
    lacking = dict.fromkeys(one.outcome for one in viable if one not in results)
    results = _regress_pooled(selection.targets, pooled, lacking) | results

    return _Part(
        Batch(table, selection.in_order(results)),
        selection.mask(controls),
        selection.predictors(pooled),
        [len(controls[one]) - len(selected.get(one, ())) for one in viable],
    )


def _all_of_pool(selection: TargetSelection, pools: dict[int, Array]) -> Controls:
    """Give each hypothesis all other columns of its outcome's regression."""
    free = {y: np.setdiff1d(columns, selection.always) for y, columns in pools.items()}
    return {Hypothesis(d, y): free[y][free[y] != d] for d, y in selection.family}


def _regress_pooled(
    targets: Array, pooled: dict[int, JointRegression], outcomes: Iterable[int]
) -> dict[Hypothesis, Coefficient | Failure]:
    """Estimate all the effects on each of these outcomes in its one regression."""
    results: dict[Hypothesis, Coefficient | Failure] = {}
    for outcome in outcomes:
        own: Sequence = [NO_FREEDOM] * len(targets)
        if regression := pooled.get(outcome):
            own = regression.estimates(targets, np.array([outcome]))
        results.update(zip(hypotheses(targets, np.array([outcome])), own, strict=True))
    return results
