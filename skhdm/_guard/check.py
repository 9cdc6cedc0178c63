"""What the guard would change in an unguarded fit."""

from collections.abc import Sequence
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from skhdm._cautions import NAMES, Caution
from skhdm._effects.effects import Coefficient, Effects
from skhdm._effects.hypotheses import Hypothesis
from skhdm._effects.least_squares import JointRegression, regress_on_targets
from skhdm._guard.forward import Path
from skhdm._guard.linear import Paths
from skhdm._guard.rule import Guard
from skhdm._inference.facts import GuardFacts
from skhdm._nuisance.selection import TargetSelection
from skhdm._typing import Array
from skhdm.exceptions import ControlsWarning

Estimation = Literal["double selection", "pooled", "partialling out", "Newton step"]

# Rows times columns times hypotheses. With many columns, each step of a search is a
# pass over the rows.
_MOST_WORK, _MOST_WORK_WITH_MANY, _MANY_COLUMNS = 10**9, 25 * 10**6, 2000
_WIDER = 1.5

SKIPPED = GuardFacts("skipped")


class Checked(NamedTuple):
    """Adjacent hypotheses on one table. It has no guard if all of them failed.

    ``paths`` has the guard's searches that have been made already.
    """

    guard: Guard | None
    family: Sequence[Hypothesis]
    names: Array
    paths: Paths | None = None

    @classmethod
    def of(cls, selection: TargetSelection, paths: Paths | None = None) -> "Checked":
        """Return a linear model's hypotheses."""
        names = selection.sample.family(selection.targets).names
        return cls(Guard(selection.table), selection.family, names, paths)


class Changes(NamedTuple):
    """What the guard would do to some hypotheses.

    ``moves`` are in standard errors, and ``widening`` is the factor on those.
    """

    names: Array
    moves: Array
    widening: Array


def is_checked(selection: TargetSelection, n_hypotheses: int) -> bool:
    """Tell before a linear fit whether its check will want the guard's searches."""
    guard = Guard(selection.table)
    return selection.learner.is_lasso and is_affordable(guard, n_hypotheses)


def check_against_guard(
    parts: Sequence[Checked], effects: Effects, method: Estimation
) -> list[GuardFacts]:
    """Return whether the guard would move an estimate far, if there is any."""
    assert effects.selected is not None
    errors = effects.std_errors
    if not errors.any():
        return []
    guard = next(part.guard for part in parts if part.guard)
    if not is_affordable(guard, len(errors)):
        return [SKIPPED]
    is_free = np.isin(np.arange(effects.selected.shape[1]), guard.candidates)
    selected = effects.selected & is_free

    changes, start = [], 0
    for part in parts:
        own, start = slice(start, start + len(part.family)), start + len(part.family)
        if errors[own].any():
            fitted = selected[own], effects.estimates[own], errors[own]
            changes.append(_compare(part, *fitted, method))
    joined = Changes(*map(np.concatenate, zip(*changes, strict=True)))
    return [judge(joined, errors)]


def largest_move(errors: Array) -> float:
    """Return the move, in standard errors, beyond which a check fails.

    Among several estimates, chance alone makes the largest move greater.
    """
    return 2 / 3 if np.count_nonzero(errors) == 1 else 1


def judge(changes: Changes, errors: Array) -> GuardFacts:
    """Return the check's verdict, with a caution if it fails."""
    names, moves, widening = changes
    figures = []
    if (is_named := np.abs(moves) > largest_move(errors)).any():
        order = np.argsort(-np.where(is_named, np.abs(moves), 0), kind="stable")
        moved = order[: is_named.sum()]
        named, figures = names[moved], [f"by {move:+.1f}" for move in moves[moved]]
        change = f"move {NAMES} standard errors"
        if len(moved) > Caution.most_named:
            change = f"move, in standard errors, {NAMES}"
    elif len(named := names[np.isnan(moves)]):
        change = "find that other columns span {names}"
    elif len(named := names[widening > _WIDER]):
        most = np.nanmax(widening)
        change = f"multiply the standard error of {NAMES} by up to {most:.1f}"
    else:
        return GuardFacts("passed")
    finding = (
        "The lassos missed controls that matter, so the intervals may not cover. The "
        f"guard would {change}."
    )
    caution = Caution(ControlsWarning, finding, "Pass guard=True.", named, figures)
    return GuardFacts("failed", cautions=[caution])


