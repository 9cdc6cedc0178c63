"""The function that pickles of release 0.1.0 name, where they hold a user's learner."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skhdm._models.shared.features import features_of
from skhdm._typing import Array, Matrix


def _predict_outcomes(fitted: Sequence[Any], columns: Array, x: Matrix) -> Array:
    features = features_of(x, columns)
    values = np.column_stack([learner.predict(features) for learner in fitted])
    return values[:, 0] if len(fitted) == 1 else values
