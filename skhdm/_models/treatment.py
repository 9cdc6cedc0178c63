"""Doubly robust scores for the effects of a binary treatment.

The *assignment* is the instrument, or else the treatment itself, and its two values
split the rows into *arms*. An effect is the assignment's effect on the outcome over its
effect on the treatment.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skhdm._covariance.counts import Losses, Size
from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.failures import (
    EXACT_FIT,
    EXACT_SHARE,
    NO_FREEDOM,
    Failure,
    separation,
)
from skhdm._effects.hypotheses import as_mask
from skhdm._effects.row_scores import RowScore, collect_row_scores
from skhdm._nuisance.arms import (
    ArmLearners,
    Nuisances,
    TreatmentDesign,
    fit_nuisances,
    fit_propensity,
)
from skhdm._nuisance.overlap import check_arms, describe_clipping, screen_design
from skhdm._nuisance.predictions import Predictions
from skhdm._passes.table import GramTable
from skhdm._typing import Array

NO_COMPLIERS = Failure("the instrument does not move the treatment")
_TWO_MEANS = Losses(robust=0, clustered=2, classical=0)


@dataclass(frozen=True)
class TreatmentFit:
    """The effects, the nuisance models, and the instrument's F statistic."""

    effects: Effects
    propensity: Predictions
    outcome_models: Sequence[Predictions] = ()
    strength: float = np.nan


class _Weighting(NamedTuple):
    """Each row's arm, and its inverse-probability weight: negative if untreated."""

    arms: Array
    signed_weights: Array
    on_treated: bool

    def doubly_robust(
        self, values: Array, by_arm: Sequence[Predictions], inflation: Array | float = 1
    ) -> Array:
        """Return the score of the assignment's effect on each column of ``values``."""
        untreated, treated = (fit.values for fit in by_arm)
        is_treated = self.arms[:, None] == 1
        residuals = values - np.where(is_treated, treated, untreated)
        contrast = (treated - untreated) * (is_treated if self.on_treated else 1)
        return contrast + self.signed_weights[:, None] * residuals * inflation


class _MeanScores:
    """Writes the influence on a mean as v e / sum(v²), with the signed weights as v.

    A row's leverage is then its share of the squared weights in its arm.
    """

    def __init__(self, sample: Sample, weighting: _Weighting) -> None:
        self._v = v = weighting.signed_weights
        self._regressors = [v * weighting.arms, v * (1 - weighting.arms)]
        self._to_residual = sample.weights @ v**2 / sample.rows.n / v

    def __call__(self, estimate: float, influence: Array) -> RowScore:
        residual = influence * self._to_residual
        return RowScore(estimate, self._v, residual, self._regressors, _TWO_MEANS)


def treatment_effects(
    sample: Sample, design: TreatmentDesign, learners: ArmLearners
) -> TreatmentFit:
    """Return the effect on each outcome."""
    table, arms = GramTable(sample.rows, design.always), design.arms(sample)
    failures = screen_design(sample, table, design)
    if not all(failures):
        gap = check_arms(sample, table, design, learners.regression.folds)
        failures = [failure or gap for failure in failures]
    propensity = fit_propensity(sample, design, learners)
    if all(failures):
        rows = sample.rows
        effects = Effects.failed(rows.dependence, Size.of(rows), failures)
        return TreatmentFit(effects, propensity)

    nuisances, chances = (
        fit_nuisances(sample, design, learners),
        propensity.values[:, 0],
    )
    if np.all(np.abs(arms - chances) < 1e-3):
        failures = [failure or separation("logit") for failure in failures]
    clipped = design.clipped(chances)
    weights = arms / clipped - (1 - arms) / (1 - clipped)
    weights *= clipped if design.on_treated else 1
    weighting = _Weighting(arms, weights, design.on_treated)

    treatment = design.treated(sample)[:, None]
    uptake = weighting.doubly_robust(treatment, nuisances.uptake)[:, 0]
    results = _ratios(sample, table, weighting, nuisances, uptake)
    effects = collect_row_scores(
        sample, [out or result for out, result in zip(failures, results, strict=True)]
    )
    effects.cautions += describe_clipping(sample, design, chances)
    if learners.regression.is_lasso and learners.propensity.is_lasso:
        controls = nuisances.controls_of_outcomes(propensity)
        effects.selected = as_mask(controls, sample.rows.n_features, design.always)

    strength = np.nan
    if design.is_instrumented:
        strength = _first_stage_f(sample, weighting, uptake)
    return TreatmentFit(effects, propensity, nuisances.outcomes, strength)


def _ratios(
    sample: Sample,
    table: GramTable,
    weighting: _Weighting,
    nuisances: Nuisances,
    uptake: Array,
) -> list[RowScore | Failure]:
    """Divide each outcome's mean score by ``uptake``'s, that of the treatment."""
    shares, y = sample.weights / sample.rows.n, sample.held.y
    compliance = shares @ uptake
    if abs(compliance) < 1e-12:
        return [NO_COMPLIERS] * y.shape[1]
    estimates = shares @ weighting.doubly_robust(y, nuisances.outcomes) / compliance

    inflated = weighting.doubly_robust(y, nuisances.outcomes, nuisances.inflation)
    influences = (inflated - np.outer(uptake, estimates)) / compliance
    as_score = _MeanScores(sample, weighting)

    def score(estimate: float, influence: Array, spread: float) -> RowScore | Failure:
        if np.isnan(influence).any():
            return NO_FREEDOM
        if shares @ influence**2 < EXACT_SHARE * spread**2:
            return EXACT_FIT
        return as_score(estimate, influence)

    return list(map(score, estimates, influences.T, table.scale[sample.outcomes]))


def _first_stage_f(sample: Sample, weighting: _Weighting, uptake: Array) -> float:
    """Return the squared t-statistic of the instrument's effect on the treatment."""
    compliance = sample.weights @ uptake / sample.rows.n
    score = _MeanScores(sample, weighting)(compliance, uptake - compliance)
    (error,) = collect_row_scores(sample, [score]).std_errors
    return (compliance / error) ** 2 if error > 0 else np.inf
