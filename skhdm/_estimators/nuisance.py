"""Reading the parameters that hold a lasso or another learner."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from skhdm._composite import is_frozen, seeded
from skhdm._data.columns import Columns
from skhdm._data.sample import Sample
from skhdm._estimators.rlasso import RLasso
from skhdm._estimators.rlasso_classifier import RLassoClassifier
from skhdm._lasso.glm_lasso import LogitSettings
from skhdm._lasso.penalty import LassoSettings
from skhdm._nuisance.folds import DEFAULT_FOLDS, make_folds
from skhdm._nuisance.repeats import Repeat
from skhdm._params import check_flags, draw_seed, further_seeds
from skhdm._typing import Array, ColumnSpec, Data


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


def prepare_learner(learner: Any, sample: Sample, seed: int | None = None) -> Any:
    """Return a rigorous lasso's settings, or else a seeded clone of the learner."""
    # Cloning would be a tenth of a small fit.
    learner = RLasso(random_state=seed) if learner is None else seeded(learner, seed)
    if isinstance(learner, RLasso | RLassoClassifier):
        return learner._settings(sample.rows.are_dependent)
    return learner


def plan_repeats(
    estimator: Any,
    learners: Sequence[Any],
    sample: Sample,
    arms: Array | None = None,
    is_used: bool = True,
) -> list[Repeat]:
    """Read ``cv``, ``n_repeats`` and ``random_state``.

    Only rigorous lassos can do without folds, and only if there is one repeat.
    """
    cv, count = estimator.cv, estimator.n_repeats
    seeds: list[int | None] = [None] * count
    if estimator.random_state is not None:
        seed = draw_seed(estimator.random_state)
        seeds = [seed, *further_seeds(seed, count - 1)]
    prepared = [[prepare_learner(one, sample, s) for one in learners] for s in seeds]
    are_lassos = all(isinstance(p, LassoSettings | LogitSettings) for p in prepared[0])
    if not is_used or (cv is None and count == 1 and are_lassos):
        return [Repeat(None, prepared[0])]
    cv = DEFAULT_FOLDS if cv is None else cv
    return list(map(Repeat, make_folds(cv, sample, seeds, arms), prepared))


def describe_learner(learner: Any, repeats: Sequence[Repeat] = ()) -> str:
    """Name a prepared learner for a summary."""
    name = type(learner).__name__
    if isinstance(learner, LassoSettings | LogitSettings):
        name = "rigorous post-lasso" if learner.post else "rigorous lasso"
    if repeats and repeats[0].folds:
        name += f", cross-fitted on {len(repeats[0].folds)} folds"
    return f"{name}; median of {len(repeats)} partitions" if len(repeats) > 1 else name
