"""Telling a lasso that has fitted noise from one that has found many signals.

With many more columns than rows, noise that enters shrinks the residuals, and with them
the next round's penalty, until the fit interpolates.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import betaln

from skhdm._lasso.fit import StandardisedFit
from skhdm._linalg import RANK_TOLERANCE, factorize
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_FEW_COLUMNS = 5
_CELLS_PER_STACK = 2**16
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
    table: GramTable, fits: Sequence[StandardisedFit], rows: Array, bound: float
) -> list[Array]:
    """Return each fit's columns that gain more than noise can, in so many rows.

    Columns leave one by one, the weakest first. Of the sets on that path, the result
    has the least deviance when each column is charged the square of ``bound``.
    """
    sizes = np.array([len(fit.support) for fit in fits])
    waiting = np.argsort(-sizes, kind="stable")
    kept: dict[int, Array] = {}
    while len(waiting):
        count = 1 + _CELLS_PER_STACK // (1 + sizes[waiting[0]]) ** 2
        some, waiting = waiting[:count], waiting[count:]
        pruned = _prune_stack(table, [fits[k] for k in some], rows[some], bound)
        kept.update(zip(some.tolist(), pruned, strict=True))
    return [kept[k] for k in range(len(fits))]


def _prune_stack(
    table: GramTable, fits: Sequence[StandardisedFit], rows: Array, bound: float
) -> list[Array]:
    count, size = len(fits), max(len(fit.support) for fit in fits)
    columns, products = np.full((count, size), -1), np.zeros((count, size))
    inverses = np.zeros((count, size, size))
    for k, fit in enumerate(fits):
        factor = factorize(table.gram(fit.support))
        own, whitener = slice(factor.rank), factor.whitener()
        columns[k, own] = fit.support[factor.kept]
        inverses[k, own, own] = whitener.T @ whitener
        products[k, own] = table.gram(np.array([fit.response]), columns[k, own])[0]
    coef = np.einsum("fij,fj->fi", inverses, products)
    variances = np.maximum(1 - (coef * products).sum(axis=1), RANK_TOLERANCE)

    each, is_in = np.arange(count), columns >= 0
    is_kept, least = is_in.copy(), np.full(count, np.inf)
    # A fit that has run out of columns gets an infinite cost.
    with np.errstate(divide="ignore", invalid="ignore"):
        while True:
            costs = rows * np.log(variances) + is_in.sum(axis=1) * bound**2
            is_best = costs < least
            least[is_best], is_kept[is_best] = costs[is_best], is_in[is_best]
            if not is_in.any():
                return list(map(np.sort, map(np.extract, is_kept, columns)))
            losses = np.where(is_in, coef**2 / inverses.diagonal(0, 1, 2), np.inf)
            weakest = losses.argmin(axis=1)
            variances += losses[each, weakest]
            is_in[each, weakest] = False
            leaving = inverses[each, weakest]
            slopes = leaving / leaving[each, weakest, None]
            coef -= slopes * coef[each, weakest, None]
            inverses -= slopes[:, :, None] * leaving[:, None]
