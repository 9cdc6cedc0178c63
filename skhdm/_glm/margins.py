"""A model's average marginal effects, and how they move with its coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skhdm._data.predict import linear_values
from skhdm._glm.likelihoods import Likelihood
from skhdm._glm.model import Glm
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
        """Return the index of some coefficients, where x has only ``columns``."""
        raw = coef[1:] / self.scale
        return linear_values(raw, coef[0] - raw @ self.centre, x)

    def _sums(self, weights: Array, x: Matrix) -> Array:
        """Return the weighted sums of the regressors, the intercept first."""
        total = weights.sum()
        return np.append(total, (weights @ x - total * self.centre) / self.scale)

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
        index, place_of = (
            self.values(self.coef, x),
            {c: p for p, c in enumerate(self.columns)},
        )

        @cache
        def derivatives() -> tuple[float, Array]:
            curvatures = weights * likelihood.curvature(index)
            return float(weights @ likelihood.variance(index)), self._sums(
                curvatures, x
            )

        def of_number(place: int) -> tuple[float, Array]:
            (steepness, changes), scale = derivatives(), self.scale[place]
            slopes = self.coef[1 + place] * changes
            slopes[1 + place] += steepness
            return self.coef[1 + place] * steepness / scale, slopes / scale

        def at_level(places: Array, level: Array) -> tuple[float, Array]:
            own = x[:, places]
            moves = (
                level - (own.toarray() if sparse.issparse(own) else own)
            ) / self.scale[places]
            moved = index + moves @ self.coef[1 + places]
            steepness = weights * likelihood.variance(moved)
            slopes = self._sums(steepness, x)
            slopes[1 + places] += steepness @ moves
            return float(weights @ likelihood.mean(moved)), slopes

        def of_target(target: int) -> tuple[float, Array]:
            if target not in dummies:
                return of_number(place_of[target])
            category = [target, *dummies[target]]
            places = np.array([place_of[c] for c in category if c in place_of])
            mean, slopes = at_level(places, np.eye(1, len(places))[0])
            at_reference, of_reference = at_level(places, np.zeros(len(places)))
            return mean - at_reference, slopes - of_reference

        return Totals(*map(np.array, zip(*map(of_target, targets), strict=True)))
