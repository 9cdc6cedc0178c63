"""The hypotheses of a family, and what rules one out before any fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skhdm._effects.failures import (
    ALIASED_TARGET,
    CONSTANT_OUTCOME,
    CONSTANT_TARGET,
    Failure,
)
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
    table: GramTable, family: Sequence[Hypothesis], aliased: Array | None = None
) -> list[Failure | None]:
    """Return what rules out each hypothesis. ``aliased`` marks columns, if known."""
    if aliased is None:
        targets = np.unique([hypothesis.target for hypothesis in family])
        aliased = find_aliased(table, np.arange(table.rows.n_features), targets)

    def failure(target: int, outcome: int) -> Failure | None:
        if not table.varies[outcome]:
            return CONSTANT_OUTCOME
        if not table.varies[target]:
            return CONSTANT_TARGET
        return ALIASED_TARGET if aliased[target] else None

    return [failure(*hypothesis) for hypothesis in family]


def as_mask(supports: Sequence[Array], n_features: int, always: Array) -> Array:
    """Return a row for each support, with the always-included columns."""
    mask = np.zeros((len(supports), n_features), dtype=bool)
    mask[:, always] = True
    for row, support in zip(mask, supports, strict=True):
        row[support] = True
    return mask
