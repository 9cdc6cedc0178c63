"""Which other columns must change when a target's variable does."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from skhdm._data.term_names import factors_of, marks_in_formula, variables_of
from skhdm._typing import Array, Matrix

# Fewer nonzero rows than this can equal a product by chance.
_LEAST_ROWS = 5
# Two dummies that are never one together, where chance would give so many such rows.
_LEAST_EXPECTED = 7
# Columns are compared on so many cells, by their products with so much noise.
_MOST_CELLS, _N_PROBES = 2**22, 12
# What a function of the target may leave of a column, as rounded values do.
_NEARLY_NOTHING = 1e-4


def column_of(x: Matrix, position: int) -> Array:
    """Return one column, dense and in double precision."""
    values = x[:, [position]].toarray() if sparse.issparse(x) else x[:, position]
    return values.astype(float).ravel()


def is_dummy(x: Matrix, position: int) -> bool:
    """Tell a column of zeros and ones."""
    values = column_of(x, position)
    return bool(((values == 0) | (values == 1)).all())


def find_dummies(
    x: Matrix, names: Sequence[str], targets: Array
) -> dict[int, list[int]]:
    """Return each target that is a dummy, with those that a formula made beside it."""
    by_factor: dict[tuple[str, ...], list[int]] = {}
    for place, name in enumerate(names):
        if name.endswith("]"):
            by_factor.setdefault(tuple(factors_of(name, "")), []).append(place)

    def others(target: int) -> list[int]:
        factors = tuple(factors_of(names[target], ""))
        levels = by_factor.get(factors, []) if len(factors) == 1 else []
        return [c for c in levels if c != target and is_dummy(x, c)]

    return {d: others(d) for d in targets.tolist() if is_dummy(x, d)}


def named_relatives(names: Sequence[str], target: int) -> list[int]:
    """Return the other columns whose names show a variable of the target's."""
    variables = variables_of(names[target], names)
    if not any(
        one in name for one in variables for name in names if name != names[target]
    ):
        return []
    marks = [marks_in_formula(names, one, True) for one in variables]
    return [c for c in np.flatnonzero(np.any(marks, axis=0)).tolist() if c != target]


class Relatives:
    """Finds from their values the columns that are built from a target's variable."""

    def __init__(self, x: Matrix) -> None:
        rows = x[:: -(-x.shape[0] * x.shape[1] // _MOST_CELLS)]
        self._x = (rows.toarray() if sparse.issparse(rows) else rows).astype(float)
        self._centred = self._x - self._x.mean(axis=0)
        self._probes = np.random.default_rng(0).standard_normal(
            (_N_PROBES, len(self._x))
        )
        n_common = np.max([(self._x == row).sum(axis=0) for row in self._x[:9]], axis=0)
        self._is_filled = len(self._x) - n_common >= _LEAST_ROWS

    def of(self, target: int) -> list[int]:
        """Return its powers and logarithm, its products, and any factors of its own."""
        if len(self._x) < 2 * _N_PROBES or not self._is_filled[target]:
            return []
        is_related = self._are_functions(target) | self._are_products(target)
        is_related |= self._are_factors(target)
        is_related[target] = False
        return np.flatnonzero(is_related & self._is_filled).tolist()

    def _left_by(self, regressors: Array) -> Array:
        basis = linalg.orth(regressors / np.linalg.norm(regressors, axis=0))
        return self._centred - basis @ (basis.T @ self._centred)

    def _are_functions(self, target: int) -> Array:
        values, n_values = self._x[:, target], len(np.unique(self._x[:, target]))
        if n_values < 3:
            return np.zeros(self._x.shape[1], dtype=bool)
        # With a term for each of a few values, all that varies as they do would fit.
        terms = np.vander(self._centred[:, target], np.clip(n_values // 3, 3, 5))
        if values.min() >= 0 and n_values > 20:
            logs = np.log(values) if values.min() else np.log1p(values)
            terms = np.column_stack([terms, logs])
        left = np.square(self._left_by(terms)).sum(axis=0)
        return left < _NEARLY_NOTHING * np.square(self._centred).sum(axis=0)

    def _are_products(self, target: int) -> Array:
        """Mark what the target, another column and their product make up."""
        own = self._centred[:, target]
        probes = self._probes - self._probes.mean(axis=1, keepdims=True)
        probes -= np.outer(probes @ own, own / (own @ own))
        columns = _directions(probes @ self._centred)
        products = _directions((probes * own) @ self._centred)
        products = _directions(
            products - columns * (columns * products).sum(axis=0), 1e-4
        )
        by_other, by_product = (
            np.square(one.T @ columns) for one in (columns, products)
        )
        return ((by_other + by_product > 1 - 1e-6) & (by_other < 1 - 1e-6)).any(axis=0)

    def _are_factors(self, target: int) -> Array:
        """Mark the two columns whose product the target is."""
        is_product = np.abs(self._products - self._probes[:2] @ self._x[:, target]).max(
            axis=-1
        )
        is_product = is_product < 1e-7 * np.linalg.norm(self._x[:, target])
        is_product[target] = is_product[:, target] = False
        return is_product.any(axis=0)

    @cached_property
    def _products(self) -> Array:
        return np.stack([(self._x.T * r) @ self._x for r in self._probes[:2]], axis=-1)


def _directions(columns: Array, least: float = 0) -> Array:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > least, lengths, np.inf)


def exclusive_dummies(x: Matrix, target: int, candidates: Array) -> list[int]:
    """Return the dummies that are never one with the target, and not by chance."""
    values = column_of(x, target)
    together, totals = values @ x, np.ones(len(values)) @ x
    is_apart = (together == 0) & (totals * values.mean() >= _LEAST_EXPECTED)
    return [c for c in candidates[is_apart[candidates]].tolist() if is_dummy(x, c)]
