"""Joining the effects on outcomes that are observed on different rows."""

from collections.abc import Sequence
from itertools import combinations, pairwise, starmap
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skhdm._effects.effects import Effects
from skhdm._typing import Array


def join_effects(
    parts: Sequence[Effects], labels: Sequence[str], order: Array
) -> Effects:
    """Join effects that were estimated on different rows, and put them in ``order``."""

    def joined(name: str) -> Any:
        values = [getattr(part, name) for part in parts]
        if all(value is None for value in values):
            return None
        # A part in which nothing was estimated may lack what the others have.
        like = next(np.asarray(value) for value in values if value is not None)
        fill = np.nan if name == "df" else False
        return np.concatenate(
            [
                np.broadcast_to(
                    fill if value is None else value,
                    (len(part.estimates), *like.shape[1:]),
                )
                for part, value in zip(parts, values, strict=True)
            ]
        )[order]

    covariance = block_diag(*(part.covariance for part in parts))
    ends = np.cumsum([0, *(len(part.estimates) for part in parts)])
    for (first, rows), (second, columns) in combinations(
        zip(parts, starmap(slice, pairwise(ends)), strict=True), 2
    ):
        for ours, theirs in zip(first.influence, second.influence, strict=False):
            covariance[rows, columns] += ours.covariance_with(theirs)
        covariance[columns, rows] = covariance[rows, columns].T
    facts = {}
    for key in dict.fromkeys(key for part in parts for key in part.facts):
        own = {
            label: part.facts[key]
            for label, part in zip(labels, parts, strict=True)
            if key in part.facts
        }
        by_outcome = "; ".join(f"{label}: {fact}" for label, fact in own.items())
        facts[key] = (
            next(iter(own.values())) if len(set(own.values())) == 1 else by_outcome
        )
    failures = [cause for part in parts for cause in part.failures]
    return Effects(
        estimates=joined("estimates"),
        covariance=covariance[np.ix_(order, order)],
        failures=[failures[place] for place in order],
        effective_rows=joined("effective_rows"),
        effective_clusters=joined("effective_clusters"),
        df=joined("df"),
        selected=joined("selected"),
        facts=facts,
        cautions=[caution for part in parts for caution in part.cautions],
    )
