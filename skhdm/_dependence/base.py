"""Which rows may be dependent, and the covariance that follows from that.

A *unit* is a cluster, or a row where there are no clusters. Scores are summed within
units, once for each *way* of clustering, and the *meat* of a way is the sum of their
products. A kind of dependence overrides only the steps in which it differs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd

from skhdm._dependence.counts import Counts, Losses
from skhdm._linalg import column_products, ratio
from skhdm._typing import Array


class UnitScores(NamedTuple):
    """Each unit's sum of scores.

    Attributes
    ----------
    units : Index of length G
        Their numbers, as ``_data.units`` explains.
    values : ndarray of shape (G, K)
    residuals : ndarray of shape (G, K) or None
        Only for the classical covariance, whose ``values`` leave them out. They are
        NaN in the rows that a hypothesis lacks.
    roots : ndarray of shape (G, K) or None
        Only for the bootstrap: the signed root of each unit's share of sum(v²).
    """

    units: pd.Index
    values: Array
    residuals: Array | None = None
    roots: Array | None = None


def gather_units(by_block: dict[int, UnitScores]) -> UnitScores:
    """Join what the blocks kept."""
    pieces = [by_block[first] for first in sorted(by_block)]
    fields = zip(*pieces, strict=True)
    joined: list[Any] = [None if f[0] is None else np.concatenate(f) for f in fields]
    units, *arrays = joined
    return UnitScores(pd.Index(units), *arrays)


class Covariance(NamedTuple):
    """A positive semidefinite covariance, and how it came about.

    Attributes
    ----------
    matrix : ndarray of shape (K, K)
    one_way : tuple of ndarray of shape (K, K)
        Under two-way clusters, the covariance by each way alone.
    raised : ndarray of int
        The hypotheses whose variance was too small to be believed, and was replaced.
    was_clipped : bool
        Whether negative eigenvalues were set to zero.
    """

    matrix: Array
    one_way: tuple[Array, ...] = ()
    raised: Array = np.arange(0)
    was_clipped: bool = False


class Wishart(NamedTuple):
    """An estimated covariance's degrees of freedom, and its mean over the truth."""

    df: float
    mean: float = 1.0


class Pooling(Protocol):
    """Gathers what the bootstrap draws, in the pass over the scores."""

    def __call__(self, units: Array, copies: Array | None, sums: Array) -> dict:
        """Key some units' sums of scores, masses and v, so that blocks add up."""

    def gather(self, keyed: dict, scale: Array) -> UnitScores:
        """Return the scores times ``scale``, with their roots."""

    def n_cells(self, n_hypotheses: int) -> int:
        """Return how many numbers a block hands back, whatever its rows."""


def signed_roots(masses: Array, totals: Array) -> Array:
    """Return what stands for v in a unit: its mass's root, with the sign of its sum."""
    return np.copysign(np.sqrt(masses), totals)


