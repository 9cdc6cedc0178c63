"""The X-dependent penalty: quantiles of the largest studentised score."""

from collections.abc import Iterable, Sequence

import numpy as np

from skhdm._covariance import gaussian
from skhdm._covariance.loadings import multiplier_draws, score_covariances
from skhdm._lasso.fit import StandardisedFit
from skhdm._linalg import correlation_of
from skhdm._passes.summing import sum_on_threads
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_CELLS_PER_PASS = 2**22


class Simulation:
    """Draws for lassos on the same columns.

    The same random numbers serve every round, so that a support can repeat. A
    *place* is the position among ``columns`` that a lasso leaves out, or -1.
    """

    def __init__(
        self,
        table: GramTable,
        columns: Array,
        homoscedastic: bool,
        gamma: float,
        count: int,
        seed: int,
    ) -> None:
        self.table, self.columns, self.homoscedastic = table, columns, homoscedastic
        self.gamma, self.count, self.seed = gamma, count, seed
        self._quantiles: dict[tuple, float] = {}
        self._normals: list[Array] = []

    def quantiles(
        self,
        fits: Sequence[StandardisedFit],
        places: Sequence[int],
        loadings: Sequence[Array],
    ) -> list[float]:
        """Return the upper gamma quantile for each fit's residuals."""
        keys = [() if self.homoscedastic else fit.key for fit in fits]
        wanted: dict[tuple, set[int]] = {}
        for key, place in zip(keys, places, strict=True):
            if (key, place) not in self._quantiles:
                wanted.setdefault(key, set()).add(place)
        fit_of = dict(zip(keys, fits, strict=True))

        def summarise(key: tuple, batches: Iterable[Array]) -> dict[tuple, float]:
            maxima = np.hstack(
                [_maxima_without(draws, wanted[key]) for draws in batches]
            )
            rows = zip(wanted[key], maxima, strict=True)
            return {
                (key, place): _upper_quantile(row, self.gamma) for place, row in rows
            }

        if self.table.is_narrow:
            pending, step = (
                list(wanted),
                max(1, _CELLS_PER_PASS // len(self.columns) ** 2),
            )
            for start in range(0, len(pending), step):
                batch = pending[start : start + step]
                covariances = self._covariances([fit_of[key] for key in batch])
                self._quantiles |= sum_on_threads(
                    lambda pair: summarise(pair[0], self._from_covariance(pair[1])),
                    list(zip(batch, covariances, strict=True)),
                )
        else:
            loadings_of = dict(zip(keys, loadings, strict=True))
            for key in wanted:
                self._quantiles |= summarise(
                    key, self._from_rows(fit_of[key], loadings_of[key])
                )
        return [self._quantiles[pair] for pair in zip(keys, places, strict=True)]

    def _covariances(self, fits: Sequence[StandardisedFit]) -> Array:
        table, columns = self.table, self.columns
        if not self._normals:
            self._normals += gaussian.standard_normals(
                len(columns), self.count, self.seed
            )
        if self.homoscedastic:
            return table.gram(columns)[None]
        return score_covariances(
            table, table.combinations([f.residual for f in fits]), columns
        )

    def _from_covariance(self, covariance: Array) -> Iterable[Array]:
        root = gaussian.order_free_root(correlation_of(covariance))
        return (gaussian.absolute_draws(root, normals) for normals in self._normals)

    def _from_rows(self, fit: StandardisedFit, loadings: Array) -> Iterable[Array]:
        table, columns = self.table, self.columns
        residual, spreads = None, np.ones(len(columns))
        if not self.homoscedastic:
            residual, spreads = table.combinations([fit.residual]), loadings[columns]
        return multiplier_draws(
            table, residual, columns, spreads, self.count, self.seed
        )


def _maxima_without(draws: Array, places: set[int]) -> Array:
    """Return each draw's maximum without each of some rows; -1 leaves out none."""
    if len(places) == 1 and min(places) >= 0:
        draws[min(places)] = 0
        places = {-1}
    largest = draws.max(axis=0)
    maxima = np.tile(largest, (len(places), 1))
    for row, place in zip(maxima, places, strict=True):
        if place >= 0:
            changed = (draws[place] == largest).nonzero()[0]
            others = draws.take(changed, 1)
            others[place] = 0
            row[changed] = others.max(axis=0)
    return maxima


def _upper_quantile(values: Array, tail: float) -> float:
    rank = int(np.ceil((1 - tail) * len(values))) - 1
    return float(np.partition(values, rank)[rank])
