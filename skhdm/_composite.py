"""Reaching through pipelines, searches and frozen estimators."""

from typing import Any

import sklearn
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter


def is_search(estimator: Any) -> bool:
    """Tell GridSearchCV and its kin."""
    return hasattr(estimator, "refit") and hasattr(estimator, "estimator")


def final_step(estimator: Any) -> Any:
    """Return the estimator at the end of fitted pipelines, searches and freezes."""
    while True:
        if isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        elif isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return estimator


def _keyword_for(estimator: Any, name: str) -> str:
    """Return the keyword under which ``fit`` hands a parameter to the final step."""
    is_routed = sklearn.get_config()["enable_metadata_routing"]
    if isinstance(estimator, Pipeline):
        step, final = estimator.steps[-1]
        keyword = _keyword_for(final, name)
        return keyword if is_routed else f"{step}__{keyword}"
    if has_fit_parameter(estimator, name) or isinstance(estimator, FrozenEstimator):
        return name
    if is_search(estimator):
        return _keyword_for(estimator.estimator, name)
    raise TypeError(
        f"{type(estimator).__name__} cannot take {name} in its fit, and ignoring it "
        "would give wrong results. Choose an estimator that can."
    )


def fit_clone(estimator: Any, X: Any, y: Any, **given: Any) -> Any:
    """Fit a clone, passing on the parameters that are not None."""
    params = {_keyword_for(estimator, k): v for k, v in given.items() if v is not None}
    return clone(estimator).fit(X, y, **params)


def seeded(estimator: Any, seed: int | None) -> Any:
    """Return a clone whose unset random states have this seed."""
    unset = {
        name: seed
        for name, value in estimator.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    }
    return clone(estimator).set_params(**unset)
