"""What the guard would change in an unguarded fit."""

from collections.abc import Sequence
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from skhdm._covariance.gaussian import standard_deviations
from skhdm._effects.effects import Effects
from skhdm._effects.least_squares import JointRegression, regress_on_targets
from skhdm._lasso.forward import Path
from skhdm._lasso.guard import Guard
from skhdm._messages import counted, listing
from skhdm._nuisance.selection import TargetModel, with_hypotheses
from skhdm._typing import Array

Method = Literal["double selection", "pooled", "partialling out", "Newton step"]
Pairs = Sequence[tuple[int, int]]

_LARGEST_SHARE_OF_FIT = 0.25
# In the units of _is_affordable: a check that nobody would wait for.
_NEGLIGIBLE_COST = 1e7
_WIDER = 1.5
_NAMED = 12


class Checked(NamedTuple):
    """Adjacent hypotheses on one table. It has no guard if all of them failed."""

    guard: Guard | None
    pairs: Pairs
    names: Array

    @classmethod
    def of(cls, model: TargetModel) -> "Checked":
        """Return a linear model's hypotheses."""
        names = model.sample.name_hypotheses(model.targets)
        return cls(Guard(model.table), model.pairs, names)


def check_against_guard(
    parts: Sequence[Checked], effects: Effects, method: Method
) -> None:
    """Caution where the guard would move an estimate by over a standard error."""
    assert effects.selected is not None
    errors = standard_deviations(effects.covariance)
    errors[[cause is not None for cause in effects.failures]] = 0
    if not errors.any():
        return
    guard = next(part.guard for part in parts if part.guard)
    is_free = np.isin(np.arange(effects.selected.shape[1]), guard.candidates)
    sizes = np.count_nonzero(effects.selected & is_free, axis=1)
    if not _is_affordable(guard, sizes[errors > 0]):
        effects.facts["Guard"] = (
            "off; its check was skipped, as too slow beside this fit"
        )
        return
    by_model = [
        _compare(
            part,
            effects.selected[own] & is_free,
            effects.estimates[own],
            errors[own],
            method,
        )
        for part, own in with_hypotheses(parts)
        if errors[own].any()
    ]
    names, moves, widening = map(np.concatenate, zip(*by_model, strict=True))
    advice = "Pass guard=True."
    if method == "partialling out":
        advice = "Use DoubleSelection(guard=True)."
    if findings := _describe(names, moves, widening):
        effects.cautions.append(
            f"The lassos missed controls that matter, so the intervals may not cover. "
            f"The guard would {findings}. {advice}"
        )
    verdict = (
        "fails: see below" if findings else "moves no estimate by a standard error"
    )
    effects.facts["Guard"] = f"off; its check {verdict}"


def _compare(
    part: Checked, selected: Array, estimates: Array, errors: Array, method: Method
) -> tuple[Array, Array, Array]:
    """Return names, moves in standard errors and widenings, where there is an error."""
    assert part.guard is not None
    guard, table, places = part.guard, part.guard.table, np.flatnonzero(errors)
    pairs = [part.pairs[place] for place in places.tolist()]
    controls = [mask.nonzero()[0] for mask in selected[places]]
    paths = guard.extend(pairs, controls)
    guarded, widening = (_pooled if method == "pooled" else _separate)(
        guard, pairs, controls, paths
    )
    of_targets, of_outcomes = table.scale[np.transpose(pairs)]
    units = of_outcomes / of_targets
    errors = errors[places] / units
    estimates = estimates[places] / units
    if method == "Newton step":
        # The guard's estimates are one step from the lasso, so these must be too.
        steps = regress_on_targets(table, pairs, controls)
        estimates = np.array([np.nan if isinstance(s, str) else s.value for s in steps])
    moves = (guarded - estimates) / errors
    if method == "partialling out":
        # The two methods differ on the same controls too, which is no fault of theirs.
        moved = np.flatnonzero(np.abs(moves) > 1)
        on_same_controls = regress_on_targets(
            table, [pairs[i] for i in moved], [controls[i] for i in moved]
        )
        for i, plain in zip(moved, on_same_controls, strict=True):
            if isinstance(plain, str) or abs(guarded[i] - plain.value) <= errors[i]:
                moves[i] = 0
    return part.names[places], moves, widening


