"""The scores z_j e of every column: their spread, and their multiplier bootstrap."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skhdm._covariance import gaussian
from skhdm._dependence.base import UnitScores, gather_units
from skhdm._passes.blocks import ALL, Block, Combinations, close_clusters
from skhdm._passes.pair_products import weighted_grams
from skhdm._passes.summing import add_all
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_CELLS_PER_PASS = 2**24


def _square_by_cluster(values: Array, block: Block) -> dict:
    return block.keyed_by_cluster(
        lambda: block.squared_scores(values), lambda: block.cross(block.weigh(values))
    )


def _squared_scores(residuals: Combinations | None, block: Block) -> dict:
    values = block.combine(residuals) if residuals else np.ones((block.n_rows, 1))
    return _square_by_cluster(values, block)


def _sum_squares(
    table: GramTable, kernel: Callable, residuals: Combinations | None
) -> Any:
    count = residuals.count if residuals else 1
    return table.sum(
        partial(kernel, residuals),
        width=count,
        output=count * table.n_columns,
        by_cluster=True,
    )


def _unit_scores(residuals: Combinations | None, block: Block) -> dict:
    """Return each unit's sums of e_l z_j, ordered by l, then j."""
    values = block.combine(residuals) if residuals else np.ones((block.n_rows, 1))
    scores = block.weigh_in_unit(values)[:, :, None] * block.columns(ALL)[:, None]
    sums = block.sum_units(scores.reshape(block.n_rows, -1))
    return block.keyed_by_cluster(
        lambda: {block.units[0]: UnitScores(block.units, sums)}, lambda: sums
    )


