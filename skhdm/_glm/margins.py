"""A model's average marginal effects, and how they move with its coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skhdm._data.predict import linear_values
from skhdm._data.shared_variables import column_of
from skhdm._glm.likelihoods import Likelihood
from skhdm._glm.model import Glm
from skhdm._passes.summing import sum_on_threads
from skhdm._passes.table import GramTable
from skhdm._typing import Array, Matrix


class Totals(NamedTuple):
    """Weighted sums of the rows' marginal effects, for K targets.

    ``slopes``, of shape (K, n_coefficients), are their derivatives.
    """

    effects: Array
    slopes: Array


@dataclass(frozen=True)
class FittedIndex:
    """The index of a model, on standardised columns.

    Attributes
    ----------
    coef : ndarray
        The intercept, then the coefficients of ``columns``.
    centre, scale : ndarray
        What standardises those.
    """

    columns: Array
    coef: Array
    centre: Array
    scale: Array

    @classmethod
    def of(cls, table: GramTable, model: Glm) -> "FittedIndex":
        """Take a model without fixed effects."""
        own = model.columns
        return cls(own, model.coef, table.standardisation.centre[own], table.scale[own])

    def values(self, coef: Array, x: Matrix) -> Array:
        """Return the index of each row of coefficients. x has only ``columns``."""
        raw = coef[..., 1:] / self.scale
        return linear_values(raw, coef[..., 0] - raw @ self.centre, x)

    def totals(
        self,
        likelihood: Likelihood,
        x: Matrix,
        weights: Array,
        targets: Sequence[int],
        dummies: Mapping[int, Sequence[int]],
    ) -> Totals:
        """Sum each target's derivative, or a dummy's difference from its reference.

        ``dummies`` has, for each of those, the other dummies of its category.
        """
        index = self.values(self.coef, x)
        mean, steepness = likelihood.mean(index), likelihood.variance(index)
        curvature = likelihood.curvature(index)
        place_of = {column: place for place, column in enumerate(self.columns)}

        # A row's effect moves with a coefficient through its index, and directly.
        effects, by_index = np.zeros(len(targets)), np.zeros((len(targets), len(index)))
        slopes = np.zeros((len(targets), len(self.coef)))

        def fill(k: int) -> None:
            target = targets[k]
            category = [target, *dummies.get(target, ())]
            places = np.array([place_of[c] for c in category if c in place_of])
            coef, scale = self.coef[1 + places], self.scale[places]
            if target not in dummies:
                slopes[k, 1 + places] = weights @ steepness / scale
                effects[k] = coef @ slopes[k, 1 + places]
                by_index[k] = curvature * coef / scale
                return
            own = np.array([column_of(x, place) for place in places])
            for sign, level in (1, places == places[0]), (-1, 0 * places):
                rows = np.flatnonzero((own != level[:, None]).any(axis=0))
                moves = (level[:, None] - own[:, rows]) / scale[:, None]
                moved, signed = index[rows] + coef @ moves, sign * weights[rows]
                there = likelihood.variance(moved)
                effects[k] += signed @ (likelihood.mean(moved) - mean[rows])
                by_index[k, rows] += sign * (there - steepness[rows])
                slopes[k, 1 + places] += moves @ (signed * there)

        sum_on_threads(fill, range(len(targets)))
        by_index *= weights
        slopes[:, 0] = sums = by_index.sum(axis=1)
        slopes[:, 1:] += (by_index @ x - np.outer(sums, self.centre)) / self.scale
        return Totals(effects, slopes)
