"""Which of a fit's cautions concern some of its hypotheses."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from skhdm._cautions import Caution
from skhdm._data.family import Family
from skhdm._typing import Array


def narrow_cautions(
    cautions: Sequence[Caution], family: Family, positions: Array
) -> list[Caution]:
    """Leave out the names, and then the cautions, that only other hypotheses have.

    One about the whole fit stays, as does a name that no hypothesis has.
    """
    if not cautions or len(np.unique(positions)) == len(family.names):
        return list(cautions)
    known, chosen = _labels(family), family.take(positions)
    by_scope = {
        scope: _labels(chosen.take(_in_scope(chosen, known.intersection(scope))))
        for scope in {caution.scope for caution in cautions}
    }
    kept = []
    for caution in cautions:
        own = by_scope[caution.scope]
        stays = [name in own or name not in known for name in caution.subjects]
        if own.intersection(caution.reaches):
            kept.append(caution)
        elif own and (any(stays) or not stays):
            names = list(compress(caution.hypotheses, stays))
            figures = list(compress(caution.figures, stays))
            kept.append(replace(caution, hypotheses=names, figures=figures))
    return kept


def _in_scope(family: Family, scope: set[str]) -> Array:
    parts = zip(*family.levels.values(), strict=True)
    return np.flatnonzero(list(map(scope.issubset, parts)))


def _labels(family: Family) -> set[str]:
    """Return every way in which a caution may name these hypotheses."""
    levels = family.levels
    labels = {*family.names, *family.terms}.union(*levels.values())
    if (outcomes := family.outcomes) is not None:
        labels.update(
            outcomes + ": " + family.terms, outcomes + ": " + levels["target"]
        )
    if family.fits is not None:
        labels.update(map(str.removeprefix, family.names, family.fits + ": "))
    return labels
