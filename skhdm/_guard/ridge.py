"""Refits on the guard's controls, with a ridge that is worth one row.

The guard brings in rare columns, which an arm or a fold may lack or barely have. Least
squares would then extrapolate without bound, and a logit would separate. The penalty is
the whole sample's variance of the fitted values. One on each coefficient would shrink
away the small differences between columns, which are what the guard is for. Rows of
high leverage add to the penalty, so that what only a few rows show is shrunk more.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from skhdm._covariance.leverage import left_out_residuals
from skhdm._data.predict import LinearFit
from skhdm._data.sample import Sample
from skhdm._glm.likelihoods import Binomial
from skhdm._glm.model import Glm
from skhdm._glm.newton import fit_glms
from skhdm._linalg import factorize, submatrix
from skhdm._nuisance.lassos import LassoLearner, SelectedFit
from skhdm._nuisance.learner import Task, inflated
from skhdm._nuisance.predictions import Predictions
from skhdm._passes.blocks import Block, Combinations
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# A row's leverage is high beyond twice the mean, and this much of the excess counts.
_HIGH_LEVERAGE, _SHARE_OF_EXCESS = 2, 0.3


def _products_of_outliers(columns: Array, basis: Combinations, block: Block) -> Array:
    """Return the columns' products, with each row weighted by its excess leverage.

    ``basis`` has mean products of one, so a leverage here is n times the usual one.
    """
    leverages = np.square(block.weigh_as_copy(block.combine(basis))).sum(axis=1)
    excess = np.maximum(leverages - _HIGH_LEVERAGE * basis.count, 0)
    values = block.weigh_by_root(block.columns(columns))[excess > 0]
    return (values.T * excess[excess > 0]) @ values


@dataclass(frozen=True)
class Refit:
    """The columns of the refits, and their penalty.

    Attributes
    ----------
    supports : mapping
        The columns, by the one that a problem excludes.
    columns : ndarray
        All of those, in order.
    covariance : ndarray
        That of ``columns`` in the whole sample, net of what is always included, and
        with more weight on the rows of high leverage.
    """

    supports: Mapping[int, Array]
    columns: Array
    covariance: Array

    @classmethod
    def on(cls, table: GramTable, supports: Mapping[int, Array]) -> "Refit":
        """Take the table of the whole sample."""
        columns = np.unique(np.concatenate([np.arange(0), *supports.values()]))
        covariance, factor = table.gram(columns), table.factor(columns)
        if factor.rank:
            basis = Combinations(columns[factor.kept], factor.whitener().T)
            kernel = partial(_products_of_outliers, columns, basis)
            of_outliers = table.sum(kernel, width=len(columns), output=covariance.size)
            covariance = covariance + _SHARE_OF_EXCESS * of_outliers / table.n
        spreads = table.scale[columns]
        return cls(supports, columns, covariance * np.outer(spreads, spreads))

    def penalty(self, table: GramTable, columns: Array) -> Array:
        """Return what is added to the mean products of a part of the sample."""
        own = np.flatnonzero(np.isin(columns, self.columns))
        places = np.searchsorted(self.columns, columns[own])
        penalty = np.zeros((len(columns), len(columns)))
        penalty[np.ix_(own, own)] = submatrix(self.covariance, places, places)
        spreads = table.scale[columns]
        return penalty / np.outer(spreads, spreads) / table.n


class Ridge:
    """The linear refit of any response on some of a table's columns."""

    def __init__(self, table: GramTable, columns: Array, refit: Refit) -> None:
        self.table, self.columns = table, table.free(columns)
        self._penalty = refit.penalty(table, self.columns)
        # Scaled to a diagonal of one, as a column that is rare here is penalised more.
        self._scale = 1 / np.sqrt(1 + self._penalty.diagonal())
        gram = table.gram(self.columns) + self._penalty
        self._factor = factorize(gram * np.outer(self._scale, self._scale))

    def fit(self, response: int) -> LinearFit:
        """Return the coefficients on X."""
        products = self.table.gram(np.array([response]), self.columns)[0]
        coef = self._factor.solve(products * self._scale) * self._scale
        return LinearFit(*self.table.in_raw_units(response, self.columns, coef))

    def _whitener(self) -> Array:
        return self._factor.whitener().T * self._scale[self._factor.kept, None]

    @property
    def n_coefficients(self) -> float:
        """The trace of the hat matrix, with the intercept."""
        kept, whitener = self._factor.kept, self._whitener()
        shrunk = np.sum(whitener * (submatrix(self._penalty, kept, kept) @ whitener))
        return 1 + self._factor.rank - float(shrunk)

    def basis(self) -> Array:
        """Return B, with a row for each of the table's, such that BB'W is the hat."""
        change = Combinations(self.columns[self._factor.kept], self._whitener())
        values = self.table.row_values(change)
        return np.column_stack([np.ones(len(values)), values]) / np.sqrt(self.table.n)


class _RidgeLogit(Glm):
    penalty: Array

    def _penalty_paid(self) -> float:
        return float(self.coef @ self.penalty @ self.coef) / 2

    def _newton_step(self, gradient: Array, hessian: Array) -> Array:
        penalty = self.penalty / self.variance
        curvature = hessian + penalty
        scale = 1 / np.sqrt(np.maximum(curvature.diagonal(), 1))
        factor = factorize(curvature * np.outer(scale, scale))
        return factor.solve_shortest((gradient - penalty @ self.coef) * scale) * scale


def _fit_logit(
    table: GramTable, response: int, columns: Array, refit: Refit
) -> LinearFit:
    model = _RidgeLogit(table, Binomial(), response, columns)
    model.penalty = np.pad(refit.penalty(table, model.columns), (1, 0))
    fit_glms(table, [model])
    return model.in_raw_units(table)


@dataclass(frozen=True)
class RidgeRefit(LassoLearner):
    """Takes a lasso's place, with the guard's controls in place of its choice."""

    settings: Refit
    name = "ridge"

    @property
    def given_columns(self) -> Array:
        """The guard's controls."""
        return self.settings.columns

    def _fit(self, table: GramTable, task: Task, free: Array) -> list[SelectedFit]:
        refit, problems, candidates = self.settings, task.problems, task.candidates
        supports = {k: np.intersect1d(s, candidates) for k, s in refit.supports.items()}
        if self.is_binary:
            fits = [
                _fit_logit(table, response, np.append(free, supports[excluded]), refit)
                for response, excluded in problems
            ]
        else:
            ridges = {k: Ridge(table, own, refit) for k, own in supports.items()}
            fits = [ridges[excluded].fit(response) for response, excluded in problems]
        return list(map(SelectedFit, (supports[p.excluded] for p in problems), fits))

    def unshrunk(
        self, sample: Sample, rows: Array, fit: Predictions, residuals: Array
    ) -> Array:
        """In sample, go by the ridge's own hat matrix."""
        if self.folds is not None:
            return super().unshrunk(sample, rows, fit, residuals)
        own, columns = sample.subset(rows), np.union1d(fit.selected, self.always)
        ridge = Ridge(GramTable(own.rows, with_gram=False), columns, self.settings)
        if sample.rows.dependence.uses_leverage:
            way = own.by_clustering()[0]
            return left_out_residuals(way, residuals, ridge.basis(), is_ridge=True)
        return inflated(residuals, sample.copies[rows].sum(), ridge.n_coefficients)
