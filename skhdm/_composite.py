"""Reaching through pipelines, searches and frozen estimators."""

import copy
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import sklearn
from sklearn.base import RegressorMixin, clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.feature_selection import (
    RFE,
    SelectFromModel,
    SelectorMixin,
    VarianceThreshold,
)
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from skhdm._cautions import caution
from skhdm._messages import listing
from skhdm.exceptions import InputWarning

_WEIGHT = "sample_weight"
# Only routing reaches the steps inside these, or inside an ensemble.
_CLOSED = ColumnTransformer, FeatureUnion, TransformedTargetRegressor
# Up to scikit-learn 1.8, a pipeline's step gets only what its fit_transform requests.
_VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
_ROUTED_BY = "fit" if _VERSION >= (1, 9) else "fit_transform"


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


def all_steps(estimator: Any) -> list[Any]:
    """Return the steps of fitted pipelines, searches and freezes, however nested."""
    transformers, last = unwrap(estimator)
    return [*(step for one in transformers for step in all_steps(one)), last]


def names_after(transformers: list[Any], names: list[str] | None) -> list[str] | None:
    """Return the columns' names after some fitted steps, unless one does not tell."""
    try:
        for transformer in transformers:
            names = list(map(str, transformer.get_feature_names_out(names)))
    except (AttributeError, ValueError):
        return None
    return names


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


def _flatten(value: Any) -> list[Any]:
    """Return all that nested lists and dicts hold, keys included."""
    value = list(value.items()) if isinstance(value, dict) else value
    is_nested = isinstance(value, list | tuple)
    return [one for item in value for one in _flatten(item)] if is_nested else [value]


def _learns_from_y(step: Any) -> bool:
    if isinstance(step, SelectorMixin | RegressorMixin):
        return not isinstance(step, VarianceThreshold)
    y = inspect.signature(step.fit).parameters.get("y")
    return y is not None and y.default is y.empty  # By convention, y=None ignores y.


def _early_steps(model: Any, is_last: bool = True) -> Iterator[tuple[Any, str]]:
    """Yield each step but the last that learns from y, and any keyword to weigh it."""
    if not hasattr(model, "fit") or isinstance(model, FrozenEstimator):
        return
    if isinstance(model, Pipeline):
        for name, part in model.steps:
            for step, key in _early_steps(part, is_last and name == model.steps[-1][0]):
                yield step, key and f"{name}__{key}"
    elif is_search(model):
        # A candidate that the grid puts in a step's place may refuse its keyword.
        held = _flatten([*model.get_params(deep=False).values()])
        names = (k for k in held if isinstance(k, str))
        params = model.estimator.get_params()
        swapped = {k.split("__")[0] for k in names if hasattr(params.get(k), "fit")}
        for step, key in _early_steps(model.estimator, is_last):
            yield step, "" if key.split("__")[0] in swapped else key
        for part in held:
            if hasattr(part, "transform") and part is not model.estimator:
                yield from ((step, "") for step, _ in _early_steps(part, False))
    elif isinstance(model, _CLOSED) or hasattr(model, "estimators"):
        for part in _flatten(model.get_params(deep=False)):
            yield from ((step, "") for step, _ in _early_steps(part, is_last))
    elif not is_last and type(model) in (SelectFromModel, RFE):
        yield from ((model, key) for _, key in _early_steps(model.estimator, False))
    elif not is_last and _learns_from_y(model):
        # A pipeline calls fit_transform, and a step's own may take no keywords.
        called = inspect.unwrap(getattr(model, "fit_transform", model.fit))
        spec = inspect.getfullargspec(called)
        is_open = spec.varkw or _WEIGHT in spec.args + spec.kwonlyargs
        yield model, _WEIGHT if is_open and has_fit_parameter(model, _WEIGHT) else ""


def caution_of_unweighted_steps(estimator: Any) -> None:
    """Warn of the steps that learn from y and that ``fit_clone`` cannot weigh."""
    names = set()
    for step, key in _early_steps(estimator):
        if sklearn.get_config()["enable_metadata_routing"]:
            key = get_routing_for_object(step).consumes(_ROUTED_BY, [_WEIGHT])
        if not key:
            names.add(type(step).__name__)
    if names:
        caution(
            InputWarning,
            f"A step that learns from y is not weighted: {listing(sorted(names))}. "
            "This may leave confounding behind.",
            "Use one that takes sample_weight, directly in the pipeline. With metadata "
            "routing, it must request them, and a selector needs scikit-learn 1.9.",
        )


def fit_clone(estimator: Any, X: Any, y: Any, **given: Any) -> Any:
    """Fit a clone, passing on the parameters that are not None."""
    params = {_keyword_for(estimator, k): v for k, v in given.items() if v is not None}
    weights = given.get(_WEIGHT)  # Ours may be a column; scikit-learn's must be flat.
    if weights is not None and not sklearn.get_config()["enable_metadata_routing"]:
        params |= {k: np.ravel(weights) for _, k in _early_steps(estimator) if k}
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
