"""Forward selection on the Gram matrix, for many hypotheses at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skhdm._lasso.working_set import largest
from skhdm._passes.table import GramTable
from skhdm._progress import progress
from skhdm._typing import Array

# A column with a smaller share of its variance left has too few digits to be judged.
_LEAST_SHARE = 1e-9
_CELLS_PER_BATCH = 2**21
_CELLS_IN_CACHE = 2**24
_NEARLY_URGENT = 0.7


class Search(NamedTuple):
    """One hypothesis, and when a column joins its controls.

    Attributes
    ----------
    target_bounds, outcome_bounds : float or ndarray of shape (n_columns,)
        The squared t-statistics that a column must exceed.
    costs : float or ndarray of shape (n_columns,)
        The rows that each control uses up.
    """

    target: int
    outcome: int
    controls: Array
    target_bounds: float | Array
    outcome_bounds: float | Array
    costs: float | Array


class Path(NamedTuple):
    """The columns that were added, in order.

    ``effect`` is the target's coefficient after them, and ``widening`` the factor by
    which they multiply its classical standard error. Both are NaN if they span the
    target.
    """

    added: Array
    effect: float
    widening: float


class _GramRows:
    """Whole rows of the Gram matrix, kept once a pass has computed them."""

    def __init__(self, table: GramTable) -> None:
        self.table = table
        self._rows: dict[int, Array] = {}

    def lacks(self, columns: Array) -> bool:
        return not (
            self.table.is_complete or self._rows.keys() >= set(columns.tolist())
        )

    def fetch(self, columns: Array) -> None:
        if self.lacks(columns):
            if len(self._rows) * self.table.n_columns > _CELLS_IN_CACHE:
                self._rows.clear()
            new = np.setdiff1d(columns, list(self._rows))
            self._rows.update(zip(new.tolist(), self.table.gram_rows(new), strict=True))

    def __getitem__(self, columns: Array) -> Array:
        if self.table.is_complete:
            return self.table.known_gram[columns]
        self.fetch(columns)
        return np.array([self._rows[column] for column in columns.tolist()])


class _Batch:
    """Searches that step together. Each array has a row for each that still runs.

    Attributes
    ----------
    factor : ndarray of shape (searches, steps, n_columns)
        Every column's products with an orthonormal basis of the controls.
    variances : ndarray of shape (searches, n_columns)
        What the controls leave of each column; infinite for one that may not enter.
    with_target, with_outcome : ndarray of shape (searches, n_columns)
        The covariances of those remainders with the target's and the outcome's.
    """

    def __init__(
        self, gram: _GramRows, candidates: Array, searches: Sequence[Search]
    ) -> None:
        count, width = len(searches), gram.table.n_columns
        targets, outcomes, controls, *by_column = zip(*searches, strict=True)
        self.gram, self.numbers = gram, np.arange(count)
        self.targets, self.outcomes = np.array(targets), np.array(outcomes)
        self.target_bounds, self.outcome_bounds, self.costs = (
            np.array(values, dtype=float).reshape(count, -1) for values in by_column
        )
        self.costs = np.broadcast_to(self.costs, (count, width))
        gram.fetch(np.concatenate([self.targets, self.outcomes, *controls]))
        self.with_target, self.with_outcome = gram[self.targets], gram[self.outcomes]
        self.variances = np.full((count, width), np.inf)
        self.variances[:, candidates] = 1
        self.variances[self.numbers, self.targets] = np.inf
        self.depth, self.spent = 0, np.zeros(count)
        given = np.full((max(map(len, controls)), count), -1)
        for place, columns in zip(given.T, controls, strict=True):
            place[: len(columns)] = columns
        self.factor = np.empty((count, len(given) + 8, width))
        for columns in given:
            self._extend_basis(np.where(columns < 0, self.targets, columns))
        self._project(self.factor[:, : self.depth])

    def add(self, columns: Array) -> None:
        """Project a column out of each search."""
        self._extend_basis(columns)
        self._project(self.factor[:, self.depth - 1 : self.depth])

    def _extend_basis(self, columns: Array) -> None:
        """Give each search a further row of ``factor``; zeros for a spanned column."""
        each, depth = np.arange(len(columns)), self.depth
        if depth == self.factor.shape[1]:
            self.factor = np.concatenate([self.factor, np.empty_like(self.factor)], 1)
        row = self.gram[columns]
        row -= (self.factor[each, None, :depth, columns] @ self.factor[:, :depth])[:, 0]
        left = row[each, columns]
        enters = (left >= _LEAST_SHARE) & (self.variances[each, columns] < np.inf)
        scale = np.where(enters, left, np.inf) ** -0.5
        np.multiply(row, scale[:, None], out=self.factor[:, depth])
        self.spent += self.costs[each, columns] * enters
        self.depth += 1

    def _project(self, rows: Array) -> None:
        """Take new rows of ``factor`` out of the variances and covariances."""
        each = np.arange(len(rows))
        self.with_target -= np.einsum("sk,skj->sj", rows[each, :, self.targets], rows)
        self.with_outcome -= np.einsum("sk,skj->sj", rows[each, :, self.outcomes], rows)
        self.variances -= np.einsum("skj,skj->sj", rows, rows)
        self.variances[self.variances < _LEAST_SHARE] = np.inf

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the target's variance, its coefficient and the outcome's variance."""
        each = np.arange(len(self.numbers))
        vv = np.maximum(self.with_target[each, self.targets], 1e-300)
        vy = self.with_outcome[each, self.targets]
        return vv, vy / vv, self.with_outcome[each, self.outcomes] - vy * vy / vv

    def urgencies(self, n: float) -> Array:
        """Return each column's larger ratio of squared t-statistic to bound."""
        vv, effects, ee = (values[:, None] for values in self.moments())
        df = (n - 2 - self.spent)[:, None]
        shared = np.square(self.with_target)
        shared /= vv
        beside_target = np.maximum(self.variances - shared, _LEAST_SHARE / 1000)
        shared /= beside_target
        shared *= df / self.target_bounds
        explained = np.square(self.with_outcome - effects * self.with_target)
        explained /= beside_target
        explained /= np.maximum(ee - explained, _LEAST_SHARE)
        explained *= (df - 1) / self.outcome_bounds
        urgencies = np.maximum(shared, explained, out=shared)
        urgencies[vv[:, 0] < _LEAST_SHARE] = 0
        # Single precision makes copies of a column tie, so that the earlier one enters.
        return np.minimum(urgencies, 1e30, out=urgencies).astype(np.float32)

    def keep(self, mask: Array) -> None:
        """Go on with some of the searches."""
        for name, values in vars(self).items():
            if isinstance(values, np.ndarray):
                setattr(self, name, values[mask])


