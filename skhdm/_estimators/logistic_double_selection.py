"""Double selection for a binary outcome."""

from skhdm._docs import document
from skhdm._estimators.classifier_base import LogitClassifier
from skhdm._estimators.glm_base import GlmDoubleSelection
from skhdm._glm.likelihoods import Binomial
from skhdm._typing import ColumnSpec, Seed


@document
class LogisticDoubleSelection(LogitClassifier, GlmDoubleSelection):
    """Test many coefficients of a logistic regression with many controls.

    A logistic lasso selects the columns that predict the outcome, and for each target
    a weighted lasso selects those that predict it. The effect, on the log odds of
    ``classes_[1]``, comes from a logit on the target and both sets. This is the method
    of Belloni, Chernozhukov and Wei (2016), and hdm's ``rlassologitEffects``.

    Parameters
    ----------
    {targets}
    {always_include}
    {guard}
    {cov_type}
    {weight_type}
    {n_jobs}
    {bootstrap}
    {random_state}
    {pool_glm_controls}

    Attributes
    ----------
    {effects}
    {selected}
    classes_ : ndarray of shape (2,)
        The labels, sorted.
    coef_, intercept_ : ndarray of shape (1, n_features) and (1,)
        What ``predict`` uses: a logit on all targets and every selected control, or
        the outcome's own logistic lasso if that logit has no maximum.
    {features_in}

    Examples
    --------
    >>> import numpy as np
    >>> from skhdm import LogisticDoubleSelection
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 50))
    >>> y = X[:, 0] - X[:, 5] + rng.logistic(size=2000) > 0
    >>> LogisticDoubleSelection(targets=[0, 1]).fit(X, y).conf_int().round(2)
            lower  upper
    target
    x0       0.88   1.13
    x1      -0.12   0.08
    """

    _title = "Logistic double selection"
    _likelihood = Binomial()
    _ratio = "odds ratio"
    _absorbs_fixed_effects = False

    def __init__(
        self,
        targets: ColumnSpec = None,
        *,
        always_include: ColumnSpec = None,
        guard: bool = False,
        cov_type: str = "robust",
        weight_type: str = "auto",
        n_jobs: int | None = None,
        verbose: bool = False,
        resampling: str | None = None,
        n_resamples: int = 10_000,
        random_state: Seed = None,
        pool_controls: bool = False,
    ) -> None:
        self.targets = targets
        self.always_include = always_include
        self.guard = guard
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.resampling = resampling
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.pool_controls = pool_controls

    @property
    def _scale(self) -> str:
        return f"log odds of the label {self.classes_[-1]}"
