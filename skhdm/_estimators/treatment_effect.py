"""Average and local effects of a binary treatment."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Tags

from skhdm._composite import is_frozen
from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._estimators import nuisance
from skhdm._estimators.base import Regressor, per_outcome, require_memory
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._estimators.rlasso_classifier import RLassoClassifier
from skhdm._models.shared import learners
from skhdm._models.shared.effects import Effects
from skhdm._models.shared.predictions import Predictor
from skhdm._models.treatment import (
    TreatmentFit,
    TreatmentModel,
    read_binary,
    treatment_effects,
)
from skhdm._params import check_between, check_choice
from skhdm._typing import Array, ColumnSpec, Data, Matrix, Seed

_ESTIMANDS = {
    ("ate", False): "average effect (ATE)",
    ("att", False): "average effect on the treated (ATT)",
    ("ate", True): "average effect on compliers (LATE)",
    ("att", True): "average effect on treated compliers (LATET)",
}


def _by_arm(models: Sequence[Callable], assignment: int, x: Matrix) -> Array:
    z = linear_values(np.eye(1, x.shape[1], assignment)[0], 0.0, x)
    if not np.isin(z, (0, 1)).all():
        raise ValueError(f"Column {assignment} picks the arm, so it must be 0 or 1.")
    return np.where(z == 1, models[1](x).T, models[0](x).T).T


@document
class TreatmentEffect(Regressor, EffectsEstimator):
    """Effects of a binary treatment, from doubly robust scores.

    The effects may differ from row to row. There is an outcome model for each arm and a
    propensity model, with the columns that have no other role as controls. ``predict``
    uses the outcome model of each row's arm. This covers hdm's ``rlassoATE``,
    ``rlassoATET``, ``rlassoLATE`` and ``rlassoLATET``.

    Parameters
    ----------
    treatment : column spec
        One column of zeros and ones.
    instrument : column spec, default=None
        One column of zeros and ones, which then defines the arms. The effect is that on
        compliers. Non-compliance on one side only is found from the data.
    estimand : {"ate", "att"}, default="ate"
        The average effect, or that on the treated. With an instrument these are the
        LATE and the LATET.
    learner : regressor, default=None
        The outcome models. None means :class:`RLasso`.
    classifier : classifier, default=None
        The propensity model, and with an instrument that of taking the treatment. It
        needs ``predict_proba``. None means :class:`RLassoClassifier`. A frozen one
        gives known propensities, from the controls as an array.
    {always_include}
    {cv}
    clip : float, default=0.01
        Propensities are kept this far from 0 and 1, with a warning. The effect on the
        treated needs only the upper bound.
    cov_type : {"robust", "HC3"}, default="robust"
        ``"HC3"`` also corrects for rows or clusters that weigh heavily in their arm.
    {weight_type}
    {missing_outcomes}
    {n_jobs}
    {fold_random_state}

    Attributes
    ----------
    {effects}
    first_stage_f_ : ndarray of shape (n_hypotheses,)
        With an instrument, the squared t-statistic of its effect on the treatment.
        Below 10 there is a warning.
    {selected}
    {features_in}

    Examples
    --------
    >>> import numpy as np
    >>> from skhdm import TreatmentEffect
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 50))
    >>> X[:, 0] = X[:, 1] / 2 + rng.logistic(size=2000) > 0
    >>> y = X[:, 0] * (2 + X[:, 2]) + X[:, 1] + rng.normal(size=2000)
    >>> TreatmentEffect(treatment=0).fit(X, y).conf_int().round(2)
            lower  upper
    target
    x0       1.87   2.07
    """

    _title = "Treatment effect"
    _absorbs_fixed_effects = False

    def __init__(
        self,
        treatment: ColumnSpec,
        *,
        instrument: ColumnSpec = None,
        estimand: str = "ate",
        learner: Any = None,
        classifier: Any = None,
        always_include: ColumnSpec = None,
        cv: Any = None,
        clip: float = 0.01,
        cov_type: str = "robust",
        weight_type: str = "auto",
        missing_outcomes: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.treatment = treatment
        self.instrument = instrument
        self.estimand = estimand
        self.learner = learner
        self.classifier = classifier
        self.always_include = always_include
        self.cv = cv
        self.clip = clip
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.missing_outcomes = missing_outcomes
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = self.instrument is not None
        return tags

    def _roles(self, X: Data) -> Roles:
        require_memory(X, "TreatmentEffect")
        check_choice(
            "estimand (an instrument makes it local)", self.estimand, ("ate", "att")
        )
        check_choice("cov_type", self.cov_type, ("robust", "HC3"))
        check_between("clip", self.clip, high=0.5)
        nuisance.check_learner("learner", self.learner)
        nuisance.check_learner("classifier", self.classifier, "predict_proba")
        columns = self._columns
        roles = {"treatment": columns.resolve("treatment", self.treatment, X)}
        if self.instrument is not None:
            roles["instrument"] = columns.resolve("instrument", self.instrument, X)
        for role, positions in roles.items():
            if len(positions) > 1:
                raise ValueError(f"{role} must be one column; got {len(positions)}.")
        roles["always_include"] = nuisance.always_included(
            columns, X, self.always_include, self.learner, self.classifier
        )
        return roles

    def _estimate(self, sample: Sample, roles: Roles) -> Effects:
        role = "treatment" if self.instrument is None else "instrument"
        assignment, seed = int(roles[role][0]), nuisance.seed_of(self.random_state)
        classifier = RLassoClassifier() if self.classifier is None else self.classifier
        prepared = [
            nuisance.prepare_learner(learner, sample, seed)
            for learner in (self.learner, classifier)
        ]
        arms = read_binary(sample, assignment, role)
        folds = nuisance.folds_for(self.cv, prepared, sample, seed, arms)
        sample = sample.without_absent_rows()
        regression = Predictor(
            prepared[0], roles["always_include"], folds, self._workers()
        )
        propensity = uptake = replace(regression, learner=prepared[1], is_binary=True)
        if is_frozen(classifier):  # It knows the propensity, and nothing else.
            uptake = replace(
                uptake, learner=nuisance.prepare_learner(RLassoClassifier(), sample)
            )
        model = TreatmentModel(
            treatment=int(roles["treatment"][0]),
            assignment=assignment,
            controls=self._columns.others(*roles.values()),
            on_treated=self.estimand == "att",
            clip=self.clip,
            regression=regression,
            propensity=propensity,
            uptake=uptake,
        )
        fit = treatment_effects(sample, model, self.cov_type)
        models = [self._outcome_model(sample, model, fit, arm) for arm in (0, 1)]
        self._store_function(partial(_by_arm, models, assignment), sample)
        effects = fit.effects
        effects.facts["Estimand"] = _ESTIMANDS[
            self.estimand, self.instrument is not None
        ]
        effects.facts["Outcome model"] = nuisance.describe_learner(prepared[0], folds)
        effects.facts["Propensity"] = nuisance.describe_learner(prepared[1], folds)
        if self.instrument is not None:
            self.first_stage_f_ = np.full(len(sample.outcomes), fit.strength)
            effects.facts["Instrument"] = sample.names[assignment]
            effects.report_strength(
                [sample.names[model.treatment]], np.array([fit.strength])
            )
        return effects

    def _outcome_model(
        self, sample: Sample, model: TreatmentModel, fit: TreatmentFit, arm: int
    ) -> Callable[[Matrix], Array]:
        """Return an arm's predictor; the mean, if nothing could be estimated."""
        if not fit.by_arm:
            none = model.controls[:0]
            return learners.fit_outcomes(None, sample, none, none, sample.held.y)
        if model.regression.is_lasso:
            lasso: Any = fit.by_arm[arm]
            return partial(
                linear_values, per_outcome(lasso.coef), per_outcome(lasso.intercept)
            )
        rows = np.flatnonzero(
            read_binary(sample, model.assignment, "instrument") == arm
        )
        predictor = model.regression
        return learners.fit_outcomes(
            predictor.learner,
            sample,
            model.controls,
            predictor.always,
            sample.held.y,
            rows,
        )
