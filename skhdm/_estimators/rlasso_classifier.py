"""The rigorous logistic lasso."""

from dataclasses import replace
from typing import Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skhdm._cautions import caution
from skhdm._data.convert import require_memory
from skhdm._data.partitions import Inputs
from skhdm._data.predict import per_outcome
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._effects.hypotheses import as_mask
from skhdm._estimators.base import read_sample, refuse_fixed_effects
from skhdm._estimators.classifier_base import LogitClassifier
from skhdm._inference.facts import Facts
from skhdm._lasso.glm_lasso import GlmLasso, LogitSettings, fit_logistic_lasso
from skhdm._messages import listing
from skhdm._params import check_flags, check_penalty_level
from skhdm._passes.table import GramTable
from skhdm._report.header import describe_data
from skhdm._report.lasso import coefficient_table, list_numbers
from skhdm._report.summarise import as_notes
from skhdm._report.summary import Summary
from skhdm._typing import Array, ColumnSpec, Data
from skhdm.exceptions import IdentificationWarning


@document
class RLassoClassifier(LogitClassifier):
    """Logistic lasso, with a penalty that theory sets.

    This is hdm's ``rlassologit``. The coefficients are for prediction; to test some,
    use :class:`LogisticDoubleSelection`. With several classes each is fitted against
    the rest, and their chances are scaled to add up to one.

    {penalty_for_inference}

    Parameters
    ----------
    post : bool, default=True
        Refit the selected columns by maximum likelihood. If they separate the
        labels, there is a warning and the penalised coefficients stay.
    c : float, default=1.1
        Slack in the penalty level.
    gamma : float, default=None
        Sets the normal quantile in the penalty level. None means 0.1 over the
        logarithm of the number of rows, or of clusters.
    lambda0 : float, default=None
        A penalty level to use in place of the one from ``c`` and ``gamma``.
    {always_include}
    {weight_type}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        Effects on the log odds of ``classes_[1]``, or of each of several classes.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts.
    support_ : ndarray of bool of shape (n_features,)
        The always-included columns, and those selected for any class.
    lambda0_ : float or ndarray of shape (n_classes,)
        The penalty level. It is raised, at most twofold, where the usual one fits
        noise, as it can with many more columns than rows.
    {features_in}

    Examples
    --------
    >>> import numpy as np
    >>> from skhdm import RLassoClassifier
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 20))
    >>> y = np.where(2 * X[:, 0] + rng.logistic(size=500) > 0, "yes", "no")
    >>> RLassoClassifier().fit(X, y).predict_proba(X[:2]).round(2)
    array([[0.4 , 0.6 ],
           [0.56, 0.44]])
    """

    _takes_several_classes = True

    def __init__(
        self,
        *,
        post: bool = True,
        c: float = 1.1,
        gamma: float | None = None,
        lambda0: float | None = None,
        always_include: ColumnSpec = None,
        weight_type: str = "auto",
    ) -> None:
        self.post = post
        self.c = c
        self.gamma = gamma
        self.lambda0 = lambda0
        self.always_include = always_include
        self.weight_type = weight_type

    def _settings(self, is_clustered: bool) -> LogitSettings:
        check_flags(post=self.post)
        check_penalty_level(self.c, self.gamma, self.lambda0)
        return LogitSettings(
            self.post, self.c or LogitSettings.c, self.gamma, self.lambda0
        )

    @document
    def fit(
        self,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        clusters: Data = None,
        fixed_effects: Data = None,
    ) -> Self:
        """Select columns and estimate their coefficients.

        Parameters
        ----------
        {X}
        y : array-like of shape (n_samples,)
            Labels of two or more classes.
        {sample_weight}
        {clusters}
        {fixed_effects}

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._fitting(X) as X:
            refuse_fixed_effects(self, fixed_effects)
            require_memory(X, "RLassoClassifier")
            columns, settings = self._columns, self._settings(clusters is not None)
            always = columns.resolve(
                "always_include", self.always_include, X, required=False
            )
            y = self._encode(y)
            sample = read_sample(
                Inputs(X, y, sample_weight, clusters, fixed_effects),
                self.weight_type,
                columns,
            )
            facts = Facts.of(f"Rigorous logistic {'post-' * self.post}lasso", sample)
            events = [f"{sample.outcome_names[0]} = {label}" for label in self.classes_]
            table, lassos = self._fit_each_class(sample, always, settings)
            self._store_predictor([one.start.in_raw_units(table) for one in lassos], 1)
            supports = [lasso.support for lasso in lassos]
            self.support_ = as_mask(supports, columns.count, always).any(axis=0)
            self.lambda0_ = per_outcome([lasso.lambda0 for lasso in lassos])
            self._facts = replace(facts, outcomes=events[-len(lassos) :])
            if any(lasso.final.separates for lasso in lassos):
                caution(
                    IdentificationWarning,
                    "The columns in use separate the classes in some or all rows, so "
                    "the likelihood has no maximum. The penalised coefficients stay.",
                )
        return self

    def _fit_each_class(
        self, sample: Sample, always: Array, settings: LogitSettings
    ) -> tuple[GramTable, list[GlmLasso]]:
        """Fit the second of two classes, or each of several against the rest."""
        if (count := len(self.classes_)) > 2:
            sample = sample.with_outcomes(1.0 * (sample.held.y == np.arange(count)))
        table = GramTable(sample.rows, with_gram=False)
        varies = table.varies[sample.outcomes]
        if not varies.any():
            raise ValueError(
                "y has only one class among the rows with positive weight."
            )
        if not varies.all():
            raise ValueError(
                f"The class {listing(self.classes_[~varies])} has no row with positive "
                "weight. Drop its rows."
            )
        features = np.arange(sample.rows.n_features)
        return table, [
            fit_logistic_lasso(table, outcome, features, always, settings)
            for outcome in sample.outcomes.tolist()
        ]

    def summary(self) -> Summary:
        """Return the selected coefficients.

        Returns
        -------
        Summary
            Its table has the column ``coef``, or one for each of several classes.
        """
        check_is_fitted(self)
        table = coefficient_table(self, self._columns.names, self._facts.outcomes)
        lines = describe_data(self._facts) | {
            "Penalty": f"level {list_numbers(self.lambda0_)}",
            "Selected": f"{self.support_.sum()} of {self.n_features_in_:,} columns",
        }
        return Summary(self._facts.model, lines, table, as_notes(self._cautions))
