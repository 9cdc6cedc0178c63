"""The hypotheses of a family, and what rules one out before any fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skhdm._effects.failures import CONSTANT_OUTCOME, Failure, aliased, constant
from skhdm._effects.identification import find_aliased
from skhdm._passes.table import GramTable
from skhdm._typing import Array


class Hypothesis(NamedTuple):
    """The effect of one column of [X, y] on another."""

    target: int
    outcome: int


def hypotheses(targets: Array, outcomes: Array) -> list[Hypothesis]:
    """Return every target for the first outcome, then for the second, and so on."""
    return [Hypothesis(d, y) for y in outcomes.tolist() for d in targets.tolist()]


def screen(
    table: GramTable,
    family: Sequence[Hypothesis],
    is_aliased: Array | None = None,
    role: str = "target",
) -> list[Failure | None]:
    """Return what rules out each hypothesis. ``is_aliased`` marks columns, if known."""
    if is_aliased is None:
        targets = np.unique([hypothesis.target for hypothesis in family])
        is_aliased = find_aliased(table, np.arange(table.rows.n_features), targets)

    def failure(target: int, outcome: int) -> Failure | None:
        if not table.varies[outcome]:
            return CONSTANT_OUTCOME
        if not table.varies[target]:
            return constant(role)
        return aliased(role) if is_aliased[target] else None

    return [failure(*hypothesis) for hypothesis in family]


def as_mask(supports: Sequence[Array], n_features: int, always: Array) -> Array:
    """Return a row for each support, with the always-included columns."""
    mask = np.zeros((len(supports), n_features), dtype=bool)
    mask[:, always] = True
    for row, support in zip(mask, supports, strict=True):
        row[support] = True
    return mask
