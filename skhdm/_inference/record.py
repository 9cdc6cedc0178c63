"""The record in which every model ends."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skhdm._linalg import submatrix
from skhdm._typing import Array

MOST_HYPOTHESES = 20_000


def check_family_size(count: int) -> None:
    """Refuse a family whose covariance would not fit in memory."""
    if count > MOST_HYPOTHESES:
        raise ValueError(
            f"That is {count:,} hypotheses, and the limit is {MOST_HYPOTHESES:,}, "
            "because their covariance is held in memory. Narrow targets."
        )


@dataclass(frozen=True)
class Inference:
    """Estimates with their joint distribution.

    Attributes
    ----------
    names, estimates : ndarray of shape (K,)
        NaN marks a hypothesis that could not be estimated.
    covariance : ndarray of shape (K, K)
    df : float, ndarray of shape (K,) or None
        Degrees of freedom of the t reference; None for the normal.
    """

    names: Array
    estimates: Array
    covariance: Array
    df: float | Array | None

    @property
    def std_errors(self) -> Array:
        """Standard errors."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def tvalues(self) -> Array:
        """Estimates over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.estimates / self.std_errors

    @property
    def pvalues(self) -> Array:
        """Two-sided and unadjusted."""
        below = -np.abs(self.tvalues)
        return 2 * (
            special.ndtr(below) if self.df is None else special.stdtr(self.df, below)
        )

    @property
    def reference(self) -> str:
        """Name of the reference distribution."""
        if self.df is None:
            return "normal"
        ends = dict.fromkeys(
            f"{df:,.0f}" for df in (np.nanmin(self.df), np.nanmax(self.df))
        )
        return f"t({' to '.join(ends)})"

    def critical_value(self, alpha: float) -> float | Array:
        """Return the absolute t-statistic whose p-value is alpha."""
        if self.df is not None:
            return -special.stdtrit(self.df, alpha / 2)
        return -float(special.ndtri(alpha / 2))

    def interval(self, critical_value: float | Array) -> dict[str, Array]:
        """Return the bounds that lie so many standard errors from the estimates."""
        margin = critical_value * self.std_errors
        return {"lower": self.estimates - margin, "upper": self.estimates + margin}

    def take(self, positions: Array) -> "Inference":
        """Return a copy of some hypotheses."""
        covariance = submatrix(self.covariance, positions)
        df = self.df[positions] if isinstance(self.df, np.ndarray) else self.df
        return Inference(
            self.names[positions], self.estimates[positions], covariance, df
        )
