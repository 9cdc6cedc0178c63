"""The guard for a treatment: one set of controls for the propensity and every arm."""

from dataclasses import replace

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.hypotheses import hypotheses
from skhdm._guard.ridge import Refit
from skhdm._guard.rule import Guard
from skhdm._lasso.working_set import NO_COLUMN
from skhdm._models.treatment.arms import ArmLearners, TreatmentDesign, fit_nuisances
from skhdm._models.treatment.overlap import screen_design
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# With rows counted as twice the smallest arm's, that arm keeps three to a control.
_ROWS_PER_CONTROL = 6


def guard_of_arms(sample: Sample, table: GramTable, design: TreatmentDesign) -> Guard:
    """Return the guard, which takes no more controls than the smallest arm can bear."""
    shares = np.bincount(design.arms(sample), sample.weights, design.n_arms) / table.n
    worth = min(1, 2 * shares.min())
    return Guard(table, worth, _ROWS_PER_CONTROL, design.controls, judges_on_all=True)


def extended_refit(
    guard: Guard, sample: Sample, design: TreatmentDesign, selected: Array
) -> Refit:
    """Return the refit on the selected controls and those that the lassos missed."""
    responses = sample.outcomes
    if design.is_instrumented:
        responses = np.append(responses, design.treatments)
    controls = guard.extend_together(
        hypotheses(design.assignments, responses), selected
    )
    return Refit.on(guard.table, {NO_COLUMN: controls})


def guarded_refit(
    sample: Sample, table: GramTable, design: TreatmentDesign, learners: ArmLearners
) -> tuple[Refit, str]:
    """Run the lassos on all the rows and go on from there. Also say what was added."""
    guard, selected = guard_of_arms(sample, table, design), design.controls[:0]
    n_hypotheses = len(design.treatments) * len(sample.outcomes)
    if not guard.takes_all and len(screen_design(sample, table, design)) < n_hypotheses:
        in_sample = ArmLearners(*(replace(one, folds=None) for one in learners))
        nuisances = fit_nuisances(sample, design, in_sample)
        selected = np.unique(np.concatenate(nuisances.controls_of_outcomes()))
    refit = extended_refit(guard, sample, design, selected)
    return refit, guard.describe([len(refit.supports[NO_COLUMN]) - len(selected)])
