"""The bootstrap of Rao and Wu (1988): n - 1 of each stratum's n units, reweighted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._covariance.influence import Influence
from skhdm._dependence.base import UnitScores, signed_roots
from skhdm._dependence.strata import Stratified, centre_in_strata
from skhdm._linalg import ratio
from skhdm._resampling.bootstrap import Bootstrap, scores_to_draw
from skhdm._resampling.pools import N_POOLS, units_with
from skhdm._resampling.resampler import Plan
from skhdm._typing import Array


@dataclass(frozen=True)
class StratifiedBootstrap(Bootstrap):
    """Its units lie stratum by stratum, and ``sizes`` counts those of each.

    Units without rows are among them, with a score of zero.
    """

    sizes: Array

    @classmethod
    def of(cls, influence: Influence, std_errors: Array, plan: Plan) -> Bootstrap:
        """Return the bootstrap of a fit."""
        design, (keys, scores, roots) = influence.dependence, scores_to_draw(influence)
        assert isinstance(design, Stratified)
        strata, sizes = design.strata[units_with(keys)], design.paired_sizes
        in_stratum = pd.Series(strata).groupby(strata).cumcount().to_numpy()
        places = (sizes.cumsum() - sizes)[strata] + in_stratum

        # The scores have the length one, and must have that of the fit's errors.
        drawn = influence.drawn[0]
        parts = design.independent_parts(
            UnitScores(pd.Index(units_with(drawn.units)), drawn.values)
        )
        length = ratio(
            np.linalg.norm(drawn.values, axis=0), np.linalg.norm(parts, axis=0)
        )
        of_all = np.zeros((2, influence.count, sizes.sum()))
        of_all[:, :, places] = scores * (std_errors * length)[:, None], roots

        scores, roots, sizes = _pooled(of_all[0], of_all[1], sizes)
        return cls(plan, std_errors, scores, roots, sizes)._with(scores, roots)

    @property
    def _strata(self) -> Array:
        return np.arange(len(self.sizes)).repeat(self.sizes)

    @property
    def _reweighting(self) -> Array:
        return (self.sizes / (self.sizes - 1))[self._strata]

    def _centred(self, scores: Array) -> Array:
        return centre_in_strata(scores.T, self._strata, self.sizes)[0].T

    def _errors_of(self, scores: Array) -> Array:
        return np.sqrt(np.square(self._centred(scores)) @ self._reweighting)

    def _per_copy(self) -> tuple[Array, Array]:
        both = self._centred(self.scores), self.roots**2
        psi, mass = ((values * self._reweighting).astype(np.float32) for values in both)
        return psi, mass

    def _draw_units(self, generator: np.random.Generator, size: int) -> Array:
        strata = np.arange(len(self.sizes)).repeat(self.sizes - 1)
        within = generator.random((size, len(strata))) * self.sizes[strata]
        return (self.sizes.cumsum() - self.sizes)[strata] + within.astype(np.intp)


def _pooled(scores: Array, roots: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Deal very many units into pools within their strata, as ``pools`` explains.

    A stratum has pools in proportion to the most that it carries of any estimate.
    """
    if sizes.sum() <= N_POOLS:
        return scores, roots, sizes
    starts = sizes.cumsum() - sizes
    carried = np.add.reduceat(np.square(np.vstack([scores, roots])), starts, axis=1)
    shares = np.nan_to_num(ratio(carried, carried.sum(axis=1, keepdims=True)))
    n_pools = np.clip(N_POOLS * shares.max(axis=0), 2, sizes).astype(np.intp)
    strata, units = np.arange(len(sizes)).repeat(sizes), np.arange(sizes.sum())
    shuffled = np.lexsort((np.random.default_rng(0).random(len(units)), strata))
    pools = (n_pools.cumsum() - n_pools)[strata] + shuffled % n_pools[strata]
    dealing = sparse.csr_array((np.ones(len(units)), (units, pools)))
    centred = centre_in_strata(scores.T, strata, sizes)[0].T
    return centred @ dealing, signed_roots(roots**2 @ dealing, roots @ dealing), n_pools


def bootstrap_of(influence: Influence, std_errors: Array, plan: Plan) -> Bootstrap:
    """Return the bootstrap that suits the dependence."""
    kind = StratifiedBootstrap if influence.dependence.is_stratified else Bootstrap
    return kind.of(influence, std_errors, plan)
