"""The scores of hypotheses that each have only some of the units, as subgroups do."""

from collections.abc import Sequence
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skhdm._dependence.base import UnitScores
from skhdm._linalg import column_products
from skhdm._typing import Array

_CELLS_AT_ONCE = 2**20


def in_turn(lengths: Sequence[int]) -> list[Array]:
    """Return the places of parts that follow one another."""
    return list(starmap(np.arange, pairwise(np.cumsum([0, *lengths]))))


def rising_order(numbers: Array) -> Array | slice:
    """Return what sorts distinct numbers that are not negative."""
    if (numbers[1:] > numbers[:-1]).all():
        return slice(None)
    if numbers.max() > 4 * len(numbers):
        return numbers.argsort()
    rows = np.full(numbers.max() + 1, -1)  # Dense numbers need no comparisons.
    rows[numbers] = np.arange(len(numbers))
    return rows[rows >= 0]


def scaled(scores: UnitScores, factors: Array) -> UnitScores:
    """Multiply each column by a factor, and keep the precision."""
    values = np.multiply(scores.values, factors, out=np.empty_like(scores.values))
    return scores._replace(values=values)


class Pieces(NamedTuple):
    """Scores on ``width`` hypotheses. Each piece has some ``places``, and some units.

    A hypothesis has no influence on the units that its piece lacks.
    """

    scores: Sequence[UnitScores]
    places: Sequence[Array]
    width: int

    @property
    def is_small(self) -> bool:
        """Whether one table of them all costs next to nothing."""
        return sum(len(one.units) for one in self.scores) * self.width <= _CELLS_AT_ONCE

    def times(self, factors: Array) -> "Pieces":
        """Multiply each hypothesis's scores by a factor."""
        pairs = zip(self.scores, self.places, strict=True)
        return self._replace(scores=[scaled(one, factors[own]) for one, own in pairs])

    def _positions(self) -> tuple[list[Array], pd.Index]:
        """Return all the units, after each piece's positions among them."""
        first, *others = (one.units for one in self.scores)
        positions, units = pd.factorize(first.append(others))
        ends = np.cumsum([len(one.units) for one in self.scores])
        return np.split(positions, ends[:-1]), units

    def dense(self) -> UnitScores:
        """Return one table of them all."""
        positions, units = self._positions()
        cells = list(starmap(np.ix_, zip(positions, self.places, strict=True)))

        def joined(field: str, absent: float) -> Any:
            if (like := getattr(self.scores[0], field)) is None:
                return None
            dtype = like.dtype if len(units) < self.width else float
            wide = np.full((len(units), self.width), absent, dtype)
            for piece, own in zip(self.scores, cells, strict=True):
                wide[own] = getattr(piece, field)
            return wide

        return UnitScores(
            units,
            joined("values", 0.0),
            joined("residuals", np.nan),
            joined("roots", 0.0),
        )

    def _numbers(self) -> list[Array]:
        """Renumber the units, so that those of the same pieces are adjacent."""
        numbers = [np.asarray(one.units) for one in self.scores]
        n_numbers, n_entries = 1 + max(map(np.max, numbers)), sum(map(len, numbers))
        if n_numbers > 4 * n_entries:
            numbers, units = self._positions()
            n_numbers = len(units)
        if n_entries == n_numbers or 2 * n_entries > n_numbers * len(numbers):
            return numbers  # No unit is shared, or most are shared by most.
        keys = np.zeros(n_numbers, dtype=np.uint32)
        of_pieces = np.random.default_rng(0).integers(
            2**32, size=len(numbers), dtype=np.uint32
        )
        for own, key in zip(numbers, of_pieces, strict=True):
            keys[own] += key
        renumbered = np.empty(n_numbers, dtype=np.intp)
        renumbered[keys.argsort(kind="stable")] = np.arange(n_numbers)
        return [renumbered[own] for own in numbers]

    def products(self) -> Array:
        """Return the products of :meth:`dense`, a stretch of units at a time.

        A stretch costs only the pieces that it has.
        """
        numbers, step = self._numbers(), max(_CELLS_AT_ONCE // self.width, 512)
        orders = list(map(rising_order, numbers))
        numbers = [own[order] for own, order in zip(numbers, orders, strict=True)]
        edges = np.arange(0, max(own[-1] for own in numbers) + step + 1, step)
        cuts = np.array([own.searchsorted(edges) for own in numbers]).T

        products = np.zeros((self.width, self.width))
        for first, (starts, stops) in zip(edges, pairwise(cuts), strict=False):
            if not (present := np.flatnonzero(stops > starts).tolist()):
                continue
            columns = np.concatenate([self.places[k] for k in present])
            block, end = np.zeros((step, len(columns))), 0
            for k in present:
                own, order = slice(starts[k], stops[k]), orders[k]
                values = self.scores[k].values[
                    own if isinstance(order, slice) else order[own]
                ]
                block[numbers[k][own] - first, end : (end := end + values.shape[1])] = (
                    values
                )
            products[np.ix_(columns, columns)] += column_products(block)
        return products


# One way's scores on one repeat: by unit, or only their (K, K) products.
Term = UnitScores | Pieces | Array


def as_one_table(term: Term) -> UnitScores | Array:
    """Return pieces as one table, and any other term as it is."""
    return term.dense() if isinstance(term, Pieces) else term


def width_of(term: Term) -> int:
    """Return the number of a term's hypotheses."""
    if isinstance(term, Pieces):
        return term.width
    return (term.values if isinstance(term, UnitScores) else term).shape[1]


def join_terms(terms: Sequence[Term], places: Sequence[Array], count: int) -> Term:
    """Join terms. Only one alone can be without its units."""
    scores: list[UnitScores] = []
    columns: list[Array] = []
    for term, own in zip(terms, places, strict=True):
        if isinstance(term, Pieces):
            scores += term.scores
            columns += [own[inner] for inner in term.places]
        elif isinstance(term, UnitScores):
            scores.append(term)
            columns.append(own)
    if scores:
        pieces = Pieces(scores, columns, count)
        is_wide = max(len(one.units) for one in scores) < count
        return pieces.dense() if pieces.is_small or is_wide else pieces
    (meat,), wide = terms, np.zeros((count, count))
    wide[np.ix_(places[0], places[0])] = meat
    return wide
