"""Average and local effects of a binary treatment."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Tags

from skhdm._composite import is_frozen
from skhdm._data.predict import LinearFit, linear_values
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._effects.first_stage import Strength, report_strength
from skhdm._estimators import nuisance
from skhdm._estimators.base import Regressor, per_outcome, require_memory
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._estimators.fitted import Fitted
from skhdm._estimators.rlasso_classifier import RLassoClassifier
from skhdm._models.treatment import TreatmentFit, treatment_effects
from skhdm._nuisance.arms import ArmLearners, TreatmentDesign
from skhdm._nuisance.learners import fit_outcomes
from skhdm._nuisance.predictions import Predictor, mean_fit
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
    sample: Sample, design: TreatmentDesign, repeat: Repeat, workers: Workers
) -> TreatmentFit:
    learners = ArmLearners.on(repeat, design.always, workers)
    return treatment_effects(sample, design, learners)


def _outcome_model(
    sample: Sample,
    design: TreatmentDesign,
    regression: Predictor,
    fits: Sequence[TreatmentFit],
    arm: int,
) -> Callable[[Matrix], Array]:
    """Return an arm's predictor; the mean, if nothing could be estimated."""
    y, none = sample.held.y, design.controls[:0]
    if not fits[0].outcome_models:
        return fit_outcomes(None, sample, none, none, y)
    if regression.is_lasso:
        coef, intercept = mean_fit([fit.outcome_models[arm] for fit in fits])
        return partial(linear_values, per_outcome(coef), per_outcome(intercept))
    rows, columns = np.flatnonzero(design.arms(sample) == arm), design.controls
    return fit_outcomes(regression.learner, sample, columns, design.always, y, rows)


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
    {bootstrap}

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
        resampling: str | None = None,
        n_resamples: int = 10_000,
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
        self.resampling = resampling
        self.n_resamples = n_resamples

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

    def _estimate(self, sample: Sample, roles: Roles) -> Fitted:
        (treatment,) = roles["treatment"].tolist()
        design = TreatmentDesign(
            treatment=treatment,
            assignment=int(roles.get("instrument", [treatment])[0]),
            controls=self._columns.others(*roles.values()),
            always=roles["always_include"],
            on_treated=self.estimand == "att",
            clip=self.clip,
        )
        classifier = RLassoClassifier() if self.classifier is None else self.classifier
        # A frozen classifier knows the propensity, and nothing else.
        of_uptake = RLassoClassifier() if is_frozen(classifier) else classifier
        repeats = nuisance.plan_repeats(
            self, [self.learner, classifier, of_uptake], sample, design.arms(sample)
        )

        sample, workers = sample.without_absent_rows(), self._workers()
        step, n_outcomes = partial(_fit_partition, sample, design), len(sample.outcomes)
        fits = run_repeats(step, repeats, sample, 3 * n_outcomes, workers)
        names = sample.name_hypotheses(roles["treatment"])
        effects = median_effects([fit.effects for fit in fits], names)
        regression, propensity, _ = ArmLearners.on(repeats[0], design.always, workers)
        effects.facts |= {
            "Estimand": _ESTIMANDS[self.estimand, design.is_instrumented],
            "Outcome model": nuisance.describe_learner(regression.learner, repeats),
            "Propensity": nuisance.describe_learner(propensity.learner, repeats),
        }

        by_arm = [_outcome_model(sample, design, regression, fits, a) for a in (0, 1)]
        fitted = Fitted(effects, partial(_by_arm, by_arm, design.assignment))
        chances = [fit.propensity for fit in fits]
        chance = propensity_function(
            sample, propensity, design.controls, design.arms(sample), chances
        )
        fitted.by_outcome["_propensities"] = [chance] * n_outcomes

        if design.is_instrumented:
            f = median_of([[fit.strength] for fit in fits])
            fitted.by_hypothesis["first_stage_f_"] = np.tile(f, n_outcomes)
            effects.facts["Instrument"] = sample.names[design.assignment]
            strength = Strength(f, is_overstated=np.zeros(1, dtype=bool))
            report_strength(effects, [sample.names[treatment]], strength)
        return fitted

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
        unknown = partial(linear_values, *LinearFit.unknown(self.n_features_in_))
        return np.column_stack([self._apply(model or unknown, X) for model in models])
