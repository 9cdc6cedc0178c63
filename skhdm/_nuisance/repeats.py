"""Cross-fitting on several repeats, and the median of their results."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skhdm._covariance.influence import Influence
from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.learner_scores import median_scores
from skhdm._linalg import ratio
from skhdm._messages import caution, collect_cautions, listing
from skhdm._nuisance.folds import Folds
from skhdm._nuisance.learners import seconds_to_fit
from skhdm._typing import Array
from skhdm._workers import Workers


class Repeat(NamedTuple):
    """One repeat, and the learners with its seed."""

    folds: Folds | None
    learners: list[Any]


def _with_cautions(step: Callable, workers: Workers, repeat: Repeat) -> tuple:
    # Warnings given in another process would be lost.
    with collect_cautions(warns=False) as cautions:
        return step(repeat, workers), cautions


def run_repeats(
    step: Callable[[Repeat, Workers], Any],
    repeats: Sequence[Repeat],
    sample: Sample,
    n_problems: int,
    workers: Workers,
) -> list[Any]:
    """Return each ``step(repeat, workers)``, which predicts about so many columns."""
    if len(repeats) == 1:
        return [step(repeats[0], workers)]
    folds, learners = repeats[0]
    one_fit = np.mean([seconds_to_fit(learner, sample) for learner in learners])
    work = float(one_fit) * n_problems * len(folds or []) * len(repeats)
    outer, inner = workers.divide(len(repeats))
    results = outer.map(
        partial(_with_cautions, step, inner),
        [(repeat,) for repeat in repeats],
        "Partitions",
        work,
        prefer="processes",
    )
    for _, cautions in results:
        for message in cautions:
            caution(message)
    return [result for result, _ in results]


def median_of(values: Sequence[Any] | Array) -> Array:
    """Return the median over repeats that are not NaN, and NaN where all are."""
    table = pd.DataFrame(np.reshape(values, (len(values), -1)))
    return table.median().to_numpy(copy=True).reshape(np.shape(values)[1:])


def median_effects(parts: Sequence[Effects], names: Array) -> Effects:
    """Return the median estimates, with the spread of the repeats in their variance.

    Each variance is a median too, after Chernozhukov and others (2018). The
    correlations come from the mean, since medians of them need form no covariance.
    """
    if len(parts) == 1:
        return parts[0]
    has_failed = np.array([part.has_failed for part in parts])
    values = np.where(has_failed, np.nan, [part.estimates for part in parts])
    estimates = median_of(values)
    is_lost = 2 * has_failed.sum(axis=0) >= len(parts)
    by_hypothesis = zip(*(part.failures for part in parts), strict=True)
    failures = [next(filter(None, own), None) for own in by_hypothesis]

    masks = [part.selected for part in parts if part.selected is not None]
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
        facts={key: fact for part in parts for key, fact in part.facts.items()},
        learner_scores=median_scores([part.learner_scores for part in parts]),
        # Repeats give the same cautions with their own counts, so one set will do.
        cautions=list(max((p.cautions for p in parts), key=lambda c: len("".join(c)))),
    )

    is_partial = has_failed.any(axis=0) & ~is_lost
    if is_partial.any() and (failure := failures[is_partial.argmax()]):
        effects.cautions.append(
            f"Some partitions gave no estimate for {listing(names[is_partial])} "
            f"({failure.cause}). The median is that of the others."
        )
    return effects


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
    variances = median_of([part.std_errors**2 for part in parts] + gaps**2)
    return stacked.times(np.sqrt(np.nan_to_num(ratio(variances, stacked.variances()))))
