"""What the two logistic estimators share: labels in, chances out."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from skhdm._data.convert import find_missing_labels, reject_missing
from skhdm._data.predict import linear_values
from skhdm._data.reading import name_outcomes
from skhdm._docs import document
from skhdm._estimators.base import SupervisedEstimator
from skhdm._typing import Array, Data


class BinaryClassifier(ClassifierMixin, SupervisedEstimator):
    """A linear model of the log odds of the second of two labels."""

    __metadata_request__score: ClassVar = {"sample_weight": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _encode(self, y: Data) -> Data:
        """Store the labels, and return y as zeros and ones under its own index."""
        name = name_outcomes(y)[0]
        labels = column_or_1d(np.asarray(y), warn=True)
        reject_missing("y", (), *find_missing_labels(labels))
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) > 2:
            check_classification_targets(labels)
            raise ValueError(
                "Only binary classification is supported, and y has "
                f"{len(self.classes_)} labels."
            )
        is_pandas = isinstance(y, pd.Series | pd.DataFrame)
        return pd.Series(codes, y.index, name=name) if is_pandas else codes

    def _store_predictor(self, predictor: Any, n_outcomes: int) -> None:
        ((coef, intercept),) = predictor
        self.coef_, self.intercept_ = coef[None], np.array([intercept])

    @document
    def decision_function(self, X: Data) -> Array:
        """Return the log odds of ``classes_[1]``.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples,)
            The log odds.
        """
        check_is_fitted(self)
        log_odds = partial(linear_values, self.coef_[0], self.intercept_[0])
        return np.asarray(self._apply(log_odds, X))

    @document
    def predict_proba(self, X: Data) -> Array:
        """Return the chance of each label.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples, 2)
            In the order of ``classes_``.
        """
        log_odds = self.decision_function(X)
        return expit(np.outer(log_odds, [-1, 1][: len(self.classes_)]))

    @document
    def predict(self, X: Data) -> Array:
        """Return the likelier label.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples,)
            The labels.
        """
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(np.intp)]
