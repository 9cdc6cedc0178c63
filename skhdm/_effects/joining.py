"""Joining the effects on outcomes that are observed on different rows."""

from collections.abc import Sequence
from itertools import pairwise, starmap

import numpy as np

from skhdm._cautions import with_commas
from skhdm._covariance.influence import join_influences
from skhdm._dependence.base import Dependence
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
    dependence: Dependence,
    parts: Sequence[Effects],
    outcomes: Sequence[Sequence[str]],
    order: Array,
) -> Effects:
    """Join parts that have these ``outcomes``, with the hypotheses in ``order``."""
    lengths = [len(part.estimates) for part in parts]
    new_places, ends = order.argsort(), np.cumsum([0, *lengths])
    places = [new_places[own] for own in starmap(slice, pairwise(ends))]
    influences = [part.influence for part in parts]

    failures = [failure for part in parts for failure in part.failures]
    selected = None
    if any(part.selected is not None for part in parts):
        selected = stack_filled([part.selected for part in parts], lengths)[order]
    return Effects(
        estimates=np.concatenate([part.estimates for part in parts])[order],
        influence=join_influences(dependence, influences, places, len(order)),
        counts=Counts.joined([part.counts for part in parts]).take(order),
        failures=[failures[place] for place in order],
        df=np.concatenate([part.df for part in parts])[order],
        selected=selected,
        learner_scores=[
            score._replace(name=(*score.name, " (rows of ", *with_commas(names), ")"))
            for part, names in zip(parts, outcomes, strict=True)
            for score in part.learner_scores
        ],
        details={
            key: stack_filled([part.details.get(key) for part in parts], lengths)[order]
            for key in dict.fromkeys(key for part in parts for key in part.details)
        },
        shuffled=[
            target._replace(places=own[target.places])
            for part, own in zip(parts, places, strict=True)
            for target in part.shuffled
        ],
    )
