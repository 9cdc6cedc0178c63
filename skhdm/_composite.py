"""Reaching through pipelines, searches and frozen estimators."""

import copy
import inspect
from typing import Any

import sklearn
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter


def is_search(estimator: Any) -> bool:
    """Tell GridSearchCV and its kin."""
    return hasattr(estimator, "refit") and hasattr(estimator, "estimator")


def unwrap(estimator: Any) -> tuple[list[Any], Any]:
    """Return the transformers in pipelines, searches and freezes, and the last step."""
    transformers = []
    while True:
        if isinstance(estimator, Pipeline):
            *steps, estimator = (step for _, step in estimator.steps)
            transformers += [
                s for s in steps if s is not None and not isinstance(s, str)
            ]
        elif isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return transformers, estimator


def final_step(estimator: Any) -> Any:
    """Return the estimator at the end of fitted pipelines, searches and freezes."""
    return unwrap(estimator)[1]


def is_frozen(estimator: Any) -> bool:
    """Tell an estimator whose last step learns nothing from ``fit``."""
    while isinstance(estimator, Pipeline):
        estimator = estimator.steps[-1][1]
    return isinstance(estimator, FrozenEstimator)


def _forwards_parameters(estimator: Any) -> bool:
    """Tell scikit-learn's ensembles, which pass parameters on or refuse them."""
    is_theirs = getattr(estimator.fit, "__module__", "").startswith("sklearn.")
    parameters = inspect.signature(estimator.fit).parameters.values()
    return is_theirs and any(p.kind is p.VAR_KEYWORD for p in parameters)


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
    if _forwards_parameters(estimator):
        return name
    raise TypeError(
        f"{type(estimator).__name__} cannot take {name} in its fit, and ignoring it "
        "would give wrong results. Choose an estimator that can."
    )


def fit_clone(estimator: Any, X: Any, y: Any, **given: Any) -> Any:
    """Fit a clone, passing on the parameters that are not None."""
    params = {_keyword_for(estimator, k): v for k, v in given.items() if v is not None}
    return clone(estimator).fit(X, y, **params)


def seeded_splitter(cv: Any, seed: int | None) -> Any:
    """Return a copy of a splitter that shuffles, with this seed if it has none."""
    if not (hasattr(cv, "split") and hasattr(cv, "random_state")):
        return cv
    cv = copy.deepcopy(cv)  # Its own generator stays as it was.
    if cv.random_state is None and getattr(cv, "shuffle", True):
        cv.random_state = seed
    return cv


def seeded(estimator: Any, seed: int | None) -> Any:
    """Return a clone whose unset random states, and its splitters', have this seed."""
    if isinstance(estimator, FrozenEstimator):
        return estimator
    changes = {}
    for name, value in estimator.get_params().items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            changes[name] = seed
        elif (splitter := seeded_splitter(value, seed)) is not value:
            changes[name] = splitter
    return clone(estimator).set_params(**changes)
