"""Partialling out."""

from typing import Any, ClassVar

from skhdm._data.convert import require_memory
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._estimators import nuisance
from skhdm._estimators.base import Regressor
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._estimators.rlasso import RLasso
from skhdm._models.partialling_out import partialling_out
from skhdm._models.result import ModelResult
from skhdm._params import check_count
from skhdm._typing import ColumnSpec, Data, Seed


@document
class PartiallingOut(Regressor, EffectsEstimator):
    """Test many coefficients by regressing residuals on residuals.

    For each target, a learner predicts the target and the outcome from all other
    columns. The effect is the slope between what is left of the two. With the
    rigorous lasso this is hdm's default ``rlassoEffects``, whose table
    ``cov_type="nonrobust"`` gives. With another learner it is double machine
    learning for the partially linear model.

    With ``guard=True`` both are refitted on the lassos' controls and those that they
    missed. Without cross-fitting, that is ``DoubleSelection(guard=True)``.

    Parameters
    ----------
    {targets}
    learner : regressor, default=None
        None means :class:`RLasso`, which is fast with any settings. Any other
        regressor is given the other columns as an array, after those of
        ``always_include`` have been projected out.
    {always_include}
    {cv}
    {n_repeats}
    {linear_cov_type}
    {weight_type}
    {missing_outcomes}
    {n_jobs}
    {fold_random_state}
    {bootstrap}
    {guard}
    {max_lag}
    {keep_scores}

    Attributes
    ----------
    {effects}
    {selected}
    coef_, intercept_ : ndarray and float
        What ``predict`` uses with the rigorous lasso: least squares on all targets
        and every selected control, or the outcome's own post-lasso if that leaves
        no degrees of freedom. They differ from ``effects_``. With another learner,
        ``predict`` is that learner fitted on all columns, and these are absent.
    {learner_scores}
    {features_in}

    Examples
    --------
    >>> from sklearn.linear_model import RidgeCV
    >>> from skhdm import PartiallingOut
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y = make_toeplitz_regression(500, random_state=0)
    >>> PartiallingOut([0, 1]).fit(X, y).effects_.round(1)
    array([8.7, 4. ])
    >>> model = PartiallingOut([0, 1], learner=RidgeCV(), cv=5, random_state=0)
    >>> model.fit(X, y).effects_.round(1)
    array([9. , 4.1])
    """

    _title = "Partialling out"
    _bounds_bias = True
    _stand_ins: ClassVar = {"learner": RLasso}

    def __init__(
        self,
        targets: ColumnSpec = None,
        *,
        learner: Any = None,
        always_include: ColumnSpec = None,
        cv: Any = None,
        n_repeats: int = 1,
        cov_type: str = "robust",
        weight_type: str = "auto",
        missing_outcomes: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: Seed = None,
        resampling: str | None = None,
        n_resamples: int = 10_000,
        guard: bool = False,
        max_lag: int | None = None,
        keep_scores: bool = False,
    ) -> None:
        self.targets = targets
        self.learner = learner
        self.always_include = always_include
        self.cv = cv
        self.n_repeats = n_repeats
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.missing_outcomes = missing_outcomes
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.resampling = resampling
        self.n_resamples = n_resamples
        self.guard = guard
        self.max_lag = max_lag
        self.keep_scores = keep_scores

    def _roles(self, X: Data) -> Roles:
        nuisance.check_learner("learner", self.learner)
        nuisance.check_guard(self.guard, learner=self.learner)
        check_count("n_repeats", self.n_repeats)
        has_folds = self.cv is not None or self.n_repeats > 1
        if has_folds or not nuisance.is_rigorous(self.learner):
            require_memory(
                X, "Cross-fitting, with cv, n_repeats or a learner other than RLasso,"
            )
        always = nuisance.always_included(
            self._columns, X, self.always_include, self.learner
        )
        return self._resolve_targets(X, self.targets, always_include=always)

    def _estimate(self, sample: Sample, roles: Roles) -> ModelResult:
        always = roles["always_include"]
        repeats = nuisance.plan_repeats(self, [self.learner], sample, always)
        return partialling_out(sample, roles["targets"], repeats, self.guard)
