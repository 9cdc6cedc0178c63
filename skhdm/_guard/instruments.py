"""The guard for instruments: each instrument is a target, for every reduced form."""

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.hypotheses import Hypothesis, hypotheses
from skhdm._guard.check import SKIPPED, Changes, is_affordable, judge, largest_move
from skhdm._guard.rule import Guard
from skhdm._inference.facts import GuardFacts
from skhdm._linalg import factorize
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# Of more instruments than this, the guard serves only those that a lasso chose.
_MOST_GUARDED = 10


class GuardOfInstruments:
    """The rule on a sample's table.

    Its methods take any instruments that a lasso has ``chosen`` for each target.
    """

    def __init__(
        self,
        sample: Sample,
        table: GramTable,
        targets: Array,
        instruments: Array,
        controls: Array,
    ) -> None:
        self.sample, self.targets, self.instruments = sample, targets, instruments
        self.guard = Guard(table, controls=controls)

    def served(self, chosen: list[Array] | None) -> Array:
        """Return the instruments for which it looks for controls."""
        if chosen is None or len(self.instruments) <= _MOST_GUARDED:
            return self.instruments
        return np.unique(np.concatenate(chosen))

    def _pairs(self, chosen: list[Array] | None) -> list[Hypothesis]:
        reduced_forms = np.append(self.sample.outcomes, self.targets)
        return hypotheses(self.served(chosen), reduced_forms)

    def extended(self, selected: Array, chosen: list[Array] | None) -> Array:
        """Return the selected controls, and those that the lassos missed."""
        return self.guard.extend_together(self._pairs(chosen), selected)

    def check(self, chosen: list[Array] | None, effects: Effects) -> list[GuardFacts]:
        """Return whether the guard would move an estimate far, if there is any."""
        guard, errors = self.guard, effects.std_errors
        if effects.selected is None or not errors.any():
            return []
        selected = np.intersect1d(np.flatnonzero(effects.selected[0]), guard.candidates)
        if not is_affordable(guard, len(self._pairs(chosen))):
            return [SKIPPED]

        used = self.instruments if chosen is None else np.unique(np.concatenate(chosen))
        guarded, unguarded = (
            _two_stage_slopes(
                guard.table, self.targets, self.sample.outcomes, used, own
            )
            for own in (self.extended(selected, chosen), selected)
        )
        # The methods differ on the same controls too, which is no fault of those.
        limit = largest_move(errors)
        is_judged = (errors > 0) & ~(np.abs(guarded - unguarded) <= limit * errors)
        moves = (guarded - effects.estimates)[is_judged] / errors[is_judged]
        names = self.sample.family(self.targets).names[is_judged]
        return [judge(Changes(names, moves, np.ones(len(moves))), errors)]


def _two_stage_slopes(
    table: GramTable,
    targets: Array,
    outcomes: Array,
    instruments: Array,
    controls: Array,
) -> Array:
    """Return 2SLS from the Gram matrix, outcome by outcome, in the user's units."""
    others = np.concatenate([instruments, targets, outcomes])
    products = table.gram(controls, others)
    explained = products.T @ table.factor(controls).solve(products)
    left = (table.gram(others) - explained)[: len(instruments)]
    zz, zd, zy = np.hsplit(left, np.cumsum([len(instruments), len(targets)]))

    first_stage = factorize(zz).solve(zd)
    slopes = factorize(first_stage.T @ zd).solve(first_stage.T @ zy)
    inverse_scale = table.standardisation.inverse_scale[targets]
    return (slopes * np.outer(inverse_scale, table.scale[outcomes])).T.ravel()
