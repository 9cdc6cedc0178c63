"""The likelihoods of generalised linear models. Each has its canonical link."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit, xlogy

from skhdm._typing import Array

# Past this a mean would overflow in sums. Only a step that is then halved gets here.
_LARGEST_LOG = 600


class Terms(NamedTuple):
    """Each row's half deviance, its residual y - mean, and the variance function."""

    loss: Array
    residual: Array
    variance: Array


class Likelihood(ABC):
    """How the mean and the variance depend on the *index*, the linear predictor.

    Attributes
    ----------
    has_dispersion : bool
        Whether the variance is known only up to a factor, as in quasi-likelihood.
    perfect_loss : float
        A loss below this share of the outcome's own means that every row is fitted.
    bounds : tuple of float
        The outcomes that a mean reaches only with an infinite index.
    lasso : {"quasi", "logistic"}
        The first takes its penalty from this likelihood's scores; the second is hdm's.
    """

    name: ClassVar[str]
    has_dispersion: ClassVar[bool]
    perfect_loss: ClassVar[float]
    bounds: ClassVar[tuple[float, ...]] = ()
    lasso: ClassVar[Literal["quasi", "logistic"]] = "quasi"

    @abstractmethod
    def link(self, mean: float) -> float:
        """Return the index that gives this mean."""

    @abstractmethod
    def mean(self, index: Array) -> Array:
        """Return the mean that this index gives."""

    @abstractmethod
    def curvature(self, index: Array) -> Array:
        """Return the mean's second derivative."""

    @abstractmethod
    def variance(self, index: Array) -> Array:
        """Return the variance function, which is also the mean's derivative."""

    @abstractmethod
    def terms(self, index: Array, y: Array) -> Terms:
        """Return all that a Newton step needs of each row."""

    @abstractmethod
    def worth(self, y: Array, weights: Array | None) -> float:
        """Return what a row is worth, beside one of a linear model."""


class Binomial(Likelihood):
    """Zeros and ones, with the log odds as the index."""

    name = "logit"
    has_dispersion = False
    perfect_loss = 1e-6
    bounds = (0, 1)
    lasso = "logistic"

    def link(self, mean: float) -> float:
        """Return the log odds; infinite within rounding of zero or one."""
        return float(logit(round(mean) if abs(mean - round(mean)) < 1e-13 else mean))

    def mean(self, index: Array) -> Array:
        """Return p."""
        return expit(index)

    def curvature(self, index: Array) -> Array:
        """Return p(1 - p)(1 - 2p)."""
        return -self.variance(index) * np.tanh(index / 2)

    def variance(self, index: Array) -> Array:
        """Return p(1 - p)."""
        return expit(index) * expit(-index)

    def terms(self, index: Array, y: Array) -> Terms:
        """Get all three from one exponential, of a number that is never positive."""
        odds = np.exp(-np.abs(index))
        rarer, surprise = odds / (1 + odds), y - (index > 0)
        residual = surprise + rarer * (1 - 2 * (index <= 0))
        return Terms(np.log1p(odds) - index * surprise, residual, rarer * (1 - rarer))

    def worth(self, y: Array, weights: Array | None) -> float:
        """Return twice the share of the rarer label."""
        share = float(np.average(y, weights=weights))
        return 2 * min(share, 1 - share)


class Poisson(Likelihood):
    """Numbers that are not negative, with the logarithm of the mean as the index."""

    name = "Poisson regression"
    has_dispersion = True
    perfect_loss = 1e-9
    bounds = (0,)

    def link(self, mean: float) -> float:
        """Return the logarithm."""
        return float(np.log(mean)) if mean > 0 else -np.inf

    def mean(self, index: Array) -> Array:
        """Return the exponential."""
        return np.exp(np.minimum(index, _LARGEST_LOG))

    def curvature(self, index: Array) -> Array:
        """Return the mean itself."""
        return self.mean(index)

    def variance(self, index: Array) -> Array:
        """Return the mean itself."""
        return self.mean(index)

    def terms(self, index: Array, y: Array) -> Terms:
        """Measure the loss from that of an exact fit."""
        mean = self.variance(index)
        residual = y - mean
        return Terms(xlogy(y, y) - y * index - residual, residual, mean)

    def worth(self, y: Array, weights: Array | None) -> float:
        """Discount rows only where fewer than one in four is positive."""
        return min(1, 4 * float(np.average(y > 0, weights=weights)))
