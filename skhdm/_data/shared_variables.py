"""Which other columns must change when a target's variable does."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from skhdm._data.fingerprints import find_among, fingerprints
from skhdm._data.term_names import factors_of, marks_in_formula, variables_of
from skhdm._typing import Array, Matrix

# Fewer nonzero rows than this can equal a product by chance.
_LEAST_ROWS = 5
# Two dummies that are never one together, where chance would give so many such rows.
_LEAST_EXPECTED = 20


def column_of(x: Matrix, position: int) -> Array:
    """Return one column, dense and in double precision."""
    values = x[:, [position]]
    return np.ravel(values.toarray() if sparse.issparse(values) else values).astype(
        float
    )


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
    marks = [
        marks_in_formula(names, one, True) for one in variables_of(names[target], names)
    ]
    return [c for c in np.flatnonzero(np.any(marks, axis=0)).tolist() if c != target]


def products_with(x: Matrix, targets: Sequence[int]) -> Iterator[list[int]]:
    """Yield for each target the columns that are it times another, or times itself."""
    known = fingerprints(x)
    is_filled = np.ravel((x != 0).sum(axis=0)) >= _LEAST_ROWS
    for target in targets:
        found = find_among(fingerprints(x, times=column_of(x, target)), known)
        is_new = (found >= 0) & (found != target) & (found != find_among(known, known))
        yield [c for c in np.unique(found[is_new]).tolist() if is_filled[c]]


def exclusive_dummies(x: Matrix, target: int, candidates: Array) -> list[int]:
    """Return the dummies that are never one with the target, and not by chance."""
    values = column_of(x, target)
    together, totals = values @ x, np.ones(len(values)) @ x
    is_apart = (together == 0) & (totals * values.mean() >= _LEAST_EXPECTED)
    return [c for c in candidates[is_apart[candidates]].tolist() if is_dummy(x, c)]
