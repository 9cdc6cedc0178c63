"""Linear fits of standardised columns on a few others, many at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skhdm._lasso.subsets import Subsets, split
from skhdm._linalg import CLEARLY_INDEPENDENT, RANK_TOLERANCE, factorize
from skhdm._passes.blocks import Combination, Combinations
from skhdm._passes.table import GramTable, residual_of
from skhdm._typing import Array


class StandardisedFit:
    """Coefficients, and the residuals' standard deviation, in standardised units.

    Parameters
    ----------
    explained : float
        What the fit takes off the response's mean square.

    Attributes
    ----------
    key : tuple
        Equal for fits with equal residuals.
    is_exact : bool
        Whether the residuals are only rounding.
    """

    def __init__(
        self,
        table: GramTable,
        response: int,
        support: Array,
        coef: Array,
        explained: float,
    ) -> None:
        self.response, self.support, self.coef = response, support, coef
        self.key = response, support.tobytes(), coef.tobytes()
        variance = table.varies.item(response) - explained
        if table.ones is not None:
            columns, values = self.residual
            variance -= (
                float(table.gram(np.array([table.ones]), columns)[0] @ values) ** 2
            )
        self.sigma: float = (max(variance, 0) * table.n / (table.n - 1)) ** 0.5
        self.is_exact = self.sigma**2 < RANK_TOLERANCE / 10

    @property
    def residual(self) -> Combination:
        """The residual, as columns and their coefficients."""
        return residual_of(self.response, self.support, self.coef)


def residuals_of(table: GramTable, fits: Sequence[StandardisedFit]) -> Combinations:
    """Return the fits' residuals, to be computed in one product."""
    terms = ((fit.response, fit.support, fit.coef) for fit in fits)
    return table.residuals(*zip(*terms, strict=True))


class Regressions(NamedTuple):
    """Least squares of r responses on each of several sets of columns.

    Attributes
    ----------
    coefs : list of ndarray of shape (size, r)
        Zero on a column that the others span.
    ranks : ndarray of shape (sets,)
    explained : ndarray of shape (sets, r, r)
        The mean products of the fitted values.
    """

    coefs: list[Array]
    ranks: Array
    explained: Array


def regress(
    table: GramTable, responses: Array, supports: Sequence[Array]
) -> Regressions:
    """Regress each row of ``responses``, of shape (sets, r), on its own columns."""
    sizes = np.array([len(support) for support in supports], dtype=np.intp)
    columns = np.concatenate([sizes[:0], *supports])
    owners = np.arange(len(sizes)).repeat(sizes)
    table.learn(np.append(columns, responses))
    gram, place = table.known_gram, table.place
    products = gram[place[responses][owners], place[columns, None]]
    coef, pivots = Subsets(gram, place[columns], sizes).solve(products)
    coefs, ranks = split(coef, sizes), sizes.copy()
    # Only pivoting tells near collinearity from exact.
    for index in set(owners[pivots < CLEARLY_INDEPENDENT].tolist()):
        factor = factorize(table.gram(supports[index]))
        coefs[index][:] = factor.solve(table.gram(supports[index], responses[index]))
        ranks[index] = factor.rank
    explained = np.zeros((*responses.shape, responses.shape[1]))
    starts = (sizes.cumsum() - sizes)[sizes > 0]
    explained[sizes > 0] = np.add.reduceat(products[:, :, None] * coef[:, None], starts)
    return Regressions(coefs, ranks, explained)


def make_fits(
    table: GramTable, responses: Sequence[int], supports: Sequence[Array]
) -> list[StandardisedFit]:
    """Return least squares of each response on its own columns."""
    coefs, _, explained = regress(
        table, np.array(responses, dtype=np.intp)[:, None], supports
    )
    return [
        StandardisedFit(table, response, support, coef[:, 0], share)
        for response, support, coef, share in zip(
            responses, supports, coefs, explained.ravel().tolist(), strict=True
        )
    ]


def make_fit(table: GramTable, response: int, support: Array) -> StandardisedFit:
    """Return least squares of one response."""
    return make_fits(table, [response], [support])[0]


def r_squared(table: GramTable, fits: Sequence[StandardisedFit]) -> tuple[Array, Array]:
    """Return R² and its adjusted form; as in hdm, always around the outcome's mean."""
    outcomes, n_intercepts = [fit.response for fit in fits], int(table.ones is None)
    total = table.scale_before_absorbing[outcomes] ** 2
    if not n_intercepts:
        total -= table.rows.means[outcomes] ** 2
    residuals = [fit.residual for fit in fits]
    table.learn(np.concatenate([columns for columns, _ in residuals]))
    squares = [max(coef @ table.gram(columns) @ coef, 0) for columns, coef in residuals]
    unexplained = (
        table.scale[outcomes] ** 2 * squares / np.where(total > 0, total, np.nan)
    )
    room = table.n - n_intercepts
    df = room - table.absorbed_rank - np.array([len(fit.support) for fit in fits])
    adjusted = unexplained * room / np.where(df > 0, df, np.nan)
    return 1 - unexplained, 1 - adjusted
