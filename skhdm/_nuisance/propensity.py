"""The models of a treatment effect, as functions of new rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from skhdm._composite import fit_clone, is_frozen
from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._nuisance.features import Features, is_linear
from skhdm._nuisance.learners import user_weights
from skhdm._nuisance.predictions import Predictions, Predictor, beside_always, mean_fit
from skhdm._typing import Array, Matrix


def _by_logit(coef: Array, intercept: float, x: Matrix) -> Array:
    return expit(linear_values(coef, intercept, x))


def _by_classifier(fitted: Any, features: Features, x: Matrix) -> Array:
    return fitted.predict_proba(features(x))[:, -1]


def _constant(chance: float, x: Matrix) -> Array:
    return np.full(x.shape[0], chance)


def _with_always(first: Callable, always: Array, second: Callable, x: Matrix) -> Array:
    return second(beside_always(x, always, first(x)))


def _in_columns(functions: Sequence[Callable], x: Matrix) -> Array:
    return np.column_stack([function(x) for function in functions])


def chance_function(
    sample: Sample,
    predictor: Predictor,
    controls: Array,
    responses: Array,
    by_repeat: Sequence[Predictions],
) -> Callable[[Matrix], Array]:
    """Return the chances of a one, with a column for each of several 0/1 responses.

    They come from a lasso's mean fit over the repeats, or a classifier's refit.
    """
    functions = [
        _chance_of(sample, predictor, controls, response, place, by_repeat)
        for place, response in enumerate(responses.T)
    ]
    return functions[0] if len(functions) == 1 else partial(_in_columns, functions)


def _chance_of(
    sample: Sample,
    predictor: Predictor,
    controls: Array,
    response: Array,
    place: int,
    by_repeat: Sequence[Predictions],
) -> Callable[[Matrix], Array]:
    classifier, always = predictor.learner, predictor.always
    first: Callable[[Matrix], Array]
    if predictor.is_lasso:
        coef, intercept = mean_fit(by_repeat)
        first = partial(_by_logit, coef[place], intercept[place])
    else:
        if is_frozen(classifier):  # It knows X as it is.
            controls, always = np.union1d(controls, always), always[:0]
        features = Features.fit(sample, controls, always, not is_linear(classifier))
        first = partial(_constant, np.average(response, weights=sample.weights))
        if len(features.origins) and np.ptp(response):
            x, weights = features(sample.held.x), user_weights(sample)
            fitted = fit_clone(classifier, x, response, sample_weight=weights)
            first = partial(_by_classifier, fitted, features)
    if not (logits := [fit.logits[place] for fit in by_repeat if fit.logits]):
        return first
    second = partial(
        _by_logit, *(np.mean(v, axis=0) for v in zip(*logits, strict=True))
    )
    return partial(_with_always, first, always, second)
