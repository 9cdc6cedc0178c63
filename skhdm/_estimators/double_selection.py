"""Double selection."""

from collections.abc import Mapping
from typing import Any, ClassVar

from skhdm._data.convert import require_memory
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._estimators import nuisance
from skhdm._estimators.effects_base import Roles
from skhdm._estimators.regression_base import LeastSquaresEstimator
from skhdm._estimators.rlasso import RLasso
from skhdm._models.double_selection import double_selection
from skhdm._models.result import ModelResult
from skhdm._params import check_flags
from skhdm._typing import ColumnSpec, Data, Seed


@document
class DoubleSelection(LeastSquaresEstimator):
    """Test many coefficients, each with the controls that two lassos select.

    For each target, one lasso finds the columns that predict it and another those
    that predict the outcome. Least squares on the target and both sets gives an
    estimate that small mistakes of selection do not bias. This is hdm's
    ``rlassoEffects(method="double selection")``.

    Pass ``guard=True`` unless you need hdm's numbers. Without it, a fit with the
    rigorous lasso checks what the guard would change, but the check can miss.

    Parameters
    ----------
    {targets}
    selector : regressor, default=None
        None means :class:`RLasso`, which is fast with any settings. Any other
        regressor that ends with ``coef_`` works; it is given X as an array, and is
        not told of clusters.
    {always_include}
    pool_controls : bool, default=False
        Run one regression on all the targets and every selected control, as Stata's
        ``pdslasso`` does, rather than one for each target.
    {guard}
    {linear_cov_type}
    {weight_type}
    {missing_outcomes}
    {n_jobs}
    {resampling}
    {random_state}
    {max_lag}
    {keep_scores}
    {outcome_controls}

    Attributes
    ----------
    {effects}
    {selected}
    coef_, intercept_ : ndarray and float
        What ``predict`` uses: least squares on all targets and every selected
        control, or the outcome's own post-lasso if that leaves no degrees of
        freedom. So ``coef_[target_indices_]`` equals ``effects_`` only with one
        target or with ``pool_controls=True``.
    {features_in}

    See Also
    --------
    RomanoWolf : Adjusts the p-values for testing many targets.

    Examples
    --------
    >>> from skhdm import DoubleSelection
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y = make_toeplitz_regression(500, random_state=0)
    >>> model = DoubleSelection([0, 1, 30], guard=True, cov_type="floored").fit(X, y)
    >>> model.conf_int(joint=True, random_state=0).round(1)
            lower  upper
    target
    x0        8.6    9.6
    x1        3.4    4.7
    x30      -0.4    0.8
    """

    _title = "Double selection"
    _stand_ins: ClassVar = {"selector": RLasso}

    def __init__(
        self,
        targets: ColumnSpec = None,
        *,
        selector: Any = None,
        always_include: ColumnSpec = None,
        pool_controls: bool = False,
        guard: bool = False,
        cov_type: str = "robust",
        weight_type: str = "auto",
        missing_outcomes: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
        resampling: str | None = None,
        n_resamples: int = 10_000,
        random_state: Seed = None,
        max_lag: int | None = None,
        keep_scores: bool = False,
        outcome_controls: Mapping[Any, ColumnSpec] | None = None,
    ) -> None:
        self.targets = targets
        self.selector = selector
        self.always_include = always_include
        self.pool_controls = pool_controls
        self.guard = guard
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.missing_outcomes = missing_outcomes
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.resampling = resampling
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.max_lag = max_lag
        self.keep_scores = keep_scores
        self.outcome_controls = outcome_controls

    def _roles(self, X: Data) -> Roles:
        check_flags(pool_controls=self.pool_controls, guard=self.guard)
        nuisance.check_learner("selector", self.selector)
        if not nuisance.is_rigorous(self.selector):
            require_memory(X, "A selector other than RLasso")
        always = nuisance.always_included(
            self._columns, X, self.always_include, self.selector
        )
        return self._roles_beside(X, always_include=always)

    def _estimate(self, sample: Sample, roles: Roles) -> ModelResult:
        always, workers = roles["always_include"], self._workers()
        selector = nuisance.prepare_learner(self.selector, sample, always, workers)
        return double_selection(
            sample, roles["targets"], selector, self.pool_controls, self.guard
        )
