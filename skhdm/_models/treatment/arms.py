"""The models behind a treatment effect: the propensities, and those of each arm.

Arm 0 is the control arm. With an instrument, its two values are the arms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skhdm._covariance.leverage import left_out_residuals
from skhdm._data.predict import linear_function
from skhdm._data.sample import Sample
from skhdm._effects.learner_scores import LearnerScore
from skhdm._guard.ridge import Refit, Ridge
from skhdm._lasso.iteration import Problem
from skhdm._messages import counted, listing
from skhdm._nuisance.learner_scores import Predicted, score_learner
from skhdm._nuisance.predictions import Predictions, Predictor
from skhdm._nuisance.repeats import Repeat
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers

_LEAST_ROWS_FOR_CONTROLS = 10


def read_binary(sample: Sample, columns: Array, role: str) -> Array:
    """Return columns of zeros and ones."""
    values = sample.column_values(columns)
    is_other = (values != 0) & (values != 1) & (sample.weights > 0)[:, None]
    if is_other.any():
        row, place = np.argwhere(is_other)[0]
        raise ValueError(
            f"The {role} '{sample.names[columns[place]]}' must be binary, 0 or 1, but "
            f"it holds {values[row, place]:g}. For other variables use DoubleSelection "
            "or RLassoIV."
        )
    return values


@dataclass(frozen=True)
class TreatmentDesign:
    """Roles and choices.

    Attributes
    ----------
    assignments : ndarray
        The columns that mark arms 1, 2 and so on: the instrument, or the treatments.
    added_controls : ndarray
        Those of ``controls`` that are not the user's: the dummies of subgroups.
    """

    treatments: Array
    assignments: Array
    controls: Array
    always: Array
    on_treated: bool
    clip: float
    added_controls: Array = field(default_factory=lambda: np.arange(0))

    @property
    def is_instrumented(self) -> bool:
        """Whether the effect is that on compliers."""
        return bool(self.assignments[0] != self.treatments[0])

    @property
    def n_arms(self) -> int:
        """The number of arms, the control arm among them."""
        return 1 + len(self.assignments)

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

    def name_arm(self, sample: Sample, arm: int) -> str:
        """Return what the rows of an arm have, such as 'quit' = 1."""
        columns = self.assignments[[arm - 1]] if arm else self.assignments
        return f"{listing(sample.names[c] for c in columns)} = {min(arm, 1)}"

    def clipped(self, chances: Array) -> Array:
        """Keep each arm's chances, of shape (n_rows, n_arms), away from zero and one.

        The effect on the treated divides only by the control arm's.
        """
        is_divisor = (np.arange(self.n_arms) == 0) | (not self.on_treated)
        least = np.where(is_divisor, self.clip, 1e-12)
        return np.clip(chances, least, 1 - (least[::-1] if self.n_arms == 2 else least))


class ArmLearners(NamedTuple):
    """The learners of the outcomes, of the arm and of the treatment taken."""

    regression: Predictor
    propensity: Predictor
    uptake: Predictor

    @classmethod
    def on(
        cls, repeat: Repeat, always: Array, workers: Workers, has_binary_outcomes: bool
    ) -> "ArmLearners":
        """Return them for one repeat, whose learners come in this order."""
        kinds = zip(repeat.learners, (has_binary_outcomes, True, True), strict=True)
        return cls(
            *(Predictor(one, always, repeat.folds, workers, b) for one, b in kinds)
        )

    def refitting(self, refit: Refit) -> "ArmLearners":
        """Return them with the guard's controls in place of each lasso's choice."""
        return ArmLearners(
            *(replace(p, learner=refit) if p.is_lasso else p for p in self)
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
    return np.array([fit.values for fit in by_arm])[arms, np.arange(len(arms))]


def arm_dummies(arms: Array, n_arms: int) -> Array:
    """Return the columns whose chances are modelled; of two arms, only the second."""
    return 1.0 * (arms[:, None] == np.arange(n_arms == 2, n_arms))


def _learn(
    predictor: Predictor,
    sample: Sample,
    controls: Array,
    names: Sequence[str],
    training: Array | None = None,
) -> tuple[Predictions, list[LearnerScore]]:
    """Predict all of a sample's outcomes, and score the predictions."""
    problems = Problem.each(sample.outcomes)
    fit = predictor.predict(sample, controls, problems, training)
    predicted = Predicted(names, problems, fit.values)
    return fit, score_learner(predictor, sample, controls, predicted, training)


