"""Joining effects that were estimated on different rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skhdm._covariance.influence import join_influences
from skhdm._covariance.pieces import in_turn
from skhdm._dependence.base import Dependence, UnitScores
from skhdm._dependence.counts import Counts
from skhdm._effects.effects import Effects
from skhdm._typing import Array


def stack_filled(values: Sequence[Array | None], lengths: Sequence[int]) -> Array:
    """Concatenate arrays. One that is None counts as NaN, or else as zero or False."""
    like = next(array for array in values if array is not None)
    fill = np.nan if like.dtype.kind == "f" else like.dtype.type(0)
    return np.concatenate(
        [
            np.full((length, *like.shape[1:]), fill) if array is None else array
            for array, length in zip(values, lengths, strict=True)
        ]
    )


def join_effects(
    dependence: Dependence, parts: Sequence[Effects], order: Array
) -> Effects:
    """Join parts, and put their hypotheses in ``order``."""
    lengths, new_places = [len(part.estimates) for part in parts], order.argsort()
    places = [new_places[own] for own in in_turn(lengths)]
    influences = [part.influence for part in parts]
    failures = [failure for part in parts for failure in part.failures]

    def joined(values: Sequence[Array | None]) -> Any:
        is_known = any(own is not None for own in values)
        return stack_filled(values, lengths)[order] if is_known else None

    return Effects(
        estimates=joined([part.estimates for part in parts]),
        influence=join_influences(dependence, influences, places, len(order)),
        counts=Counts.joined([part.counts for part in parts]).take(order),
        failures=[failures[place] for place in order],
        df=joined([part.df for part in parts]),
        selected=joined([part.selected for part in parts]),
        learner_scores=[score for part in parts for score in part.learner_scores],
        details={
            key: joined([part.details.get(key) for part in parts])
            for key in dict.fromkeys(key for part in parts for key in part.details)
        },
        shuffled=[
            target._replace(places=own[target.places])
            for part, own in zip(parts, places, strict=True)
            for target in part.shuffled
        ],
        leeway=joined([part.leeway for part in parts]),
    )


def without_known_errors(
    part: Effects, first: Sequence[Effects], n_outcomes: int
) -> Effects:
    """Free the errors that a part holds for its floor, if the first has them all."""
    pooled = part.influence.pooled
    if (
        not (pooled and first)
        or first[0].has_failed.reshape(n_outcomes, -1).all(axis=1).any()
    ):
        return part
    errors = pooled.errors
    assert isinstance(errors, UnitScores)
    pooled = replace(
        pooled, errors=UnitScores(errors.units[:1], errors.values[:1].copy())
    )
    return replace(part, influence=replace(part.influence, pooled=pooled))


def join_same_outcomes(
    dependence: Dependence, parts: Sequence[Effects], order: Array, n_outcomes: int
) -> Effects:
    """Join parts that all have the same outcomes, of which the first has every row."""
    effects = join_effects(dependence, parts, order)
    if (pooled := effects.influence.pooled) is None:
        return effects
    outcomes = np.arange(n_outcomes).repeat(len(order) // n_outcomes)
    influence = replace(effects.influence, pooled=pooled.with_errors_of_first(outcomes))
    return replace(effects, influence=influence)
