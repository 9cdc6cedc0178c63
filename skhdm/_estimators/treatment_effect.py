"""Average and local effects of a binary treatment."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Tags

from skhdm._composite import is_frozen
from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._effects.effects import Effects
from skhdm._estimators import nuisance
from skhdm._estimators.base import Regressor, per_outcome, require_memory
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._estimators.rlasso_classifier import RLassoClassifier
from skhdm._models.treatment import (
    TreatmentDesign,
    TreatmentFit,
    TreatmentModel,
    read_binary,
    treatment_effects,
)
from skhdm._nuisance import learners
from skhdm._nuisance.predictions import mean_fit
from skhdm._nuisance.propensity import propensity_function
from skhdm._nuisance.repeats import Repeat, median_effects, median_of, run_repeats
from skhdm._params import check_between, check_choice, check_count
from skhdm._typing import Array, ColumnSpec, Data, Matrix, Seed
from skhdm._workers import Workers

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


def _fit_partition(
    sample: Sample,
    design: TreatmentDesign,
    cov_type: str,
    repeat: Repeat,
    workers: Workers,
) -> TreatmentFit:
    return treatment_effects(sample, design.with_learners(repeat, workers), cov_type)


def _outcome_model(
    sample: Sample,
    model: TreatmentModel,
    fits: Sequence[TreatmentFit],
    arms: Array,
    arm: int,
) -> Callable[[Matrix], Array]:
    """Return an arm's predictor; the mean, if nothing could be estimated."""
    y, none = sample.held.y, model.controls[:0]
    if not fits[0].by_arm:
        return learners.fit_outcomes(None, sample, none, none, y)
    if model.regression.is_lasso:
        coef, intercept = mean_fit([fit.by_arm[arm] for fit in fits])
        return partial(linear_values, per_outcome(coef), per_outcome(intercept))
    rows, learner = np.flatnonzero(arms == arm), model.regression.learner
    return learners.fit_outcomes(learner, sample, model.controls, model.always, y, rows)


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
    {n_repeats}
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
        n_repeats: int = 1,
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
        self.n_repeats = n_repeats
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
        check_count("n_repeats", self.n_repeats)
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
        assignment = int(roles[role][0])
        classifier = RLassoClassifier() if self.classifier is None else self.classifier
        # A frozen classifier knows the propensity, and nothing else.
        of_uptake = RLassoClassifier() if is_frozen(classifier) else classifier
        repeats = nuisance.plan_repeats(
            self,
            [self.learner, classifier, of_uptake],
            sample,
            read_binary(sample, assignment, role),
        )
        sample, workers = sample.without_absent_rows(), self._workers()
        design = TreatmentDesign(
            treatment=int(roles["treatment"][0]),
            assignment=assignment,
            controls=self._columns.others(*roles.values()),
            always=roles["always_include"],
            on_treated=self.estimand == "att",
            clip=self.clip,
        )
        step = partial(_fit_partition, sample, design, self.cov_type)
        fits = run_repeats(step, repeats, sample, 3 * len(sample.outcomes), workers)
        self._store_models(sample, design.with_learners(repeats[0], workers), fits)
        names = sample.name_hypotheses(roles["treatment"])
        effects = median_effects([fit.effects for fit in fits], names)
        learner, propensity, _ = repeats[0].learners
        effects.facts |= {
            "Estimand": _ESTIMANDS[self.estimand, self.instrument is not None],
            "Outcome model": nuisance.describe_learner(learner, repeats),
            "Propensity": nuisance.describe_learner(propensity, repeats),
        }
        if self.instrument is not None:
            strength = median_of([[fit.strength] for fit in fits])
            self.first_stage_f_ = np.tile(strength, len(sample.outcomes))
            effects.facts["Instrument"] = sample.names[assignment]
            effects.report_strength([sample.names[design.treatment]], strength)
        return effects

    def _store_models(
        self, sample: Sample, model: TreatmentModel, fits: Sequence[TreatmentFit]
    ) -> None:
        arms = read_binary(sample, model.assignment, "instrument")
        by_arm = [_outcome_model(sample, model, fits, arms, arm) for arm in (0, 1)]
        self._store_function(partial(_by_arm, by_arm, model.assignment), sample)
        chances = [fit.propensity for fit in fits]
        self._propensities = [
            propensity_function(sample, model.propensity, model.controls, arms, chances)
        ] * len(sample.outcomes)

    @document
    def predict_propensity(self, X: Data) -> Array:
        """Return each row's chance of treatment, or with an instrument that of its 1.

        Compare the two arms' chances to judge overlap. They are not clipped. With
        folds, a rigorous lasso's coefficients are their mean, and another classifier
        is fitted again on all rows. So for the rows of ``fit`` the chances are in
        sample, and a flexible classifier makes the overlap look worse than it is.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples,)
            With a column for each outcome, if those were estimated on different rows.

        Examples
        --------
        >>> import numpy as np
        >>> from skhdm import TreatmentEffect
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 10))
        >>> X[:, 0] = X[:, 1] / 2 + rng.logistic(size=2000) > 0
        >>> model = TreatmentEffect(0).fit(X, X[:, 0] + rng.normal(size=2000))
        >>> np.quantile(model.predict_propensity(X), [0, 1]).round(2)
        array([0.11, 0.85])
        """
        models = self._since_release("_propensities", "predict_propensity")
        if all(model is models[0] for model in models):
            return self._apply(models[0], X)
        return np.column_stack([self._apply(model, X) for model in models])
