"""The record of tests that have a p-value, and no one effect."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skhdm._covariance.storage import OnlyVariances, WholeCovariance
from skhdm._data.family import Family
from skhdm._inference.record import Inference
from skhdm._typing import Array

# The normal score of a p-value that is too small to hold.
_LARGEST_SCORE = 40
_MOST_NAMED = 4


def name_together(members: Array, names: Sequence[str]) -> str:
    """Name some columns as one hypothesis, whatever their order."""
    own = sorted(names[position] for position in members)
    if len(own) > _MOST_NAMED:
        own[_MOST_NAMED - 1 :] = [f"{len(own) - _MOST_NAMED + 1:,} more"]
    return " + ".join(own)


class FeatureFacts(NamedTuple):
    """How features were tested.

    Attributes
    ----------
    n_classes : int or None
        None where the outcome is a number.
    n_columns : int
        The columns of all the features, once encoded.
    n_selected : sequence of int or None
        The controls of each test, where they were selected.
    merged : sequence of str
        The hypotheses that are made of near copies.
    """

    is_conditional: bool
    n_classes: int | None
    n_columns: int
    n_selected: Sequence[int] | None
    always: Sequence[str]
    merged: Sequence[str]


@dataclass(frozen=True)
class FeatureTests:
    """Each field but ``facts`` has an entry for each hypothesis.

    ``members`` are the positions of its raw columns.
    """

    members: list[Array]
    statistics: Array
    df: Array
    partial_r2: Array
    facts: FeatureFacts

    def renamed(self, new: Mapping[str, str]) -> "FeatureTests":
        """Return the tests with new names for columns and hypotheses."""
        facts = self.facts._replace(
            always=[new.get(name, name) for name in self.facts.always],
            merged=[new.get(name, name) for name in self.facts.merged],
        )
        return replace(self, facts=facts)

    def normal_scores(
        self, names: Iterable[str], pvalues: Array, correlation: Array | None
    ) -> Inference:
        """Return the tests as one-sided normal ones, which is all that adjusters need.

        The scores get the correlation of the statistics. Sums of squares are more
        alike in their upper tails than that implies, so Romano-Wolf is conservative.
        """
        scores = np.maximum(-special.ndtri(pvalues), -_LARGEST_SCORE)
        scores = np.where(pvalues == 0, _LARGEST_SCORE + self.statistics**0.5, scores)
        covariance: OnlyVariances | WholeCovariance = OnlyVariances(
            np.ones(len(scores))
        )
        if correlation is not None:
            tested = np.flatnonzero(~np.isnan(pvalues))
            matrix = np.zeros((len(scores), len(scores)))
            matrix[np.ix_(tested, tested)] = correlation
            np.fill_diagonal(matrix, 1)
            covariance = WholeCovariance(matrix)
        labels = np.array(list(names), dtype=object)
        return Inference(
            Family(labels, labels),
            scores,
            covariance,  # type: ignore[arg-type]
            df=None,
            alternative="greater",
            resampled_pvalues=pvalues,
        )
