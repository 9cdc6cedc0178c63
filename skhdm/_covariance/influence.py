"""What a fit knows of its sampling error, until it becomes one covariance.

Repeats and outcomes with different rows are joined here, as scores. So the kind of
dependence sees the whole family once, whatever the other options.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skhdm._covariance.pieces import (
    Pieces,
    Term,
    as_one_table,
    in_turn,
    join_terms,
    scaled,
    width_of,
)
from skhdm._covariance.storage import (
    FactoredCovariance,
    StoredCovariance,
    WholeCovariance,
    check_family_size,
)
from skhdm._dependence.base import Covariance, Dependence, UnitScores
from skhdm._linalg import column_products
from skhdm._passes.summing import add_all
from skhdm._typing import Array


@dataclass(frozen=True)
class Pooled:
    """The pooled variances of K hypotheses, and how their estimates then correlate.

    Two estimates correlate as their targets' residuals do, times their outcomes'.

    Attributes
    ----------
    variances : ndarray of shape (K,)
    spreads : ndarray of shape (K,)
        The standard errors if each outcome's errors had one variance.
    is_exposed : ndarray of shape (K,)
        Marks a small arm or skewed scores, where a robust variance can mislead.
    is_of_units : ndarray of shape (K,)
        Marks a target that is about constant within units.
    target_of, outcome_of : ndarray of shape (K,)
        Each hypothesis's column of ``targets`` and of ``errors``.
    """

    variances: Array
    spreads: Array
    is_exposed: Array
    is_of_units: Array
    target_of: Array
    outcome_of: Array
    targets: Term
    errors: Term

    def times(self, factors: Array) -> "Pooled":
        """Multiply each estimate by a factor."""
        variances, spreads = self.variances * factors**2, self.spreads * factors
        return replace(self, variances=variances, spreads=spreads)

    def with_errors_of_first(self, outcomes: Array) -> "Pooled":
        """Give all of an outcome's hypotheses the errors of its first, as in one pass.

        ``outcomes`` numbers each one's. That spares the errors of every subgroup.
        """
        estimated, errors = self.spreads > 0, self.errors
        column_of = np.full(outcomes.max() + 1, self.outcome_of.max())
        np.minimum.at(column_of, outcomes[estimated], self.outcome_of[estimated])
        if not isinstance(errors, Pieces):
            assert isinstance(errors, UnitScores)
            used, places = np.unique(column_of, return_inverse=True)
            errors = errors._replace(values=errors.values[:, used])
            return replace(self, outcome_of=places[outcomes], errors=errors)
        pairs = zip(errors.scores, errors.places, strict=True)
        kept = [(scores, own) for scores, own in pairs if np.isin(own, column_of).any()]
        columns = pd.Index(np.concatenate([own for _, own in kept]))
        return replace(
            self,
            outcome_of=columns.get_indexer(column_of)[outcomes],
            errors=_appended([scores for scores, _ in kept])[0],
        )


@dataclass(frozen=True)
class Influence:
    """Scores, scaled so that their products are the estimates' covariance.

    Attributes
    ----------
    terms : list of list of Term
        By repeat of cross-fitting, then by way. Without cross-fitting there is one
        repeat, and none if nothing was estimated.
    spread : ndarray of shape (n_repeats, K)
        Each repeat's distance from the median estimate. It has no rows for one.
    drawn : list of UnitScores
        By repeat, the units that the bootstrap draws; empty without it.
    pooled : Pooled or None
        What a floor needs, if there is to be one.
    """

    dependence: Dependence
    terms: list[list[Term]]
    spread: Array
    drawn: Sequence[UnitScores] = ()
    pooled: Pooled | None = None

    @classmethod
    def of_nothing(cls, dependence: Dependence, count: int) -> "Influence":
        """Return the influence on so many hypotheses that all failed."""
        return cls(dependence, [], np.zeros((0, count)))

    @property
    def count(self) -> int:
        """K, the number of hypotheses."""
        return self.spread.shape[1]

    def _usable(self, term: Term) -> Term:
        """Join pieces, if the dependence is more than a sum over the units."""
        needs_all = self.dependence.needs_units or self.dependence.is_classical
        if isinstance(term, UnitScores) and term.values.dtype == np.float32:
            term = Pieces([term], [np.arange(self.count)], self.count)
        return as_one_table(term) if needs_all else term

    def variances(self) -> Array:
        """Return the diagonal of :meth:`covariance`, without forming the rest."""
        if not self.terms:
            return np.zeros(self.count)

        def sums_of_squares(parts: Array) -> Array:
            return np.einsum("gk,gk->k", parts, parts, dtype=float)

        def squares(term: Term) -> Array:
            if isinstance(term := self._usable(term), Pieces):
                sums = np.zeros(self.count)
                for scores, own in zip(term.scores, term.places, strict=True):
                    sums[own] = sums_of_squares(scores.values)
                return sums
            if not isinstance(term, UnitScores):
                return term.diagonal()
            return sums_of_squares(self.dependence.independent_parts(term))

        between = np.square(self.spread).sum(axis=0)
        return self.dependence.variances(self._by_way(squares, between))

    def meats(self) -> list[Array]:
        """Return the (K, K) products of the scores, for each way."""

        def meat(term: Term) -> Array:
            if isinstance(term := self._usable(term), Pieces):
                return term.products()
            return self.dependence.meat(term) if isinstance(term, UnitScores) else term

        between = column_products(self.spread) if len(self.spread) else None
        return self._by_way(meat, between)

    def covariance(self) -> Covariance:
        """Return the covariance of all the hypotheses."""
        if not self.terms:
            return Covariance(np.zeros((self.count, self.count)))
        return self.dependence.covariance(self.meats())

    def factor(self) -> Array | None:
        """Return fewer rows than K whose products are the covariance, if there are."""
        parts = [self.spread]
        for scores, *_ in self.terms:
            if not isinstance(scores, UnitScores) or len(scores.units) >= self.count:
                return None
            if (factor := self.dependence.factor(scores)) is None:
                return None
            parts.append(factor)
        if sum(map(len, parts)) >= self.count:
            return None
        return np.vstack(parts) if self.terms else np.zeros((1, self.count))

    def stored(self) -> tuple[StoredCovariance, Covariance]:
        """Return the covariance in its smaller form, and how it came about."""
        if (factor := self.factor()) is not None:
            check_family_size(self.count, len(factor))
            return FactoredCovariance.of(factor), Covariance(np.empty((0, 0)))
        check_family_size(self.count)
        formed = self.covariance()
        return WholeCovariance(formed.matrix), formed

    def _by_way(self, of_term: Callable, between: Array | None) -> list[Array]:
        """Add up each way over the repeats, with the spread between those."""
        by_way = zip(*self.terms, strict=True)
        return [add_all([*map(of_term, terms), between]) for terms in by_way]

    def times(self, factors: Array) -> "Influence":
        """Multiply each estimate by a factor."""

        def times(term: Term) -> Term:
            if isinstance(term, Pieces):
                return term.times(factors)
            if isinstance(term, UnitScores):
                return scaled(term, factors)
            return term * factors * factors[:, None]

        terms = [list(map(times, by_way)) for by_way in self.terms]
        drawn = [scaled(one, factors) for one in self.drawn]
        pooled = self.pooled and self.pooled.times(factors)
        return Influence(self.dependence, terms, self.spread * factors, drawn, pooled)

    def among(self, places: Array, count: int) -> "Influence":
        """Place these hypotheses among so many; the others get no influence."""
        if np.array_equal(places, np.arange(count)):
            return self
        return join_influences(self.dependence, [self], [places], count)


def join_influences(
    dependence: Dependence,
    parts: Sequence[Influence],
    places: Sequence[Array],
    count: int,
) -> Influence:
    """Return the influence on a family of ``count``, in which each part has places."""
    spread = np.zeros((max(len(part.spread) for part in parts), count))
    for part, own in zip(parts, places, strict=True):
        spread[: len(part.spread), own] = part.spread

    terms, drawn = [], []
    for repeat in range(max(len(part.terms) for part in parts)):
        present = [k for k, part in enumerate(parts) if repeat < len(part.terms)]
        by_way = zip(*(parts[k].terms[repeat] for k in present), strict=True)
        own_places = [places[k] for k in present]
        terms.append([join_terms(way, own_places, count) for way in by_way])
        if parts[present[0]].drawn:
            units = [parts[k].drawn[repeat] for k in present]
            drawn.append(Pieces(units, own_places, count).dense())
    own_places = [own for part, own in zip(parts, places, strict=True) if part.pooled]
    pooled = [part.pooled for part in parts if part.pooled]
    joined = _join_pooled(pooled, own_places, count) if pooled else None
    return Influence(dependence, terms, spread, drawn, joined)


def _join_pooled(
    parts: Sequence[Pooled], places: Sequence[Array], count: int
) -> Pooled:
    def placed(name: str, shifts: Any = None) -> Array:
        whole = np.zeros(count, getattr(parts[0], name).dtype)
        for number, (part, own) in enumerate(zip(parts, places, strict=True)):
            values = getattr(part, name)
            whole[own] = values if shifts is None else values + shifts[number]
        return whole

    targets, first_targets = _appended([part.targets for part in parts])
    errors, first_errors = _appended([part.errors for part in parts])
    return Pooled(
        placed("variances"),
        placed("spreads"),
        placed("is_exposed"),
        placed("is_of_units"),
        placed("target_of", first_targets),
        placed("outcome_of", first_errors),
        targets,
        errors,
    )


def _appended(terms: Sequence[Term]) -> tuple[Term, Array]:
    """Return all the terms' columns in turn, and where those of each start."""
    widths = list(map(width_of, terms))
    joined = (
        terms[0] if len(terms) == 1 else join_terms(terms, in_turn(widths), sum(widths))
    )
    return joined, np.cumsum([0, *widths])
