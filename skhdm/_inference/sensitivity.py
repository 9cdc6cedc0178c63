"""How far a confounder that was not measured could move an estimate.

The formulas are those of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022).
They need two mean squares: that of the outcome's residual, and that of the weights
which the estimate gives to the outcomes. The root of their product is the scale S.
"""

from typing import NamedTuple

import numpy as np

from skhdm._linalg import ratio
from skhdm._typing import Array


class Shares(NamedTuple):
    """What a confounder explains of what the controls leave; one or K of each."""

    of_outcome: Array
    of_target: Array

    @classmethod
    def gained(cls, leeway: Array, without_some: Array) -> "Shares":
        """Return those of a confounder that adds as much as some controls did."""
        of_outcome = without_some[:, 0] / leeway[:, 0] - 1
        of_target = leeway[:, 1] / without_some[:, 1] - 1
        return cls(np.clip(of_outcome, 0, 1), np.clip(of_target, 0, 1))


def bias_bounds(leeway: Array, shares: Shares) -> Array:
    """Return S √(outcome share · target share / (1 - target share))."""
    odds = ratio(shares.of_outcome * shares.of_target, 1 - shares.of_target)
    odds = np.where(shares.of_target == 1, np.inf, odds)
    return np.sqrt(leeway.prod(axis=1) * odds)


def robustness_values(estimates: Array, leeway: Array) -> Array:
    """Return the share of both at which the bound equals the estimate."""
    f = np.abs(estimates) / np.sqrt(leeway.prod(axis=1))
    return 2 * f / (np.sqrt(f**2 + 4) + f)  # That is (√(f⁴ + 4f²) - f²) / 2.