def _compare(
    part: Checked, selected: Array, estimates: Array, errors: Array, method: Estimation
) -> Changes:
    """Return the changes to the hypotheses that have a standard error."""
    assert part.guard is not None
    guard, table, places = part.guard, part.guard.table, np.flatnonzero(errors)
    family = [part.family[place] for place in places.tolist()]
    controls = [mask.nonzero()[0] for mask in selected[places]]
    if part.paths:
        paths = [part.paths[one] for one in family]
    else:
        paths = guard.extend(family, controls)
    guarded, widening = _separate(guard, family, paths)
    if method == "pooled":
        _pool(guard, family, controls, paths, guarded)

    def least_squares(some: Array) -> Array:
        results = regress_on_targets(
            table, [family[i] for i in some], [controls[i] for i in some]
        )
        return np.array(
            [r.value if isinstance(r, Coefficient) else np.nan for r in results]
        )

    of_targets, of_outcomes = table.scale[np.transpose(family)]
    scales = of_outcomes / of_targets
    errors, estimates = errors[places] / scales, estimates[places] / scales
    if method == "Newton step":
        # The guard's estimates are one step from the lasso, so these must be too.
        estimates = least_squares(np.arange(len(family)))
    moves = (guarded - estimates) / errors
    if method == "partialling out":
        # The two methods differ on the same controls too, which is no fault of theirs.
        limit = largest_move(errors)
        moved = np.flatnonzero(np.abs(moves) > limit)
        by_controls = (guarded[moved] - least_squares(moved)) / errors[moved]
        moves[moved[~(np.abs(by_controls) > limit)]] = 0
    return Changes(part.names[places], moves, widening)


def _separate(
    guard: Guard, family: Sequence[Hypothesis], paths: Sequence[Path | None]
) -> tuple[Array, Array]:
    """Return the standardised estimates, and the factors on their classical errors."""
    estimates = np.array([path.effect if path else np.nan for path in paths])
    widening = np.array([path.widening if path else np.nan for path in paths])
    if complete := [i for i, path in enumerate(paths) if path is None]:
        estimates[complete] = _coefficients(
            guard, guard.candidates, [family[i] for i in complete]
        )
    return estimates, widening


def _pool(
    guard: Guard,
    family: Sequence[Hypothesis],
    controls: Sequence[Array],
    paths: Sequence[Path | None],
    estimates: Array,
) -> None:
    """Replace the estimates by those of one regression for each outcome."""
    for _, group in groupby(range(len(family)), key=lambda i: family[i].outcome):
        own = list(group)
        selected = np.union1d(controls[own[0]], [family[own[0]].target])
        columns = guard.pool(selected, [paths[i] for i in own])
        if len(columns) < guard.table.n:
            estimates[own] = _coefficients(guard, columns, [family[i] for i in own])


def _coefficients(guard: Guard, columns: Array, family: Sequence[Hypothesis]) -> Array:
    """Return the targets' coefficients in least squares on all these columns."""
    regression = JointRegression(guard.table, columns)
    targets, outcomes = np.transpose(family)
    places = np.searchsorted(regression.columns, targets)
    distinct, which = np.unique(outcomes, return_inverse=True)
    coef = regression.factor.solve(guard.table.gram(regression.columns, distinct))
    return np.where(regression.factor.aliased()[places], np.nan, coef[places, which])


def is_affordable(guard: Guard, n_hypotheses: int) -> bool:
    """Tell from the sizes alone whether the check runs, as the manual states it."""
    table = guard.table
    if not guard.threshold(guard.n_controls):  # There is next to no search.
        return table.is_narrow
    n_columns = table.rows.n_features
    most = _MOST_WORK if n_columns <= _MANY_COLUMNS else _MOST_WORK_WITH_MANY
    return table.rows.n_rows * n_columns * n_hypotheses <= most
