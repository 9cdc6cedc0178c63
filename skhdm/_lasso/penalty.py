"""The penalty level and the loadings of the rigorous lasso."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from skhdm._data.table import Table
from skhdm._inference import gaussian
from skhdm._inference.scores import multiplier_draws, score_covariances, score_spreads
from skhdm._lasso.fit import Fit
from skhdm._typing import Array

_LASSOS_PER_PASS = 256


@dataclass(frozen=True)
class LassoSettings:
    """The checked parameters of an RLasso."""

    post: bool = True
    homoscedastic: bool = False
    x_dependent: bool = False
    c: float = 1.1
    gamma: float | None = None
    lambda0: float | None = None
    fit_intercept: bool = True
    max_iter: int = 15
    tol: float = 1e-5
    n_resamples: int = 5000
    seed: int = 0


def default_gamma(table: Table) -> float:
    """Return the chance allowed for noise to exceed the penalty."""
    return 0.1 / float(np.log(table.rows.n_units))


def bonferroni_quantile(gamma: float, n_candidates: int) -> float:
    """Return a bound that so many normal scores exceed with chance at most gamma."""
    return -float(ndtri(gamma / (2 * max(n_candidates, 1))))


class Penalty:
    """Penalties for lassos on the same candidate columns, from their residuals."""

    def __init__(
        self, table: Table, candidates: Array, settings: LassoSettings
    ) -> None:
        self.table, self.candidates, self.settings = table, candidates, settings
        self.gamma = settings.gamma or default_gamma(table)
        self.is_homoscedastic = settings.homoscedastic
        self.is_simulated = settings.x_dependent and settings.lambda0 is None
        self._place = np.full(table.n_columns + 1, -1)  # The last serves "no column".
        self._place[candidates] = np.arange(len(candidates))
        self._loadings: dict[tuple, Array] = {}
        self._quantiles: dict[tuple, float] = {}

    def loadings(self, fits: Sequence[Fit]) -> list[Array]:
        """Return each fit's loadings on all columns, computing each only once."""
        if self.is_homoscedastic:
            return [self.table.varies * fit.sigma for fit in fits]
        new = list({f.key: f for f in fits if f.key not in self._loadings}.values())
        for start in range(0, len(new), _LASSOS_PER_PASS):
            batch = new[start : start + _LASSOS_PER_PASS]
            residuals = self.table.combinations([fit.residual for fit in batch])
            spreads = score_spreads(self.table, residuals)
            self._loadings.update(zip((fit.key for fit in batch), spreads, strict=True))
        return [self._loadings[fit.key] for fit in fits]

    def forget_all_but(self, responses: set[int]) -> None:
        """Free the loadings that no lasso can ask for again."""
        self._loadings = {
            key: value for key, value in self._loadings.items() if key[0] in responses
        }

    def levels(self, fits: Sequence[Fit], excluded: Sequence[int]) -> list[float]:
        """Return lambda0 for each fit, whose lasso leaves out one column or none."""
        if self.settings.lambda0 is not None:
            return [self.settings.lambda0] * len(fits)
        places = self._place[list(excluded)].tolist()
        count = len(self.candidates)
        if self.is_simulated and count:
            quantiles = self._simulated_quantiles(fits, places)
        else:
            bounds = [bonferroni_quantile(self.gamma, count - out) for out in (0, 1)]
            quantiles = [bounds[place >= 0] for place in places]
        factor = 2 * self.settings.c * float(np.sqrt(self.table.n))
        return [factor * quantile for quantile in quantiles]

    def _simulated_quantiles(
        self, fits: Sequence[Fit], places: list[int]
    ) -> list[float]:
        keys = [() if self.is_homoscedastic else fit.key for fit in fits]
        wanted: dict[tuple, set[int]] = {}
        for key, place in zip(keys, places, strict=True):
            if (key, place) not in self._quantiles:
                wanted.setdefault(key, set()).add(place)
        fit_of = dict(zip(keys, fits, strict=True))
        all_draws = self._draws([fit_of[key] for key in wanted]) if wanted else []
        for (key, left_out), batches in zip(wanted.items(), all_draws, strict=True):
            maxima = np.hstack([_maxima_without(draws, left_out) for draws in batches])
            for place, row in zip(left_out, maxima, strict=True):
                self._quantiles[key, place] = _upper_quantile(row, self.gamma)
        return [self._quantiles[pair] for pair in zip(keys, places, strict=True)]

    @cached_property
    def _normals(self) -> list[Array]:
        """The same draws serve every round, so that a support can repeat."""
        size, settings = len(self.candidates), self.settings
        return list(
            gaussian.standard_normals(size, settings.n_resamples, settings.seed)
        )

    def _draws(self, fits: Sequence[Fit]) -> Iterator[Iterable[Array]]:
        """Yield, for each fit, batches of the absolute studentised scores."""
        table, columns = self.table, self.candidates
        if not table.is_complete:
            for fit, loadings in zip(fits, self.loadings(fits), strict=True):
                residual, spreads = None, np.ones(len(columns))
                if not self.is_homoscedastic:
                    residual = table.combinations([fit.residual])
                    spreads = loadings[columns]
                count, seed = self.settings.n_resamples, self.settings.seed
                yield multiplier_draws(table, residual, columns, spreads, count, seed)
            return
        covariances: Iterable[Array] = [table.gram(columns)]
        if not self.is_homoscedastic:
            residuals = table.combinations([fit.residual for fit in fits])
            covariances = score_covariances(table, residuals, columns)
        for covariance in covariances:
            root = gaussian.order_free_root(gaussian.correlation_of(covariance))
            yield (gaussian.absolute_draws(root, normals) for normals in self._normals)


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
