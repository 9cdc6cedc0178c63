"""How many rows and clusters stand behind each hypothesis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skhdm._typing import Array


class Size(NamedTuple):
    """The size of one sample.

    ``n`` counts the copies that frequency weights stand for. ``clusters`` has a number
    for each way of clustering: none, one, or two and then their cells.
    """

    n: float
    rows: int
    clusters: tuple[int, ...]


@dataclass(frozen=True)
class Counts:
    """The :class:`Size` of each hypothesis's sample, and how evenly it is used.

    Attributes
    ----------
    n, rows : ndarray of shape (K,)
    clusters : ndarray of shape (K, n_ways)
    effective_rows, effective_clusters : ndarray of shape (K,)
        How many equal contributors would make the target's variance as concentrated as
        it is. They are infinite where unknown.
    skews : ndarray of shape (K,)
        That of each estimate, if the units' errors were independent of their v.
    design_df : ndarray of shape (K,)
        Units less strata, in the strata that an estimate uses; infinite without strata.
    n_windows : ndarray of shape (K,)
        The equal stretches of time that carry an estimate; infinite without time.
    visible : ndarray of shape (K,)
        The share of each variance that its clustered estimate can show.
    """

    n: Array
    rows: Array
    clusters: Array
    effective_rows: Array
    effective_clusters: Array
    skews: Array
    design_df: Array
    n_windows: Array
    visible: Array

    @classmethod
    def of(cls, sizes: Sequence[Size]) -> "Counts":
        """Gather a size for each hypothesis."""
        n, rows, clusters = map(np.array, zip(*sizes, strict=True))
        unknown = partial(np.full, len(sizes), np.inf)
        return cls(
            n.astype(float),
            rows,
            clusters.astype(np.intp),
            effective_rows=unknown(),
            effective_clusters=unknown(),
            skews=np.zeros(len(sizes)),
            design_df=unknown(),
            n_windows=unknown(),
            visible=np.ones(len(sizes)),
        )

    @classmethod
    def joined(cls, parts: Sequence["Counts"]) -> "Counts":
        """Put several parts' hypotheses in turn, with zeros for a way one lacks."""
        n_ways = max(part.clusters.shape[1] for part in parts)
        parts = [
            part
            if (lacks := n_ways - part.clusters.shape[1]) == 0
            else replace(part, clusters=np.pad(part.clusters, [(0, 0), (0, lacks)]))
            for part in parts
        ]
        by_field = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, by_field))

    def take(self, positions: Array) -> "Counts":
        """Return a copy of some hypotheses' counts."""
        return Counts(*(values[positions] for values in vars(self).values()))

    def overwritten(self, positions: Array, counts: "Counts") -> "Counts":
        """Return a copy in which some hypotheses have other counts."""
        order = np.arange(len(self.n))
        order[positions] = len(order) + np.arange(len(positions))
        return self.joined([self, counts]).take(order)

    def least_in_groups(self, starts: Array) -> "Counts":
        """Return the least counts of each run of hypotheses."""
        return Counts(*(np.fmin.reduceat(v, starts) for v in vars(self).values()))

    @property
    def is_clustered(self) -> bool:
        """Whether there are clusters."""
        return self.clusters.shape[1] > 0

    @property
    def fewest_clusters(self) -> Array:
        """The G of each hypothesis: with two ways, the smaller number."""
        return self.clusters.min(axis=1)

    @property
    def units(self) -> Array:
        """The clusters of each hypothesis, or else its rows."""
        if not self.is_clustered:
            return self.n
        return np.where(self.fewest_clusters > 0, self.fewest_clusters, self.n)


class Losses(NamedTuple):
    """The degrees of freedom that a regression gives up, in each kind of variance.

    They differ only because hdm and Stata count differently.
    """

    robust: int | Array
    clustered: int | Array
    classical: int | Array

    @classmethod
    def of(cls, n_coefficients: int) -> "Losses":
        """Charge every variance for every coefficient, as least squares does."""
        return cls(n_coefficients, n_coefficients, n_coefficients)

    def net_of_nested(self, n_nested: int) -> "Losses":
        """Make so many fixed effects free, as they are nested in the clusters."""
        return self._replace(clustered=self.clustered - n_nested)
