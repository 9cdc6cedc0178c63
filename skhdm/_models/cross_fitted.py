"""Partialling out with residuals that are out of fold."""

import numpy as np

from skhdm._effects.effects import (
    ALIASED_TARGET,
    EXACT_FIT,
    EXACT_SHARE,
    NO_FREEDOM,
    Effects,
)
from skhdm._effects.row_scores import RowScore, collect_row_scores
from skhdm._linalg import RANK_TOLERANCE
from skhdm._nuisance.predictions import Predictor
from skhdm._nuisance.repeats import Repeat
from skhdm._nuisance.selection import TargetModel
from skhdm._workers import Workers


def cross_fitted_partialling_out(
    model: TargetModel, cov_type: str, repeat: Repeat, workers: Workers
) -> Effects:
    """Regress the outcome's out-of-fold residuals on the target's."""
    sample, problems, weights = model.sample, model.problems, model.sample.weights
    predictor = Predictor(repeat.learners[0], model.always, repeat.folds, workers)
    predicted = predictor.predict(sample, model.features, problems)
    responses = np.array([response for response, _ in problems], dtype=np.intp)
    residuals = sample.column_values(responses) - predicted.values
    residual_of = dict(zip(problems, residuals.T, strict=True))
    totals = sample.rows.n * model.table.scale**2

    def regress(target: int, outcome: int) -> RowScore | str:
        v, r = residual_of[target, target], residual_of[outcome, target]
        if (vv := weights @ v**2) < RANK_TOLERANCE * totals[target]:
            return ALIASED_TARGET
        effect = weights @ (v * r) / vv
        e = r - effect * v
        if weights @ e**2 < EXACT_SHARE * totals[outcome]:
            return EXACT_FIT
        rank = model.table.absorbed_rank
        if sample.rows.n - rank - 2 < 1:
            return NO_FREEDOM
        return RowScore(effect, v, e, [v], rank + 2, rank + 2, robust_loss=rank)

    pairs = zip(model.pairs, model.causes, strict=True)
    results = [cause or regress(*pair) for pair, cause in pairs]
    effects = collect_row_scores(sample, results, cov_type, model.always)
    if predicted.supports is not None:
        effects.selected = model.mask(model.controls(predicted.supports))
    return effects
