"""Logistic regressions, penalised or not, by Newton steps that share their passes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logit

from skhdm._lasso import runaway
from skhdm._lasso.penalty import bonferroni_quantile, default_gamma
from skhdm._lasso.solver import Solution, solve_lassos, tolerated_gradient
from skhdm._lasso.working_set import largest
from skhdm._linalg import factorize
from skhdm._passes.blocks import Block
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_MOST_STEPS = 200
_LEAST_NEW_COLUMNS = 30
# The gain that a step promises, relative to the outcome's variance.
_NEGLIGIBLE_GAIN = 1e-10
# Once gains are negligible, only a coefficient bound for infinity moves this much.
_DIVERGING_STEP = 1e-4
# Less than for a linear lasso, since a logit separates long before it interpolates.
_SUSPECT_REACH = 1.0


@dataclass(frozen=True)
class LogitSettings:
    """The checked parameters of an RLassoClassifier."""

    post: bool = True
    c: float = 1.1
    gamma: float | None = None
    lambda0: float | None = None


class Logit:
    """One logistic regression on standardised columns, as it iterates.

    Attributes
    ----------
    columns : ndarray
        The unpenalised columns, then the penalised ones that may enter.
    coef : ndarray
        The intercept, then the coefficients of ``columns``.
    diverging : ndarray of bool
        The entries of ``coef`` that separation sends to infinity.
    is_perfect : bool
        Whether every row is separated.
    loss : float
        The mean negative log-likelihood.
    """

    def __init__(
        self,
        table: GramTable,
        outcome: int,
        free: Array,
        penalty: Array | None = None,
        start: "Logit | None" = None,
    ) -> None:
        self.outcome, self.penalty = outcome, penalty
        self.columns = free[table.varies[free]]
        self.n_free = 1 + len(self.columns)
        share = table.rows.means[outcome]
        if abs(share - round(share)) < 1e-13:
            share = round(share)
        self.variance = share * (1 - share)
        self.coef = np.append(logit(share), np.zeros(len(self.columns)))
        if start is not None:
            everywhere = np.zeros(table.n_columns)
            everywhere[start.columns] = start.coef[1:]
            self.coef = np.append(start.coef[0], everywhere[self.columns])
        self.diverging = np.zeros(len(self.coef), dtype=bool)
        self.is_perfect, self.loss = False, 0.0
        self._last = self.coef, np.inf
        self._accepted, self._objective, self._n_small = self.coef, np.inf, 0

    @property
    def is_done(self) -> bool:
        """Whether two steps in a row gained nothing."""
        return self._n_small >= 2 or not self.variance

    @property
    def separates(self) -> bool:
        """Whether the likelihood has no maximum."""
        return bool(self.diverging.any())

    @property
    def support(self) -> Array:
        """The penalised columns that are in use."""
        return np.sort(self.columns[self.n_free - 1 :][self.coef[self.n_free :] != 0])

    def advance(
        self, loss: float, gradient: Array, hessian: Array, scores: Array
    ) -> None:
        """Take a Newton step, or halve the last one if it overshot."""
        penalised = self.columns[self.n_free - 1 :]
        penalty = np.zeros(0) if self.penalty is None else self.penalty[penalised]
        objective = loss + float(penalty @ np.abs(self.coef[self.n_free :]))
        if objective > self._objective + 1e-13:
            self.coef = (self.coef + self._accepted) / 2
            return
        self._accepted, self._objective, self.loss = self.coef, objective, loss
        scaled = (values / self.variance for values in (gradient, hessian, penalty))
        step = self._newton_step(*scaled)
        gain = step @ hessian @ step / (_NEGLIGIBLE_GAIN * self.variance)
        self.coef = self.coef + step * self._stride(step, gain)
        is_small = gain < 1
        self._n_small = self._n_small + 1 if is_small else 0
        self.is_perfect = loss < 1e-6 * self.variance
        self.diverging = (np.abs(step) > _DIVERGING_STEP) | self.is_perfect
        if self.penalty is not None:
            self._widen(np.abs(scores) - tolerated_gradient(self.penalty))

    def _stride(self, step: Array, gain: float) -> float:
        """Return how many steps to take at once.

        Under separation Newton repeats one step, and each gains 1/e of the last.
        """
        (last_step, last_gain), self._last = self._last, (step, gain)
        if self.penalty is not None or not 0.3 * last_gain < gain < 0.45 * last_gain:
            return 1
        repeats = np.abs(step - last_step).max() < 0.1 * np.abs(step).max()
        return max(1, np.floor(np.log(gain)) + 1) if repeats else 1

    def _newton_step(self, gradient: Array, hessian: Array, penalty: Array) -> Array:
        """Minimise the quadratic approximation, with the free columns profiled out."""
        k = self.n_free
        factor = factorize(hessian[:k, :k])
        solved = factor.solve_shortest(np.column_stack([gradient[:k], hessian[:k, k:]]))
        gram = hessian[k:, k:] - hessian[k:, :k] @ solved[:, 1:]
        before, after = self.coef[k:], np.zeros(len(penalty))
        if len(penalty):
            products = gradient[k:] - hessian[k:, :k] @ solved[:, 0] + gram @ before
            used = np.flatnonzero(before)
            start = Solution(used, before[used])
            (solution,) = solve_lassos(gram, products[None], penalty[None], [start])
            after[solution.support] = solution.coef
        step = after - before
        return np.concatenate([solved[:, 0] - solved[:, 1:] @ step, step])

    def _widen(self, excess: Array) -> None:
        excess[self.columns] = 0
        violating = np.flatnonzero(excess > 0)
        if len(violating):
            count = max(_LEAST_NEW_COLUMNS, len(self.columns))
            new = np.sort(violating[largest(excess[violating], count)])
            self.columns, self._n_small = np.concatenate([self.columns, new]), 0
            self.coef = np.pad(self.coef, (0, len(new)))
            self._accepted = np.pad(self._accepted, (0, len(new)))

    def in_raw_units(self, table: GramTable) -> tuple[Array, float]:
        """Return the coefficients on X and the intercept."""
        coef, intercept = table.in_raw_units(None, self.columns, self.coef[1:])
        return coef, intercept + float(self.coef[0])


def _likelihood_sums(
    columns: Array, states: Sequence[tuple[int, Array, Array, bool]], block: Block
) -> tuple:
    """Return each logit's loss, gradient, Hessian and, if penalised, all its scores."""
    values = np.vstack([np.ones(block.n_rows), block.columns(columns).T])
    weights = np.ones(block.n_rows) if block.weights is None else block.weights
    sums = []
    for outcome, places, coef, is_penalised in states:
        regressors, y = values[places], block.raw(outcome)
        log_odds = coef @ regressors
        # One exponential, of a number that is never positive, gives all three terms.
        odds = np.exp(-np.abs(log_odds))
        rarer = odds / (1 + odds)
        is_likely = log_odds > 0
        residuals = weights * np.where(is_likely, y - 1 + rarer, y - rarer)
        loss = weights @ (np.log1p(odds) + log_odds * (is_likely - y))
        gradient = regressors @ residuals
        regressors *= np.sqrt(weights * rarer * (1 - rarer))
        scores = block.cross(residuals[:, None])[0] if is_penalised else np.zeros(0)
        sums.append((loss, gradient, regressors @ regressors.T, scores))
    return tuple(sums)


