"""Reading the parameters that hold a lasso or another learner."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from skhdm._composite import caution_of_unweighted_steps, is_frozen, seeded
from skhdm._data.columns import Columns
from skhdm._data.sample import Sample
from skhdm._estimators.rlasso import RLasso
from skhdm._estimators.rlasso_classifier import RLassoClassifier
from skhdm._nuisance.folds import DEFAULT_FOLDS, make_folds
from skhdm._nuisance.lassos import LinearLasso, LogisticLasso
from skhdm._nuisance.learner import Learner
from skhdm._nuisance.user_learners import FrozenLearner, UserLearner
from skhdm._params import check_flags, draw_seed, further_seeds
from skhdm._typing import Array, ColumnSpec, Data
from skhdm._workers import Workers


def is_rigorous(learner: Any) -> bool:
    """Tell whether a learner takes the path that shares one Gram matrix."""
    return learner is None or isinstance(learner, RLasso)


def check_learner(
    name: str, learner: Any, method: str = "predict", may_classify: bool = False
) -> None:
    """Require None or an estimator with this method."""
    if learner is None:
        return
    # An unfitted stack hides its methods, so the class is asked as well.
    is_estimator = not isinstance(learner, type) and all(
        hasattr(learner, member) or hasattr(type(learner), member)
        for member in ("fit", "get_params", method)
    )
    if not is_estimator:
        raise TypeError(
            f"{name} must be an instance of a scikit-learn estimator with {method}; "
            f"got {learner!r}."
        )
    if method != "predict":
        return
    if predicts_chances(learner) and not may_classify:
        raise TypeError(f"{name} must be a regressor; got the classifier {learner!r}.")
    if is_frozen(learner):
        raise TypeError(
            f"{name} cannot be frozen: it is fitted anew for each target, outcome or "
            "arm, and one frozen model would stand for them all."
        )


def check_guard(guard: bool, **learners: Any) -> None:
    """Refuse the guard with a learner whose selection it could not go on from."""
    check_flags(guard=guard)
    for name, learner in learners.items():
        is_lasso = is_rigorous(learner) or isinstance(learner, RLassoClassifier)
        if guard and not (is_lasso or is_frozen(learner)):
            raise ValueError(
                f"guard=True adds to a rigorous lasso's controls, and {name} is a "
                f"{type(learner).__name__}. Leave one of the two unset; "
                "learner_scores_ shows how well a learner fits."
            )


def predicts_chances(learner: Any) -> bool:
    """Tell a classifier."""
    return hasattr(learner, "predict_proba") or (
        hasattr(learner, "__sklearn_tags__") and is_classifier(learner)
    )


def always_included(
    columns: Columns, X: Data, spec: ColumnSpec, *learners: Any
) -> Array:
    """Return an estimator's ``always_include``, joined with that of its lassos."""
    specs = [spec, *(getattr(learner, "always_include", None) for learner in learners)]
    resolved = [columns.resolve("always_include", s, X, required=False) for s in specs]
    return np.unique(np.concatenate(resolved))


def prepare_learner(
    estimator: Any,
    sample: Sample,
    always: Array,
    workers: Workers,
    seed: int | None = None,
) -> Learner:
    """Return the learner that a parameter stands for, with a seed of its own."""
    # Cloning would be a tenth of a small fit.
    estimator = (
        RLasso(random_state=seed) if estimator is None else seeded(estimator, seed)
    )
    shared: dict = {"workers": workers, "is_binary": predicts_chances(estimator)}
    if isinstance(estimator, RLasso | RLassoClassifier):
        kind: Any = LinearLasso if isinstance(estimator, RLasso) else LogisticLasso
        settings = estimator._settings(sample.rows.are_dependent)
        return kind(settings, always=always, **shared)
    if is_frozen(estimator) and shared["is_binary"]:
        return FrozenLearner(estimator, also=always, always=always[:0], **shared)
    if sample.rows.weight_type is not None:
        caution_of_unweighted_steps(estimator)  # Here, as workers' warnings are lost.
    return UserLearner(estimator, always=always, **shared)


def plan_repeats(
    owner: Any,
    estimators: Sequence[Any],
    sample: Sample,
    always: Array,
    arms: Array | None = None,
) -> list[list[Learner]]:
    """Return each repeat's learners, by ``cv``, ``n_repeats`` and ``random_state``.

    Only rigorous lassos can do without folds, and only if there is one repeat.
    """
    cv, count, workers = owner.cv, owner.n_repeats, owner._workers()
    seeds: list[int | None] = [None] * count
    if owner.random_state is not None:
        seed = draw_seed(owner.random_state)
        seeds = [seed, *further_seeds(seed, count - 1)]
    repeats = [
        [prepare_learner(one, sample, always, workers, seed) for one in estimators]
        for seed in seeds
    ]
    if cv is None and count == 1 and all(one.is_lasso for one in repeats[0]):
        return repeats
    by_repeat = make_folds(DEFAULT_FOLDS if cv is None else cv, sample, seeds, arms)
    return [
        [replace(learner, folds=folds) for learner in learners]
        for learners, folds in zip(repeats, by_repeat, strict=True)
    ]
