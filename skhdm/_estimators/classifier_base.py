"""What the two logistic estimators share: labels in, chances out."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from skhdm._data.convert import find_missing_labels, reject_missing
from skhdm._data.predict import linear_values, per_outcome
from skhdm._data.reading import name_outcomes
from skhdm._docs import document
from skhdm._estimators.base import SupervisedEstimator
from skhdm._typing import Array, Data


class LogitClassifier(ClassifierMixin, SupervisedEstimator):
    """Linear log odds: of the second of two labels, or of each against the rest."""

    _takes_several_classes: ClassVar = False

    __metadata_request__score: ClassVar = {"sample_weight": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._takes_several_classes
        return tags

    def _encode(self, y: Data) -> Data:
        """Store the labels, and return their numbers under its own index."""
        name = name_outcomes(y)[0]
        labels = column_or_1d(np.asarray(y), warn=True)
        reject_missing("y", (), *find_missing_labels(labels))
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) > 2:
            check_classification_targets(labels)
            if not self._takes_several_classes:
                raise ValueError(
                    "Only binary classification is supported, and y has "
                    f"{len(self.classes_)} labels. FeatureTest takes several classes. "
                    "For effects, set one against the rest, as in y == label."
                )
        is_pandas = isinstance(y, pd.Series | pd.DataFrame)
        return pd.Series(codes, y.index, name=name) if is_pandas else codes

    def _store_predictor(self, predictor: Any, n_outcomes: int) -> None:
        self.coef_, self.intercept_ = map(np.array, zip(*predictor, strict=True))

    @document
    def decision_function(self, X: Data) -> Array:
        """Return the log odds of ``classes_[1]``, or of each of several classes.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            The log odds.
        """
        check_is_fitted(self)
        coef, intercept = per_outcome(list(self.coef_)), per_outcome(self.intercept_)
        log_odds = partial(linear_values, coef, intercept)
        return np.asarray(self._apply(log_odds, X, coef.shape[:-1]))

    @document
    def predict_proba(self, X: Data) -> Array:
        """Return the chance of each label.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        log_odds = self.decision_function(X)
        if log_odds.ndim == 2:
            return softmax(log_expit(log_odds), axis=1)
        return expit(np.outer(log_odds, [-1, 1][: len(self.classes_)]))

    @document
    def predict(self, X: Data) -> Array:
        """Return the likeliest label.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples,)
            The labels.
        """
        log_odds = self.decision_function(X)
        places = log_odds.argmax(axis=1) if log_odds.ndim == 2 else log_odds > 0
        return self.classes_[places.astype(np.intp)]
