"""The steps of a TreatmentEffect's fit that follow its repeats."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._estimators.base import per_outcome
from skhdm._guard.arms import extended_refit, guard_of_arms
from skhdm._guard.check import Changes, is_worth_checking, report_changes
from skhdm._models.treatment.arms import ArmLearners, TreatmentDesign, arm_dummies
from skhdm._models.treatment.scores import TreatmentFit, moves_by_refit
from skhdm._models.treatment.subgroup_controls import with_mean_dummies
from skhdm._nuisance.learners import fit_outcomes
from skhdm._nuisance.predictions import mean_fit
from skhdm._nuisance.propensity import chance_function
from skhdm._passes.table import GramTable
from skhdm._typing import Array, Matrix

Function = Callable[[Matrix], Array]


def _by_arm(models: Sequence[Function], assignments: Array | int, x: Matrix) -> Array:
    """Predict each row with the model of its own arm."""
    columns = np.atleast_1d(assignments)
    marks = linear_values(1.0 * (columns[:, None] == np.arange(x.shape[1])), 0.0, x)
    if not (np.isin(marks, (0, 1)).all() and (marks.sum(axis=1) <= 1).all()):
        raise ValueError(
            f"Column {', '.join(map(str, columns))} picks the arm, so it must be 0 or "
            "1, and a row can be in only one arm."
        )
    arms = (marks @ np.arange(1, len(models))).astype(np.intp)
    return np.array([model(x) for model in models])[arms, np.arange(len(arms))]


@dataclass(frozen=True)
class FittedRepeats:
    """The fits on all repeats of one sample, with the first's learners."""

    sample: Sample
    design: TreatmentDesign
    learners: ArmLearners
    fits: Sequence[TreatmentFit]

    def predictor(self) -> Function:
        """Return the function that ``predict`` applies."""
        models = [self._outcome_model(arm) for arm in range(self.design.n_arms)]
        return self._on_given_columns(partial(_by_arm, models, self.design.assignments))

    def propensity(self) -> Function:
        """Return the function that ``predict_propensity`` applies."""
        design, predictor = self.design, self.learners.propensity
        dummies = arm_dummies(design.arms(self.sample), design.n_arms)
        controls = predictor.offered(design.controls, design.added_controls)
        by_repeat = [fit.propensity for fit in self.fits]
        return self._on_given_columns(
            chance_function(self.sample, predictor, controls, dummies, by_repeat)
        )

    def _on_given_columns(self, function: Function) -> Function:
        if not len(added := self.design.added_controls):
            return function
        return partial(with_mean_dummies, function, self.sample.rows.means[added])

    def _outcome_model(self, arm: int) -> Function:
        """Return an arm's predictor; the mean, if nothing could be estimated."""
        sample, design, regression = self.sample, self.design, self.learners.regression
        y, controls = sample.held.y, design.controls
        by_repeat = [fit.nuisances.outcomes[arm] for fit in self.fits if fit.nuisances]
        if not by_repeat:
            return fit_outcomes(None, sample, controls[:0], controls[:0], y)
        rows = np.flatnonzero(design.arms(sample) == arm)
        if regression.is_binary:
            in_arm = sample.subset(rows)
            return chance_function(in_arm, regression, controls, y[rows], by_repeat)
        if regression.is_lasso:
            return partial(linear_values, *map(per_outcome, mean_fit(by_repeat)))
        return fit_outcomes(
            regression.learner, sample, controls, design.always, y, rows
        )

    def count_rows(self) -> dict[str, Array]:
        """Return each hypothesis's rows, and how many are in its treated arm."""
        sample, members = self.sample, self.sample.subgroups.members
        treated = sample.column_values(self.design.treatments)
        by_term = {
            "rows": np.tile(members.sum(axis=1), treated.shape[1]),
            "treated": (members @ treated).T.ravel(),
        }
        n_outcomes = len(sample.outcomes)
        return {k: np.tile(v, n_outcomes).astype(np.intp) for k, v in by_term.items()}

    def check_against_guard(self, table: GramTable, effects: Effects) -> None:
        """Caution where the guard's controls would move an effect on everyone."""
        sample, design = self.sample, self.design
        everyone = slice(None, None, len(sample.subgroups.names))
        errors = effects.std_errors[everyone]
        guard = guard_of_arms(sample, table, design)
        if effects.selected is None or not errors.any():
            return
        selected = np.intersect1d(
            np.flatnonzero(effects.selected.any(axis=0)), guard.candidates
        )
        if not is_worth_checking(guard, [len(selected)] * len(errors), effects):
            return
        refit = extended_refit(guard, sample, design, selected)
        moves = moves_by_refit(sample, design, self.fits[0], refit).ravel()
        names, is_known = sample.name_hypotheses(design.treatments), errors > 0
        moves = moves[is_known] / errors[is_known]
        report_changes(effects, Changes(names[is_known], moves, np.ones(len(moves))))
