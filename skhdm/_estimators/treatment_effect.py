"""Average and local effects of a binary treatment."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags

from skhdm._composite import is_frozen
from skhdm._data.columns import Columns
from skhdm._data.convert import require_memory
from skhdm._data.partitions import Inputs
from skhdm._data.predict import LinearFit, linear_values
from skhdm._data.reading import Splits
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._estimators import nuisance
from skhdm._estimators.arms_base import ArmsEstimator, why_no_means
from skhdm._estimators.base import FIT_REQUESTS
from skhdm._estimators.effects_base import Roles
from skhdm._estimators.rlasso import RLasso
from skhdm._estimators.rlasso_classifier import RLassoClassifier
from skhdm._inference.facts import Facts
from skhdm._models.result import ModelResult
from skhdm._models.treatment.arms import TreatmentDesign, read_binary
from skhdm._models.treatment.balance import (
    describe_imbalance,
    largest_gaps,
    tabulate_balance,
)
from skhdm._models.treatment.model import treatment_effects
from skhdm._params import check_between, check_choice, check_count
from skhdm._typing import Array, ColumnSpec, Data, Seed


@document
class TreatmentEffect(ArmsEstimator):
    """Effects of a binary treatment or of several arms, from doubly robust scores.

    The effects may differ from row to row. There is an outcome model for each arm and a
    propensity model, with the columns that have no other role as controls. ``predict``
    uses the outcome model of each row's arm. This covers hdm's ``rlassoATE``,
    ``rlassoATET``, ``rlassoLATE`` and ``rlassoLATET``.

    Parameters
    ----------
    treatment : column spec
        One column of zeros and ones, or one for each arm of an experiment. Rows with
        none are the control arm. With ``control``, one column of the arms' labels.
    instrument : column spec, default=None
        One column of zeros and ones, which then defines the arms. The effect is that on
        compliers. Non-compliance on one side only is found from the data.
    estimand : {"ate", "att"}, default="ate"
        The average effect, or that on the treated. With an instrument these are the
        LATE and the LATET.
    learner : regressor or classifier, default=None
        The outcome models. None means :class:`RLasso`. A classifier needs outcomes of
        zeros and ones, and the effects are then differences in probability.
    classifier : classifier, default=None
        The propensity model, and with an instrument that of taking the treatment. It
        needs ``predict_proba``. None means :class:`RLassoClassifier`. A frozen one
        gives known propensities, from the controls as an array.
    {always_include}
    {cv}
    {n_repeats}
    clip : float, default=0.01
        Propensities are kept this far from 0 and 1, with a warning. The effect on the
        treated needs only the upper bound. An arm with a smaller share of the rows than
        this has a tenth of its share as the bound.
    cov_type : {"robust", "HC3", "floored"}, default="robust"
        ``"HC3"`` also corrects for rows or clusters that weigh heavily in their arm.
        ``"floored"`` is that, and at least the error that pools two arms' residuals.
    {weight_type}
    {missing_outcomes}
    {n_jobs}
    {fold_random_state}
    {bootstrap}
    {guard}
    {keep_scores}
    control : label, default=None
        The control arm's label, where ``treatment`` is one column of labels. The other
        arms are tested in sorted or categorical order, as in ``"variant = B"``.

    Attributes
    ----------
    {effects}
    first_stage_f_ : ndarray of shape (n_hypotheses,)
        With an instrument, the squared t-statistic of its effect on the treatment.
        Below 10 there is a warning.
    {selected}
    balance_ : DataFrame
        For each control, the standardised difference between the arms ``before`` and
        ``after`` weighting; with several arms, where it is largest after. With missing
        outcomes, each is the largest on any outcome's rows.
        :class:`BalanceDisplay` plots it.
    {learner_scores}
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
    _bounds_bias = True
    _stand_ins: ClassVar = {"learner": RLasso, "classifier": RLassoClassifier}
    _absorbs_fixed_effects = False

    __metadata_request__fit: ClassVar = FIT_REQUESTS | {
        "subgroups": True,
        "strata": True,
        "moderators": True,
    }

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
        guard: bool = False,
        keep_scores: bool = False,
        control: Any = None,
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
        self.guard = guard
        self.keep_scores = keep_scores
        self.control = control

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = self.instrument is not None
        return tags

    def _roles(self, X: Data) -> Roles:
        require_memory(X, "TreatmentEffect")
        check_choice(
            "estimand (an instrument makes it local)", self.estimand, ("ate", "att")
        )
        check_choice("cov_type", self.cov_type, ("robust", "HC3", "floored"))
        check_count("n_repeats", self.n_repeats)
        check_between("clip", self.clip, high=0.5)
        nuisance.check_learner("learner", self.learner, may_classify=True)
        if nuisance.predicts_chances(self.learner):
            nuisance.check_learner("learner", self.learner, "predict_proba")
        nuisance.check_learner("classifier", self.classifier, "predict_proba")
        if self.classifier is not None and not nuisance.predicts_chances(
            self.classifier
        ):
            name = type(self.classifier).__name__
            raise TypeError(
                f"classifier needs predict_proba, and this {name} has none."
            )
        nuisance.check_guard(
            self.guard, learner=self.learner, classifier=self.classifier
        )

        columns = self._columns
        roles = {"treatment": columns.resolve("treatment", self.treatment, X)}
        if self.instrument is not None:
            roles["instrument"] = columns.resolve("instrument", self.instrument, X)
        roles["always_include"] = nuisance.always_included(
            columns, X, self.always_include, self.learner, self.classifier
        )
        return roles

    @document
    def fit(  # type: ignore[override]
        self,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        clusters: Data = None,
        fixed_effects: Data = None,
        subgroups: Data = None,
        strata: Data = None,
        moderators: Data = None,
    ) -> Self:
        """Estimate the effects and their covariance.

        Parameters
        ----------
        {X}
        y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
            The outcome, or several that are tested as one family.
        {sample_weight}
        {clusters}
        {fixed_effects}
        {subgroups}
        {strata}
        {moderators}

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(
            Inputs(X, y, sample_weight, clusters, fixed_effects, strata),
            Splits(subgroups, moderators),
        )

    def _check_arms(self, roles: Roles) -> None:
        for role in ("treatment", "instrument") * ("instrument" in roles):
            if (count := len(roles[role])) > 1:
                raise ValueError(
                    f"With an instrument, {role} must be one column; got {count}. For "
                    "more, use RLassoIV."
                )
        if len(roles["treatment"]) > 1 and is_frozen(self.classifier):
            raise ValueError(
                "A frozen classifier gives one chance, and several arms need one each. "
                "Leave classifier unset, or unfrozen."
            )

    def _design(self, sample: Sample, roles: Roles) -> TreatmentDesign:
        return TreatmentDesign(
            treatments=roles["treatment"],
            assignments=roles.get("instrument", roles["treatment"]),
            controls=Columns(sample.rows.n_features).others(*roles.values()),
            always=roles["always_include"],
            on_treated=self.estimand == "att",
            clip=self.clip,
            keeps_means=not why_no_means(sample, roles),
        )

    def _estimate_all(self, sample: Sample, roles: Roles) -> ModelResult:
        # Bad input must be an error, and not a failure of one outcome.
        self._check_arms(roles)
        self._design(sample, roles).arms(sample)
        if nuisance.predicts_chances(self.learner):
            named = replace(sample, names=[*sample.names, *sample.outcome_names])
            read_binary(named, sample.outcomes, "classifier's outcome")
        result = super()._estimate_all(sample, roles)
        table = tabulate_balance(result.balance)
        self.balance_ = table[["before", "after"]]
        can_guard = result.effects.selected is not None and not self.guard
        cautions = [*result.cautions, *describe_imbalance(table, can_guard)]
        return replace(result, cautions=cautions)

    def _describe(self, sample: Sample, result: ModelResult) -> Facts:
        facts = super()._describe(sample, result)
        return replace(facts, balance=largest_gaps(self.balance_))

    def _estimate(self, sample: Sample, roles: Roles) -> ModelResult:
        classifier = RLassoClassifier() if self.classifier is None else self.classifier
        # A frozen classifier knows the propensity, and nothing else.
        of_uptake = RLassoClassifier() if is_frozen(classifier) else classifier
        design, learners = (
            self._design(sample, roles),
            [self.learner, classifier, of_uptake],
        )
        arms = design.arms(sample)
        repeats = nuisance.plan_repeats(self, learners, sample, design.always, arms)
        return treatment_effects(sample, design, repeats, self.guard)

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
            With several arms, it has a column for the control arm and then for each of
            them. Outcomes that were estimated on different rows have such columns each.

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
