"""A survey's design: units drawn independently within strata, as in R's svyglm."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from skhdm._dependence.base import Dependence, UnitScores
from skhdm._dependence.counts import Counts, Losses
from skhdm._typing import Array


def centre_in_strata(scores: Array, strata: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the (G, K) scores less their strata's means, and those means."""
    units = np.arange(len(strata))
    averaging = sparse.csr_array(
        (1 / sizes[strata], (strata, units)), shape=(len(sizes), len(units))
    )
    means = averaging @ scores
    return scores - means[strata], means


@dataclass(frozen=True)
class Stratified(Dependence):
    """``sizes`` counts each stratum's units, those without a score among them.

    ``strata`` has each unit's stratum, for as long as the fit lasts.
    """

    sizes: Array = field(kw_only=True, compare=False)
    strata: Any = field(default=None, kw_only=True, compare=False)
    needs_units: ClassVar[bool] = True
    centres_scores: ClassVar[bool] = True
    is_stratified: ClassVar[bool] = True

    @property
    def label(self) -> str:
        """Its name in a summary."""
        return "stratified " + ("jackknife" if self.uses_leverage else "(linearised)")

    @property
    def paired_sizes(self) -> Array:
        """A partner of score zero centres a lone unit at the grand mean."""
        return np.maximum(self.sizes, 2)

    def without_units(self) -> Dependence:
        """Forget the units' strata too."""
        return replace(self, pooling=None, keeps_scores=False, strata=None)

    def refuses_resampling(self, method: str) -> str | None:
        """Refuse permutation."""
        if method == "bootstrap":
            return None
        return (
            "strata describe how a survey was drawn, not how a treatment was assigned. "
            "Use resampling='bootstrap', or pass an experiment's blocks as "
            "fixed_effects."
        )

    def independent_parts(self, scores: UnitScores) -> Array:
        """Centre within strata, and scale by the root of n_h / (n_h - 1)."""
        strata, sizes = self.strata[scores.units], self.paired_sizes
        centred, means = centre_in_strata(scores.values, strata, sizes)
        scale = np.sqrt(sizes / (sizes - 1))[:, None]
        n_absent = sizes - np.bincount(strata, minlength=len(sizes))
        of_absent = (np.sqrt(n_absent)[:, None] * scale * means)[n_absent > 0]
        return np.vstack([centred * scale[strata], of_absent])

    def recount(self, counts: Counts, masses: UnitScores) -> Counts:
        """Count units less strata, in the strata that a hypothesis uses."""
        strata = self.strata[masses.units]
        _, shares = centre_in_strata(1.0 * (masses.values > 0), strata, self.sizes)
        return replace(counts, design_df=(self.sizes - 1.0) @ (shares > 0))

    def degrees_of_freedom(self, counts: Counts) -> Array:
        """Return units less strata, and less than the units that have rows."""
        df = np.minimum(counts.design_df, (self.sizes - 1).sum())
        return np.clip(df, 1, np.maximum(counts.units - 1, 1))

    def small_sample_factor(self, counts: Counts, losses: Losses) -> Array:
        """Add nothing to the strata's own factors."""
        return np.ones(len(counts.n))

    def jackknife_factor(self, counts: Counts, way: int) -> Array:
        """Take out the mean's own leverage, which the strata's factors allow for."""
        return (1 - 1 / counts.units) ** 2
