import numpy as np

from skhdm._data.predict import LinearFit
from skhdm._dependence.counts import Losses
from skhdm._effects.failures import CONSTANT_TARGET
from skhdm._effects.row_scores import RowScore, collect_row_scores, demeaned
from skhdm._estimators.base import Regressor
from skhdm._estimators.effects_base import EffectsEstimator
from skhdm._models.result import ModelResult


def simple_slopes(sample, targets):
    """Regress each outcome on each target alone."""
    weights, ones = sample.weights, np.ones(len(sample.weights))

    def score(v, y):
        if not v.any():
            return CONSTANT_TARGET
        slope = weights @ (v * y) / (weights @ v**2)
        return RowScore(slope, v, y - slope * v, [ones, v], Losses.of(2))

    residuals = demeaned(sample, sample.column_values(targets)).T
    outcomes = demeaned(sample, sample.held.y).T
    return collect_row_scores(
        sample, [score(v, y) for y in outcomes for v in residuals]
    )


class SimpleSlopes(Regressor, EffectsEstimator):
    _title = "Simple slopes"
    _absorbs_fixed_effects = False

    def __init__(self, cov_type="robust", weight_type="auto", missing_outcomes="raise"):
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.missing_outcomes = missing_outcomes

    def _roles(self, X):
        return self._resolve_targets(X, None)

    def _estimate(self, sample, roles):
        no_fits = [LinearFit.unknown(self.n_features_in_)] * len(sample.outcomes)
        return ModelResult(simple_slopes(sample, roles["targets"]), no_fits)
