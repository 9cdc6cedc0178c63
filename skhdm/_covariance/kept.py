"""The scores that ``keep_scores=True`` keeps, and several fits' side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from skhdm._covariance.influence import Influence
from skhdm._covariance.pieces import (
    Pieces,
    Term,
    as_one_table,
    in_turn,
    join_terms,
    rising_order,
)
from skhdm._data.matching import CannotMatch, Matched, Union, match_units
from skhdm._data.unit_labels import UnitLabels
from skhdm._dependence.base import Dependence, UnitScores
from skhdm._dependence.strata import Stratified
from skhdm._dependence.two_way import TwoWay
from skhdm._linalg import ratio, square_root_rows
from skhdm._passes.partition import cell_of, clusters_of
from skhdm._typing import Array, Matrix


def _picked(
    scores: UnitScores, rows: Array | slice, columns: Array | slice
) -> UnitScores:
    arrays = (None if one is None else one[rows, columns] for one in scores[1:])
    return UnitScores(scores.units[rows], *arrays)  # type: ignore[arg-type]


def _in_order(scores: UnitScores) -> UnitScores:
    return _picked(scores, rising_order(np.asarray(scores.units)), slice(None))


def _mean_of_repeats(terms: Sequence[Term], count: int) -> UnitScores:
    """Average scores whose products were scaled to add up over the repeats."""
    by_unit = [
        term for term in map(as_one_table, terms) if isinstance(term, UnitScores)
    ]
    if (n_repeats := len(by_unit)) == 1:
        return by_unit[0]
    units, *wide = Pieces(
        by_unit, in_turn([count] * n_repeats), count * n_repeats
    ).dense()
    values, *others = (
        None if one is None else one.reshape(len(units), -1, count).mean(axis=1)
        for one in wide
    )
    return UnitScores(units, np.sqrt(n_repeats) * values, *others)


@dataclass(frozen=True)
class FitScores:
    """One fit's scores on K hypotheses.

    Attributes
    ----------
    ways : tuple of UnitScores
        For each way of clustering, sorted by unit; none if nothing was estimated.
    of_splits : ndarray of shape (any, K)
        Rows whose products are the covariance that the choice of folds adds.
    """

    labels: UnitLabels
    dependence: Dependence
    ways: tuple[UnitScores, ...]
    of_splits: Array

    @classmethod
    def of(cls, labels: UnitLabels, influence: Influence) -> "FitScores":
        """Keep a fit's influence, averaged over any repeats."""
        dependence, count = influence.dependence, influence.count
        ways = [
            _in_order(_mean_of_repeats(terms, count))
            for terms in zip(*influence.terms, strict=True)
        ]
        of_splits = np.zeros((0, count))
        if len(influence.terms) > 1:
            of_units = Influence(dependence, [list(ways)], of_splits).covariance()
            of_splits = square_root_rows(
                influence.covariance().matrix - of_units.matrix
            )
        if not ways:
            nothing = np.zeros((1, count))
            like = [
                nothing if is_used else None
                for is_used in (dependence.is_classical, dependence.pooling)
            ]
            ways = [UnitScores(pd.Index([0]), nothing, *like)] * (
                3 if len(labels.clusters) == 2 else 1
            )
        return cls(labels, dependence.without_units(), tuple(ways), of_splits)

    @property
    def count(self) -> int:
        """K."""
        return self.of_splits.shape[1]

    def take(self, positions: Array) -> "FitScores":
        """Return the scores on some hypotheses, which are in rising order."""
        if len(positions) == self.count:
            return self
        ways = tuple(_picked(way, slice(None), positions) for way in self.ways)
        return replace(self, ways=ways, of_splits=self.of_splits[:, positions])


@dataclass(frozen=True)
class KeptScores:
    """The scores on m hypotheses, as combinations of those of some fits.

    ``weights`` is sparse, and has a column for each hypothesis of each fit in turn. So
    no subset, combination or stack copies any scores. ``names`` serve for messages.
    """

    fits: tuple[FitScores, ...]
    names: tuple[str, ...]
    weights: Matrix

    @classmethod
    def of(cls, fit: FitScores) -> "KeptScores":
        """Return those of one fit's own hypotheses."""
        return cls((fit,), ("",), sparse.eye_array(fit.count, format="csr"))

    @classmethod
    def stacked(cls, parts: dict[str, "KeptScores"]) -> "KeptScores":
        """Put the hypotheses one after the other. A fit that recurs counts once."""
        fits = [fit for part in parts.values() for fit in part.fits]
        names = [
            f"{name}: {inner}" if inner else name
            for name, part in parts.items()
            for inner in part.names
        ]
        distinct = {id(fit): (fit, name) for fit, name in zip(fits, names, strict=True)}
        counts = [fit.count for fit, _ in distinct.values()]
        places = dict(zip(distinct, in_turn(counts), strict=True))
        columns = np.concatenate([places[id(fit)] for fit in fits])
        weights = sparse.block_diag([part.weights for part in parts.values()], "csr")
        merged = weights @ sparse.eye_array(sum(counts), format="csr")[columns]
        return cls(*zip(*distinct.values(), strict=True), sparse.csr_array(merged))  # type: ignore[call-arg]

    def take(self, positions: Array) -> "KeptScores":
        """Return the scores on some hypotheses."""
        return replace(self, weights=self.weights[positions])

    def combine(self, weights: Matrix) -> "KeptScores":
        """Return the scores on linear combinations."""
        return replace(self, weights=sparse.csr_array(weights @ self.weights))

    def side_by_side(self) -> "SideBySide":
        """Match the units, and leave out the fits' hypotheses that have no weight."""
        by_name = dict(zip(self.names, self.fits, strict=True))
        dependence = _common_dependence({n: f.dependence for n, f in by_name.items()})
        labels = {name: fit.labels for name, fit in by_name.items()}
        matched = match_units(labels, dependence.is_serial)
        if isinstance(dependence, Stratified):
            strata = np.asarray(matched.strata)
            dependence = replace(dependence, sizes=np.bincount(strata), strata=strata)

        is_used = np.isin(np.arange(self.weights.shape[1]), self.weights.indices)
        is_used[0] |= not is_used.any()
        fits = [
            fit.take(np.flatnonzero(is_used[own]))
            for fit, own in zip(
                self.fits, in_turn([f.count for f in self.fits]), strict=True
            )
        ]
        ways, cells = _renumbered(fits, matched)
        weights = self.weights[:, np.flatnonzero(is_used)]
        return SideBySide(dependence, matched, cells, fits, ways, weights)


