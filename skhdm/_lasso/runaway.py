"""Telling a lasso that has fitted noise from one that has found many signals.

With many more columns than rows, noise that enters shrinks the residuals, and with them
the next round's penalty, until the fit interpolates.
"""

from functools import lru_cache

import numpy as np
from scipy.special import betaln

from skhdm._lasso.fit import StandardisedFit, make_fit
from skhdm._linalg import RANK_TOLERANCE, factorize
from skhdm._passes.table import GramTable

_FEW_COLUMNS = 5
# Runaways on pure noise end above 2.5, and hdm's examples stay below 1.
_SUSPECT_REACH = 1.5


def is_suspect(
    size: int, n_candidates: int, n: float, reach: float = _SUSPECT_REACH
) -> bool:
    """Tell whether a search for so many columns could explain most of pure noise.

    The best of M regressions on noise gains about 2 ln M in deviance, which is held
    against ``reach`` times n.
    """
    return size > _FEW_COLUMNS and 2 * _log_supports(size, n_candidates) > reach * n


@lru_cache(maxsize=1024)
def _log_supports(size: int, n_candidates: int) -> float:
    """Return the logarithm of the binomial coefficient."""
    return float(-betaln(size + 1, n_candidates - size + 1) - np.log(n_candidates + 1))


def is_saturated(size: float, n: float) -> bool:
    """Tell a support so large that its residuals no longer measure the noise."""
    return 2 * size >= n


def prune(
    table: GramTable, fit: StandardisedFit, n: float, bound: float
) -> StandardisedFit:
    """Return least squares on the columns that gain more than noise can.

    Columns leave one by one, the weakest first. Of the sets on that path, the result
    has the least deviance when each column is charged the square of ``bound``.
    """
    factor = factorize(table.gram(fit.support))
    support, inverse = fit.support[factor.kept], factor.whitener()
    inverse = inverse.T @ inverse
    products = table.gram(np.array([fit.response]), support)[0]
    coef = inverse @ products
    variance = max(1 - coef @ products, RANK_TOLERANCE)
    is_in, costs, sets = np.ones(len(support), dtype=bool), [], []
    while True:
        costs.append(n * np.log(variance) + is_in.sum() * bound**2)
        sets.append(np.sort(support[is_in]))
        if not is_in.any():
            return make_fit(table, fit.response, sets[np.argmin(costs)])
        losses = np.full(len(support), np.inf)
        losses[is_in] = coef[is_in] ** 2 / inverse.diagonal()[is_in]
        weakest = losses.argmin()
        slopes = inverse[weakest] / inverse[weakest, weakest]
        variance, is_in[weakest] = variance + losses[weakest], False
        coef = coef - slopes * coef[weakest]
        inverse = inverse - np.outer(slopes, inverse[weakest])
