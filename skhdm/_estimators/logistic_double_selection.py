"""Double selection for a binary outcome."""

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skhdm._data.convert import is_missing_label
from skhdm._data.labels import label_columns
from skhdm._docs import document
from skhdm._estimators.classifier_base import LogitClassifier
from skhdm._estimators.glm_base import GlmDoubleSelection
from skhdm._glm.likelihoods import Binomial
from skhdm._report.header import name_some
from skhdm._typing import ColumnSpec, Data, Seed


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
    {keep_scores}
    {missing_outcomes}

    Attributes
    ----------
    {effects}
    {selected}
    classes_ : ndarray of shape (2,)
        The labels, sorted. With several outcomes, a list of those of each.
    coef_, intercept_ : ndarray of shape (n_outcomes, n_features) and (n_outcomes,)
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
    _takes_several_outcomes = True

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
        keep_scores: bool = False,
        missing_outcomes: str = "raise",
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
        self.keep_scores = keep_scores
        self.missing_outcomes = missing_outcomes

    @property
    def _scale(self) -> str:
        return f"log odds of {self._events}"

    @property
    def _mean(self) -> str:
        return f"chance of {self._events}"

    @property
    def _events(self) -> str:
        by_outcome = (
            self.classes_ if isinstance(self.classes_, list) else [self.classes_]
        )
        labels = [str(classes[-1]) for classes in by_outcome]
        if len(set(labels)) == 1:
            return f"the label {labels[0]}"
        return f"the labels {name_some(labels)} in turn"

    @document
    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Return the accuracy of ``predict``, averaged over the outcomes.

        Parameters
        ----------
        {X}
        y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
            With ``missing_outcomes="drop"``, each is scored on its own rows.
        {sample_weight}

        Returns
        -------
        float
            The share of the labels that are predicted rightly.
        """
        check_is_fitted(self)
        if not isinstance(self.classes_, list) and self.missing_outcomes == "raise":
            return super().score(X, y, sample_weight)
        predicted = self.predict(X).reshape(len(y), -1).T
        weights = (
            np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        )
        scores = []
        for labels, guesses in zip(label_columns(y, "y"), predicted, strict=True):
            rows = ~is_missing_label(labels)
            scores.append(
                np.average(labels[rows] == guesses[rows], weights=weights[rows])
            )
        return float(np.mean(scores))
