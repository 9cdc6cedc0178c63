"""What an estimator of effects computes, before any of it is stored."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from skhdm._data.predict import LinearFit
from skhdm._effects.effects import Effects
from skhdm._typing import Array, Matrix


@dataclass
class ModelResult:
    """The result of ``_estimate`` on one sample.

    Attributes
    ----------
    predictor : list of LinearFit, or callable
        A fit for each outcome, or any function of the rows.
    by_hypothesis : dict of ndarray
        Further attributes of the estimator, whose first axis is the hypotheses.
    by_outcome : dict of list
        Further attributes with an entry for each outcome; None where one failed.
    """

    effects: Effects
    predictor: list[LinearFit] | Callable[[Matrix], Array]
    by_hypothesis: dict[str, Array] = field(default_factory=dict)
    by_outcome: dict[str, list[Any]] = field(default_factory=dict)
