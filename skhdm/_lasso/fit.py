"""A linear fit of one standardised column on a few others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skhdm._linalg import RANK_TOLERANCE, factorize
from skhdm._passes.blocks import Combination
from skhdm._passes.table import GramTable, residual_of
from skhdm._typing import Array


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients, and the residuals' standard deviation, in standardised units."""

    response: int
    support: Array
    coef: Array
    sigma: float

    @cached_property
    def key(self) -> tuple:
        """Equal for fits with equal residuals."""
        return self.response, self.support.tobytes(), self.coef.tobytes()

    @cached_property
    def residual(self) -> Combination:
        """The residual, as columns and their coefficients."""
        return residual_of(self.response, self.support, self.coef)

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are only rounding."""
        return self.sigma**2 < RANK_TOLERANCE / 10


def make_fit(
    table: GramTable, response: int, support: Array, coef: Array | None = None
) -> Fit:
    """Return the fit with these coefficients, or else with those of least squares."""
    columns = np.concatenate([support, [response]])
    gram = table.gram(columns)
    if coef is None:
        coef = factorize(gram[:-1, :-1]).solve(gram[-1, :-1])
    _, residual = residual_of(response, support, coef)
    variance = residual @ gram @ residual
    if table.ones is not None:
        variance -= (table.gram(np.array([table.ones]), columns)[0] @ residual) ** 2
    sigma = (max(float(variance), 0) * table.n / (table.n - 1)) ** 0.5
    return Fit(response, support, coef, sigma)