def select_forward(
    table: GramTable,
    candidates: Array,
    searches: Sequence[Search],
    n: float,
    budget: float,
) -> list[Path]:
    """Add to each search its most urgent column, while one exceeds its bound.

    The statistics are the classical ones for n rows. A search also ends once its
    controls have cost ``budget`` rows.
    """
    gram, paths = _GramRows(table), []
    depth = 16 + max((len(search.controls) for search in searches), default=0)
    size = max(1, _CELLS_PER_BATCH // (depth * table.n_columns))
    with progress("Guard", len(searches)) as advance, np.errstate(all="ignore"):
        for start in range(0, len(searches), size):
            some = searches[start : start + size]
            paths += _run(_Batch(gram, candidates, some), n, budget)
            advance(len(some))
    return paths


def _run(batch: _Batch, n: float, budget: float) -> list[Path]:
    added: list[list[int]] = [[] for _ in batch.numbers]
    first = batch.moments()
    last = np.array(first)
    while True:
        urgencies = batch.urgencies(n)
        best = urgencies.argmax(axis=1)
        goes_on = (urgencies[np.arange(len(best)), best] > 1) & (batch.spent < budget)
        if not goes_on.all():
            last[:, batch.numbers] = batch.moments()
            if not goes_on.any():
                break
            batch.keep(goes_on)
            best, urgencies = best[goes_on], urgencies[goes_on]
        if batch.gram.lacks(best):
            # A pass costs little more for the columns that may well be next.
            batch.gram.fetch(np.append(best, _next_in_line(urgencies, batch.depth)))
        for number, column in zip(batch.numbers.tolist(), best.tolist(), strict=True):
            added[number].append(column)
        batch.add(best)
    last[:, last[0] < _LEAST_SHARE] = np.nan
    widenings = np.sqrt(np.abs(last[2] / last[0] * first[0] / first[2]))
    return [
        Path(np.array(columns, dtype=np.intp), effect, widening)
        for columns, effect, widening in zip(
            added, last[1].tolist(), widenings.tolist(), strict=True
        )
    ]


def _next_in_line(urgencies: Array, count: int) -> Array:
    """Return so many columns for each search, of those that are nearly urgent."""
    highest = urgencies.max(axis=0)
    columns = np.flatnonzero(highest > _NEARLY_URGENT)
    return columns[largest(highest[columns], count * len(urgencies))]
