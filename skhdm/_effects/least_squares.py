"""Least squares on standardised columns: one target given controls, or all at once."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from skhdm._cautions import caution
from skhdm._covariance.scores import Score
from skhdm._data.predict import LinearFit
from skhdm._dependence.counts import Losses
from skhdm._effects.effects import Coefficient
from skhdm._effects.failures import ALIASED_TARGET, NO_FREEDOM, Failure
from skhdm._effects.hypotheses import Hypothesis, hypotheses, screen
from skhdm._lasso.fit import regress
from skhdm._messages import TooFewRows
from skhdm._passes.blocks import Combination
from skhdm._passes.table import GramTable, residual_of
from skhdm._typing import Array
from skhdm.exceptions import IdentificationWarning

_FEW_DIGITS_LEFT = 1e-10


def regress_on_targets(
    table: GramTable, family: Sequence[Hypothesis], controls: Sequence[Array]
) -> list[Coefficient | Failure]:
    """Regress each outcome on an intercept, its target and its controls.

    After Frisch and Waugh, that is the outcome's residual r on the target's, v.
    """
    responses = np.array(family, dtype=np.intp).reshape(-1, 2)
    coefs, ranks, explained = regress(table, responses, controls)
    targets, outcomes = table.place[responses].T
    vv = table.known_gram[targets, targets] - explained[:, 0, 0]
    vr = table.known_gram[targets, outcomes] - explained[:, 0, 1]
    ranks = (ranks + table.absorbed_rank).tolist()
    estimate = partial(_estimate, table)
    return list(map(estimate, family, controls, coefs, ranks, vv.tolist(), vr.tolist()))


def _estimate(
    table: GramTable,
    hypothesis: Hypothesis,
    controls: Array,
    coef: Array,
    rank: int,
    vv: float,
    vr: float,
) -> Coefficient | Failure:
    """Take the controls' coefficients, of shape (n_controls, 2), and their rank."""
    for_target, for_outcome = coef.T
    if table.n - rank - 2 < 1:
        return NO_FREEDOM
    columns = np.concatenate([controls, hypothesis])
    target_residual = Combination(columns[:-1], np.concatenate([-for_target, [1.0]]))
    if table.is_only_rounding(target_residual, vv):
        return ALIASED_TARGET

    effect = vr / vv
    error = np.concatenate([effect * for_target - for_outcome, [-effect, 1.0]])
    losses = Losses(robust=rank + 1, clustered=rank + 2, classical=rank + 2)
    score = Score(target_residual, Combination(columns, error), columns[:-1], losses)
    scale = table.scale[hypothesis.outcome] / table.scale[hypothesis.target]
    return Coefficient(effect, scale, score)


class JointRegression:
    """Least squares of any outcome on an intercept and one set of columns."""

    def __init__(self, table: GramTable, columns: Array) -> None:
        self.table = table
        self.columns = table.free(columns)
        if not table.is_narrow and len(self.columns) >= table.n:
            raise TooFewRows(
                f"Too few rows for least squares on {len(self.columns):,} columns. "
                "Select among them, as DoubleSelection does."
            )
        self.factor = table.factor(self.columns)
        self.n_coefficients = 1 + table.absorbed_rank + self.factor.rank
        self.df = table.n - self.n_coefficients

    def warn_if_imprecise(self, names: Sequence[str]) -> None:
        """Warn where the Gram matrix leaves only a few digits."""
        shares = self.factor.lower.diagonal() ** 2
        weak = self.columns[self.factor.kept[shares < _FEW_DIGITS_LEFT]]
        if len(weak):
            caution(
                IdentificationWarning,
                "Other columns explain {names} to ten digits, so results may keep only "
                "three or four, and software that draws the line of collinearity "
                "elsewhere can differ by more.",
                "Centre variables before taking their powers, or drop near copies.",
                [names[column] for column in weak],
            )

    def solve(self, outcome: int) -> Array:
        """Return the coefficients on ``columns``."""
        products = self.table.gram(np.array([outcome]), self.columns)[0]
        return self.factor.solve_shortest(products)

    def in_raw_units(self, outcome: int) -> LinearFit:
        """Return the coefficients on X and the intercept."""
        coef = self.solve(outcome)
        return LinearFit(*self.table.in_raw_units(outcome, self.columns, coef))

    def fits(self, outcomes: Array) -> list[LinearFit]:
        """Return :meth:`in_raw_units` of many outcomes, from one solve."""
        coefs = self.factor.solve_shortest(self.table.gram(self.columns, outcomes))
        return [
            LinearFit(*self.table.in_raw_units(outcome, self.columns, coef))
            for outcome, coef in zip(outcomes.tolist(), coefs.T, strict=True)
        ]

    def estimates(self, targets: Array, outcomes: Array) -> list[Coefficient | Failure]:
        """Return the targets' coefficients, outcome by outcome, with OLS's scores."""
        table, columns, family = self.table, self.columns, hypotheses(targets, outcomes)
        aliased = np.zeros(table.n_columns, dtype=bool)
        aliased[columns] = self.factor.aliased() & (self.df >= 1)
        failures = screen(table, family, aliased)
        if self.df < 1:
            return [failure or NO_FREEDOM for failure in failures]

        # A column of the inverse Gram matrix is proportional to its target's residual.
        inverse = self.factor.solve((columns[:, None] == targets).astype(float))
        place_of = dict(
            zip(targets.tolist(), columns.searchsorted(targets), strict=True)
        )
        target_residuals = {
            target: Combination(columns, row / row[place_of[target]])
            for target, row in zip(targets.tolist(), inverse.T, strict=True)
            if row.any()
        }
        coefs = self.factor.solve(table.gram(columns, outcomes)).T
        coef_of = dict(zip(outcomes.tolist(), coefs, strict=True))
        errors = {y: residual_of(y, columns, coef) for y, coef in coef_of.items()}
        losses = Losses.of(self.n_coefficients)

        def estimate(target: int, outcome: int) -> Coefficient | Failure:
            if target not in target_residuals:
                return ALIASED_TARGET
            score = Score(target_residuals[target], errors[outcome], columns, losses)
            scale = table.scale[outcome] / table.scale[target]
            return Coefficient(coef_of[outcome][place_of[target]], scale, score)

        return [out or estimate(*h) for h, out in zip(family, failures, strict=True)]
