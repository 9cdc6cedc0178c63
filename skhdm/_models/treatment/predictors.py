"""What a treatment's models predict for new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from skhdm._data.predict import linear_values, per_outcome
from skhdm._data.sample import Sample
from skhdm._models.treatment.arms import ArmLearners, TreatmentDesign, arm_dummies
from skhdm._models.treatment.scores import TreatmentFit
from skhdm._models.treatment.subgroup_controls import with_mean_dummies
from skhdm._nuisance.functions import Function
from skhdm._nuisance.learner import Training
from skhdm._typing import Array, Matrix


def by_arm(models: Sequence[Function], assignments: Array | int, x: Matrix) -> Array:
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
class ArmModels:
    """The fits on all repeats of one sample, with the first's learners."""

    sample: Sample
    design: TreatmentDesign
    learners: ArmLearners
    fits: Sequence[TreatmentFit]

    def of_outcomes(self) -> Function:
        """Return the function that ``predict`` applies."""
        models = [self._of_arm(arm) for arm in range(self.design.n_arms)]
        return self._on_given_columns(partial(by_arm, models, self.design.assignments))

    def of_propensity(self) -> Function:
        """Return the function that ``predict_propensity`` applies."""
        design, learner = self.design, self.learners.propensity
        dummies = arm_dummies(design.arms(self.sample), design.n_arms)
        controls = learner.offered(design.controls, design.added_controls)
        by_repeat = [fit.propensity for fit in self.fits]
        return self._on_given_columns(
            learner.chance_function(
                Training(self.sample.with_outcomes(dummies), controls, by_repeat)
            )
        )

    def _on_given_columns(self, function: Function) -> Function:
        if not len(added := self.design.added_controls):
            return function
        return partial(with_mean_dummies, function, self.sample.rows.means[added])

    def _of_arm(self, arm: int) -> Function:
        """Return an arm's predictor; the mean, if nothing could be estimated."""
        sample, design, learner = self.sample, self.design, self.learners.regression
        by_repeat = [fit.nuisances.outcomes[arm] for fit in self.fits if fit.nuisances]
        if not by_repeat:
            means = sample.rows.means[sample.outcomes]
            coef = np.zeros((len(means), sample.rows.n_features))
            return partial(linear_values, per_outcome(coef), per_outcome(means))
        rows = np.flatnonzero(design.arms(sample) == arm)
        if not learner.is_binary:
            return learner.mean_function(
                Training(sample, design.controls, by_repeat, rows)
            )
        return learner.chance_function(
            Training(sample.subset(rows), design.controls, by_repeat)
        )
