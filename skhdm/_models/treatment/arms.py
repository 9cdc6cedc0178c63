"""The models behind a treatment effect: the propensities, and those of each arm.

Arm 0 is the control arm. With an instrument, its two values are the arms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skhdm._cautions import with_commas
from skhdm._data.sample import Sample
from skhdm._effects.learner_scores import LearnerScore
from skhdm._guard.ridge import Refit, RidgeRefit
from skhdm._lasso.iteration import Problem
from skhdm._messages import counted, listing
from skhdm._nuisance.learner import Learner
from skhdm._nuisance.learner_scores import Predicted, score_learner
from skhdm._nuisance.predictions import Predictions
from skhdm._typing import Array

_LEAST_ROWS_FOR_CONTROLS = 10
# The least chance of an arm that is rarer than the clip, as a part of its share.
_OF_A_RARE_ARM = 0.1
_ESTIMANDS = {
    (False, False): "average effect (ATE)",
    (True, False): "average effect on the treated (ATT)",
    (False, True): "average effect on compliers (LATE)",
    (True, True): "average effect on treated compliers (LATET)",
}


def read_binary(sample: Sample, columns: Array, role: str) -> Array:
    """Return columns of zeros and ones."""
    values = sample.column_values(columns)
    is_other = (values != 0) & (values != 1) & (sample.weights > 0)[:, None]
    if is_other.any():
        row, place = np.argwhere(is_other)[0]
        raise ValueError(
            f"The {role} '{sample.names[columns[place]]}' must be binary, 0 or 1, but "
            f"it holds {values[row, place]:g}. For the labels of several arms, pass "
            "control. For other variables use DoubleSelection or RLassoIV."
        )
    return values


@dataclass(frozen=True)
class TreatmentDesign:
    """Roles and choices.

    Attributes
    ----------
    assignments : ndarray
        The columns that mark arms 1, 2 and so on: the instrument, or the treatments.
    keeps_means : bool
        Whether to estimate the control arm's means too.
    added_controls : ndarray
        Those of ``controls`` that are not the user's: dummies of subgroups, or
        moderators.
    """

    treatments: Array
    assignments: Array
    controls: Array
    always: Array
    on_treated: bool
    clip: float
    keeps_means: bool = False
    added_controls: Array = field(default_factory=lambda: np.arange(0))

    @property
    def is_instrumented(self) -> bool:
        """Whether the effect is that on compliers."""
        return bool(self.assignments[0] != self.treatments[0])

    @property
    def estimand(self) -> str:
        """Its name in a summary."""
        return _ESTIMANDS[self.on_treated, self.is_instrumented]

    @property
    def n_arms(self) -> int:
        """The number of arms, the control arm among them."""
        return 1 + len(self.assignments)

    def with_controls(self, added: Array) -> "TreatmentDesign":
        """Return the design with columns that were added to X."""
        controls = np.append(self.controls, added)
        return replace(self, controls=controls, added_controls=added)

    def treated(self, sample: Sample) -> Array:
        """Return each row's treatment, where there is an instrument."""
        return read_binary(sample, self.treatments, "treatment")[:, 0]

    def arms(self, sample: Sample) -> Array:
        """Return each row's arm."""
        role = "instrument" if self.is_instrumented else "treatment"
        marks = (
            read_binary(sample, self.assignments, role) * (sample.weights > 0)[:, None]
        )
        if len(twice := marks[marks.sum(axis=1) > 1]):
            names = listing(
                sample.names[c] for c in self.assignments[twice.any(axis=0)]
            )
            raise ValueError(
                f"The arms {names} overlap in {counted(len(twice), 'row')}, and a row "
                "can be in only one. Give each combination a column of its own."
            )
        return (marks @ np.arange(1, self.n_arms)).astype(np.intp)

    def _marks_of(self, sample: Sample, arm: int) -> list[str]:
        columns = self.assignments[[arm - 1]] if arm else self.assignments
        return [sample.names[column] for column in columns]

    def name_arm(self, sample: Sample, arm: int) -> str:
        """Return what the rows of an arm have, such as 'quit' = 1."""
        return f"{listing(self._marks_of(sample, arm))} = {min(arm, 1)}"

    def where_arm(self, sample: Sample, arm: int) -> tuple[str, ...]:
        """Return the same as the pieces that end the name of an arm's model."""
        marks = with_commas(self._marks_of(sample, arm))
        return " where ", *marks, f" = {min(arm, 1)}"

    def clipped(self, sample: Sample, chances: Array) -> Array:
        """Keep each arm's chances, of shape (n_rows, n_arms), away from zero and one.

        The effect on the treated divides only by the control arm's. An arm that is
        rarer than ``clip`` would have all its weights cut, and its error with them.
        """
        shares = (
            np.bincount(self.arms(sample), sample.weights, self.n_arms) / sample.rows.n
        )
        least = np.where(shares < self.clip, shares * _OF_A_RARE_ARM, self.clip)
        is_divisor = (np.arange(self.n_arms) == 0) | (not self.on_treated)
        least = np.where(is_divisor, least, 1e-12)
        return np.clip(chances, least, 1 - (least[::-1] if self.n_arms == 2 else least))


