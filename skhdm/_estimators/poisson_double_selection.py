"""Double selection for counts and other outcomes that are not negative."""

from dataclasses import replace

import numpy as np
from sklearn.utils import Tags, column_or_1d

from skhdm._data.exposure import as_rates, read_exposure
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._estimators.base import Regressor
from skhdm._estimators.effects_base import Roles
from skhdm._estimators.glm_base import GlmDoubleSelection
from skhdm._glm.likelihoods import Poisson
from skhdm._messages import counted, listing
from skhdm._models.result import ModelResult
from skhdm._typing import Array, ColumnSpec, Data, Matrix, Seed


@document
class PoissonDoubleSelection(Regressor, GlmDoubleSelection):
    """Test many coefficients of a Poisson regression with many controls.

    The outcome is a count, or any number that is not negative, such as spending or
    trade. Effects are on the logarithm of its mean, so ``exp(effects_)`` are rate
    ratios. Only that mean must be right: overdispersion, many zeros and the outcome's
    units do no harm. The steps are those of :class:`LogisticDoubleSelection`.

    Parameters
    ----------
    {targets}
    {always_include}
    {guard}
    cov_type : {"robust", "HC3", "floored", "nonrobust"}, default="robust"
        ``"robust"`` is the sandwich, and CR1 with clusters. ``"HC3"`` also corrects for
        leverage, as large means give a few rows much weight. Prefer ``"floored"``, the
        larger of that and a pooled error.
        ``"nonrobust"`` takes the variance to be proportional to the mean.
    {weight_type}
    {missing_outcomes}
    {n_jobs}
    {bootstrap}
    {random_state}
    {pool_glm_controls}
    exposure : column spec, default=None
        One positive column, such as a population or a time at risk. The mean is
        proportional to it, in ``predict`` too, so effects are on the rate.
    {keep_scores}

    Attributes
    ----------
    {effects}
    {selected}
    coef_, intercept_ : ndarray and float
        ``predict`` is ``exp(X @ coef_ + intercept_)``, times any exposure: a Poisson
        regression on all targets and every selected control, or the outcome's own lasso
        if that has no maximum.
    {features_in}

    Examples
    --------
    >>> import numpy as np
    >>> from skhdm import PoissonDoubleSelection
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 50))
    >>> y = rng.poisson(np.exp(0.3 * X[:, 0] - 0.5 * X[:, 5]) * rng.gamma(1, size=2000))
    >>> PoissonDoubleSelection(targets=[0, 1]).fit(X, y).conf_int().round(2)
            lower  upper
    target
    x0       0.21   0.35
    x1      -0.10   0.03
    """

    _title = "Poisson double selection"
    _likelihood = Poisson()
    _ratio = "rate ratio"
    _scale = "logarithm of the mean"
    _exposure: int | None = None

    def __init__(
        self,
        targets: ColumnSpec = None,
        *,
        always_include: ColumnSpec = None,
        guard: bool = False,
        cov_type: str = "robust",
        weight_type: str = "auto",
        missing_outcomes: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
        resampling: str | None = None,
        n_resamples: int = 10_000,
        random_state: Seed = None,
        pool_controls: bool = False,
        exposure: ColumnSpec = None,
        keep_scores: bool = False,
    ) -> None:
        self.targets = targets
        self.always_include = always_include
        self.guard = guard
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.missing_outcomes = missing_outcomes
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.resampling = resampling
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.pool_controls = pool_controls
        self.exposure = exposure
        self.keep_scores = keep_scores

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        # Several outcomes work, but scikit-learn checks that with negative ones.
        tags.target_tags.multi_output = False
        return tags

    def _encode(self, y: Data, X: Data = None) -> Data:
        is_column = isinstance(y, np.ndarray) and y.shape[1:] == (1,)
        if is_column and not np.ma.isMaskedArray(y):
            return column_or_1d(y, warn=True)  # As that tag requires.
        return y

    def _estimate_all(self, sample: Sample, roles: Roles) -> ModelResult:
        if (is_negative := sample.held.y[sample.held.present] < 0).any():
            names = np.compress(is_negative.any(axis=0), sample.outcome_names)
            raise ValueError(
                f"The outcome {listing(names)} is negative in "
                f"{counted(is_negative.any(axis=1).sum(), 'row')}, and a Poisson "
                "regression takes no negative values. If they are codes for missing "
                "ones, make them NaN; otherwise use DoubleSelection."
            )
        self._exposure = int(roles["exposure"][0]) if "exposure" in roles else None
        if self._exposure is not None:
            x, name = sample.held.x, sample.names[self._exposure]
            read_exposure(self._exposure, name, x, sample.held.present)
        return super()._estimate_all(sample, roles)

    def _other_roles(self, X: Data) -> Roles:
        roles = super()._other_roles(X)
        if self.exposure is not None:
            roles["exposure"] = self._columns.resolve("exposure", self.exposure, X)
            if (count := len(roles["exposure"])) != 1:
                raise ValueError(f"exposure must be one column; got {count}.")
        return roles

    def _estimate(self, sample: Sample, roles: Roles) -> ModelResult:
        if self._exposure is None:
            return super()._estimate(sample, roles)
        rates = as_rates(sample.without_absent_rows(), self._exposure)
        result, name = super()._estimate(rates, roles), sample.names[self._exposure]
        return replace(result, methods=[replace(*result.methods, exposure=name)])

    def _exposures(self, x: Matrix) -> Array:
        if self._exposure is None:
            return super()._exposures(x)
        return read_exposure(self._exposure, self._columns.names[self._exposure], x)

    def _predict(self, X: Data) -> Data:
        rates = np.exp(super()._predict(X))
        if self._exposure is None:
            return rates
        return (rates.T * self._apply(self._exposures, X)).T
