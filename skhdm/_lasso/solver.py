"""An exact active-set solver for many lassos on one Gram matrix.

With its signs fixed, a lasso is one linear system. Each round solves that, and then
lets in the columns that most violate the optimality conditions. The objective falls in
every round, so the search ends, and on the exact solution. All lassos take each step
together, on arrays that hold their active sets end to end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skhdm._lasso.subsets import Subsets, combine_rows, largest_by_row, split
from skhdm._linalg import RANK_TOLERANCE
from skhdm._progress import progress
from skhdm._typing import Array

_LEAST_PIVOT = np.sqrt(RANK_TOLERANCE)
_LEAST_ENTERING = 4


class Solution(NamedTuple):
    """A lasso's non-zero coefficients, and least squares on the same columns.

    ``explained`` and ``explained_by_refit`` are what each takes off the mean square of
    the response.
    """

    support: Array
    coef: Array
    refit: Array = np.zeros(0)
    explained: float = 0.0
    explained_by_refit: float = 0.0


NOTHING = Solution(np.arange(0), np.zeros(0))


class _Entries(NamedTuple):
    """Active columns, lasso by lasso. One that is only entering has a coef of zero."""

    lasso: Array
    column: Array
    sign: Array
    coef: Array
    refit: Array

    def take(self, which: Array) -> "_Entries":
        return _Entries(*[values[which] for values in self])


def _join(parts: Sequence[_Entries]) -> _Entries:
    """Merge entries, and keep their order within each lasso."""
    if len(parts) == 1:
        return parts[0]
    entries = _Entries(*map(np.concatenate, zip(*parts, strict=True)))
    return entries.take(entries.lasso.argsort(kind="stable"))


def tolerated_gradient(penalty: Array) -> Array:
    """Return the largest gradient of a column that stays out, with its rounding."""
    return penalty * (1 + 1e-10) + 1e-13


def solve_lassos(
    gram: Array,
    products: Array,
    penalties: Array,
    starts: Sequence[Solution],
    root: Array | None = None,
) -> list[Solution]:
    """Minimise b'Gb/2 - c'b + sum(penalty * abs(b)), for each c and penalty.

    Parameters
    ----------
    gram : ndarray of shape (p, p)
        G, with a diagonal of at most about one. It may be singular.
    products, penalties : ndarray of shape (lassos, p)
        A penalty is infinite for a column that must stay out.
    starts : sequence of Solution
        Independent columns and their values. Those that must stay out are ignored.
    root : ndarray of shape (few, p) or None
        Rows whose products are G.

    Returns
    -------
    list of Solution
        On sorted and independent columns.
    """
    return _Solver(gram, products, penalties, root).solve(starts)


class _Solver:
    """The lassos' data. Methods take entries and return changed ones."""

    def __init__(
        self, gram: Array, products: Array, penalties: Array, root: Array | None
    ) -> None:
        self.gram, self.products, self.penalties = gram, products, penalties
        self.root = root
        self.count, self.width = products.shape
        self.thresholds = tolerated_gradient(penalties)

    def solve(self, starts: Sequence[Solution]) -> list[Solution]:
        running = np.arange(self.count)
        finished: list[_Entries] = []
        entries = self._descend(self._read(starts))[0]
        growth = np.ones(self.count, dtype=np.intp)
        with progress("Solving", self.count) as advance:
            for _ in range(100 + 20 * self.width):
                entering = self._find_entering(entries, running, growth)
                goes_on = self._count(entering.lasso) > 0
                advance(len(running) - int(np.count_nonzero(goes_on)))
                if not len(entering.lasso):
                    return self._write([*finished, entries])
                if np.count_nonzero(goes_on) < len(running):
                    finished.append(entries.take(~goes_on[entries.lasso]))
                    entries = entries.take(goes_on[entries.lasso])
                    running = goes_on.nonzero()[0]
                tried = _join([entries, entering])
                entries, has_moved = self._descend(tried)
                # If no column got in, only rounding had spoken for the first.
                if not has_moved[running].all():
                    stuck = running[~has_moved[running]]
                    first = entering.column[entering.lasso.searchsorted(stuck)]
                    self.thresholds[stuck, first] = np.inf
                # Where all stayed, the columns hardly compete: let in many more.
                all_stayed = self._count(tried.lasso) == self._count(entries.lasso)
                growth = 1 + 7 * all_stayed
        raise RuntimeError(
            "The lasso did not converge, because columns are collinear up to rounding. "
            "Centre variables before taking their powers, or drop near copies."
        )

    def _count(self, lassos: Array) -> Array:
        return np.bincount(lassos, minlength=self.count)

    def _sum(self, entries: _Entries, values: Array) -> Array:
        return np.bincount(entries.lasso, values, minlength=self.count)

    def _subsets(self, entries: _Entries) -> Subsets:
        return Subsets(self.gram, entries.column, self._count(entries.lasso), self.root)

    def _terms(self, entries: _Entries) -> tuple[Array, Array]:
        """Return each entry's product with the response, and its signed penalty."""
        cells = entries.lasso, entries.column
        return self.products[cells], self.penalties[cells] * entries.sign

    def _read(self, starts: Sequence[Solution]) -> _Entries:
        lasso = np.arange(self.count).repeat([len(start.support) for start in starts])
        column = np.concatenate([start.support for start in starts])
        coef = np.concatenate([start.coef for start in starts])
        entries = _Entries(lasso, column, np.sign(coef), coef, coef)
        return entries.take(self.penalties[lasso, column] < np.inf)

    def _write(self, parts: Sequence[_Entries]) -> list[Solution]:
        entries = _join(parts)
        entries = entries.take((entries.lasso * self.width + entries.column).argsort())
        products, penalties = self._terms(entries)
        sizes = self._count(entries.lasso)
        return list(
            map(
                Solution,
                *(
                    split(v, sizes)
                    for v in (entries.column, entries.coef, entries.refit)
                ),
                self._sum(entries, entries.coef * (products + penalties)).tolist(),
                self._sum(entries, entries.refit * products).tolist(),
            )
        )

    def _find_entering(
        self, entries: _Entries, running: Array, growth: Array
    ) -> _Entries:
        """Return each lasso's worst violators, up to ``growth`` times its size."""
        own = slice(None) if len(running) == self.count else running
        row, thresholds = running.searchsorted(entries.lasso), self.thresholds[own]
        gradient = combine_rows(
            self.gram, row, entries.column, entries.coef, len(running), self.root
        )
        np.subtract(self.products[own], gradient, out=gradient)
        gradient[row, entries.column] = 0
        cells = (np.abs(gradient) > thresholds).ravel().nonzero()[0]
        if not len(cells):
            return entries.take(cells)
        excess = np.abs(gradient.take(cells)) - thresholds.take(cells)
        limits = np.maximum(_LEAST_ENTERING, growth * self._count(entries.lasso))
        # Single precision makes copies of a column tie, so that the earlier one enters.
        row, column = largest_by_row(
            cells, excess.astype(np.float32), limits[running], self.width
        )
        zeros = np.zeros(len(row))
        return _Entries(
            running[row], column, np.sign(gradient[row, column]), zeros, zeros
        )

    def _descend(self, entries: _Entries) -> tuple[_Entries, Array]:
        """Move each lasso to the minimum on its columns, dropping some on the way.

        Also marks the lassos that moved at all. Each turn solves for the minimum with
        the signs held, and then a lasso is in one of four cases.
        """
        arrived: list[_Entries] = []
        has_moved = np.zeros(self.count, dtype=bool)
        while len(entries.lasso):
            lasso, column, sign, coef, _ = entries
            products, penalties = self._terms(entries)
            sides = np.array([products - penalties, products]).T
            solved, pivots = self._subsets(entries).solve(sides)
            goal, refit = solved.T
            is_entering, is_spanned = coef == 0, pivots < _LEAST_PIVOT
            flips = goal * sign <= 0
            is_hindered = self._count(lasso[flips | is_spanned])[lasso] > 0

            # No sign flips, so the goal is the minimum.
            at_goal = _Entries(lasso, column, sign, goal, refit)
            has_moved[lasso[is_entering & ~is_hindered]] = True
            if not is_hindered.any():
                return _join([*arrived, at_goal]), has_moved
            arrived.append(at_goal.take(~is_hindered))
            stays, coef = is_hindered, coef.copy()

            # The columns depend on each other, and the goal means nothing.
            if is_spanned.any():
                for own in self._slices(lasso, np.unique(lasso[is_spanned])):
                    flips[own] = False
                    stays[own], has_swapped = _resolve_dependence(
                        self.gram, column[own], sign[own], coef[own], is_spanned[own]
                    )
                    has_moved[lasso[own.start]] |= has_swapped

            # Entering columns would start the wrong way, so they leave again.
            is_refused = flips & is_entering
            stays &= ~is_refused
            flips &= self._count(lasso[is_refused])[lasso] == 0

            # Older columns would cross zero, so the lasso stops short of its goal.
            if flips.any():
                steps = self._count(lasso[flips])[lasso] > 0
                coef[steps] = self._stop_short(entries.take(steps), goal[steps])
                stays[steps] = coef[steps] != 0
                has_moved[lasso[flips]] = True
            entries = _Entries(lasso, column, sign, coef, refit).take(stays)
        return _join([*arrived, entries]), has_moved

    @staticmethod
    def _slices(lasso: Array, wanted: Array) -> list[slice]:
        edges = (lasso.searchsorted(wanted + step).tolist() for step in (0, 1))
        return list(map(slice, *edges))

    def _stop_short(self, entries: _Entries, goal: Array) -> Array:
        """Drop every column that would flip, or only the first: whichever is better."""
        lasso, coef, flips = entries.lasso, entries.coef, goal * entries.sign <= 0
        to_first_zero = _move_to_first_zero(lasso, coef, goal - coef, flips)
        # The objective exceeds its minimum by the square of the distance to the goal.
        gaps = np.array([goal * flips, goal - to_first_zero]).T
        excess = gaps * self._subsets(entries).times(gaps)
        drops_all = self._sum(entries, excess[:, 0] - excess[:, 1]) <= 0
        return np.where(drops_all[lasso], goal * ~flips, to_first_zero)


