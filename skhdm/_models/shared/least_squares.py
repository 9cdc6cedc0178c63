"""Least squares on standardised columns: one target given controls, or all at once."""

from collections.abc import Sequence

import numpy as np

from skhdm._covariance.sandwich import Score
from skhdm._linalg import RANK_TOLERANCE, factorize
from skhdm._messages import caution, listing
from skhdm._models.shared.effects import (
    ALIASED_TARGET,
    NO_FREEDOM,
    Estimate,
    hypotheses,
    screen,
)
from skhdm._passes.blocks import Combination
from skhdm._passes.table import GramTable, residual_of
from skhdm._typing import Array

_FEW_DIGITS_LEFT = 1e-10


def is_spanned(share: float, coef: Array) -> bool:
    """Tell whether a residual's share of variance is within its own rounding."""
    return share < RANK_TOLERANCE * max(1, float(coef @ coef) / 10)


def regress_on_target(
    table: GramTable, target: int, outcome: int, controls: Array
) -> Estimate | str:
    """Regress the outcome on an intercept, the target and the controls."""
    gram = table.gram(np.concatenate([controls, [target, outcome]]))
    factor = factorize(gram[:-2, :-2])
    rank = factor.rank + table.absorbed_rank
    if table.n - rank - 2 < 1:
        return NO_FREEDOM
    for_target, for_outcome = (coef := factor.solve(gram[:-2, -2:])).T
    vv, vy = gram[-2, -2:] - gram[-2, :-2] @ coef
    if is_spanned(vv, for_target):
        return ALIASED_TARGET
    design, effect = np.append(controls, target), vy / vv
    score = Score(
        v=residual_of(target, controls, for_target),
        e=residual_of(
            outcome, design, np.append(for_outcome - effect * for_target, effect)
        ),
        design=design,
        n_coefficients=rank + 2,
        robust_loss=rank + 1,
        classical_loss=rank + 2,
    )
    return Estimate(effect, table.scale[outcome] / table.scale[target], score)


class JointRegression:
    """Least squares of any outcome on an intercept and one set of columns."""

    def __init__(self, table: GramTable, columns: Array) -> None:
        self.table = table
        self.columns = np.setdiff1d(columns[table.varies[columns]], table.absorbed)
        if not table.is_complete and len(self.columns) >= table.n:
            raise ValueError(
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
                f"Other columns explain {listing(names[c] for c in weak)} "
                "to ten digits, so results may keep only three or four, and software "
                "that "
                "draws the line of collinearity elsewhere can differ by more. Centre "
                "variables before taking their powers, or drop near copies."
            )

    def solve(self, outcome: int) -> Array:
        """Return the coefficients on ``columns``."""
        products = self.table.gram(np.array([outcome]), self.columns)[0]
        return self.factor.solve_shortest(products)

    def in_raw_units(self, outcome: int) -> tuple[Array, float]:
        """Return the coefficients on X and the intercept."""
        return self.table.in_raw_units(outcome, self.columns, self.solve(outcome))

    def estimates(self, targets: Array, outcome: int) -> list[Estimate | str]:
        """Return each target's coefficient, with the score that OLS gives it."""
        table, columns, k = self.table, self.columns, self.n_coefficients
        aliased = np.zeros(table.n_columns, dtype=bool)
        aliased[columns] = self.factor.aliased() & (self.df >= 1)
        causes = screen(table, hypotheses(targets, np.array([outcome])), aliased)
        if self.df < 1:
            return [cause or NO_FREEDOM for cause in causes]
        coef = self.factor.solve(table.gram(np.array([outcome]), columns)[0])
        residual = residual_of(outcome, columns, coef)
        # A column of the inverse Gram matrix is proportional to its target's residual.
        inverse = self.factor.solve((columns[:, None] == targets).astype(float))
        results: list[Estimate | str] = []
        for target, row, cause in zip(targets, inverse.T, causes, strict=True):
            if cause:
                results.append(cause)
                continue
            place = np.searchsorted(columns, target)
            score = Score(
                Combination(columns, row / row[place]), residual, columns, k, k, k
            )
            unit = table.scale[outcome] / table.scale[target]
            results.append(Estimate(coef[place], unit, score))
        return results
