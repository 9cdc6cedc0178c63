"""The products of a block's regressors that a Newton step needs."""

import copy

import numpy as np

from skhdm._passes.blocks import Block, Combinations
from skhdm._typing import Array


class Regressors:
    """An intercept, and some of a block's columns."""

    def __init__(self, block: Block, columns: Array) -> None:
        self._values = np.empty((1 + len(columns), block.n_rows))
        self._values[0], self._values[1:] = 1, block.columns(columns).T

    def indices(self, coef: Array) -> Array:
        """Return a row of linear indices for each row of coefficients."""
        return coef @ self._values

    def sums(self, weights: Array) -> Array:
        """Return a row of weighted sums for each column of weights."""
        return (self._values @ weights).T

    def products(self, places: Array, weights: Array) -> Array:
        """Return the weighted products of some, of which the intercept is first."""
        values = self._values[places]
        values *= np.sqrt(weights)
        return values @ values.T


class SparseRegressors(Regressors):
    """The same, without filling in the zeros."""

    def __init__(self, block: Block, columns: Array) -> None:
        self._block, self._columns = block, columns

    def indices(self, coef: Array) -> Array:
        """Return a row of linear indices for each row of coefficients."""
        slopes = Combinations(self._columns, coef[:, 1:].T)
        return coef[:, :1] + self._block.combine(slopes).T

    def sums(self, weights: Array) -> Array:
        """Return a row of weighted sums for each column of weights."""
        of_columns = self._block.cross(weights)[:, self._columns]
        return np.column_stack([weights.sum(axis=0), of_columns])

    def products(self, places: Array, weights: Array) -> Array:
        """Return the weighted products of some, of which the intercept is first."""
        weighted, columns = copy.copy(self._block), self._columns[places[1:] - 1]
        weighted.weights = weights
        products = np.pad(weighted.gram(columns, columns), (1, 0))
        products[0] = products[:, 0] = self.sums(weights[:, None])[0, places]
        return products
