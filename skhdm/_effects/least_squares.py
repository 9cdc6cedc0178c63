"""Least squares on standardised columns: one target given controls, or all at once."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from skhdm._covariance.sandwich import Score
from skhdm._effects.effects import (
    ALIASED_TARGET,
    NO_FREEDOM,
    Estimate,
    hypotheses,
    screen,
)
from skhdm._lasso.fit import regress
from skhdm._linalg import RANK_TOLERANCE
from skhdm._messages import caution, listing
from skhdm._passes.blocks import Combination
from skhdm._passes.table import GramTable, residual_of
from skhdm._typing import Array

_FEW_DIGITS_LEFT = 1e-10


def is_spanned(share: float, coef: Array) -> bool:
    """Tell whether a residual's share of variance is within its own rounding."""
    return share < RANK_TOLERANCE * max(1, float(coef @ coef) / 10)


def regress_on_targets(
    table: GramTable, pairs: Sequence[tuple[int, int]], controls: Sequence[Array]
) -> list[Estimate | str]:
    """Regress each outcome on an intercept, its target and its controls."""
    responses = np.array(pairs, dtype=np.intp).reshape(-1, 2)
    coefs, ranks, explained = regress(table, responses, controls)
    targets, outcomes = table.place[responses].T
    vv = table.known_gram[targets, targets] - explained[:, 0, 0]
    vy = table.known_gram[targets, outcomes] - explained[:, 0, 1]
    return list(
        map(
            partial(_estimate, table),
            pairs,
            controls,
            coefs,
            (ranks + table.absorbed_rank).tolist(),
            vv.tolist(),
            vy.tolist(),
        )
    )


def _estimate(
    table: GramTable,
    pair: tuple[int, int],
    controls: Array,
    coef: Array,
    rank: int,
    vv: float,
    vy: float,
) -> Estimate | str:
    """Take the controls' coefficients, and the moments of the two residuals."""
    (target, outcome), for_target, for_outcome = pair, coef[:, 0], coef[:, 1]
    if table.n - rank - 2 < 1:
        return NO_FREEDOM
    if is_spanned(vv, for_target):
        return ALIASED_TARGET
    effect, columns = vy / vv, np.concatenate([controls, pair])
    e = np.concatenate([effect * for_target - for_outcome, [-effect, 1.0]])
    score = Score(
        v=Combination(columns[:-1], np.concatenate([-for_target, [1.0]])),
        e=Combination(columns, e),
        design=columns[:-1],
        n_coefficients=rank + 2,
        robust_loss=rank + 1,
        classical_loss=rank + 2,
    )
    return Estimate(effect, table.scale[outcome] / table.scale[target], score)


class JointRegression:
    """Least squares of any outcome on an intercept and one set of columns."""

    def __init__(self, table: GramTable, columns: Array) -> None:
        self.table = table
        self.columns = table.free(columns)
        if not table.is_narrow and len(self.columns) >= table.n:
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

    def estimates(self, targets: Array, outcomes: Array) -> list[Estimate | str]:
        """Return the targets' coefficients, outcome by outcome, with OLS's scores."""
        table, columns, k = self.table, self.columns, self.n_coefficients
        aliased = np.zeros(table.n_columns, dtype=bool)
        aliased[columns] = self.factor.aliased() & (self.df >= 1)
        causes = iter(screen(table, hypotheses(targets, outcomes), aliased))
        if self.df < 1:
            return [cause or NO_FREEDOM for cause in causes]
        # A column of the inverse Gram matrix is proportional to its target's residual.
        inverse = self.factor.solve((columns[:, None] == targets).astype(float))
        places = columns.searchsorted(targets)
        of_targets = [
            Combination(columns, row / row[place]) if row.any() else None
            for row, place in zip(inverse.T, places, strict=True)
        ]
        coefs = self.factor.solve(table.gram(columns, outcomes))
        results: list[Estimate | str] = []
        for outcome, coef in zip(outcomes.tolist(), coefs.T, strict=True):
            e = residual_of(outcome, columns, coef)
            for target, place, v in zip(targets, places, of_targets, strict=True):
                if (cause := next(causes)) or v is None:
                    results.append(cause or ALIASED_TARGET)
                else:
                    unit = table.scale[outcome] / table.scale[target]
                    score = Score(v, e, columns, k, k, k)
                    results.append(Estimate(coef[place], unit, score))
        return results
