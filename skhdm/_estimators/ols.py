"""Least squares, on the package's inference interface."""

import numpy as np

from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._effects.effects import Effects, collect_by_outcomes
from skhdm._effects.least_squares import JointRegression
from skhdm._estimators.base import Regressor
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._passes.table import GramTable
from skhdm._typing import Array, ColumnSpec, Data


@document
class OLS(Regressor, EffectsEstimator):
    """Least squares on an intercept and all columns, ready for simultaneous tests.

    Use it where there are many more rows than columns. Collinear controls do no
    harm. The reference distribution is t(n - k), or t(G - 1) with G clusters.

    Parameters
    ----------
    {targets}
    {cov_type}
    {weight_type}
    {missing_outcomes}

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
    ) -> None:
        self.targets = targets
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.missing_outcomes = missing_outcomes

    def _roles(self, X: Data) -> Roles:
        return self._resolve_targets(X, self.targets)

    def _estimate(self, sample: Sample, roles: Roles) -> Effects:
        tables, results = [], []
        predictors: list[tuple[Array, float]] = []
        for part in sample.by_outcomes():
            tables.append(GramTable(part.rows))
            regression = JointRegression(tables[-1], np.arange(self.n_features_in_))
            regression.warn_if_imprecise(sample.names)
            results.append(regression.estimates(roles["targets"], part.outcomes))
            predictors += map(regression.in_raw_units, part.outcomes.tolist())
        effects = collect_by_outcomes(sample.rows, tables, results, self.cov_type)
        effects.df = effects.df or max(regression.df, 1)
        self._store_predictors(predictors)
        return effects
