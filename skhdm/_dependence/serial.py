"""Dependence over time: Newey-West on rows, and Driscoll-Kraay on clusters of them."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy import special

from skhdm._dependence.base import Clustered, Dependence, UnitScores, Wishart
from skhdm._dependence.counts import Counts, Losses
from skhdm._linalg import ratio
from skhdm._messages import counted
from skhdm._typing import Array

# Kiefer and Vogelsang's (2005) fit to the 95% point of t, as a polynomial in b.
_FIXED_B_QUANTILE = np.polynomial.Polynomial([1.6449, 2.1859, 0.3142, -0.3427])
_FEWEST_WINDOWS = 0.01


def default_max_lag(n_periods: int) -> int:
    """Return the window 1.3 √T of Lazarus, Lewis, Stock and Watson (2018), less one."""
    return min(int(np.ceil(1.3 * np.sqrt(n_periods))), n_periods) - 1


@dataclass(frozen=True)
class Serial(Dependence):
    """The scores of periods j apart have Bartlett's weight, 1 - j / (max_lag + 1)."""

    max_lag: int = field(kw_only=True)
    is_panel: bool = field(kw_only=True)
    needs_units: ClassVar[bool] = True
    is_serial: ClassVar[bool] = True

    @property
    def label(self) -> str:
        """Its name in a summary."""
        authors = "Driscoll-Kraay" if self.is_panel else "Newey-West"
        return f"HAC ({authors}, {counted(self.max_lag, 'lag')})"

    @property
    def window(self) -> int:
        """The number of adjacent periods whose scores may be dependent."""
        return self.max_lag + 1

    def refuses_resampling(self, method: str) -> str:
        """Refuse both methods."""
        return "its draws would ignore the order in time, which cov_type='HAC' needs."

    def independent_parts(self, scores: UnitScores) -> Array:
        """Sum over every window. Two periods j apart share ``window - j`` of them."""
        periods = scores.units.to_numpy() - scores.units.min()
        totals = np.zeros((periods.max() + 2 * self.window, scores.values.shape[1]))
        totals[self.window + periods] = scores.values / np.sqrt(self.window)
        np.cumsum(totals, axis=0, out=totals)
        return totals[self.window :] - totals[: -self.window]

    def recount(self, counts: Counts, masses: UnitScores) -> Counts:
        """Count the windows that carry each estimate, as if they were even.

        Fitting the effect takes the share a'Ka from its variance, for Bartlett's
        weights K and the periods' shares a of sum(v²). Even shares give b - b²/3.
        """
        shares = masses._replace(values=ratio(masses.values, masses.values.sum(axis=0)))
        lost = np.square(self.independent_parts(shares)).sum(axis=0)
        within_sample = 2 / (3 - np.sqrt(np.maximum(9 - 12 * lost, 0)))
        n_windows = np.where(lost < 2 / 3, within_sample, 3 * (1 - lost))
        return replace(counts, n_windows=np.maximum(n_windows, _FEWEST_WINDOWS))

    def _b(self, counts: Counts) -> Array:
        """Return the window's share of the periods that count."""
        return np.fmax(self.window / counts.units, 1 / counts.n_windows)

    def degrees_of_freedom(self, counts: Counts) -> Array:
        """Return those at which t has the fixed-b critical value of a test at 0.1."""
        if not self.max_lag:
            return counts.units - 1.0
        b = self._b(counts)
        # Beyond the whole sample, a longer window only shrinks the variance.
        quantile = _FIXED_B_QUANTILE(np.minimum(b, 1)) * np.sqrt(np.maximum(b, 1))
        return special.stdtridf(0.95, quantile)

    def wishart(self, counts: Counts) -> Wishart:
        """Match the mean and the variance of the fixed-b limit."""
        if not self.max_lag:
            return super().wishart(counts)
        b = min(float(self._b(counts).max()), 1)
        return Wishart(1.5 / b, 1 - b + b**2 / 3)

    def small_sample_factor(self, counts: Counts, losses: Losses) -> Array:
        """Return that of no lags."""
        without_lags = Clustered() if self.is_panel else Dependence()
        return without_lags.small_sample_factor(counts, losses)
