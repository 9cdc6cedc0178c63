"""Cross-fitting on several repeats, and the median of their results."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skhdm._cautions import NAMES, Caution
from skhdm._covariance.influence import Influence
from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.learner_scores import median_scores
from skhdm._linalg import median_of, ratio
from skhdm._nuisance.learner import Learner
from skhdm._typing import Array
from skhdm.exceptions import NotEstimatedWarning


def run_repeats(
    step: Callable[..., Any],
    repeats: Sequence[Sequence[Learner]],
    sample: Sample,
    n_problems: int,
) -> list[Any]:
    """Return ``step(*learners)`` of each repeat. It predicts about so many columns."""
    if len(repeats) == 1:
        return [step(*repeats[0])]
    first = repeats[0][0]
    one_fit = np.mean([learner.seconds_to_fit(sample) for learner in repeats[0]])
    work = float(one_fit) * n_problems * len(first.folds or []) * len(repeats)
    outer, inner = first.workers.divide(len(repeats))
    return outer.map(
        step,
        [tuple(replace(one, workers=inner) for one in own) for own in repeats],
        "Partitions",
        work,
        prefer="processes",
    )


def median_effects(
    parts: Sequence[Effects], names: Array
) -> tuple[Effects, list[Caution]]:
    """Return the median estimates, with the spread of the repeats in their variance.

    Each variance is a median too, after Chernozhukov and others (2018). The
    correlations come from the mean, since medians of them need form no covariance.
    Also returns the caution about hypotheses that only some repeats estimated.
    """
    if len(parts) == 1:
        return parts[0], []
    has_failed = np.array([part.has_failed for part in parts])
    values = np.where(has_failed, np.nan, [part.estimates for part in parts])
    estimates = median_of(values)
    is_lost = 2 * has_failed.sum(axis=0) >= len(parts)
    by_hypothesis = zip(*(part.failures for part in parts), strict=True)
    failures = [next(filter(None, own), None) for own in by_hypothesis]

    masks = [part.selected for part in parts if part.selected is not None]
    leeways = [part.leeway for part in parts if part.leeway is not None]
    counts = replace(
        parts[0].counts,
        effective_rows=median_of([p.counts.effective_rows for p in parts]),
        effective_clusters=median_of([p.counts.effective_clusters for p in parts]),
    )
    effects = replace(
        parts[0],
        estimates=estimates,
        influence=_median_influence(parts, values - estimates),
        counts=counts,
        failures=[
            f if lost else None for f, lost in zip(failures, is_lost, strict=True)
        ],
        selected=np.logical_or.reduce(masks) if masks else None,
        leeway=median_of(leeways) if leeways else None,
        learner_scores=median_scores([part.learner_scores for part in parts]),
    )

    is_partial = has_failed.any(axis=0) & ~is_lost
    if not (is_partial.any() and (failure := failures[is_partial.argmax()])):
        return effects, []
    finding = (
        f"Some partitions gave no estimate for {NAMES} ({failure.cause}). The median "
        "is that of the others."
    )
    return effects, [Caution(NotEstimatedWarning, finding, "", names[is_partial])]


def _median_influence(parts: Sequence[Effects], gaps: Array) -> Influence:
    """Stack the repeats' scores, and scale them to the median variances.

    ``gaps``, of shape (n_repeats, K), are the distances from the median estimate,
    and NaN where a repeat has none.
    """
    influences = [part.influence.times(1.0 - part.has_failed) for part in parts]
    stacked = Influence(
        influences[0].dependence,
        [by_way for one in influences for by_way in one.terms],
        np.nan_to_num(gaps),
        [units for one in influences for units in one.drawn],
    )
    variances = median_of(
        np.maximum([one.variances() for one in influences], 0) + gaps**2
    )
    stacked = stacked.times(
        np.sqrt(np.nan_to_num(ratio(variances, stacked.variances())))
    )
    if not (known := [one.pooled for one in influences if one.pooled]):
        return stacked
    none = np.zeros(len(variances))
    floors = [one.pooled.variances if one.pooled else none for one in influences]
    pooled = replace(known[0], variances=np.nan_to_num(median_of(floors + gaps**2)))
    return replace(stacked, pooled=pooled)
