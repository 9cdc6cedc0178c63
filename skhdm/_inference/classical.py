"""Adjustments that need only the p-values."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from skhdm._messages import listing
from skhdm._typing import Array, Data

ROMANO_WOLF = "romano-wolf"
LABELS = {
    ROMANO_WOLF: "Romano-Wolf",
    "holm": "Holm",
    "benjamini-hochberg": "Benjamini-Hochberg",
    "bonferroni": "Bonferroni",
    "hochberg": "Hochberg",
    "hommel": "Hommel",
    "benjamini-yekutieli": "Benjamini-Yekutieli",
    "none": "Unadjusted",
}
_R_SPELLINGS = {
    "rw": ROMANO_WOLF,
    "bh": "benjamini-hochberg",
    "fdr": "benjamini-hochberg",
    "by": "benjamini-yekutieli",
}


def canonical_method(method: str) -> str:
    """Return our spelling of a method's name."""
    folded = method.lower() if isinstance(method, str) else ""
    name = _R_SPELLINGS.get(folded, folded)
    if name not in LABELS:
        raise ValueError(
            f"method must be one of {listing(LABELS)}, or R's 'RW', 'BH', 'BY' or "
            f"'fdr'; got {method!r}."
        )
    return name


def _times_remaining(ascending: Array) -> Array:
    return ascending * np.arange(len(ascending), 0, -1)


def _hommel(ascending: Array) -> Array:
    """Close the Simes test: of each size, the largest p-values decide."""
    count = len(ascending)
    adjusted, ranks = ascending.copy(), np.arange(1, count + 1)
    for size in range(2, count + 1):
        simes = size * np.min(ascending[count - size :] / ranks[:size])
        np.maximum(adjusted, np.minimum(size * ascending, simes), out=adjusted)
    return adjusted


_ON_ASCENDING: dict[str, Callable[[Array], Array]] = {
    "holm": lambda p: np.maximum.accumulate(_times_remaining(p)),
    "hochberg": lambda p: np.minimum.accumulate(_times_remaining(p)[::-1])[::-1],
    "hommel": _hommel,
    "bonferroni": lambda p: p * len(p),
    "benjamini-hochberg": lambda p: false_discovery_control(p, method="bh"),
    "benjamini-yekutieli": lambda p: false_discovery_control(p, method="by"),
    "none": lambda p: p,
}


def adjust_pvalues(pvalues: Data, method: str) -> Data:
    """Adjust plain p-values for multiple testing, as R's ``p.adjust`` does.

    Parameters
    ----------
    pvalues : array-like of shape (n_hypotheses,)
        Unadjusted p-values. A NaN stays NaN, and the others form the family.
    method : str
        ``"holm"``, ``"bonferroni"``, ``"hochberg"``, ``"hommel"``,
        ``"benjamini-hochberg"``, ``"benjamini-yekutieli"`` or ``"none"``. R's
        ``"BH"``, ``"BY"`` and ``"fdr"`` work too, in any letter case.

    Returns
    -------
    ndarray or Series of shape (n_hypotheses,)
        The adjusted p-values, in the same order. A Series keeps its index.

    See Also
    --------
    RomanoWolf : Uses the correlation of the estimates as well.

    Examples
    --------
    >>> from skhdm import adjust_pvalues
    >>> adjust_pvalues([0.01, 0.04, 0.03], "holm")
    array([0.03, 0.06, 0.06])
    """
    method = canonical_method(method)
    if method == ROMANO_WOLF:
        raise ValueError(
            "Romano-Wolf needs the correlation of the estimates, which p-values do "
            "not hold. Use RomanoWolf.from_estimator(fitted)."
        )
    if np.ndim(pvalues) != 1:
        raise ValueError(f"pvalues must have one dimension; it has {np.ndim(pvalues)}.")
    raw = pd.Series(pvalues, dtype="Float64").to_numpy(float, na_value=np.nan)
    if (outside := raw[(raw < 0) | (raw > 1)]).size:
        raise ValueError(f"pvalues must be between 0 and 1; found {outside[0]}.")
    family = np.argsort(raw)[: np.count_nonzero(~np.isnan(raw))]
    adjusted = raw.copy()
    if len(family):
        adjusted[family] = np.clip(_ON_ASCENDING[method](raw[family]), raw[family], 1)
    if isinstance(pvalues, pd.Series):
        return pd.Series(adjusted, index=pvalues.index, name=pvalues.name)
    return adjusted