def _describe(names: Array, moves: Array, widening: Array) -> str:
    if (is_moved := np.abs(moves) > 1).any():
        order = np.argsort(-np.where(is_moved, np.abs(moves), 0), kind="stable")
        moved = order[: is_moved.sum()]
        shown = ", ".join(f"'{names[i]}' by {moves[i]:+.1f}" for i in moved[:_NAMED])
        rest = len(moved) - _NAMED
        more = f", and {counted(rest, 'other')} by more than one" if rest > 0 else ""
        return f"move {shown} standard errors{more}"
    if (is_lost := np.isnan(moves)).any():
        return f"find that other columns span {listing(names[is_lost])}"
    if (is_wider := widening > _WIDER).any():
        return (
            f"multiply the standard error of {listing(names[is_wider])} by up to "
            f"{widening[is_wider].max():.1f}"
        )
    return ""


def _separate(
    guard: Guard, pairs: Pairs, controls: Sequence[Array], paths: Sequence[Path | None]
) -> tuple[Array, Array]:
    """Return the standardised estimates, and the factors on their classical errors."""
    results = np.array([path[1:] if path else (np.nan, np.nan) for path in paths])
    if complete := [i for i, path in enumerate(paths) if path is None]:
        results[complete, 0] = _coefficients(
            guard, guard.candidates, [pairs[i] for i in complete]
        )
    return results[:, 0], results[:, 1]


def _pooled(
    guard: Guard, pairs: Pairs, controls: Sequence[Array], paths: Sequence[Path | None]
) -> tuple[Array, Array]:
    """Return the same, where each outcome has one regression."""
    estimates, widening = _separate(guard, pairs, controls, paths)
    for _, group in groupby(range(len(pairs)), key=lambda i: pairs[i][1]):
        own = list(group)
        selected = np.union1d(controls[own[0]], [pairs[own[0]][0]])
        columns = guard.pool(selected, [paths[i] for i in own])
        if len(columns) < guard.table.n:
            estimates[own] = _coefficients(guard, columns, [pairs[i] for i in own])
    return estimates, widening


def _coefficients(guard: Guard, columns: Array, pairs: Pairs) -> Array:
    """Return the targets' coefficients in least squares on all these columns."""
    regression, (targets, outcomes) = (
        JointRegression(guard.table, columns),
        np.transpose(pairs),
    )
    places = np.searchsorted(regression.columns, targets)
    distinct, which = np.unique(outcomes, return_inverse=True)
    coef = regression.factor.solve(guard.table.gram(regression.columns, distinct))
    return np.where(regression.factor.aliased()[places], np.nan, coef[places, which])


def _is_affordable(guard: Guard, sizes: Array) -> bool:
    """Weigh the check against the fit by their sizes, so that no clock decides.

    The constants are rough nanoseconds: for a cell of a pass and for its product with
    one residual, for a hypothesis's lassos, and for a column in a forward step.
    """
    table, count, width = guard.table, len(sizes), guard.table.n_columns
    cells = table.rows.n_rows * (table.rows.stored_per_row or width)
    one_pass = cells * (3 + 0.1 * count)
    fit = (8 if table.is_complete else 24) * one_pass + count * (6e5 + 100 * width)
    fit += 0.03 * table.is_complete * (cells * width + width**3)
    check = 2 * one_pass if table.rows.n_clusters and not guard.takes_all else 0
    if threshold := guard.threshold(guard.n_controls):
        n_steps = 2 + 2 * width * special.ndtr(-threshold)
        depth = sizes.mean() + n_steps
        check += count * width * (15 * n_steps + depth * (8 + 0.3 * depth))
        if not table.is_complete:
            check += 5 * cells * np.log2(n_steps) + 0.1 * cells * min(
                count * depth, width
            )
    elif not table.is_complete:
        return False
    return check <= max(_LARGEST_SHARE_OF_FIT * fit, _NEGLIGIBLE_COST)
