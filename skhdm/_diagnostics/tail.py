"""Whether the normal or t reference holds as far into the tail as a family looks."""

import numpy as np
from scipy import special

from skhdm._cautions import Caution
from skhdm._inference.record import Inference
from skhdm._typing import Array
from skhdm.exceptions import StandardErrorWarning

_LEVEL = 0.05
# Factors by which the family's error rate may exceed its level: enough to warn in any
# case, and enough to warn if a rejection hangs on it.
_FAR_ABOVE, _ABOVE = 2, 1.3
# Romano-Wolf can reject where Bonferroni's p-value is a few times the level.
_NEAR_REJECTION = 2


def _tails(statistics: Array, freedom: Array, skews: Array, df: Array) -> Array:
    """Return the chance of larger statistics, given few units and skewed scores.

    A self-normalised sum with the skew g has a tail at z of about cosh(z³g/3) times
    the normal's.
    """
    z = -special.ndtri(np.maximum(special.stdtr(df, -statistics), 1e-300))
    inflation = np.cosh(np.minimum(z**3 * np.abs(skews) / 3, 50))
    return np.minimum(2 * special.stdtr(freedom, -statistics) * inflation, 1)


def describe_doubtful_tail(record: Inference, remedy: str) -> list[Caution]:
    """Return the warning that the family may reject too often, if it may."""
    assert record.counts is not None and record.dependence is not None
    estimated = np.flatnonzero(~np.isnan(record.estimates))
    if not (count := len(estimated)):
        return []
    counts = record.counts.take(estimated)
    all_df = np.inf if record.df is None else record.df
    df = np.broadcast_to(all_df, record.estimates.shape)[estimated]
    skews, freedom = np.nan_to_num(counts.skews), df
    if not record.dependence.is_classical:
        units = np.minimum(counts.effective_rows, counts.effective_clusters)
        left_by_strata = np.minimum(counts.design_df / (counts.units - 1), 1)
        freedom = np.clip((units - 1) * left_by_strata, 1, df)

    # Each hypothesis's true chance of passing Bonferroni's critical value.
    critical = -special.stdtrit(df, _LEVEL / count / 2)
    chances = _tails(critical, freedom, skews, df)
    if chances.sum() < _ABOVE * _LEVEL:
        return []
    if chances.sum() < _FAR_ABOVE * _LEVEL:
        statistics = np.minimum(np.abs(record.tvalues[estimated]), 2 * critical)
        is_rejected = record.pvalues[estimated] * count <= _NEAR_REJECTION * _LEVEL
        # Far out the formula overshoots, so its factor at the critical value stands.
        tails = 2 * special.stdtr(df, -statistics) * chances * count / _LEVEL
        if not (is_rejected & (tails * count > _LEVEL)).any():
            return []

    for_size = _tails(critical, freedom, np.zeros(count), df).sum() / _LEVEL
    for_skew = _tails(critical, df, skews, df).sum() / _LEVEL
    noun = "clusters" if counts.is_clustered else "rows"
    causes = {
        f"few {noun} carry an estimate, as when an arm is small": for_size,
        "the scores are skewed": for_skew,
    }
    least = min(_ABOVE, max(for_size, for_skew))
    named = [cause for cause, factor in causes.items() if factor >= least]
    n_doubtful = max(np.count_nonzero(chances * count >= _ABOVE * _LEVEL), 1)
    worst = estimated[np.argsort(-chances, kind="stable")[:n_doubtful]]
    which = "" if count == 1 else ", most of all for {names}"
    finding = (
        f"The {record.reference} reference cannot be trusted in the tail: "
        f"{', and '.join(named)}{which}. Tests may reject too often, even after an "
        "adjustment."
    )
    names = record.names[worst]
    return [Caution(StandardErrorWarning, finding, remedy, names, most_named=3)]
