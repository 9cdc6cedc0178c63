"""The guard for a treatment: one set of controls for the propensity and every arm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skhdm._data.predict import linear_function
from skhdm._data.sample import Sample
from skhdm._effects.hypotheses import Hypothesis
from skhdm._guard.check import SKIPPED, Changes, is_affordable, judge
from skhdm._guard.ridge import Refit, Ridge
from skhdm._guard.rule import Guard
from skhdm._inference.facts import GuardFacts
from skhdm._lasso.working_set import NO_COLUMN
from skhdm._nuisance.predictions import Predictions
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# With rows counted as twice the smallest arm's, that arm keeps three to a control.
_ROWS_PER_CONTROL = 6


@dataclass(frozen=True)
class GuardOfArms:
    """The rule, and each pair of an arm's dummy and a column that the arms predict."""

    guard: Guard
    pairs: Sequence[Hypothesis]

    @classmethod
    def of(
        cls,
        table: GramTable,
        arm_weights: Array,
        controls: Array,
        pairs: Sequence[Hypothesis],
    ) -> "GuardOfArms":
        """Take no more controls than the smallest arm can bear."""
        worth = min(1, 2 * (arm_weights / table.n).min())
        return cls(
            Guard(table, worth, _ROWS_PER_CONTROL, controls, judges_on_all=True), pairs
        )

    def refit(self, selected: Array) -> tuple[Refit, GuardFacts]:
        """Return the refit on the selected controls and those that were missed."""
        controls = self.guard.extend_together(self.pairs, selected)
        facts = self.guard.facts([len(controls) - len(selected)])
        return Refit.on(self.guard.table, {NO_COLUMN: controls}), facts

    def check(
        self,
        selected: Array,
        names: Array,
        errors: Array,
        moves_by: Callable[[Refit], Array],
    ) -> GuardFacts:
        """Judge how the refit would move the effects that have these errors."""
        selected = np.intersect1d(selected, self.guard.candidates)
        if not is_affordable(self.guard, len(errors)):
            return SKIPPED
        moves, is_known = moves_by(self.refit(selected)[0]), errors > 0
        moves = moves[is_known] / errors[is_known]
        return judge(Changes(names[is_known], moves, np.ones(len(moves))), errors)


def refit_residuals(
    sample: Sample, arms: Array, residuals: Array, refit: Refit
) -> list[Predictions]:
    """Return what each arm's ridge on the guard's controls predicts of residuals."""
    columns, by_arm = refit.columns, []
    narrow = sample.with_columns(sample.held.x[:, columns], residuals)
    refit = replace(refit, columns=np.arange(len(columns)))
    for arm in range(arms.max() + 1):
        table = GramTable(narrow.subset(np.flatnonzero(arms == arm)).rows)
        ridge = Ridge(table, np.arange(len(columns)), refit)
        function = linear_function(list(map(ridge.fit, narrow.outcomes.tolist())))
        by_arm.append(Predictions(function(narrow.held.x)))
    return by_arm
