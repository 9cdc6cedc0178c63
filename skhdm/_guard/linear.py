"""The guard in double selection and in partialling out."""

from typing import NamedTuple

import numpy as np

from skhdm._effects.hypotheses import Hypothesis
from skhdm._guard.ridge import Refit
from skhdm._guard.rule import Guard
from skhdm._inference.facts import GuardFacts
from skhdm._nuisance.selection import Controls, TargetSelection
from skhdm._typing import Array


class Extended(NamedTuple):
    """Controls after the guard.

    ``pools`` has each outcome's columns. ``alone`` are the hypotheses that do not take
    every control, and so need a regression of their own.
    """

    controls: Controls
    pools: dict[int, Array]
    alone: list[Hypothesis]


def extend_each(
    guard: Guard,
    selection: TargetSelection,
    controls: Controls,
    pools: dict[int, Array],
) -> Extended:
    """Add what the lassos missed to each hypothesis, and to each outcome's pool."""
    viable = selection.viable
    selected = [controls.get(one, selection.features[:0]) for one in viable]
    extended, alone = {}, []
    paths_of: dict[int, list] = {outcome: [] for outcome in pools}
    for one, own, path in zip(
        viable, selected, guard.extend(viable, selected), strict=True
    ):
        extended[one] = guard.controls(one.target, own, path)
        paths_of[one.outcome].append(path)
        if path is not None:
            alone.append(one)

    def pooled(outcome: int) -> Array:
        free = np.setdiff1d(pools[outcome], selection.always)
        return np.union1d(selection.targets, guard.pool(free, paths_of[outcome]))

    return Extended(extended, {outcome: pooled(outcome) for outcome in pools}, alone)


def refit_by_target(selection: TargetSelection) -> tuple[Refit, GuardFacts]:
    """Return the refit on each target's guarded controls, and what the guard added.

    The controls are found on all the rows, and only their coefficients out of fold.
    """
    guard, supports, n_added = Guard(selection.table), {}, []
    controls, none = (
        {} if guard.takes_all else selection.select(),
        selection.features[:0],
    )
    for target in dict.fromkeys(one.target for one in selection.viable):
        own = [one for one in selection.viable if one.target == target]
        selected = np.unique(np.concatenate([controls.get(one, none) for one in own]))
        extended = guard.extend_together(own, selected)
        supports[target] = extended[extended != target]
        n_added.append(len(supports[target]) - len(selected))
    return Refit.on(selection.table, supports), guard.facts(n_added)
