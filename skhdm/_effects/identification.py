"""Whether a target has any variance of its own, given the other columns.

A lasso can miss part of an exact combination, such as the rare levels of a category,
and would then report an effect that the data do not identify. But with more columns
than distinct rows, as with 100 traits of 50 villages, every column is a combination of
the others, and sparsity identifies. There, only dummies for the groups rule a target
out.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from skhdm._lasso.fit import make_fit
from skhdm._passes.blocks import Block, Combinations
from skhdm._passes.table import GramTable, residual_of, single
from skhdm._typing import Array

_FEW_GROUPS = 7
_ROUNDING = 1e-9
_FEW_DUMMIES, _MOST_DUMMIES = 300, 6000
_TARGETS_PER_PASS = 128


def find_aliased(table: GramTable, columns: Array, targets: Array) -> Array:
    """Mark the table's columns that are targets, and that ``columns`` span."""
    free = table.free(columns)
    aliased = np.zeros(table.n_columns, dtype=bool)
    undecided = np.intersect1d(targets, free)
    if table.is_narrow and len(free) + table.absorbed_rank < table.rows.n_rows - 1:
        factor = table.factor(free)
        aliased[free] = factor.aliased() & np.isin(free, targets)
        undecided = free[:0]
        if aliased.any():
            for members, n_spare in _linked_sets(factor.involved()):
                linked = free[members]
                if aliased[linked].any() and _outnumber_rows(table, linked, n_spare):
                    undecided = np.append(undecided, linked[aliased[linked]])
    aliased[undecided] = _spanned_by_dummies(
        table, np.union1d(columns, table.absorbed), undecided
    )
    return aliased


def find_spanned(
    table: GramTable, columns: Array, tested: Array, selects: bool
) -> Array:
    """Mark those of ``tested`` that ``columns`` span, each taken alone.

    With ``selects``, sparsity may identify one all the same; see :func:`find_aliased`.
    """
    free, is_spanned = table.free(columns), ~table.varies[tested]
    has_room = len(free) + table.absorbed_rank < table.rows.n_rows - 1
    if not (has_room and (table.is_narrow or not selects)):
        everything = np.union1d(columns, table.absorbed)
        varying = tested[~is_spanned]
        is_spanned[~is_spanned] = _spanned_by_dummies(table, everything, varying)
        return is_spanned
    if not len(free):
        return is_spanned

    products = table.gram_rows(free)[:, tested]
    coefs = table.factor(free).solve(products)
    variances = 1 - np.einsum("cj,cj->j", coefs, products)
    for place in np.flatnonzero(~is_spanned):
        column = tested[place]
        residual = residual_of(column, free, coefs[:, place])
        is_spanned[place] = table.is_only_rounding(residual, variances[place])
        if is_spanned[place] and selects:
            with_it = np.append(free, column)
            is_spanned[place] = find_aliased(table, with_it, tested[[place]])[column]
    return is_spanned


def _linked_sets(involved: Array) -> list[tuple[Array, int]]:
    """Group the columns that dependencies link, and count each group's dependencies."""
    links = csr_array(involved, dtype=np.float32)
    labels = connected_components(links.T @ links, directed=False)[1]
    return [
        (np.flatnonzero(involved[:, labels == label].any(axis=1)), int(count))
        for label, count in enumerate(np.bincount(labels))
    ]


def _distinct(values: Array) -> Array:
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > _ROUNDING]


def _some_values(mixture: Combinations, limit: int, block: Block) -> dict:
    return {block.key: _distinct(block.combine(mixture)[:, 0])[:limit]}


def _outnumber_rows(table: GramTable, columns: Array, n_spare: int) -> bool:
    """Tell whether columns depend on each other only for want of distinct rows."""
    rank = len(columns) - n_spare
    if n_spare < 2 or rank < _FEW_GROUPS:
        return False
    most = rank + table.absorbed_rank + 1
    # Distinct rows give distinct values of a generic mixture.
    mixture = Combinations(
        columns, np.random.default_rng(0).normal(size=(len(columns), 1))
    )
    unprojected = replace(table.standardisation, projection=None, level_effects=None)
    found = table.rows.sum(partial(_some_values, mixture, most + 1), unprojected)
    return len(_distinct(np.concatenate(list(found.values())))) <= most


def _first_two_powers(targets: Combinations, block: Block) -> Array:
    values = block.combine(targets)
    return block.cross(block.weigh(np.hstack([values, values**2 - 1])))


def _spanned_by_dummies(table: GramTable, columns: Array, targets: Array) -> Array:
    """Mark the targets that absorbed columns and exclusive dummies span."""
    columns = columns[~np.isnan(table.rows.typical[columns])]
    if not (len(targets) and len(columns)):
        return np.zeros(len(targets), dtype=bool)
    raw = table
    if table.standardisation.fills_zeros:
        raw = GramTable(table.rows, with_gram=False, demeans=False)
    width = table.rows.n_features
    typical = np.nan_to_num(table.rows.typical - raw.standardisation.centre[:width])
    typical *= raw.standardisation.inverse_scale[:width]
    columns = columns[np.abs(typical[columns]) > 1e-6]
    # A standardised dummy has two values whose product is -1. Its mark is the rarer.
    marks = np.where(
        np.abs(typical[columns]) > 1, typical[columns], -1 / typical[columns]
    )

    def is_spanned(target: int, means: Array, squares: Array) -> bool:
        """Take the target's first two moments in the rows that each dummy marks."""
        is_group = (np.abs(squares - means**2) < 1e-7 * (1 + means**2)) & (
            columns != target
        )
        if not is_group.any():
            return False
        # Thousands of sparse columns may merely never meet the target.
        reach = ((means - typical[target]) ** 2 / (1 + marks**2))[is_group].sum()
        if is_group.sum() > _FEW_DUMMIES and 2 * reach < 1 + typical[target] ** 2:
            return False
        dummies = _exclusive(raw, columns[is_group], marks[is_group])
        controls = table.free(dummies)
        return make_fit(table, target, controls).sigma ** 2 < _ROUNDING

    spanned = []
    for batch in np.array_split(targets, 1 + len(targets) // _TARGETS_PER_PASS):
        kernel = partial(
            _first_two_powers, raw.combinations([single(d) for d in batch])
        )
        sums = raw.sum(kernel, width=2 * len(batch), output=2 * len(batch) * width)
        means, squares = np.vsplit(sums[:, columns] / raw.n * marks, 2)
        spanned += list(map(is_spanned, batch.tolist(), means, squares + 1))
    return np.array(spanned)


def _exclusive(table: GramTable, dummies: Array, marks: Array) -> Array:
    """Pick dummies that share no row, the rarest first."""
    order = np.argsort(-np.abs(marks).round(6), kind="stable")[:_MOST_DUMMIES]
    dummies, marks = dummies[order], marks[order]
    # Two that share no row have the correlation -1 / (their marks' product).
    overlap = np.abs(table.gram(dummies) * np.outer(marks, marks) + 1) > 1e-6
    is_free, picked = np.ones(len(dummies), dtype=bool), []
    for place in range(len(dummies)):
        if is_free[place]:
            picked.append(place)
            is_free &= ~overlap[place]
    return dummies[picked]
