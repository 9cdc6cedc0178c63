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

from skhdm._data.convert import find_missing_labels, is_missing_label, reject_missing
from skhdm._data.labels import label_columns
from skhdm._data.predict import linear_values, per_outcome
from skhdm._data.reading import name_outcomes
from skhdm._docs import document
from skhdm._estimators.base import SupervisedEstimator
from skhdm._typing import Array, Data


def _chances(log_odds: Array, classes: Array) -> Array:
    return expit(np.outer(log_odds, [-1, 1][: len(classes)]))


class LogitClassifier(ClassifierMixin, SupervisedEstimator):
    """Linear log odds: of the second of two labels, or of each against the rest."""

    _takes_several_classes: ClassVar = False
    _takes_several_outcomes: ClassVar = False
    missing_outcomes = "raise"
    classes_: Any

    __metadata_request__score: ClassVar = {"sample_weight": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._takes_several_classes
        return tags

    def _encode(self, y: Data, X: Data = None) -> Data:
        """Store the labels, and return their numbers under y's own index."""
        names = name_outcomes(y)
        index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
        if self._takes_several_outcomes and len(names) > 1:
            columns = label_columns(y, "y")
            classes, codes = zip(*map(self._number, columns, names), strict=True)
            self.classes_ = list(classes)
            if index is None and isinstance(
                like := getattr(X, "index", None), pd.Index
            ):
                index = like if len(like) == len(columns[0]) else None
            return pd.DataFrame(np.column_stack(codes), index, names)
        self.classes_, code = self._number(column_or_1d(np.asarray(y), warn=True), "y")
        return code if index is None else pd.Series(code, index, name=names[0])

    def _number(self, labels: Array, name: str) -> tuple[Array, Array]:
        """Return one outcome's classes, and each row's; NaN where it may be missing."""
        is_missing = is_missing_label(labels)
        if self.missing_outcomes == "raise":
            reject_missing(name, (), *find_missing_labels(labels))
        known = (
            pd.Series(labels[~is_missing]).infer_objects().to_numpy()
            if is_missing.any()
            else labels
        )
        classes, codes = np.unique(known, return_inverse=True)
        if len(classes) > 2:
            check_classification_targets(known)
            if not self._takes_several_classes:
                raise ValueError(
                    f"Only binary classification is supported, and {name} has "
                    f"{len(classes)} labels. FeatureTest takes several classes. "
                    "For effects, set one against the rest, as in y == label."
                )
        if not is_missing.any():
            return classes, codes
        with_gaps = np.full(len(labels), np.nan)
        with_gaps[~is_missing] = codes
        return classes if len(classes) else np.array([np.nan]), with_gaps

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
            The log odds. Several outcomes have a column each.
        """
        check_is_fitted(self)
        coef, intercept = per_outcome(list(self.coef_)), per_outcome(self.intercept_)
        log_odds = partial(linear_values, coef, intercept)
        return np.asarray(self._apply(log_odds, X, coef.shape[:-1]))

    @document
    def predict_proba(self, X: Data) -> Array | list[Array]:
        """Return the chance of each label.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``. Several outcomes give a list of those.
        """
        log_odds = self.decision_function(X)
        if isinstance(self.classes_, list):
            return list(map(_chances, log_odds.T, self.classes_))
        if log_odds.ndim == 2:
            return softmax(log_expit(log_odds), axis=1)
        return _chances(log_odds, self.classes_)

    @document
    def predict(self, X: Data) -> Array:
        """Return the likeliest label.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples,)
            The labels. Several outcomes have a column each.
        """
        log_odds = self.decision_function(X)
        if isinstance(self.classes_, list):
            pairs = zip(self.classes_, (log_odds.T > 0).astype(np.intp), strict=True)
            return pd.DataFrame(dict(enumerate(own[k] for own, k in pairs))).to_numpy()
        places = log_odds.argmax(axis=1) if log_odds.ndim == 2 else log_odds > 0
        return self.classes_[places.astype(np.intp)]