@dataclass(frozen=True)
class Dependence:
    """Independent rows, whose variances may differ.

    Attributes
    ----------
    uses_leverage : bool
        Whether each unit's residuals come from the fit without it, as in HC3.
    is_floored : bool
        Whether no variance may fall below the pooled one.
    resampling : str or None
        The method for which passes must keep what it draws.
    pools_units : bool
        Whether the units are so many that the bootstrap draws pools of them.
    pooling : Pooling or None
        Set for the bootstrap, for as long as the fit lasts.
    keeps_scores : bool
        Whether the user wants each unit's scores; likewise.
    keeps_singles : bool
        Whether passes keep the units in single precision. Sums of them are in double.
    needs_units : bool
        True for a kind that overrides :meth:`independent_parts`. Otherwise the meat is
        summed block by block, and the units' scores need not be held.
    centres_scores : bool
        Whether a shift in all the scores leaves the meat as it is. Such a kind leaves
        the lassos' loadings to the units alone.
    """

    uses_leverage: bool = False
    is_floored: bool = field(default=False, kw_only=True)
    resampling: str | None = field(default=None, kw_only=True)
    pools_units: bool = field(default=False, kw_only=True)
    pooling: Pooling | None = field(default=None, kw_only=True, compare=False)
    keeps_scores: bool = field(default=False, kw_only=True, compare=False)
    keeps_singles: bool = field(default=False, kw_only=True, compare=False)
    needs_units: ClassVar[bool] = False
    centres_scores: ClassVar[bool] = False
    is_classical: ClassVar[bool] = False
    is_serial: ClassVar[bool] = False
    is_stratified: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """Its name in a summary."""
        return "heteroscedasticity-robust" + " (HC3)" * self.uses_leverage

    @property
    def within_way(self) -> "Dependence":
        """The dependence if one way of clustering were the only one."""
        return self

    @property
    def window(self) -> int:
        """The number of adjacent units whose scores may be dependent."""
        return 1

    @property
    def links_units(self) -> bool:
        """Whether one unit's score may depend on another's."""
        return self.window > 1

    @property
    def has_floor(self) -> bool:
        """Whether the pooled variance is wanted: for the errors, or for resampling."""
        return self.is_floored or self.resampling is not None

    @property
    def could_use_floor(self) -> bool:
        """Whether the floor is a remedy that has not been taken."""
        return not (self.has_floor or self.links_units)

    def without_units(self) -> "Dependence":
        """Return what a fitted estimator keeps, which says nothing of any unit."""
        return replace(self, pooling=None, keeps_scores=False)

    def refuses_resampling(self, method: str) -> str | None:
        """Say why drawing units would not be valid, if it would not."""
        return (
            "it would take dependent units for independent."
            if self.needs_units
            else None
        )

    def degrees_of_freedom(self, counts: Counts) -> Array:
        """Return those of each hypothesis's t reference; infinite for the normal."""
        return np.full(len(counts.n), np.inf)

    def wishart(self, counts: Counts) -> Wishart:
        """Return the distribution that a Wald test assumes of the covariance."""
        return Wishart(float(self.degrees_of_freedom(counts).min()))

    def recount(self, counts: Counts, masses: UnitScores) -> Counts:
        """Add what a kind that needs units learns from each one's sum of v²."""
        return counts

    def small_sample_factor(self, counts: Counts, losses: Losses) -> Array:
        """Return the factor on each variance that makes up for fitted residuals."""
        return ratio(counts.n, counts.n - losses.robust)

    def jackknife_factor(self, counts: Counts, way: int) -> Array:
        """Return the factor on each variance where residuals are left out."""
        return np.ones(len(counts.n))

    def independent_parts(self, scores: UnitScores) -> Array:
        """Return rows, of shape (any, K), whose products add up to the meat."""
        return scores.values

    def meat(self, scores: UnitScores) -> Array:
        """Return the (K, K) products of one way's scores."""
        return column_products(self.independent_parts(scores))

    def factor(self, scores: UnitScores) -> Array | None:
        """Return rows whose products are the covariance, unless there are none such."""
        return self.independent_parts(scores)

    def rank_bound(self, n_units: float, n_targets: int) -> float:
        """Return about how many rows :meth:`factor` has."""
        return n_units + self.window - 1

    def variances(self, by_way: Sequence[Array]) -> Array:
        """Return the diagonal of :meth:`covariance`, from that of each way's meat."""
        return by_way[0]

    def covariance(self, by_way: Sequence[Array]) -> Covariance:
        """Return the covariance that is reported, from each way's meat."""
        return Covariance(by_way[0])

    def of_combinations(self, matrix: Array, one_way: Sequence[Array]) -> Covariance:
        """Return the covariance of linear combinations, from C V C' and its parts."""
        return Covariance(matrix)

    def cautious_variances(self, by_way: Sequence[Array]) -> Array:
        """Return variances that chance cannot make tiny, for loadings and for F."""
        return by_way[0]

    def cautious_covariances(self, by_way: Sequence[Array]) -> Array:
        """Return the same for a stack of matrices, as a confidence set inverts them."""
        return by_way[0]


INDEPENDENT = Dependence()


@dataclass(frozen=True)
class Clustered(Dependence):
    """Rows that share a label may be dependent: CR1, or the jackknife CR3."""

    @property
    def label(self) -> str:
        """Its name in a summary."""
        if self.uses_leverage:
            return "cluster jackknife (CR3)"
        return "cluster-robust (CR1)"

    def degrees_of_freedom(self, counts: Counts) -> Array:
        """Return G - 1."""
        return counts.fewest_clusters - 1.0

    def small_sample_factor(self, counts: Counts, losses: Losses) -> Array:
        """Return G / (G - 1) times (n - 1) / (n - k)."""
        n, n_clusters = counts.n, counts.fewest_clusters
        return ratio(n_clusters / (n_clusters - 1) * (n - 1), n - losses.clustered)

    def jackknife_factor(self, counts: Counts, way: int) -> Array:
        """Return (G - 1) / G."""
        return 1 - 1 / counts.clusters[:, way]
