"""The rigorous logistic lasso."""

from dataclasses import replace
from typing import Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skhdm._cautions import caution
from skhdm._data.convert import require_memory
from skhdm._data.partitions import Inputs
from skhdm._docs import document
from skhdm._effects.hypotheses import as_mask
from skhdm._estimators.base import read_sample, refuse_fixed_effects
from skhdm._estimators.classifier_base import BinaryClassifier
from skhdm._inference.facts import Facts
from skhdm._lasso.glm_lasso import LogitSettings, fit_logistic_lasso
from skhdm._params import check_flags, check_penalty_level
from skhdm._passes.table import GramTable
from skhdm._report.header import describe_data
from skhdm._report.lasso import coefficient_table
from skhdm._report.summarise import as_notes
from skhdm._report.summary import Summary
from skhdm._report.text import format_number
from skhdm._typing import ColumnSpec, Data
from skhdm.exceptions import IdentificationWarning


@document
class RLassoClassifier(BinaryClassifier):
    """Logistic lasso for two labels, with a penalty that theory sets.

    This is hdm's ``rlassologit``. The coefficients are for prediction; to test some,
    use :class:`LogisticDoubleSelection`.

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
    classes_ : ndarray of shape (2,)
        The labels, sorted.
    coef_ : ndarray of shape (1, n_features)
        Effects on the log odds of ``classes_[1]``.
    intercept_ : ndarray of shape (1,)
        The intercept.
    support_ : ndarray of bool of shape (n_features,)
        The selected and the always-included columns.
    lambda0_ : float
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
            Any two labels.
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
            table, outcome = GramTable(sample.rows, with_gram=False), columns.count
            if not table.varies[outcome]:
                raise ValueError(
                    "y has only one class among the rows with positive weight."
                )
            lasso = fit_logistic_lasso(
                table, outcome, np.arange(outcome), always, settings
            )
            self._store_predictor([lasso.start.in_raw_units(table)], 1)
            self.support_ = as_mask([lasso.support], columns.count, always)[0]
            self.lambda0_ = lasso.lambda0
            facts = Facts.of(f"Rigorous logistic {'post-' * self.post}lasso", sample)
            event = f"{sample.outcome_names[0]} = {self.classes_[1]}"
            self._facts = replace(facts, outcomes=[event])
            if lasso.final.separates:
                caution(
                    IdentificationWarning,
                    "The columns in use separate the classes in some or all rows, so "
                    "the likelihood has no maximum. The penalised coefficients stay.",
                )
        return self

    def summary(self) -> Summary:
        """Return the selected coefficients.

        Returns
        -------
        Summary
            Its table has the column ``coef``.
        """
        check_is_fitted(self)
        table = coefficient_table(self, self._columns.names, ["y"])
        lines = describe_data(self._facts) | {
            "Penalty": f"level {format_number(self.lambda0_)}",
            "Selected": f"{self.support_.sum()} of {self.n_features_in_:,} columns",
        }
        return Summary(self._facts.model, lines, table, as_notes(self._cautions))
