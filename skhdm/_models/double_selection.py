"""Double selection, after Belloni, Chernozhukov and Hansen (2014)."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skhdm._data.sample import Sample
from skhdm._diagnostics.near_copies import describe_near_copies
from skhdm._effects.effects import Batch, Coefficient, collect_batches
from skhdm._effects.failures import NO_FREEDOM, Failure
from skhdm._effects.hypotheses import Hypothesis, hypotheses
from skhdm._effects.least_squares import JointRegression, regress_on_targets
from skhdm._guard.check import Checked, Estimation, check_against_guard, is_checked
from skhdm._guard.linear import Paths, extend_pools, search_each
from skhdm._guard.rule import Guard
from skhdm._inference.facts import Method
from skhdm._models.by_target import Estimated, estimate_by_target
from skhdm._models.result import ModelResult
from skhdm._nuisance.learner import Learner
from skhdm._nuisance.selection import Controls, TargetSelection, split_by_batch
from skhdm._typing import Array


class _Part(NamedTuple):
    """The regressions of some outcomes. ``selected`` marks the lassos' own choice."""

    batch: Batch
    selected: Array
    controls: Array
    paths: Paths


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
    count = len(targets) * len(sample.outcomes)
    step = partial(_estimate, pools_controls, is_guarded, count)
    selections, (effects, paths, found) = estimate_by_target(
        step, sample, targets, selector, splits=not pools_controls
    )

    guard = []
    if is_guarded:
        is_viable = [one not in s.ruled_out for s in selections for one in s.family]
        guard = [Guard(selections[0].table).facts(found["n_added"][is_viable].tolist())]
        largest = found["n_coefficients"].reshape(-1, len(targets)).max(axis=1)
        effects = effects.with_residual_df(sample.rows.n - largest.repeat(len(targets)))
    elif selector.is_lasso:
        estimation: Estimation = "pooled" if pools_controls else "double selection"
        checked = list(map(Checked.of, selections, paths))
        guard = check_against_guard(checked, effects, estimation)
    method = Method(
        selector=selector.facts(), pools_controls=pools_controls, guard=guard
    )

    predictors = []
    masks = split_by_batch(found["selected"], selections)
    for selection, mask, own in zip(selections, masks, paths, strict=True):
        pools = _pools(selection, mask, own if is_guarded else None)
        predictors += selection.predictors(selection.pool(pools))
    cautions = describe_near_copies(sample, selections[0].table, targets)
    return ModelResult(effects, predictors, [method], cautions)


def _estimate(
    pools_controls: bool,
    is_guarded: bool,
    n_hypotheses: int,
    sample: Sample,
    selections: Sequence[TargetSelection],
) -> Estimated:
    """Estimate some of so many hypotheses, from their lassos to their scores."""
    searches = is_guarded or (
        not pools_controls and is_checked(selections[0], n_hypotheses)
    )
    parts = [_fit(one, pools_controls, is_guarded, searches) for one in selections]
    batches = [part.batch for part in parts]
    selected = np.vstack([part.selected for part in parts])
    controls = np.vstack([part.controls for part in parts])
    effects = collect_batches(sample, selections[0].targets, batches)
    found = {"selected": selected}
    if is_guarded:
        found["n_added"] = np.count_nonzero(controls != selected, axis=1)
        found["n_coefficients"] = np.array(
            [
                result.score.losses.classical if isinstance(result, Coefficient) else 0
                for batch in batches
                for result in batch.results
            ]
        )
    return Estimated(
        replace(effects, selected=controls), [part.paths for part in parts], found
    )


def _fit(
    selection: TargetSelection, pools_controls: bool, is_guarded: bool, searches: bool
) -> _Part:
    table, viable = selection.table, selection.viable
    guard = Guard(table) if is_guarded else None
    if guard and guard.takes_all:
        selected: Controls = dict.fromkeys(viable, selection.features[:0])
    else:
        selected = selection.select()
    if pools_controls:
        selected = _all_of_pool(selection, _pools(selection, selection.mask(selected)))
    controls, mask = selected, selection.mask(selected)
    paths = search_each(selection, selected) if searches else {}

    # One regression of an outcome serves the hypotheses that take all of its pool.
    alone = [] if pools_controls else [h for h in viable if not guard or paths[h]]
    pools = {}
    if len(alone) < len(viable):
        pools = _pools(selection, mask, paths if guard else None)
    if pools and pools_controls:
        controls = _all_of_pool(selection, pools)
    elif guard:
        controls = {h: guard.controls(h.target, selected[h], paths[h]) for h in viable}

    table.learn(
        np.concatenate(
            [selection.targets, selection.sample.outcomes, *controls.values()]
        )
    )
    of_alone = regress_on_targets(table, alone, [controls[one] for one in alone])
    results = dict(zip(alone, of_alone, strict=True))
    lacking = {one.outcome: pools[one.outcome] for one in viable if one not in results}
    pooled = selection.pool(lacking)
    results = _regress_pooled(selection.targets, pooled, lacking) | results
    batch = Batch(table, selection.in_order(results))
    return _Part(batch, mask, selection.mask(controls) if guard else mask, paths)


def _pools(
    selection: TargetSelection, mask: Array, paths: Paths | None = None
) -> dict[int, Array]:
    """Return each outcome's columns: all that its hypotheses select, or add."""
    pools = selection.pooled_columns(mask)
    return pools if paths is None else extend_pools(selection, pools, paths)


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
