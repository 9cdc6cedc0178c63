"""Standardised columns of [X, y] and their shared Gram matrix."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from skhdm._linalg import RANK_TOLERANCE, Factor, factorize, submatrix
from skhdm._passes.blocks import ALL, Block, Combination, Combinations, Standardisation
from skhdm._passes.fixed_effects import LevelEffects
from skhdm._passes.rows import InMemory, Rows
from skhdm._typing import Array

# A spread this far below the mean is rounding, as in 0.1 + 0.2 beside 0.3.
_CONSTANT_SPREAD = 1e-14
_SAFE_SHARE = 1e-3
_EPSILON = np.finfo(float).eps
_MOST_COLUMNS_IN_GRAM = 6000
_MOST_ROWS_IN_ROOT = 256


def single(column: int) -> Combination:
    """Return the combination that is one column."""
    return Combination(np.array([column]), np.ones(1))


def residual_of(response: int, columns: Array, coef: Array) -> Combination:
    """Return ``response - columns @ coef``."""
    return Combination(
        np.concatenate([columns, [response]]), np.concatenate([-coef, [1.0]])
    )


def _moments(complete: bool, block: Block) -> tuple[Array, Array]:
    """Return the sums of the columns, and their products or only their squares."""
    ones = np.ones((block.n_rows, 1))
    with np.errstate(over="ignore", invalid="ignore"):
        sums = block.cross(block.weigh(ones))[0]
        return sums, block.gram(ALL, ALL) if complete else block.squares()


def _diagonal(products: Array) -> Array:
    return products.diagonal() if products.ndim == 2 else products


def _gram(left: Any, right: Any, block: Block) -> Array:
    return block.gram(left, right)


def _weighted_rows(block: Block) -> dict:
    return {block.key: block.weigh_by_root(block.columns(ALL))}


def _products(combinations: Combinations, block: Block) -> Array:
    return block.cross(block.weigh(block.combine(combinations)))


def _fill(out: Array, combinations: Combinations, block: Block) -> None:
    out[block.rows] = block.combine(combinations)


def _affords_complete_gram(n: float, n_columns: int) -> bool:
    """Keep all products only where they are small, or much smaller than X."""
    return n_columns <= max(512, min(n, 2000), min(n / 4, _MOST_COLUMNS_IN_GRAM))


class GramTable:
    """Columns with mean zero and mean square one, known through sums over rows.

    Parameters
    ----------
    rows : Rows
        The data.
    absorbed : ndarray or None
        Columns to project out of all the others. They stay in the table themselves.
    centred : bool
        False leaves the means in, and appends the column of ones.
    with_gram : bool
        False leaves all products to be computed on demand.
    demeans : bool
        False leaves the rows' fixed effects in, as for columns that are residuals.
    whole : GramTable or None
        The table of a sample that these rows are a fold of. Its projection is used,
        since a fold cannot learn the level of a group that it never sees.

    Attributes
    ----------
    scale : ndarray
        Root mean square of each column; zero if it is constant or was absorbed away.
    known, known_gram : ndarray
        The columns whose mean products are held, and those products. That is every
        column if ``is_complete``, and otherwise the ones asked for so far.
    root : ndarray or None
        For a complete table of few rows, rows whose products are ``known_gram``.
    is_narrow : bool
        Whether the columns are so few that the table is complete from the start.
    absorbed_rank : int
        Rank of the absorbed columns and the fixed effects, beyond the intercept.
    """

    def __init__(
        self,
        rows: Rows,
        absorbed: Array | None = None,
        *,
        centred: bool = True,
        with_gram: bool = True,
        demeans: bool = True,
        whole: "GramTable | None" = None,
    ) -> None:
        demeans = demeans and rows.fixed_effects is not None
        centred = centred or demeans  # Fixed effects hold an intercept.
        self.rows = rows if centred else rows.with_ones()
        self.n, self.n_columns = rows.n, len(self.rows.means)
        self.ones = None if centred else self.n_columns - 1
        is_complete = with_gram and _affords_complete_gram(self.n, self.n_columns)
        self.is_narrow, self.is_complete = is_complete, is_complete and not demeans
        self.absorbed = np.arange(0) if absorbed is None else absorbed
        self.absorbed_rank = 0
        self.root: Array | None = None
        self._largest_factor = np.arange(0), factorize(np.empty((0, 0)))
        centre = self.rows.means * centred
        self.standardisation = Standardisation(centre, np.ones(self.n_columns))
        self._standardise(self._measure(), _CONSTANT_SPREAD * np.abs(centre))
        self.scale_before_absorbing, self.is_complete = self.scale, is_complete
        self._graininess = _EPSILON * np.abs(centre)
        if whole is not None:
            self._absorb_like(whole)
            return
        if demeans:
            self._demean()
        if len(self.absorbed):
            self._absorb()

    @property
    def _least_scale(self) -> Array:
        """What is left of a column that absorbing has taken whole."""
        least = np.sqrt(RANK_TOLERANCE) * self.scale_before_absorbing + self._graininess
        return np.where(self.varies, least, np.inf)

    def _demean(self) -> None:
        assert self.rows.fixed_effects is not None
        self.absorbed_rank = self.rows.fixed_effects.rank
        self.standardisation = replace(
            self.standardisation,
            centre=self.rows.means,
            level_effects=self.rows.level_effects,
        )
        self._standardise(self._measure(), self._least_scale)

    def _measure(self) -> Array:
        """Return the mean products of the unscaled columns, or only their squares."""
        self.standardisation = replace(
            self.standardisation, inverse_scale=np.ones(self.n_columns)
        )
        output = self.n_columns ** (1 + self.is_complete)
        sums, products = self.sum(partial(_moments, self.is_complete), output=output)
        products /= self.n
        if not np.isfinite(_diagonal(products)).all():
            raise ValueError(
                "X or y holds numbers too large to square, above about 1e150. "
                "Rescale them."
            )
        if self.ones is None and self.standardisation.projection is None:
            drift = sums / self.n  # What rounding left of the means.
            self.standardisation = replace(
                self.standardisation, centre=self.standardisation.centre + drift
            )
            products -= np.outer(drift, drift) if self.is_complete else drift**2
        return products

    def _standardise(self, products: Array, least_scale: Array) -> None:
        """Scale the columns. One whose scale is at most the least becomes zero."""
        scale = np.sqrt(np.maximum(_diagonal(products), 0))
        self.varies = scale > least_scale
        self.scale = scale * self.varies
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=self.varies)
        self.standardisation = replace(self.standardisation, inverse_scale=inverse)
        self.known = np.arange(self.n_columns if self.is_complete else 0)
        self.known_gram = np.empty((0, 0))
        if self.is_complete:
            products *= inverse
            products *= inverse[:, None]
            self.known_gram = products
        self.place = np.full(self.n_columns, -1)
        self.place[self.known] = self.known

    def _absorb(self) -> None:
        absorbed, scale = self.absorbed, self.scale
        with_absorbed = self.gram_rows(absorbed)
        noise = self._noise_shares(absorbed)
        factor = factorize(with_absorbed[:, absorbed], noise=noise)
        self.absorbed_rank += factor.rank
        coef = factor.solve_shortest(with_absorbed)
        coef[:, absorbed] = 0
        projection = coef * np.outer(
            self.standardisation.inverse_scale[absorbed], scale
        )
        self.standardisation = replace(
            self.standardisation, absorbed=absorbed, projection=projection
        )
        shares = 1 - np.einsum("aj,aj->j", coef, with_absorbed)
        # Subtracting from the Gram matrix saves a pass, unless it cancels most digits.
        if self.is_complete and shares.min() > _SAFE_SHARE:
            products = self.known_gram - with_absorbed.T @ coef
            products[absorbed] = np.where(coef.any(axis=0), 0, with_absorbed)
            products[:, absorbed] = products[absorbed].T
            products *= np.outer(scale, scale)
        else:
            products = self._measure()
        inherited = np.sqrt(noise @ np.square(coef)) * scale
        self._standardise(products, self._least_scale + inherited)

    def _absorb_like(self, whole: "GramTable") -> None:
        self.absorbed_rank = int(whole.absorbed_rank * self.n / whole.n)
        theirs = whole.standardisation
        if theirs.level_effects is not None:
            self.standardisation = replace(
                self.standardisation, level_effects=theirs.level_effects
            )
            self._measure()  # It centres what the fixed effects leave of these rows.
        self.standardisation = replace(
            self.standardisation, absorbed=self.absorbed, projection=theirs.projection
        )
        self._standardise(self._measure(), whole._least_scale)

    def for_worker(self) -> "GramTable":
        """Return a table that learns its own products, and leaves this one alone."""
        own = copy.copy(self)
        # Each result from a memory map would be wrapped as one, in Python.
        own.known_gram = np.asarray(self.known_gram)
        own.root = None if self.root is None else np.asarray(self.root)
        return own

    def by_clustering(self) -> list["GramTable"]:
        """Return the table itself, or one for each part of two-way clusters."""
        views = [copy.copy(self) for _ in self.rows.two_way]
        for view, rows in zip(views, self.rows.two_way, strict=True):
            view.rows = rows
        return views or [self]

    def sum(self, kernel: Callable[[Block], Any], **sizes: Any) -> Any:
        """Make one pass over the standardised rows; see :meth:`Rows.sum`."""
        return self.rows.sum(kernel, self.standardisation, **sizes)

    def free(self, columns: Array) -> Array:
        """Return, sorted, those of some columns that vary and are not absorbed."""
        is_free = np.zeros(self.n_columns, dtype=bool)
        is_free[columns] = True
        is_free[self.absorbed] = False
        return (is_free & self.varies).nonzero()[0]

    def expect_rows(self, count: int) -> None:
        """Complete the Gram matrix, if that beats working with so many of its rows."""
        if not self.is_complete and self.n_columns <= min(
            10 * count, _MOST_COLUMNS_IN_GRAM
        ):
            self.known_gram = self.sum(
                partial(_gram, ALL, ALL), output=self.n_columns**2
            )
            self.known_gram /= self.n
            self.known = self.place = np.arange(self.n_columns)
            self.is_complete = True
            if self.rows.n_rows <= _MOST_ROWS_IN_ROOT:
                by_block = self.sum(_weighted_rows)
                rows = np.vstack([by_block[key] for key in sorted(by_block)])
                self.root = np.asfortranarray(rows / np.sqrt(self.n))

    def learn(self, columns: Array) -> None:
        """Make the products among these columns known, in at most one pass."""
        if self.is_complete:
            return
        new = np.unique(columns[self.place[columns] < 0])
        if not len(new):
            return
        n_old, known = len(self.known), np.concatenate([self.known, new])
        products = self.sum(partial(_gram, new, known), output=len(new) * len(known))
        gram = np.empty((len(known), len(known)))
        gram[:n_old, :n_old] = self.known_gram
        gram[n_old:] = products / self.n
        gram[:n_old, n_old:] = gram[n_old:, :n_old].T
        self.known, self.known_gram = known, gram
        self.place = self.place.copy()  # Views by clustering share the old one.
        self.place[known] = np.arange(len(known))

    def gram(self, left: Array, right: Array | None = None) -> Array:
        """Return the mean products of two sets of columns."""
        right = left if right is None else right
        if self.is_complete:
            return submatrix(self.known_gram, left, right)
        self.learn(np.concatenate([left, right]))
        return submatrix(self.known_gram, self.place[left], self.place[right])

    def factor(self, columns: Array) -> Factor:
        """Factor the Gram matrix of some columns, and remember the largest so far."""
        known, factor = self._largest_factor
        if not np.array_equal(known, columns):
            factor = factorize(self.gram(columns), True, self._noise_shares(columns))
            if len(columns) > len(known):
                self._largest_factor = columns, factor
        return factor

    def _noise_shares(self, columns: Array) -> Array:
        """Bound the variance that storing columns far from zero has added to them."""
        inverse_scale = self.standardisation.inverse_scale[columns]
        return np.square(self._graininess[columns] * inverse_scale)

    def is_only_rounding(self, residual: Combination, variance: float) -> bool:
        """Tell whether a residual of this variance is within its own rounding."""
        if variance > _SAFE_SHARE:
            return False
        squares = np.square(residual.coef)
        of_gram = RANK_TOLERANCE * max(1, (squares.sum() - 1) / 10)
        return variance < of_gram + squares @ self._noise_shares(residual.columns)

    def gram_rows(self, columns: Array) -> Array:
        """Return the mean products of some columns with all."""
        if self.is_complete:
            return self.known_gram[columns]
        output = len(columns) * self.n_columns
        return self.sum(partial(_gram, columns, ALL), output=output) / self.n

    def products(self, combinations: Combinations) -> Array:
        """Return the mean product of each combination with each column."""
        count = combinations.count
        kernel = partial(_products, combinations)
        return self.sum(kernel, width=count, output=count * self.n_columns) / self.n

    def row_values(self, combinations: Combinations) -> Array:
        """Return the combinations in every row. The rows must be in memory."""
        assert isinstance(self.rows.partitions, InMemory)
        shape = len(self.rows.partitions.part.y), combinations.count
        values = np.zeros(shape, order="F")
        self.sum(partial(_fill, values, combinations), width=combinations.count)
        return values

    def combinations(self, terms: Sequence[Combination]) -> Combinations:
        """Gather combinations, to be computed in one product."""
        columns, values = map(np.concatenate, zip(*terms, strict=True))
        return self._gather(columns, values, np.array([len(t.columns) for t in terms]))

    def residuals(
        self,
        responses: Sequence[int],
        supports: Sequence[Array],
        coefs: Sequence[Array],
    ) -> Combinations:
        """Gather what :func:`residual_of` gives, without a step for each."""
        sizes = np.fromiter(map(len, supports), dtype=np.intp) + 1
        is_regressor = np.ones(sizes.sum(), dtype=bool)
        is_regressor[sizes.cumsum() - 1] = False
        columns, values = np.repeat(responses, sizes), np.ones(len(is_regressor))
        columns[is_regressor] = np.concatenate(supports)
        values[is_regressor] = -np.concatenate(coefs)
        return self._gather(columns, values, sizes)

    def _gather(self, columns: Array, values: Array, sizes: Array) -> Combinations:
        count = len(sizes)
        is_used = np.bincount(columns, minlength=self.n_columns) > 0
        used: Any = is_used.nonzero()[0]
        # Multiplying by zeros is cheaper than picking out most of the columns.
        if 3 * len(used) > self.n_columns:
            used, places, width = ALL, columns, self.n_columns
        else:
            places, width = is_used.cumsum()[columns] - 1, len(used)
        # A sparse product takes about 25 times as long for each number that it has.
        if 25 * len(values) < width * (count - 50):
            starts = np.append(0, sizes.cumsum())
            coef = sparse.csc_array((values, places, starts), shape=(width, count))
            return Combinations(used, coef)
        cells = places * count + np.arange(count).repeat(sizes)
        coef = np.bincount(cells, values, width * count).reshape(width, count)
        return Combinations(used, coef)

    def in_raw_units(
        self, response: int | None, columns: Array, coef: Array
    ) -> tuple[Array, float]:
        """Turn a fit on standardised columns into coefficients on X and an intercept.

        The absorbed columns get theirs back. A response of None stands for a
        quantity that is in its own units already, such as log odds.
        """
        standardisation = self.standardisation
        raw = np.zeros(self.n_columns)
        raw[columns] = coef * standardisation.inverse_scale[columns]
        if response is not None:
            raw *= self.scale[response]
            raw[response] = -1
        if standardisation.projection is not None:
            raw[self.absorbed] -= standardisation.projection @ raw
        intercept = -float(raw @ standardisation.centre)
        if response is not None:
            raw[response] = 0
        return raw[: self.rows.n_features].copy(), intercept + 0.0

    def fixed_effects_of(
        self, responses: Sequence[int], coef: Array
    ) -> LevelEffects | None:
        """Return the fixed effects of fits from ``in_raw_units``, if there are any.

        ``coef`` has a row of coefficients on X for each response.
        """
        if (effects := self.standardisation.level_effects) is None:
            return None
        residuals = np.zeros((self.n_columns, len(coef)))
        residuals[: coef.shape[1]] = -coef.T
        residuals[responses, np.arange(len(coef))] += 1
        return effects.combine(residuals)
