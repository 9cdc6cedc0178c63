"""Each outcome's plain mean and spread in the control arm, for tables and figures."""

import numpy as np

from skhdm._data.sample import Sample
from skhdm._data.shared_variables import (
    column_of,
    exclusive_dummies,
    find_dummies,
    is_dummy,
)
from skhdm._linalg import ratio
from skhdm._passes.rows import InMemory
from skhdm._typing import Array

# More targets than this are no experiment's arms.
_MOST_ARMS = 100
_ROWS_AT_A_GLANCE = 1000


def marks_of_arms(sample: Sample, arms: Array) -> Array | None:
    """Return the arms, with the levels that a formula coded beside them; if dummies."""
    if not isinstance(sample.rows.partitions, InMemory):
        return None
    x = sample.held.x
    first_rows = x[:_ROWS_AT_A_GLANCE]
    if len(arms) > _MOST_ARMS or not all(is_dummy(first_rows, arm) for arm in arms):
        return None
    dummies = find_dummies(x, sample.names, arms)
    if len(dummies) < len(arms):
        return None
    return np.unique([*arms, *(column for own in dummies.values() for column in own)])


def possible_arms(sample: Sample, marks: Array | None) -> list[str]:
    """Name the other dummies that are never one in an arm, as an untested arm is."""
    if marks is None:
        return []
    others = np.setdiff1d(np.arange(sample.rows.n_features), marks)
    for arm in marks:
        if len(others):
            others = np.array(
                exclusive_dummies(sample.held.x, arm, others), dtype=np.intp
            )
    return [sample.names[column] for column in others]


def describe_outcomes(
    sample: Sample, marks: Array | None, n_targets: int
) -> dict[str, Array]:
    """Return each hypothesis's control mean, and its outcome's standard deviation.

    That is everyone's in the control arm, or in all rows if there is none or it has no
    spread. Without a control arm the means are NaN.
    """
    if not isinstance(sample.rows.partitions, InMemory):
        return {}
    y, weights, groups = sample.held.y, sample.weights, sample.subgroups

    def spreads(own: Array) -> Array:
        n, shares = sample.copies @ (own > 0), own / (own.sum() or 1)
        return np.sqrt(shares @ (y - shares @ y) ** 2 * n / max(n - 1, 1))

    shape = y.shape[1], n_targets, len(sample.groups) or 1
    means, deviations = np.full(shape, np.nan), np.zeros(y.shape[1])
    if marks is not None:
        is_control = ~np.any([column_of(sample.held.x, c) != 0 for c in marks], axis=0)
        members = groups.members * (weights * is_control)
        means[:] = ratio(members @ y, members.sum(axis=1)[:, None]).T[:, None]
        deviations = spreads(weights * is_control)
    if not (
        is_known := deviations > 1e-12 * np.abs(sample.rows.means[sample.outcomes])
    ).all():
        deviations = np.where(is_known, deviations, spreads(weights))
    return {
        "_control_means": means.ravel(),
        "_outcome_spreads": deviations.repeat(means[0].size),
    }
