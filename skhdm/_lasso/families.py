"""The families of generalised linear models. Each has its canonical link."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit

from skhdm._typing import Array


class Terms(NamedTuple):
    """Each row's half deviance, its residual y - mean, and the variance function."""

    loss: Array
    residual: Array
    variance: Array


class Family(ABC):
    """How the mean and the variance depend on the *index*, the linear predictor.

    Attributes
    ----------
    perfect_loss : float
        A loss below this share of the outcome's own means that every row is fitted.
    """

    name: ClassVar[str]
    perfect_loss: ClassVar[float]

    @abstractmethod
    def link(self, mean: float) -> float:
        """Return the index that gives this mean."""

    @abstractmethod
    def variance(self, index: Array) -> Array:
        """Return the variance function, which is also the mean's derivative."""

    @abstractmethod
    def terms(self, index: Array, y: Array) -> Terms:
        """Return all that a Newton step needs of each row."""

    @abstractmethod
    def worth(self, y: Array, weights: Array) -> float:
        """Return what a row is worth, beside one of a linear model."""


class Binomial(Family):
    """Zeros and ones, with the log odds as the index."""

    name = "logit"
    perfect_loss = 1e-6

    def link(self, mean: float) -> float:
        """Return the log odds; infinite within rounding of zero or one."""
        return float(logit(round(mean) if abs(mean - round(mean)) < 1e-13 else mean))

    def variance(self, index: Array) -> Array:
        """Return p(1 - p)."""
        return expit(index) * expit(-index)

    def terms(self, index: Array, y: Array) -> Terms:
        """Get all three from one exponential, of a number that is never positive."""
        odds = np.exp(-np.abs(index))
        rarer, surprise = odds / (1 + odds), y - (index > 0)
        residual = surprise + rarer * (1 - 2 * (index <= 0))
        return Terms(np.log1p(odds) - index * surprise, residual, rarer * (1 - rarer))

    def worth(self, y: Array, weights: Array) -> float:
        """Return twice the share of the rarer label."""
        share = float(np.average(y, weights=weights))
        return 2 * min(share, 1 - share)
