"""Least squares, on the package's inference interface."""

from collections.abc import Mapping
from typing import Any

from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._estimators.effects_base import Roles
from skhdm._estimators.regression_base import LeastSquaresEstimator
from skhdm._models.ols import least_squares
from skhdm._models.result import ModelResult
from skhdm._typing import ColumnSpec, Data, Seed


@document
class OLS(LeastSquaresEstimator):
    """Least squares on an intercept and all columns, ready for simultaneous tests.

    Use it where there are many more rows than columns. Collinear controls do no
    harm. The reference distribution is t(n - k), or t(G - 1) with G clusters.

    Parameters
    ----------
    {targets}
    {linear_cov_type}
    {weight_type}
    {missing_outcomes}
    {resampling}
    {random_state}
    verbose : bool, default=False
        Show a progress bar for each pass over the rows, and for the draws.
    {max_lag}
    {keep_scores}
    {outcome_controls}

    Attributes
    ----------
    {effects}
    coef_, intercept_ : ndarray and float
        The fit. Where it is not unique, the one of least norm on standardised
        columns.
    {features_in}

    Examples
    --------
    >>> from skhdm import OLS
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y = make_toeplitz_regression(500, random_state=0)
    >>> OLS(targets=[0, 1], cov_type="HC3").fit(X, y).std_errors_.round(2)
    array([0.22, 0.29])
    """

    _title = "Ordinary least squares"

    def __init__(
        self,
        targets: ColumnSpec = None,
        *,
        cov_type: str = "robust",
        weight_type: str = "auto",
        missing_outcomes: str = "raise",
        resampling: str | None = None,
        n_resamples: int = 10_000,
        random_state: Seed = None,
        verbose: bool = False,
        max_lag: int | None = None,
        keep_scores: bool = False,
        outcome_controls: Mapping[Any, ColumnSpec] | None = None,
    ) -> None:
        self.targets = targets
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.missing_outcomes = missing_outcomes
        self.resampling = resampling
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.verbose = verbose
        self.max_lag = max_lag
        self.keep_scores = keep_scores
        self.outcome_controls = outcome_controls

    def _roles(self, X: Data) -> Roles:
        return self._roles_beside(X)

    def _estimate(self, sample: Sample, roles: Roles) -> ModelResult:
        return least_squares(sample, roles["targets"])