def _resolve_dependence(
    gram: Array, columns: Array, signs: Array, coef: Array, is_spanned: Array
) -> tuple[Array, bool]:
    """Drop one lasso's first spanned column, or let it in for another, in place.

    Only the first to enter may swap: the fit stays as it is while the penalty falls.
    Returns the columns that stay, and whether it swapped.
    """
    place = int(is_spanned.argmax())
    if 0 < place == np.count_nonzero(coef):
        settled, direction = columns[:place], np.zeros(len(coef))
        spanning = Subsets(gram, settled, np.array([place])).solve(
            gram[settled, columns[place], None]
        )[0]
        direction[: place + 1] = signs[place] * np.append(-spanning, 1)
        if (shrinks := direction * signs < -1e-7).any():
            lasso = np.zeros(len(coef), dtype=np.intp)
            coef[:] = _move_to_first_zero(lasso, coef, direction, shrinks)
            return coef != 0, True
    return np.arange(len(coef)) != place, False


def _move_to_first_zero(
    lasso: Array, coef: Array, direction: Array, shrinks: Array
) -> Array:
    """Follow a direction until, in each lasso, one shrinking column is at zero."""
    places = shrinks.nonzero()[0]
    owners, lengths = lasso[places], -coef[places] / direction[places]
    shortest = np.lexsort((lengths, owners))[owners.searchsorted(owners)]
    length_of = np.zeros(lasso[-1] + 1)
    length_of[owners] = lengths[shortest]
    moved = coef + length_of[lasso] * direction
    moved[places[shortest]] = 0
    return moved
