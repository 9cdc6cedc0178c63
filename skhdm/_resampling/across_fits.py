"""One bootstrap of the units that several fits have kept."""

import numpy as np

from skhdm._covariance.influence import Influence
from skhdm._covariance.kept import SideBySide
from skhdm._covariance.pieces import Pieces
from skhdm._data.units import Units
from skhdm._resampling.pools import with_pools


def units_to_draw(scores: SideBySide) -> Influence:
    """Return an influence that holds what a fit of all the hypotheses would draw."""
    (union,), (by_fit,) = scores.matched.unions, scores.ways
    copies = np.zeros(len(union.labels))
    for fit, places in zip(scores.fits, union.places, strict=True):
        own = 1 if fit.labels.copies is None else fit.labels.copies
        copies[places] = np.maximum(copies[places], own)
    is_present = np.zeros(len(copies), dtype=bool)
    for own_scores in by_fit:
        is_present[own_scores.units] = True

    clusters = union.labels if scores.fits[0].labels.clusters else None
    units = Units(clusters, scores.matched.strata)
    dependence = with_pools(scores.dependence, copies[is_present].sum(), units)
    pooling = dependence.pooling
    assert pooling is not None
    drawn = []
    for numbers, values, _, roots in by_fit:
        assert roots is not None
        counts = copies[numbers]
        sums = np.hstack([values / np.sqrt(counts)[:, None], roots**2, roots])
        keyed = pooling(np.asarray(numbers), counts.round().astype(np.intp), sums)
        drawn.append(pooling.gather(keyed, np.ones(1)))
    count = scores.weights.shape[1]
    joined = Pieces(drawn, scores.places, count).dense()
    return Influence(dependence, [], np.zeros((0, count)), [joined])
