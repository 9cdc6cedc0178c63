"""Features that stand in for each other. Apart, each would hide the other's effect."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform

from skhdm._features.design import LEAST_VARIANCE, whitening
from skhdm._features.table import EncodedTable, Feature
from skhdm._linalg import correlation_of, submatrix
from skhdm._progress import progress
from skhdm._typing import Array, Matrix

# A postcode explains the region, but a test of both would be a test of the postcode.
_MOST_WIDTH_RATIO = 10
# Rounding lets equal shares tie.
_DECIMALS = 9


class Merged(NamedTuple):
    """Groups of raw columns. A much finer feature explains the ``coarse`` ones."""

    groups: list[Array]
    coarse: set[int]


def _explained(
    table: EncodedTable, features: Sequence[Feature], core: Array
) -> Iterator[Array]:
    """Yield the variance of each core column, and then what each feature explains."""
    design, has_gram = table.design, table.has_room_for_all
    if has_gram:
        yield design.gram.diagonal()[core]
    else:
        of_core = design.take(core)
        yield of_core.variances()
    for columns, *_ in features:
        if has_gram:
            gram = submatrix(design.gram, columns)
            products = submatrix(design.gram, columns, core)
        else:
            own = design.take(columns)
            gram, products = own.gram, of_core.products_with(own)
        yield np.square(whitening(gram).T @ products).sum(axis=0)


def _pair_shares(
    table: EncodedTable,
    explainers: Sequence[Feature],
    features: Sequence[Feature],
    least: float,
) -> Matrix:
    """Return the large shares of each feature's variance that each explainer has."""
    core = np.concatenate([one.core for one in features])
    owners = np.arange(len(features)).repeat([len(one.core) for one in features])

    # A level counts by its size.
    weights = np.nan_to_num(table.design.lengths[core], posinf=0) ** 2
    by_feature = (
        np.bincount(owners, weights * by_column)
        for by_column in _explained(table, explainers, core)
    )
    totals = next(by_feature)
    totals[totals <= LEAST_VARIANCE * np.bincount(owners, weights)] = np.inf

    links = sparse.lil_array((len(explainers), len(features)))
    with progress("Near copies", len(explainers)) as advance:
        for place, explained in enumerate(by_feature):
            shares = (explained / totals).round(_DECIMALS)
            linked = np.flatnonzero(shares > least)
            links.rows[place], links.data[place] = (
                linked.tolist(),
                shares[linked].tolist(),
            )
            advance(1)
    return links.tocsr()


def _partial_shares(gram: Array, features: Sequence[Feature], least: float) -> Matrix:
    """Return the numbers' large squared correlations, given all other numbers.

    That links a total with its parts, and the dummies of one category.
    """
    varies = gram.diagonal() > LEAST_VARIANCE
    places = np.flatnonzero([len(f.core) == 1 and varies[f.core[0]] for f in features])
    core = np.array([features[k].core[0] for k in places.tolist()], dtype=np.intp)
    variances, axes = np.linalg.eigh(correlation_of(gram[core[:, None], core]))
    precision = axes / np.maximum(variances, LEAST_VARIANCE**2) @ axes.T
    shares = np.square(correlation_of(precision)).round(_DECIMALS)
    first, second = np.nonzero(shares > least)
    return sparse.csr_array(
        (shares[first, second], (places[first], places[second])),
        shape=(len(features), len(features)),
    )


def _usable(table: EncodedTable, positions: Array) -> Array:
    """Return those of some raw columns that are in the design, in its order."""
    encoded = np.array([j for j, one in table.features.items() if not one.failure], int)
    return encoded[np.isin(encoded, positions)]


def copies_of_controls(
    table: EncodedTable, positions: Array, correlation: float
) -> dict[int, int]:
    """Map those of some raw columns that one of the others nearly explains to that."""
    own = _usable(table, positions)
    others = _usable(table, np.setdiff1d([*table.features], positions))
    if not (len(own) and len(others)):
        return {}
    explainers, features = ([table.features[j] for j in js] for js in (others, own))
    links = _pair_shares(table, explainers, features, correlation**2).tocoo()
    return dict(zip(own[links.col].tolist(), others[links.row].tolist(), strict=True))


def merge_near_copies(
    table: EncodedTable,
    positions: Array,
    correlation: float,
) -> Merged:
    """Split raw columns into groups, in each of which every two are near copies.

    So a chain of near copies does not join its ends.
    """
    usable, least = _usable(table, positions), correlation**2
    labels = np.arange(positions.max(initial=0) + 1)
    coarse = usable[:0]
    if len(usable) > 1:
        features = [table.features[position] for position in usable]
        links = _pair_shares(table, features, features, least).tocoo()
        widths = np.array([len(one.columns) for one in features])
        is_finer = widths[links.row] > _MOST_WIDTH_RATIO * widths[links.col]
        coarse = usable[links.col[is_finer]]
        links.data[is_finer] = 0
        links.eliminate_zeros()
        if table.has_room_for_all:
            links = links.maximum(_partial_shares(table.design.gram, features, least))
        links = links.maximum(links.T).tocsr()

        components = connected_components(links, directed=False)[1]
        for component in np.flatnonzero(np.bincount(components) > 1):
            members = np.flatnonzero(components == component)

            distances = np.maximum(1 - links[members][:, members].toarray(), 0)
            tree = linkage(squareform(distances, checks=False), "complete")
            groups = fcluster(tree, 1 - least, "distance")
            labels[usable[members]] = labels.max() + groups

    members_of: dict[int, list[int]] = {}
    for position in positions.tolist():
        members_of.setdefault(labels[position], []).append(position)
    return Merged(list(map(np.array, members_of.values())), set(coarse.tolist()))