def fit_propensity(
    sample: Sample, design: TreatmentDesign, predictor: Predictor
) -> tuple[Predictions, list[LearnerScore]]:
    """Predict each row's chance of each arm against all the others."""
    names = ["control arm", *(sample.names[c] for c in design.assignments)]
    dummies = sample.with_outcomes(arm_dummies(design.arms(sample), design.n_arms))
    controls = predictor.offered(design.controls, design.added_controls)
    return _learn(predictor, dummies, controls, names[design.n_arms == 2 :])


def fit_nuisances(
    sample: Sample, design: TreatmentDesign, learners: ArmLearners
) -> Nuisances:
    """Learn the arms' chances, and the outcomes and the treatment within each arm."""
    propensity, scores = fit_propensity(sample, design, learners.propensity)
    nuisances = Nuisances(propensity, [], [], np.empty(sample.held.y.shape), scores)
    arms = design.arms(sample)
    for arm in range(design.n_arms):
        in_arm, where = arms == arm, design.name_arm(sample, arm).replace("'", "")
        # A lasso would fit a tiny arm exactly, so that arm's model is its mean.
        is_tiny = sample.copies[in_arm].sum() < _LEAST_ROWS_FOR_CONTROLS
        controls = design.controls[:0] if is_tiny else design.controls
        names = [f"{y} where {where}" for y in sample.outcome_names]
        fit, own = _learn(learners.regression, sample, controls, names, in_arm)
        nuisances.outcomes.append(fit)
        scores += own

        # The treated arm's model cancels from the effect on the treated.
        residuals = (sample.held.y - fit.values)[in_arm]
        if not (arm and design.on_treated):
            residuals = _unshrunk(sample, in_arm, learners.regression, fit, residuals)
        nuisances.noise[in_arm] = residuals

        if design.is_instrumented:
            name = f"{sample.names[design.treatments[0]]} where {where}"
            uptake, own = _fit_uptake(sample, design, learners.uptake, in_arm, name)
            nuisances.uptake.append(uptake)
            scores += own
    return nuisances


def _fit_uptake(
    sample: Sample,
    design: TreatmentDesign,
    predictor: Predictor,
    in_arm: Array,
    name: str,
) -> tuple[Predictions, list[LearnerScore]]:
    treated = design.treated(sample)
    if not np.ptp(treated[in_arm]):
        return Predictions(np.full((len(treated), 1), treated[in_arm][0]), []), []
    taking = sample.with_outcomes(treated[:, None])
    return _learn(predictor, taking, design.controls, [name], in_arm)


def _unshrunk(
    sample: Sample,
    in_arm: Array,
    predictor: Predictor,
    fit: Predictions,
    residuals: Array,
) -> Array:
    """Undo the shrinking of an arm's residuals by what was fitted in sample."""
    n = sample.copies[in_arm].sum()
    n_fitted = np.full(residuals.shape[1], 1.0 + fit.n_unpenalised)
    if predictor.folds is None and isinstance(refit := predictor.learner, Refit):
        arm = sample.subset(np.flatnonzero(in_arm))
        columns = np.union1d(fit.selected, predictor.always)
        ridge = Ridge(GramTable(arm.rows, with_gram=False), columns, refit)
        if sample.rows.dependence.uses_leverage:
            return left_out_residuals(
                arm.by_clustering()[0], residuals, ridge.basis(), is_ridge=True
            )
        n_fitted[:] = ridge.n_coefficients
    elif predictor.folds is None:
        n_fitted += [len(support) for support in fit.supports or []]
    return residuals * np.sqrt((n - 1) / np.where(n > n_fitted, n - n_fitted, np.nan))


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