class ArmLearners(NamedTuple):
    """The learners of the outcomes, of the arm and of the treatment taken."""

    regression: Learner
    propensity: Learner
    uptake: Learner

    def refitting(self, refit: Refit) -> "ArmLearners":
        """Return them with the guard's controls in place of each lasso's choice."""
        return ArmLearners(
            *(one.recast(RidgeRefit, refit) if one.is_lasso else one for one in self)
        )


class Nuisances(NamedTuple):
    """What the models predict for all rows. Lists are by arm.

    Attributes
    ----------
    propensity : Predictions
        With two arms it has only the chance of arm 1.
    uptake : list of Predictions
        Empty without an instrument.
    noise : ndarray of shape (n_rows, n_outcomes)
        The outcomes' residuals for the variance, which must not be shrunk by having
        been fitted. They are NaN where an arm has no degrees of freedom.
    """

    propensity: Predictions
    outcomes: list[Predictions]
    uptake: list[Predictions]
    noise: Array
    scores: list[LearnerScore]

    @property
    def chances(self) -> Array:
        """Each row's chance of each arm, of shape (n_rows, n_arms)."""
        values = self.propensity.values
        return np.hstack([1 - values, values]) if values.shape[1] == 1 else values

    def controls_of_outcomes(self) -> list[Array]:
        """Return the columns that any lasso behind each outcome's effects selected."""
        shared = [fit.selected for fit in (self.propensity, *self.uptake)]
        by_outcome = zip(*(fit.supports or [] for fit in self.outcomes), strict=True)
        return [np.unique(np.concatenate([*shared, *own])) for own in by_outcome]


def own_arm(arms: Array, by_arm: Sequence[Predictions]) -> Array:
    """Return each row's prediction from the model of its own arm."""
    values = by_arm[0].values.copy(order="K")
    for arm, fit in enumerate(by_arm[1:], 1):
        np.copyto(values, fit.values, where=(arms == arm)[:, None])
    return values


def arm_dummies(arms: Array, n_arms: int) -> Array:
    """Return the columns whose chances are modelled; of two arms, only the second."""
    return 1.0 * (arms[:, None] == np.arange(n_arms == 2, n_arms))


def _learn(
    learner: Learner,
    sample: Sample,
    controls: Array,
    names: Sequence[tuple[str, ...]],
    training: Array | None = None,
) -> tuple[Predictions, list[LearnerScore]]:
    """Predict all of a sample's outcomes, and score the predictions."""
    problems = Problem.each(sample.outcomes)
    fit = learner.predict(sample, controls, problems, training)
    predicted = Predicted(names, problems, fit.values)
    return fit, score_learner(learner, sample, controls, predicted, training)


def fit_propensity(
    sample: Sample, design: TreatmentDesign, learner: Learner
) -> tuple[Predictions, list[LearnerScore]]:
    """Predict each row's chance of each arm against all the others."""
    names = [("control arm",), *((sample.names[c],) for c in design.assignments)]
    dummies = sample.with_outcomes(arm_dummies(design.arms(sample), design.n_arms))
    controls = learner.offered(design.controls, design.added_controls)
    return _learn(learner, dummies, controls, names[design.n_arms == 2 :])


def fit_nuisances(
    sample: Sample, design: TreatmentDesign, learners: ArmLearners
) -> Nuisances:
    """Learn the arms' chances, and the outcomes and the treatment within each arm."""
    propensity, scores = fit_propensity(sample, design, learners.propensity)
    nuisances = Nuisances(
        propensity, [], [], np.empty(sample.held.y.shape, order="F"), scores
    )
    arms = design.arms(sample)
    for arm in range(design.n_arms):
        in_arm, where = arms == arm, design.where_arm(sample, arm)
        # A lasso would fit a tiny arm exactly, so that arm's model is its mean.
        is_tiny = sample.copies[in_arm].sum() < _LEAST_ROWS_FOR_CONTROLS
        controls = design.controls[:0] if is_tiny else design.controls
        names = [(y, *where) for y in sample.outcome_names]
        fit, own = _learn(learners.regression, sample, controls, names, in_arm)
        nuisances.outcomes.append(fit)
        scores += own

        # The treated arm's model cancels from the effect on the treated.
        residuals = sample.held.y[in_arm] - fit.values[in_arm]
        if not (arm and design.on_treated):
            rows = np.flatnonzero(in_arm)
            residuals = learners.regression.unshrunk(sample, rows, fit, residuals)
        nuisances.noise[in_arm] = residuals

        if design.is_instrumented:
            name = sample.names[design.treatments[0]], *where
            uptake, own = _fit_uptake(sample, design, learners.uptake, in_arm, name)
            nuisances.uptake.append(uptake)
            scores += own
    return nuisances


def _fit_uptake(
    sample: Sample,
    design: TreatmentDesign,
    learner: Learner,
    in_arm: Array,
    name: tuple[str, ...],
) -> tuple[Predictions, list[LearnerScore]]:
    treated = design.treated(sample)
    if not np.ptp(treated[in_arm]):
        return Predictions(np.full((len(treated), 1), treated[in_arm][0]), []), []
    taking = sample.with_outcomes(treated[:, None])
    return _learn(learner, taking, design.controls, [name], in_arm)