def _squares_by_unit(table: GramTable, residuals: Combinations | None) -> Array:
    """Square the parts of a dependence that must see all the units together."""
    rows, count = table.rows, residuals.count if residuals else 1
    step = max(1, _CELLS_PER_PASS // int(rows.n_units * table.n_columns))
    squares = []
    for start in range(0, count, step):
        some = residuals and replace(
            residuals, coef=residuals.coef[:, start : start + step]
        )
        width = min(step, count) * table.n_columns
        keyed = table.sum(partial(_unit_scores, some), width=width, by_cluster=True)
        by_block = keyed.pop(None, {})
        by_block |= {c: UnitScores(np.array([c]), sums) for c, sums in keyed.items()}
        parts = rows.dependence.independent_parts(gather_units(by_block))
        squares.append(np.einsum("gk,gk->k", parts, parts))
    return np.concatenate(squares).reshape(count, -1)


def _mean_squares(view: GramTable, residuals: Combinations | None) -> Array:
    """Return the mean squared scores as if the units were independent."""
    keyed = _sum_squares(view, _squared_scores, residuals)
    return close_clusters(keyed, np.square) / view.n


def score_variances(table: GramTable, residuals: Combinations | None) -> list[Array]:
    """Return each way's mean squared scores, of shape (n_residuals, n_columns)."""
    if table.rows.dependence.needs_units:
        return [_squares_by_unit(table, residuals) / table.n]
    return [_mean_squares(view, residuals) for view in table.by_clustering()]


def _root(variances: Array) -> Array:
    return np.sqrt(np.maximum(variances, 0, out=variances), out=variances)


def score_loadings(table: GramTable, residuals: Combinations | None) -> Array:
    """Return the root mean square of the scores, by residual and column.

    Residuals of None are ones, which measures how far each column is clustered.
    """
    if table.rows.dependence.centres_scores:
        # Centred within its stratum, a dummy's score may have one degree of freedom.
        return _root(_mean_squares(table, residuals))
    by_way = score_variances(table, residuals)
    return _root(table.rows.dependence.cautious_variances(by_way))


def _squared_scores_both_ways(residuals: Combinations, block: Block) -> tuple:
    values = block.combine(residuals)
    by_cluster = _square_by_cluster(values, block)
    block.cluster_size = 0
    return by_cluster, block.squared_scores(values)


def loadings_with_and_without_dependence(
    table: GramTable, residuals: Combinations
) -> tuple[Array, Array]:
    """Return :func:`score_loadings`, and the same as if rows were independent."""
    (first, *others), dependence = table.by_clustering(), table.rows.dependence
    keyed, plain = _sum_squares(first, _squared_scores_both_ways, residuals)
    if dependence.needs_units and not dependence.centres_scores:
        return score_loadings(table, residuals), _root(plain / table.n)
    by_way = [close_clusters(keyed, np.square) / table.n]
    by_way += [_mean_squares(view, residuals) for view in others]
    return _root(dependence.cautious_variances(by_way)), _root(plain / table.n)


def _score_grams(
    residuals: Combinations,
    columns: Array,
    size: int,
    common: Array | None,
    block: Block,
) -> dict:
    values = block.combine(residuals)
    if common is not None:
        weights = np.square(block.weigh_in_unit(values))
        grams = weighted_grams(block.columns(columns), common, weights)
        if grams is not None:
            return {None: grams}
    groups = np.split(values, residuals.count // size, axis=1)
    return block.keyed_by_cluster(
        lambda: np.stack([block.score_gram(group, columns) for group in groups]),
        lambda: block.cross(block.weigh(values))[:, columns].reshape(len(groups), -1),
    )


def _common_values(table: GramTable, columns: Array) -> Array | None:
    """Return the standardised value that most rows have, if most columns have one."""
    rows, standardisation = table.rows, table.standardisation
    typical = np.append(
        rows.typical, np.full(table.n_columns - rows.n_features, np.nan)
    )
    common = ((typical - standardisation.centre) * standardisation.inverse_scale)[
        columns
    ]
    if standardisation.fills_zeros or rows.n_clusters or np.isnan(common).mean() > 0.5:
        return None
    return np.nan_to_num(common)


def score_covariances(
    table: GramTable, residuals: Combinations, columns: Array, group_size: int = 1
) -> Array:
    """Return the mean products of the scores, for each group of adjacent residuals.

    They serve for their correlations, so two-way clusters give the sum of both ways.
    """
    if table.rows.two_way:
        views = table.by_clustering()[:2]
        return add_all(
            score_covariances(v, residuals, columns, group_size) for v in views
        )
    size = group_size * len(columns)
    common = _common_values(table, columns) if group_size == 1 else None
    keyed = table.sum(
        partial(_score_grams, residuals, columns, group_size, common),
        width=size if table.rows.stored_per_row is None else residuals.count,
        output=size**2 * (1 if common is None else residuals.count),
        by_cluster=True,
    )
    total = close_clusters(keyed, lambda sums: sums[:, :, None] * sums[:, None, :])
    return total / table.n


def _multiplied_scores(
    residuals: Combinations | None,
    seed: tuple[int, ...],
    n_draws: int,
    n_clusters: int | None,
    block: Block,
) -> Array:
    if n_clusters is None:
        generator = np.random.default_rng([*seed, *block.key])
        multipliers = generator.standard_normal((block.n_rows, n_draws))
    else:
        generator = np.random.default_rng(seed)
        multipliers = generator.standard_normal((n_clusters, n_draws))[block.codes]
    if residuals is None:
        return block.cross(block.weigh_by_root(multipliers))
    weigh = block.weigh_in_unit if n_clusters is None else block.weigh
    values = weigh(block.combine(residuals))
    return np.hstack([block.cross(multipliers * e[:, None]) for e in values.T])


def multiplier_draws(
    table: GramTable,
    residuals: Combinations | None,
    columns: Array,
    loadings: Array,
    n_draws: int,
    seed: int,
) -> Iterator[Array]:
    """Yield absolute studentised draws without forming the scores' covariance.

    This is for wide tables. Each batch has a row for each residual and column, as
    ``loadings`` has an entry. Residuals of None stand for homoscedastic errors.
    """
    count = 1 if residuals is None else residuals.count
    stacked = (np.arange(count)[:, None] * table.n_columns + columns).ravel()
    views = table.by_clustering()[: 1 if residuals is None else 2]
    if residuals and (len(views) > 1 or table.rows.dependence.needs_units):
        # The draws must be studentised by their own spread.
        variances = add_all(_mean_squares(view, residuals) for view in views)
        loadings = _root(variances)[:, columns].ravel()
    scale = np.sqrt(table.n) * np.where(loadings > 0, loadings, np.inf)
    size = max(count * table.n_columns, *(view.rows.n_clusters or 0 for view in views))
    for number, batch in enumerate(gaussian.batch_sizes(n_draws, size)):
        seeds = (seed, number), (seed, number, 1)
        sums = add_all(
            view.sum(
                partial(
                    _multiplied_scores, residuals, own, batch, view.rows.n_clusters
                ),
                width=batch,
                output=batch * table.n_columns,
            )
            for view, own in zip(views, seeds, strict=False)
        )
        yield np.abs(sums[:, stacked].T) / scale[:, None]
