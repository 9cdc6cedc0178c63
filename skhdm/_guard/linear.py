"""The guard in double selection and in partialling out."""

import numpy as np

from skhdm._effects.hypotheses import Hypothesis
from skhdm._guard.forward import Path
from skhdm._guard.ridge import Refit
from skhdm._guard.rule import Guard
from skhdm._inference.facts import GuardFacts
from skhdm._nuisance.selection import Controls, TargetSelection
from skhdm._typing import Array

# What the guard adds to each hypothesis; None stands for every control.
Paths = dict[Hypothesis, Path | None]


def search_each(selection: TargetSelection, controls: Controls) -> Paths:
    """Find what the lassos missed for each hypothesis."""
    viable = selection.viable
    paths = Guard(selection.table).extend(viable, [controls[one] for one in viable])
    return dict(zip(viable, paths, strict=True))


def extend_pools(
    selection: TargetSelection, pools: dict[int, Array], paths: Paths
) -> dict[int, Array]:
    """Add the hypotheses' paths to their outcomes' columns."""
    guard = Guard(selection.table)
    paths_of: dict[int, list] = {outcome: [] for outcome in pools}
    for one in selection.viable:
        paths_of[one.outcome].append(paths[one])

    def pooled(outcome: int) -> Array:
        free = np.setdiff1d(pools[outcome], selection.always)
        return np.union1d(selection.targets, guard.pool(free, paths_of[outcome]))

    return {outcome: pooled(outcome) for outcome in pools}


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