def fit_logits(table: GramTable, logits: Sequence[Logit]) -> None:
    """Advance all the regressions together, one pass for each step."""
    for _ in range(_MOST_STEPS):
        active = [model for model in logits if not model.is_done]
        if not active:
            return
        columns = np.unique(np.concatenate([model.columns for model in active]))
        states = [
            (
                model.outcome,
                np.append(0, 1 + np.searchsorted(columns, model.columns)),
                model.coef,
                model.penalty is not None,
            )
            for model in active
        ]
        reads_all = any(model.penalty is not None for model in active)
        all_sums = table.sum(
            partial(_likelihood_sums, columns, states),
            width=len(columns) + 1,
            output=max(len(model.coef) for model in active) ** 2,
            reads_all=reads_all,
        )
        for model, sums in zip(active, all_sums, strict=True):
            model.advance(*(total / table.n for total in sums))
    raise RuntimeError(
        f"A logistic regression did not converge in {_MOST_STEPS} steps. Look for "
        "extreme outliers or nearly collinear columns."
    )


@dataclass(frozen=True)
class LogisticLasso:
    """A fitted logistic lasso.

    ``final`` is the refit, if there is one. Under separation its chances are still
    the right limit, but its coefficients are arbitrary.
    """

    penalised: Logit
    final: Logit
    lambda0: float

    @property
    def support(self) -> Array:
        """The selected columns."""
        return self.penalised.support

    @property
    def start(self) -> Logit:
        """The last fit whose coefficients are finite."""
        return self.penalised if self.final.separates else self.final


def penalised_columns(table: GramTable, candidates: Array, always: Array) -> Array:
    """Return the candidates that count in the penalty level."""
    return np.setdiff1d(candidates[table.varies[candidates]], always)


def fit_logistic_lasso(
    table: GramTable,
    outcome: int,
    candidates: Array,
    always: Array,
    settings: LogitSettings,
) -> LogisticLasso:
    """Fit the rigorous logistic lasso of a 0/1 column."""
    candidates = penalised_columns(table, candidates, always)
    quantile = bonferroni_quantile(
        settings.gamma or default_gamma(table), len(candidates)
    )
    lambda0 = settings.lambda0 or settings.c / 2 * float(np.sqrt(table.n)) * quantile
    at_level = partial(_fit_at_level, table, outcome, candidates, always)
    lasso = at_level(lambda0, settings.post)
    size, n = len(lasso.support), table.n - len(always)
    is_suspect = runaway.is_suspect(size, len(candidates), n, _SUSPECT_REACH)
    if is_suspect and settings.lambda0 is None:
        # hdm's level is half of what bounds the scores of noise, so go up to that.
        higher = [at_level(lambda0 * k / 4, settings.post) for k in (5, 6, 7, 8)]
        return min(
            [lasso, *higher],
            key=lambda fit: (
                2 * table.n * fit.final.loss + len(fit.support) * quantile**2
            ),
        )
    return lasso


def _fit_at_level(
    table: GramTable,
    outcome: int,
    candidates: Array,
    always: Array,
    lambda0: float,
    post: bool,
) -> LogisticLasso:
    penalty = np.full(table.n_columns, np.inf)
    penalty[candidates] = lambda0 / (2 * table.n)
    final = penalised = Logit(table, outcome, always, penalty)
    fit_logits(table, [penalised])
    if post and len(penalised.support):
        columns = np.concatenate([always, penalised.support])
        final = Logit(table, outcome, columns, start=penalised)
        fit_logits(table, [final])
    return LogisticLasso(penalised, final, lambda0)
