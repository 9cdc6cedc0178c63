"""Fitting each outcome on its own rows, and joining the fits into one."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.joining import join_effects
from skhdm._typing import Array, Matrix


def _side_by_side(functions: Sequence[Callable], order: Array, x: Matrix) -> Array:
    return np.column_stack([function(x) for function in functions])[:, order]


def estimate_by_pattern(
    estimator: Any, sample: Sample, roles: dict[str, Array]
) -> Effects:
    """Run a regressor's ``_estimate`` for each pattern of missing outcomes."""
    if len(sample.by_pattern) == 1:
        return estimator._estimate(sample.by_pattern[0][1], roles)
    template, parts, results = copy.copy(estimator), [], []
    if isinstance(getattr(template, "cv", None), Iterator):
        template.cv = list(template.cv)
    for _, own in sample.by_pattern:
        parts.append(copy.copy(template))
        results.append(parts[-1]._estimate(own, roles))
    by_outcome = np.concatenate([places for places, _ in sample.by_pattern]).argsort()
    n_targets = len(next(iter(roles.values())))
    by_hypothesis = (n_targets * by_outcome[:, None] + np.arange(n_targets)).ravel()
    for name in "first_stage_f_", "selected_instruments_":
        if hasattr(parts[0], name):
            joined = np.concatenate([getattr(part, name) for part in parts])
            setattr(estimator, name, joined[by_hypothesis])
    for name in "_propensities", "_instrument_moments":
        if hasattr(parts[0], name):
            listed = [one for part in parts for one in getattr(part, name)]
            setattr(estimator, name, [listed[place] for place in by_outcome])
    if all(part._predictor is None for part in parts):
        coef = np.vstack([part.coef_ for part in parts])[by_outcome]
        intercept = np.hstack([part.intercept_ for part in parts])[by_outcome]
        estimator._store_predictors(list(zip(coef, intercept, strict=True)))
    else:
        functions = [part._prediction()[0] for part in parts]
        estimator._store_function(partial(_side_by_side, functions, by_outcome), sample)
    labels = [", ".join(own.outcome_names) for _, own in sample.by_pattern]
    return join_effects(results, labels, by_hypothesis)
