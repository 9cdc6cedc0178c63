"""Cross-fitting on several partitions, and the median of their results."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skhdm._covariance.gaussian import standard_deviations
from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._linalg import column_products
from skhdm._messages import caution, collect_cautions, listing
from skhdm._nuisance.folds import Folds
from skhdm._nuisance.learners import seconds_to_fit
from skhdm._typing import Array
from skhdm._workers import Workers


class Repeat(NamedTuple):
    """One partition, and the learners with its seed."""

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
    """Return the median over partitions that are not NaN, and NaN where all are."""
    table = pd.DataFrame(np.reshape(values, (len(values), -1)))
    return table.median().to_numpy(copy=True).reshape(np.shape(values)[1:])


def median_effects(parts: Sequence[Effects], names: Array) -> Effects:
    """Return the median estimates, with the spread of the partitions in their variance.

    Each variance is a median too, after Chernozhukov and others (2018). The
    correlations come from the mean, since medians of them need form no covariance.
    """
    if len(parts) == 1:
        return parts[0]
    has_failed = np.array([[cause is not None for cause in p.failures] for p in parts])
    values = np.where(has_failed, np.nan, [part.estimates for part in parts])
    estimates = median_of(values)
    gaps = values - estimates
    variances = median_of([p.covariance.diagonal() for p in parts] + gaps**2)
    covariance = column_products(np.nan_to_num(gaps))
    for part, is_absent in zip(parts, has_failed, strict=True):
        part.rescale(1.0 - is_absent)
        covariance += part.covariance
    spreads = standard_deviations(covariance)
    factors = np.sqrt(np.nan_to_num(variances)) / np.where(spreads > 0, spreads, np.inf)
    is_lost = 2 * has_failed.sum(axis=0) >= len(parts)
    causes = zip(*(part.failures for part in parts), strict=True)
    masks = [part.selected for part in parts if part.selected is not None]
    effects = replace(
        parts[0],
        estimates=estimates,
        covariance=covariance * np.outer(factors, factors),
        failures=[
            next(filter(None, own)) if lost else None
            for own, lost in zip(causes, is_lost, strict=True)
        ],
        effective_rows=median_of([part.effective_rows for part in parts]),
        effective_clusters=median_of([part.effective_clusters for part in parts]),
        selected=np.logical_or.reduce(masks) if masks else None,
        facts={key: fact for part in parts for key, fact in part.facts.items()},
        # Partitions give the same cautions with their own counts, so one set will do.
        cautions=list(max((p.cautions for p in parts), key=lambda c: len("".join(c)))),
        influence=[one.times(factors) for part in parts for one in part.influence],
    )
    if (is_partial := has_failed.any(axis=0) & ~is_lost).any():
        cause = next(filter(None, (p.failures[is_partial.argmax()] for p in parts)))
        effects.cautions.append(
            f"Some partitions gave no estimate for {listing(names[is_partial])} "
            f"({cause}). The median is that of the others."
        )
    return effects
