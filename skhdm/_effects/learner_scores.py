"""The record of a nuisance model's out-of-fold predictions, and its warnings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from skhdm._cautions import Caution
from skhdm._linalg import median_of
from skhdm.exceptions import ControlsWarning, IdentificationWarning

# A slope above this, by so many standard errors, shows predictions that are shrunk.
_STEEP, _CLEARLY = 1.3, 3
_WORSE_THAN_LASSO = 1.5
# What a learner leaves of a target: as a share of it, and of what a lasso leaves.
_NOTHING_LEFT, _LITTLE_OF_LASSOS = 0.02, 0.05


class LearnerScore(NamedTuple):
    """One nuisance model.

    Attributes
    ----------
    name : tuple of str
        In pieces, so that outcomes and targets among them can be renamed.
    loss : float
        The mean squared error, or a classifier's log loss.
    slope, slope_error : float
        Those of the response on its prediction.
    squared_error, variance : float
        The mean squared error with the learner, and without it.
    lasso_error : float
        That of the rigorous lasso; NaN where the learner is not to be judged.
    is_identifying : bool
        Whether the estimate rests on this model's residuals.
    predictions : tuple of Series
        Where scores are kept, those of each repeat, by the rows' positions in X.
    """

    name: tuple[str, ...]
    loss: float
    slope: float
    slope_error: float
    squared_error: float
    variance: float
    lasso_error: float
    is_identifying: bool
    predictions: tuple[pd.Series, ...] = ()

    @property
    def underfits(self) -> bool:
        """Whether its predictions are shrunk, or far worse than the lasso's."""
        if np.isnan(self.lasso_error):
            return False
        is_shrunk = self.slope > max(_STEEP, 1 + _CLEARLY * self.slope_error)
        explained = self.variance - self.squared_error
        by_lasso = self.variance - self.lasso_error
        misses_most = by_lasso > 0.15 * self.variance and explained < by_lasso / 3
        is_worse = self.squared_error > _WORSE_THAN_LASSO * self.lasso_error
        return bool(is_shrunk or misses_most or (is_worse and self.lasso_error > 0))

    @property
    def leaves_nothing(self) -> bool:
        """Whether it rebuilds a column that a linear model cannot."""
        least = np.minimum(
            _NOTHING_LEFT * self.variance, _LITTLE_OF_LASSOS * self.lasso_error
        )
        return bool(self.is_identifying and self.squared_error < least)


def median_scores(by_repeat: Sequence[Sequence[LearnerScore]]) -> list[LearnerScore]:
    """Return each model's medians over the repeats."""
    by_name: dict[tuple[str, ...], list[LearnerScore]] = {}
    for scores in by_repeat:
        for score in scores:
            by_name.setdefault(score.name, []).append(score)
    return [
        LearnerScore(name, *median_of([score[1:-1] for score in own]))._replace(
            predictions=tuple(one for score in own for one in score.predictions)
        )
        for name, own in by_name.items()
    ]


def tabulate_scores(scores: Sequence[LearnerScore]) -> pd.DataFrame:
    """Return ``learner_scores_``."""
    names = pd.Index(["".join(score.name) for score in scores], name="model")
    values = [(score.loss, score.slope) for score in scores]
    return pd.DataFrame(values, names, ["loss", "calibration_slope"])


def tabulate_predictions(
    scores: Sequence[LearnerScore], rows: pd.Index
) -> pd.DataFrame:
    """Return ``predictions_``, which is NaN in the rows that a model's fit left out."""
    columns = {
        ("".join(score.name), repeat): values
        for score in scores
        for repeat, values in enumerate(score.predictions)
    }
    table = pd.DataFrame(columns, pd.RangeIndex(len(rows))).set_axis(rows)
    table.columns.names = ["model", "repeat"]
    return table if len(columns) > len(scores) else table.droplevel("repeat", axis=1)


def describe_poor_learners(scores: Sequence[LearnerScore]) -> list[Caution]:
    """Return the warnings about learners that fit too little, or too much."""
    underfits = Caution(
        ControlsWarning,
        "The learner underfits {names}: out of fold, its predictions are shrunk or far "
        "worse than the rigorous lasso's. That leaves confounding behind, so intervals "
        "may not cover.",
        "Tune it; see learner_scores_.",
        [score.name for score in scores if score.underfits],
    )
    overfits = Caution(
        IdentificationWarning,
        "The learner predicts {names} so well that it has no variance left, as when it "
        "rebuilds an interaction from its parts. The estimate means little.",
        "Use a linear learner, or TreatmentEffect with subgroups.",
        [score.name for score in scores if score.leaves_nothing],
    )
    return [one for one in (underfits, overfits) if one.hypotheses]