def _common_dependence(by_fit: dict[str, Dependence]) -> Dependence:
    """Return the one kind. Leverage and floors may differ: each keeps its errors."""
    kinds = {(type(one), one.window): name for name, one in by_fit.items()}
    first, *others = by_fit.values()
    if len(kinds) > 1:
        each = " and ".join(f"{by_fit[n].label} in '{n}'" for n in kinds.values())
        raise CannotMatch(
            f"The fits have different clusters or kinds of dependence: {each}. Give "
            "them the same clusters, strata, cov_type and max_lag."
        )
    if isinstance(first, TwoWay) and any(one != first for one in others):
        is_shared = all(
            getattr(one, "coarser", None) == first.coarser for one in others
        )
        first = replace(first, coarser=first.coarser if is_shared else None)
    return replace(first, uses_leverage=all(d.uses_leverage for d in by_fit.values()))


def _numbers(places: Array, units: pd.Index) -> Array:
    """Return the places of sorted units, without a copy if they are all."""
    return places if len(units) == len(places) else places[units]


def _renumbered(
    fits: Sequence[FitScores], matched: Matched
) -> tuple[list[list[UnitScores]], Array | None]:
    """Return each way's scores by fit, under common numbers; and any cells' pairs."""
    numbers = [
        [
            _numbers(places, fit.ways[way].units)
            for fit, places in zip(fits, union.places, strict=True)
        ]
        for way, union in enumerate(matched.unions)
    ]
    cells = None
    if len(matched.unions) == 2:
        first, second = (union.places for union in matched.unions)
        pairs = (clusters_of(np.asarray(fit.ways[2].units)) for fit in fits)
        keys = [
            pd.Index(cell_of(of_first[a], of_second[b]))
            for (a, b), of_first, of_second in zip(pairs, first, second, strict=True)
        ]
        cells, of_cells = Union.of(keys)
        numbers.append(of_cells)
    ways = [
        [
            fit.ways[way]._replace(units=pd.Index(own, copy=False))
            for fit, own in zip(fits, by_fit, strict=True)
        ]
        for way, by_fit in enumerate(numbers)
    ]
    return ways, None if cells is None else np.asarray(cells)


class SideBySide(NamedTuple):
    """Several fits' scores on the same units.

    Attributes
    ----------
    cells : ndarray or None
        Under two-way clusters, the pair that each unit of the third way is.
    ways : list of list of UnitScores
        By way and then by fit, under the common numbers of the units.
    weights : sparse matrix
        Turns the fits' hypotheses into those that are wanted.
    """

    dependence: Dependence
    matched: Matched
    cells: Array | None
    fits: list[FitScores]
    ways: list[list[UnitScores]]
    weights: Matrix

    @property
    def places(self) -> list[Array]:
        """Each fit's columns of ``weights``."""
        return in_turn([fit.count for fit in self.fits])

    def influence(self) -> Influence:
        """Return the influence on all the fits' hypotheses."""
        dependence, count = self.dependence, self.weights.shape[1]
        terms = [join_terms(way, self.places, count) for way in self.ways]
        of_splits = linalg.block_diag(*(fit.of_splits for fit in self.fits))
        return Influence(dependence, [terms], of_splits)

    def to_frame(self, names: Array) -> pd.DataFrame:
        """Return a row for each unit; under two-way clusters, for each cell."""
        units = self.matched.unions[0].labels
        if self.cells is not None:
            pairs = zip(self.matched.unions, clusters_of(self.cells), strict=True)
            units = pd.MultiIndex.from_arrays([u.labels[own] for u, own in pairs])
        table = np.zeros((len(units), len(names)))
        for scores, own in zip(self.ways[-1], self.places, strict=True):
            values = scores.values
            if (errors := scores.residuals) is not None:  # It was left at their spread.
                sizes = np.sqrt(pd.DataFrame(errors**2).mean().to_numpy())
                values = np.nan_to_num(values * ratio(errors, sizes))
            table[scores.units] += values @ self.weights[:, own].T
        return pd.DataFrame(table, units, pd.Index(list(names), name="target"))
