"""Newton steps of a Poisson regression whose fixed effects are absorbed.

Each step demeans the columns and the working residual under its own weights. What the
fixed effects take of that residual is their own step. It stands in the intercept's
place, as one regressor, so the slopes and all the levels move and converge together.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skhdm._glm.model import MOST_STEPS, Glm
from skhdm._linalg import column_products
from skhdm._passes.blocks import Block
from skhdm._passes.fixed_effects import FixedEffects
from skhdm._passes.partition import Partition, SortedPartition, WholeSample
from skhdm._passes.rows import InMemory
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_STARTING_SWEEPS = 3
# Rows that are fitted perfectly keep this share of weight, to avoid dividing by zero.
LEAST_VARIANCE = 1e-30


class _Directions(NamedTuple):
    """How each row's index moves with ``coef``, from the point that was accepted."""

    origin: Array
    coef: Array
    of_levels: Array
    of_columns: Array

    def move(self, step: Array) -> Array:
        """Return the change in the index. Columns that came in since have no step."""
        slopes = step[1 : len(self.coef)]
        return step[0] * self.of_levels + self.of_columns @ slopes


def _cross(values: Array, block: Block) -> Array:
    return block.cross(block.weigh(values[block.rows, None]))[0]


class Panel:
    """A table's rows in memory, with their levels. All have positive weight."""

    def __init__(self, table: GramTable) -> None:
        rows = table.rows
        assert isinstance(rows.partitions, InMemory) and rows.fixed_effects
        self.table, self.part = table, rows.partitions.part
        self.sizes, total = rows.fixed_effects.sizes, self.part.total_weights
        self.weights = np.ones(rows.n_rows) if total is None else total
        self.weights = self.weights * rows.whole_sample.weight_scale

    def columns(self, columns: Array) -> Array:
        """Return columns of X, centred, in the table's units."""
        values = self.part.x[:, columns]
        values = values.toarray() if sparse.issparse(values) else values
        values = np.subtract(values, self.table.rows.means[columns], order="C")
        values /= self.table.scale[columns]
        return values

    def absorb(
        self, values: Array, response: Array, variances: Array
    ) -> tuple[Array, Array]:
        """Return the demeaned columns, and the fixed effects' fit to the response."""
        weights = self.weights * variances
        part = Partition(values, response[:, None], weights, levels=self.part.levels)
        unscaled = WholeSample(False, 1.0, None, np.zeros(0, dtype=bool))
        rows = InMemory(SortedPartition(part, unscaled))
        centre = np.zeros(values.shape[1] + 1)
        effects = FixedEffects(rows, self.sizes, 1.0).solve(rows, centre, False)
        fitted = effects.of_all_rows(self.part.levels, slice(-1))
        within = np.subtract(values, fitted, out=fitted)
        return within, effects.of_all_rows(self.part.levels, -1)

    def iterate(self, model: Glm) -> None:
        """Take steps until the model is done, or too many."""
        y = self.part.y[:, model.outcome - self.table.rows.n_features]
        values = self.columns(model.columns)
        if model.index is None:
            model.index = self._first_index(values @ model.coef[1:], y)
        for _ in range(MOST_STEPS):
            if model.is_done:
                return
            if len(new := model.columns[values.shape[1] :]):
                values = np.hstack([values, self.columns(new)])
            terms = model.likelihood.terms(model.index, y)
            loss = float(self.weights @ terms.loss / self.table.n)
            if model.has_overshot(loss):
                model.retreat()
            else:
                directions = self._step(model, values, loss, *terms[1:])
            step = model.coef[: len(directions.coef)] - directions.coef
            model.index = directions.origin + directions.move(step)
            model.last_move = directions.move(model.last_step)

    def _first_index(self, index: Array, y: Array) -> Array:
        """Give each level its own total, one set after the other."""
        for codes in [*self.part.levels.T] * _STARTING_SWEEPS:
            fitted = np.bincount(codes, self.weights * np.exp(index))
            observed = np.bincount(codes, self.weights * y)
            index = index + np.log(observed[codes] / fitted[codes])
        return index

    def _step(
        self, model: Glm, values: Array, loss: float, residuals: Array, variances: Array
    ) -> _Directions:
        """Advance the model, and return what its coefficients do to the index."""
        variances = np.maximum(variances, LEAST_VARIANCE * model.variance)
        within, of_levels = self.absorb(values, residuals / variances, variances)
        shares = self.weights * variances / self.table.n
        length = np.sqrt(shares @ of_levels**2 / shares.sum())

        model.hessian = np.zeros((len(model.coef), len(model.coef)))
        model.hessian[0, 0] = shares.sum()
        model.hessian[1:, 1:] = column_products(within * np.sqrt(shares)[:, None])
        left = residuals - variances * of_levels
        gradient = np.append(length * shares.sum(), self.weights * left @ within)
        gradient[1:] /= self.table.n
        scores = None
        if model.is_penalised:
            scores = self.table.sum(partial(_cross, left)) / self.table.n

        assert model.index is not None
        before = _Directions(model.index, model.coef, of_levels / (length or 1), within)
        model.advance(loss, gradient, scores)
        return before
