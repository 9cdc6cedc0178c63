"""What an estimator of effects computes, before any of it is stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from skhdm._cautions import Caution
from skhdm._data.predict import LinearFit
from skhdm._effects.effects import Effects
from skhdm._effects.marginal import PooledFit
from skhdm._inference.facts import Method
from skhdm._models.treatment.balance import Balance
from skhdm._typing import Array, Matrix


@dataclass(frozen=True)
class ModelResult:
    """The result of ``_estimate`` on one sample.

    Attributes
    ----------
    predictor : list of LinearFit, or callable
        A fit for each outcome, or any function of the rows.
    methods : list of Method
        One, until outcomes that were fitted apart are joined.
    balance : list of Balance
        That of the arms, if there are any; likewise one for each part.
    by_hypothesis : dict of ndarray
        Further attributes of the estimator, whose first axis is the hypotheses.
    by_outcome : dict of list
        Further attributes with an entry for each outcome; None where one failed.
    marginal : Effects or None
        The average marginal effects of a model that is not linear.
    of_control : Effects or None
        The control arm's means, for a treatment: by outcome, and then as the effects
        are, but once for all arms if they share them.
    pooled : PooledFit or None
        What marginal effects come from, where it is kept.
    """

    effects: Effects
    predictor: list[LinearFit] | Callable[[Matrix], Array]
    methods: Sequence[Method] = ()
    cautions: Sequence[Caution] = ()
    balance: Sequence[Balance] = ()
    by_hypothesis: dict[str, Array] = field(default_factory=dict)
    by_outcome: dict[str, list[Any]] = field(default_factory=dict)
    marginal: Effects | None = None
    pooled: PooledFit | None = None
    of_control: Effects | None = None
