"""Adjustments that need only the p-values."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.stats import false_discovery_control

from skhdm._linalg import ratio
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
    "two-stage": "Two-stage (sharpened)",
    "none": "Unadjusted",
}
_OTHER_SPELLINGS = {
    "rw": ROMANO_WOLF,
    "bh": "benjamini-hochberg",
    "fdr": "benjamini-hochberg",
    "by": "benjamini-yekutieli",
    "sharpened": "two-stage",
}


def canonical_method(method: str) -> str:
    """Return our spelling of a method's name."""
    folded = method.lower() if isinstance(method, str) else ""
    name = _OTHER_SPELLINGS.get(folded, folded)
    if name not in LABELS:
        raise ValueError(
            f"method must be one of {listing(LABELS)}, or R's 'RW', 'BH', 'BY' or "
            f"'fdr'; got {method!r}."
        )
    return name


def _times_remaining(ascending: Array) -> Array:
    return ascending * np.arange(len(ascending), 0, -1)


def _simes_of_largest(ascending: Array) -> Array:
    """Return the Simes p-value of the largest one, two, three and so on.

    Each is the slope of a tangent to the lower convex hull of the points (rank, p), as
    Meijer, Krebs and Goeman (2019) saw.
    """
    count = len(ascending)
    corners, slopes = np.arange(1), np.empty(0)
    if count > 1:
        hull = isotonic_regression(np.diff(ascending))
        corners, slopes = hull.blocks, hull.x[hull.blocks[:-1]]
    # Where each edge meets the axis, the tangent moves on to the next corner.
    crossings = corners[:-1] - ratio(ascending[corners[:-1]], slopes)
    crossings = np.fmax.accumulate(np.where(slopes > 0, crossings, -np.inf))
    sizes = np.arange(1, count + 1)
    origins = count - 1 - sizes
    touched = corners[crossings.searchsorted(origins, side="right")]
    touched = np.maximum(touched, corners[corners.searchsorted(origins, side="right")])
    return sizes * ascending[touched] / (touched - origins)


def _hommel(ascending: Array) -> Array:
    """Close the Simes test: over all sizes s, the most of min(s p, Simes of s)."""
    simes = np.maximum.accumulate(_simes_of_largest(ascending)[::-1])[::-1]
    sizes = np.arange(1, len(ascending) + 1)
    n_below = (-simes / sizes).searchsorted(-ascending, side="right")
    return np.maximum(n_below * ascending, np.append(simes, 0)[n_below])


def _two_stage(ascending: Array) -> Array:
    """Return the least level at which Benjamini, Krieger and Yekutieli (2006) reject.

    At the level q / (1 + q), a first Benjamini-Hochberg rejects r of m. A second has
    m / (m - r) times that level. So each r bounds the level in two ways.
    """
    if (count := len(ascending)) == 1:  # There is no share of true nulls to learn.
        return ascending
    first = false_discovery_control(ascending)
    for_first_stage = np.append(0, first)
    shares_left = 1 - np.arange(count + 1) / count
    best = (first[:-1] / shares_left[1:-1]).searchsorted(first)
    level = np.minimum(first * shares_left[best], for_first_stage[best + 1])
    return level / np.maximum(1 - level, level)


_ON_ASCENDING: dict[str, Callable[[Array], Array]] = {
    "holm": lambda p: np.maximum.accumulate(_times_remaining(p)),
    "hochberg": lambda p: np.minimum.accumulate(_times_remaining(p)[::-1])[::-1],
    "hommel": _hommel,
    "bonferroni": lambda p: p * len(p),
    "benjamini-hochberg": lambda p: false_discovery_control(p, method="bh"),
    "benjamini-yekutieli": lambda p: false_discovery_control(p, method="by"),
    "two-stage": _two_stage,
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
        ``"benjamini-hochberg"``, ``"benjamini-yekutieli"``, ``"two-stage"`` or
        ``"none"``. R's ``"BH"``, ``"BY"`` and ``"fdr"`` work too, in any letter case.
        ``"two-stage"``, also ``"sharpened"``, gives sharpened q-values, which can lie
        below the p-values where many nulls are false.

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
        least = 0 if method == "two-stage" else raw[family]
        adjusted[family] = np.clip(_ON_ASCENDING[method](raw[family]), least, 1)
    if isinstance(pvalues, pd.Series):
        return pd.Series(adjusted, index=pvalues.index, name=pvalues.name)
    return adjusted
