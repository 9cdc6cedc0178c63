"""Generalised linear models, by Newton steps that share passes."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from skhdm._data.predict import LinearFit
from skhdm._glm.families import Family
from skhdm._linalg import factorize, submatrix
from skhdm._passes.blocks import Block
from skhdm._passes.table import GramTable
from skhdm._progress import progress
from skhdm._typing import Array

_MOST_STEPS = 200
# The gain that a step promises, relative to the outcome's own loss. After a Newton step
# with a negligible gain, the next one's is about the square of it.
_NEGLIGIBLE_GAIN, _FINAL_GAIN = 1e-10, 1e-19
# Once gains are negligible, only a coefficient bound for infinity moves this much.
_DIVERGING_STEP = 1e-4
# A Hessian of so many rows times coefficients squared is kept while gains fall fast.
_COSTLY_HESSIAN, _FAST_FALL = 1e7, 0.05
_GAIN_TO_PAUSE_AT = 1e-7


class NotConverged(RuntimeError):
    """A likelihood's Newton steps never settled."""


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
    """

    is_penalised = False

    def __init__(
        self,
        table: GramTable,
        family: Family,
        outcome: int,
        columns: Array,
        start: "Glm | None" = None,
    ) -> None:
        self.family, self.outcome = family, outcome
        self.columns = columns[table.varies[columns]]
        self.coef = np.zeros(1 + len(self.columns))
        self.coef[0] = family.link(table.rows.means[outcome])
        self.variance = float(family.variance(self.coef[:1])[0])
        if start is not None:
            everywhere = np.zeros(table.n_columns)
            everywhere[start.columns] = start.coef[1:]
            self.coef = np.append(start.coef[0], everywhere[self.columns])
        self.is_done = not (self.variance and table.varies[outcome])
        self.hessian, self.needs_hessian = np.empty((0, 0)), True
        self.diverging = np.zeros(len(self.coef), dtype=bool)
        self.is_perfect, self.loss = False, 0.0
        spread = table.scale[outcome] ** 2 / (self.variance or 1)
        self._own_loss = min(self.variance, spread)
        cost = table.rows.n_rows * len(self.coef) ** 2
        self._keeps_hessian = not self.is_penalised and cost >= _COSTLY_HESSIAN
        self.last_step, self._last_gain = self.coef, np.inf
        self._accepted, self._objective, self._n_small = self.coef, np.inf, 0

    @property
    def separates(self) -> bool:
        """Whether the likelihood has no maximum."""
        return bool(self.diverging.any())

    def place_of(self, column: int) -> int:
        """Return a column's place in ``coef``, if the columns are sorted."""
        return 1 + int(np.searchsorted(self.columns, column))

    def advance(self, loss: float, gradient: Array, scores: Array | None) -> None:
        """Take a Newton step, or halve the last one if it overshot."""
        objective = loss + self._penalty_paid()
        if objective > self._objective + 1e-12 * self.variance:
            self.coef, self.needs_hessian = (self.coef + self._accepted) / 2, True
            return
        self._accepted, self._objective, self.loss = self.coef, objective, loss
        step = self._newton_step(gradient / self.variance, self.hessian / self.variance)
        gain = max(float(step @ self.hessian @ step) / self._own_loss, 0)
        stride = self._stride(step, gain)
        self.coef = self.coef + step * stride
        self.is_perfect = loss < self.family.perfect_loss * self._own_loss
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
        return LinearFit(coef, intercept + float(self.coef[0]))


def _likelihood_sums(
    family: Family,
    outcome: int,
    columns: Array,
    coef: Array,
    hessians: Sequence[tuple[list[int], Array]],
    with_scores: bool,
    block: Block,
) -> tuple:
    """Return the losses, the gradients, the Hessians and every column's scores.

    ``coef`` has a row for each model. A Hessian is given by the models that share it,
    and its places in a row.
    """
    values = np.empty((1 + len(columns), block.n_rows))
    values[0], values[1:] = 1, block.columns(columns).T
    terms = family.terms(coef @ values, block.raw(outcome))
    loss, residuals, variances = (block.weigh(term.T) for term in terms)
    products = []
    for users, places in hessians:
        regressors = values[places]
        regressors *= np.sqrt(variances[:, users[0]])
        products.append(regressors @ regressors.T)
    scores = block.cross(residuals) if with_scores else None
    return loss.sum(axis=0), (values @ residuals).T, tuple(products), scores


def _share_hessians(
    models: Sequence[Glm], coef: Array, places: Sequence[Array]
) -> Iterator[tuple[list[int], Array]]:
    """Let models that are at the same point take parts of one Hessian, if cheaper."""
    at_point: dict[bytes, list[int]] = {}
    for number, model in enumerate(models):
        if model.needs_hessian:
            at_point.setdefault(coef[number].tobytes(), []).append(number)
    for users in at_point.values():
        union = np.unique(np.concatenate([places[user] for user in users]))
        if len(union) ** 2 <= sum(len(places[user]) ** 2 for user in users):
            yield users, union
        else:
            yield from (([user], np.sort(places[user])) for user in users)


def _step_together(table: GramTable, models: Sequence[Glm]) -> None:
    columns = np.unique(np.concatenate([model.columns for model in models]))
    places = [np.append(0, 1 + columns.searchsorted(m.columns)) for m in models]
    coef = np.zeros((len(models), 1 + len(columns)))
    for row, own, model in zip(coef, places, models, strict=True):
        row[own] = model.coef
    shared = list(_share_hessians(models, coef, places))
    with_scores = any(model.is_penalised for model in models)
    problem = models[0].family, models[0].outcome, columns, coef, shared, with_scores
    losses, gradients, hessians, scores = table.sum(
        partial(_likelihood_sums, *problem),
        width=1 + len(columns) + 2 * len(models),
        output=max((len(union) for _, union in shared), default=0) ** 2,
        reads_all=with_scores,
    )
    for (users, union), hessian in zip(shared, hessians, strict=True):
        for user in users:
            own = union.searchsorted(places[user])
            models[user].hessian = submatrix(hessian, own) / table.n
    for number, model in enumerate(models):
        model.advance(
            losses[number] / table.n,
            gradients[number, places[number]] / table.n,
            scores[number] / table.n if with_scores else None,
        )


def iterate_glms(table: GramTable, models: Sequence[Glm]) -> None:
    """Advance models of one outcome together, with one pass for each step.

    One that does not converge is left with ``is_done`` false.
    """
    active = [model for model in models if not model.is_done]
    with progress("Likelihoods", len(active), stays=False) as advance:
        for _ in range(_MOST_STEPS):
            if not active:
                return
            _step_together(table, active)
            advance(sum(model.is_done for model in active))
            active = [model for model in active if not model.is_done]


def fit_glms(table: GramTable, models: Sequence[Glm]) -> None:
    """Fit models that nothing can go on without."""
    iterate_glms(table, models)
    if not all(model.is_done for model in models):
        raise NotConverged(
            f"A {models[0].family.name} did not converge in {_MOST_STEPS} steps. Look "
            "for extreme outliers or nearly collinear columns."
        )
