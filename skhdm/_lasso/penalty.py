"""The penalty level and the loadings of the rigorous lasso."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from skhdm._covariance.loadings import score_loadings
from skhdm._lasso.fit import StandardisedFit, residuals_of
from skhdm._lasso.simulation import Simulation
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_LASSOS_PER_PASS = 256
_WHOLE_C, _C_WITHOUT_REFIT = 1.1, 0.5


class Schedule(NamedTuple):
    """The multiples of the penalty level in the first round and in later ones.

    With ``prunes``, loadings come from a fit without the columns that may be noise.
    """

    first: float
    later: float
    prunes: bool = False


@dataclass(frozen=True)
class LassoSettings:
    """The checked parameters of an RLasso."""

    post: bool = True
    homoscedastic: bool = False
    x_dependent: bool = False
    c: float | None = None
    c0: float | None = None
    gamma: float | None = None
    lambda0: float | None = None
    fit_intercept: bool = True
    max_iter: int = 15
    tol: float = 1e-5
    n_resamples: int = 5000
    seed: int = 0

    @property
    def slack(self) -> float:
        """The c of the penalty level."""
        return self.c or (_WHOLE_C if self.post else _C_WITHOUT_REFIT)

    @property
    def schedules(self) -> list[Schedule]:
        """What to try first, and then as long as a lasso runs away.

        A penalty that the user has lowered is never raised.
        """
        if self.c0 is None and self.post:
            return [Schedule(0.5, 1), Schedule(1, 1), Schedule(1, 1, prunes=True)]
        first = Schedule((self.c0 or self.slack) / self.slack, 1)
        if not (self.post or self.c or self.c0 or self.lambda0):
            whole = _WHOLE_C / self.slack
            return [first, Schedule(whole, whole, prunes=True)]
        return [first] if first.first < 1 else [first, first._replace(prunes=True)]


def default_gamma(table: GramTable) -> float:
    """Return the chance allowed for noise to exceed the penalty."""
    return 0.1 / float(np.log(table.rows.n_units))


def bonferroni_quantile(gamma: float, n_candidates: int) -> float:
    """Return a bound that so many normal scores exceed with chance at most gamma."""
    return -float(ndtri(gamma / (2 * max(n_candidates, 1))))


class Penalty:
    """Penalties for lassos on the same candidate columns, from their residuals."""

    def __init__(
        self, table: GramTable, candidates: Array, settings: LassoSettings
    ) -> None:
        self.table, self.candidates, self.settings = table, candidates, settings
        self.gamma = settings.gamma or default_gamma(table)
        self._place = np.full(table.n_columns + 1, -1)  # The last serves "no column".
        self._place[candidates] = np.arange(len(candidates))
        self._loadings: dict[tuple, Array] = {}
        self._simulation = Simulation(
            table,
            candidates,
            settings.homoscedastic,
            self.gamma,
            settings.n_resamples,
            settings.seed,
        )

    def loadings(self, fits: Sequence[StandardisedFit]) -> list[Array]:
        """Return each fit's loadings on all columns, computing each only once."""
        if self.settings.homoscedastic:
            return [self.table.varies * fit.sigma for fit in fits]
        new = list({f.key: f for f in fits if f.key not in self._loadings}.values())
        for start in range(0, len(new), _LASSOS_PER_PASS):
            batch = new[start : start + _LASSOS_PER_PASS]
            spreads = score_loadings(self.table, residuals_of(self.table, batch))
            self._loadings.update(zip((fit.key for fit in batch), spreads, strict=True))
        return [self._loadings[fit.key] for fit in fits]

    def forget_all_but(self, responses: set[int]) -> None:
        """Free the loadings that no lasso can ask for again."""
        self._loadings = {
            key: value for key, value in self._loadings.items() if key[0] in responses
        }

    def levels(
        self, fits: Sequence[StandardisedFit], excluded: Sequence[int]
    ) -> list[float]:
        """Return lambda0 for each fit, whose lasso leaves out one column or none."""
        if self.settings.lambda0 is not None:
            return [self.settings.lambda0] * len(fits)
        places = self._place[list(excluded)].tolist()
        count = len(self.candidates)
        if self.settings.x_dependent and count:
            quantiles = self._simulation.quantiles(fits, places, self.loadings(fits))
        else:
            bounds = [bonferroni_quantile(self.gamma, count - out) for out in (0, 1)]
            quantiles = [bounds[place >= 0] for place in places]
        factor = 2 * self.settings.slack * float(np.sqrt(self.table.n))
        return [factor * quantile for quantile in quantiles]
