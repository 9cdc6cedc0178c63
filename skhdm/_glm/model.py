"""A generalised linear model as it iterates, and when it stops."""

import numpy as np

from skhdm._data.predict import LinearFit, linear_values
from skhdm._glm.likelihoods import Likelihood
from skhdm._linalg import factorize
from skhdm._passes.rows import InMemory
from skhdm._passes.table import GramTable
from skhdm._typing import Array

MOST_STEPS = 200
# The gain that a step promises, relative to the outcome's own loss. After a Newton step
# with a negligible gain, the next one's is about the square of it.
_NEGLIGIBLE_GAIN, _FINAL_GAIN = 1e-10, 1e-19
# Once gains are negligible, only a coefficient bound for infinity moves this much.
_DIVERGING_STEP = 1e-4
# A Hessian of so many rows times coefficients squared is kept while gains fall fast.
_COSTLY_HESSIAN, _FAST_FALL = 1e7, 0.05
_GAIN_TO_PAUSE_AT = 1e-7


class Glm:
    """One regression on standardised columns, as it iterates.

    Attributes
    ----------
    columns : ndarray
        The regressors.
    coef : ndarray
        The intercept, then the coefficients of ``columns``.
    hessian : ndarray
        The mean information on ``coef``. It may be out of date until the fit is done.
    diverging : ndarray of bool
        The entries of ``coef`` that separation sends to infinity.
    last_step : ndarray
        The last change in ``coef``.
    is_perfect : bool
        Whether every row is fitted exactly, or separated.
    loss : float
        Half the mean deviance.
    index, last_move : ndarray of shape (n_rows,) or None
        Only with fixed effects: each row's index, and its last change. The first entry
        of ``coef`` then only adds up their steps.
    """

    is_penalised = False

    def __init__(
        self,
        table: GramTable,
        likelihood: Likelihood,
        outcome: int,
        columns: Array,
        start: "Glm | None" = None,
    ) -> None:
        self.likelihood, self.outcome = likelihood, outcome
        self.columns = columns[table.varies[columns]]
        self.coef = np.zeros(1 + len(self.columns))
        self.coef[0] = likelihood.link(table.rows.means[outcome])
        self.variance = float(likelihood.variance(self.coef[:1])[0])
        self.index: Array | None = None
        self.last_move: Array | None = None
        if start is not None:
            everywhere = np.zeros(table.n_columns)
            everywhere[start.columns] = start.coef[1:]
            self.coef = np.append(start.coef[0], everywhere[self.columns])
            if np.isin(np.flatnonzero(everywhere), self.columns).all():
                self.index = start.index
        self.is_done = not (self.variance and table.varies[outcome])
        self.hessian, self.needs_hessian = np.eye(len(self.coef)), True
        self.diverging = np.zeros(len(self.coef), dtype=bool)
        self.is_perfect, self.loss = False, 0.0
        spread = table.scale[outcome] ** 2 / (self.variance or 1)
        self._own_loss = min(self.variance, spread)
        cost = table.rows.n_rows * len(self.coef) ** 2
        is_plain = not (self.is_penalised or table.rows.fixed_effects)
        self._keeps_hessian = is_plain and cost >= _COSTLY_HESSIAN
        self.last_step, self._last_gain = self.coef, np.inf
        self._accepted, self._objective, self._n_small = self.coef, np.inf, 0

    @property
    def separates(self) -> bool:
        """Whether the likelihood has no maximum."""
        return bool(self.diverging.any())

    def place_of(self, column: int) -> int:
        """Return a column's place in ``coef``, if the columns are sorted."""
        return 1 + int(np.searchsorted(self.columns, column))

    def has_overshot(self, loss: float) -> bool:
        """Tell whether the last step made the objective worse."""
        return loss + self._penalty_paid() > self._objective + 1e-12 * self.variance

    def retreat(self) -> None:
        """Halve the last step."""
        self.coef, self.needs_hessian = (self.coef + self._accepted) / 2, True

    def advance(self, loss: float, gradient: Array, scores: Array | None) -> None:
        """Take a Newton step, or halve the last one if it overshot."""
        if self.has_overshot(loss):
            self.retreat()
            return
        objective = loss + self._penalty_paid()
        self._accepted, self._objective, self.loss = self.coef, objective, loss
        step = self._newton_step(gradient / self.variance, self.hessian / self.variance)
        gain = max(float(step @ self.hessian @ step) / self._own_loss, 0)
        stride = self._stride(step, gain)
        self.coef = self.coef + step * stride
        self.is_perfect = loss < self.likelihood.perfect_loss * self._own_loss
        self.diverging = (np.abs(step) > _DIVERGING_STEP) | self.is_perfect
        self._plan(gain)
        self.last_step, self._last_gain = step, gain * np.exp(1 - stride)
        if scores is not None:
            self._let_in(scores)

    def _penalty_paid(self) -> float:
        return 0.0

    def _let_in(self, scores: Array) -> None:
        """Add the columns that a penalty no longer keeps out."""

    def _plan(self, gain: float) -> None:
        """Decide whether to stop, and whether the Hessian will serve another step.

        Only a step with a new Hessian can be the last.
        """
        is_newton, fall = self.needs_hessian, gain / max(self._last_gain, 1e-300)
        is_small = is_newton and gain < _NEGLIGIBLE_GAIN
        self._n_small = self._n_small + 1 if is_small else 0
        self.is_done = self._n_small >= 2 or (is_small and gain < _FINAL_GAIN)
        is_near_end = is_small or 0 < 10 * gain * fall < _FINAL_GAIN or not gain
        self.needs_hessian = not self._keeps_hessian or fall > _FAST_FALL or is_near_end

    def _stride(self, step: Array, gain: float) -> float:
        """Return how many steps to take at once.

        Under separation Newton repeats one step, and each gains 1/e of the last. So it
        does for a while on the way to a mean that is merely tiny. Hence a pause, where
        the Hessian still has the digits to turn back.
        """
        last = self._last_gain
        if self.is_penalised or not 0.3 * last < gain < 0.45 * last:
            return 1
        repeats = np.abs(step - self.last_step).max() < 0.1 * np.abs(step).max()
        goal = _GAIN_TO_PAUSE_AT if gain > _GAIN_TO_PAUSE_AT else _NEGLIGIBLE_GAIN
        return max(1, np.floor(np.log(gain / goal)) + 1) if repeats else 1

    def _newton_step(self, gradient: Array, hessian: Array) -> Array:
        """Minimise the quadratic approximation."""
        return factorize(hessian).solve_shortest(gradient)

    def in_raw_units(self, table: GramTable) -> LinearFit:
        """Return the coefficients on X and the intercept."""
        coef, intercept = table.in_raw_units(None, self.columns, self.coef[1:])
        if self.index is None:
            return LinearFit(coef, intercept + float(self.coef[0]))
        # Without the fixed effects, the predictions keep the outcome's mean.
        assert isinstance(table.rows.partitions, InMemory)
        part, mean = table.rows.partitions.part, table.rows.means[self.outcome]
        index = linear_values(coef, 0.0, part.x)
        ratios = np.exp(index - index.max())
        scale = mean / np.average(ratios, weights=part.total_weights)
        return LinearFit(coef, float(np.log(scale) - index.max()))
