"""Partialling out with residuals that are out of fold."""

import numpy as np

from skhdm._data.table import Table
from skhdm._inference.covariance import Score
from skhdm._linalg import RANK_TOLERANCE
from skhdm._models.effects import (
    ALIASED_TARGET,
    EXACT_FIT,
    EXACT_SHARE,
    Effects,
    Estimate,
    collect,
)
from skhdm._models.folds import Folds
from skhdm._models.least_squares import residual_of
from skhdm._models.predictions import Predictor
from skhdm._models.selection import TargetModel


def cross_fitted_partialling_out(
    model: TargetModel, folds: Folds, cov_type: str
) -> Effects:
    """Regress the outcome's out-of-fold residuals on the target's."""
    sample, problems = model.sample, model.problems
    if not problems:
        return collect(model.table, [cause or "" for cause in model.causes], cov_type)
    predictor = Predictor(model.learner, model.always, folds, model.workers)
    predicted, supports = predictor.predict(sample, model.features, problems)
    responses = np.array([response for response, _ in problems])
    residuals = sample.column_values(responses) - predicted
    table = Table(sample.with_columns(residuals).rows, centred=False)
    shares = (table.scale[:-1] / model.table.scale[responses]) ** 2
    place = {problem: index for index, problem in enumerate(problems)}
    table.learn(np.arange(len(problems)))

    def regress(v: int, r: int) -> Estimate | str:
        if shares[v] < RANK_TOLERANCE:
            return ALIASED_TARGET
        if shares[r] < EXACT_SHARE:
            return EXACT_FIT
        design = np.array([v])
        effect = table.gram(design, np.array([r]))[0]
        score = Score(
            (design, np.ones(1)), residual_of(r, design, effect), design, 2, 0, 2
        )
        return Estimate(effect[0], table.scale[r] / table.scale[v], score)

    results = [
        cause or regress(place[d, d], place[y, d])
        for (d, y), cause in zip(model.pairs, model.causes, strict=True)
    ]
    effects = collect(table, results, cov_type)
    if supports is not None:
        effects.selected = model.mask(model.controls(supports))
    return effects
