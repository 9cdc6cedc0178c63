"""Covariances between hypotheses that were estimated on different rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skhdm._typing import Array


@dataclass(frozen=True)
class Influence:
    """Each unit's influence on each estimate; their products add up to a covariance.

    Attributes
    ----------
    units : Index
        The rows or clusters.
    sign : int
        Minus one for the part that two-way clusters count twice.
    residuals : ndarray or None
        For the classical covariance, whose influence leaves the residuals out.
    """

    units: pd.Index
    values: Array
    sign: int = 1
    residuals: Array | None = None

    def times(self, factors: Array) -> "Influence":
        """Multiply each estimate by a factor."""
        return replace(self, values=self.values * factors)

    def among(self, places: Array, count: int) -> "Influence":
        """Place these estimates among so many; the others get no influence."""

        def spread_out(values: Array) -> Array:
            wide = np.zeros((len(values), count))
            wide[:, places] = values
            return wide

        residuals = None if self.residuals is None else spread_out(self.residuals)
        return replace(self, values=spread_out(self.values), residuals=residuals)

    def covariance_with(self, other: "Influence") -> Array:
        """Sum over the units that both have."""
        theirs = other.units.get_indexer(self.units)
        ours = np.flatnonzero(theirs >= 0)
        theirs = theirs[ours]
        covariance = self.sign * self.values[ours].T @ other.values[theirs]
        if self.residuals is not None and other.residuals is not None:
            first, second = self.residuals[ours], other.residuals[theirs]
            lengths = np.outer(*(np.linalg.norm(e, axis=0) for e in (first, second)))
            covariance *= first.T @ second / np.where(lengths > 0, lengths, np.inf)
        return covariance
