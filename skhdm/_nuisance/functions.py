"""Fitted nuisance models, as functions of new rows. Estimators keep these."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from skhdm._data.convert import as_matrix
from skhdm._data.predict import linear_values
from skhdm._nuisance.features import Features, LinearPart
from skhdm._typing import Array, Matrix

# A forest's chance of exactly zero must not become an outlier in the log odds.
_LEAST_CHANCE = 1e-3

Function = Callable[[Matrix], Array]


def beside_always(x: Matrix, always: Array, chances: Array) -> Matrix:
    """Return the always-included columns, and then a classifier's log odds."""
    log_odds = logit(np.clip(chances, _LEAST_CHANCE, 1 - _LEAST_CHANCE))[:, None]
    stack = sparse.hstack if sparse.issparse(x) else np.hstack
    return as_matrix(stack([x[:, always], log_odds]))


def by_logit(coef: Array, intercept: float, x: Matrix) -> Array:
    """Return the chances of a linear model of the log odds."""
    return expit(linear_values(coef, intercept, x))


def by_classifier(fitted: Any, features: Features, x: Matrix) -> Array:
    """Return a classifier's chances of a one."""
    return fitted.predict_proba(features(x))[:, -1]


def by_constant(chance: float, x: Matrix) -> Array:
    """Return the same chance for every row."""
    return np.full(x.shape[0], chance)


def with_always(first: Function, always: Array, second: Function, x: Matrix) -> Array:
    """Pass a classifier's chances, and the always-included columns, to a logit."""
    return second(beside_always(x, always, first(x)))


def in_columns(functions: Sequence[Function], x: Matrix) -> Array:
    """Return a column for each function."""
    return np.column_stack([function(x) for function in functions])


@dataclass(frozen=True)
class FittedLearners:
    """Predicts each outcome with its own learner."""

    fitted: Sequence[Any]
    features: Features
    linear_part: LinearPart

    def __call__(self, x: Matrix) -> Array:
        """Return the predictions; one outcome's stand alone."""
        features = self.features(x)
        values = np.column_stack([learner.predict(features) for learner in self.fitted])
        values = values + self.linear_part(x)
        return values[:, 0] if len(self.fitted) == 1 else values
