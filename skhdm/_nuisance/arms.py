"""The models behind a treatment effect: the propensity, and those of each arm."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skhdm._data.sample import Sample
from skhdm._lasso.iteration import Problem
from skhdm._nuisance.predictions import Predictions, Predictor
from skhdm._nuisance.repeats import Repeat
from skhdm._typing import Array
from skhdm._workers import Workers

_LEAST_ROWS_FOR_CONTROLS = 10


def read_binary(sample: Sample, column: int, role: str) -> Array:
    """Return a column of zeros and ones."""
    values = sample.column_values(np.array([column]))[:, 0]
    if len(other := values[(values != 0) & (values != 1) & (sample.weights > 0)]):
        raise ValueError(
            f"The {role} '{sample.names[column]}' must be binary, 0 or 1, but it "
            f"holds {other[0]:g}. For other variables use DoubleSelection or RLassoIV."
        )
    return values


@dataclass(frozen=True)
class TreatmentDesign:
    """Roles and choices. ``assignment`` is the instrument, or else the treatment."""

    treatment: int
    assignment: int
    controls: Array
    always: Array
    on_treated: bool
    clip: float

    @property
    def is_instrumented(self) -> bool:
        """Whether the effect is that on compliers."""
        return self.assignment != self.treatment

    def treated(self, sample: Sample) -> Array:
        """Return each row's treatment."""
        return read_binary(sample, self.treatment, "treatment")

    def arms(self, sample: Sample) -> Array:
        """Return each row's arm."""
        role = "instrument" if self.is_instrumented else "treatment"
        return read_binary(sample, self.assignment, role)

    def clipped(self, chances: Array) -> Array:
        """Keep propensities from the ends at which their weights would explode."""
        return np.clip(chances, 1e-12 if self.on_treated else self.clip, 1 - self.clip)


class ArmLearners(NamedTuple):
    """The learners of the outcomes, of the arm and of the treatment taken."""

    regression: Predictor
    propensity: Predictor
    uptake: Predictor

    @classmethod
    def on(cls, repeat: Repeat, always: Array, workers: Workers) -> "ArmLearners":
        """Return them for one partition, whose learners come in this order."""
        return cls(
            *(
                Predictor(learner, always, repeat.folds, workers, is_binary=place > 0)
                for place, learner in enumerate(repeat.learners)
            )
        )


class Nuisances(NamedTuple):
    """What each arm's models predict for all rows, the untreated arm's first.

    ``inflation``, of shape (n_rows, n_outcomes), undoes for the variance the shrinking
    of in-sample residuals. It is NaN where they have no degrees of freedom.
    """

    outcomes: list[Predictions]
    uptake: list[Predictions]
    inflation: Array

    def controls_of_outcomes(self, propensity: Predictions) -> list[Array]:
        """Return the columns that any lasso behind each outcome's effect selected."""
        shared = [fit.selected for fit in (propensity, *self.uptake)]
        by_outcome = zip(*(fit.supports or [] for fit in self.outcomes), strict=True)
        return [np.concatenate([*shared, *own]) for own in by_outcome]


def _predict_binary(
    predictor: Predictor,
    sample: Sample,
    controls: Array,
    values: Array,
    training: Array | None = None,
) -> Predictions:
    binary = sample.with_outcomes(values[:, None])
    return predictor.predict(binary, controls, Problem.each(binary.outcomes), training)


def fit_propensity(
    sample: Sample, design: TreatmentDesign, learners: ArmLearners
) -> Predictions:
    """Predict each row's chance of arm 1."""
    arms = design.arms(sample)
    return _predict_binary(learners.propensity, sample, design.controls, arms)


def fit_nuisances(
    sample: Sample, design: TreatmentDesign, learners: ArmLearners
) -> Nuisances:
    """Learn the outcomes and the treatment within each arm."""
    arms, treated = design.arms(sample), design.treated(sample)
    nuisances = Nuisances([], [], np.ones(sample.held.y.shape))
    for arm in 0, 1:
        in_arm = arms == arm
        n = sample.copies[in_arm].sum()
        # A lasso would fit a tiny arm exactly, so that arm's model is its mean.
        controls = design.controls[: None if n >= _LEAST_ROWS_FOR_CONTROLS else 0]
        problems = Problem.each(sample.outcomes)
        fit = learners.regression.predict(sample, controls, problems, in_arm)
        nuisances.outcomes.append(fit)

        # The treated arm's model cancels from the effect on the treated.
        if not (arm and design.on_treated):
            nuisances.inflation[in_arm] = _inflation(n, fit, learners.regression)

        uptake = Predictions(np.full((len(arms), 1), treated[in_arm][0]), [])
        if np.ptp(treated[in_arm]):
            uptake = _predict_binary(
                learners.uptake, sample, design.controls, treated, in_arm
            )
        nuisances.uptake.append(uptake)
    return nuisances


def _inflation(n: float, fit: Predictions, predictor: Predictor) -> Array:
    """Return the root of (n - 1) / (n - k) for each outcome of an arm."""
    n_fitted = np.full(fit.values.shape[1], 1 + fit.n_unpenalised)
    if not predictor.folds:
        n_fitted += [len(support) for support in fit.supports or []]
    return np.sqrt((n - 1) / np.where(n > n_fitted, n - n_fitted, np.nan))
