"""Doubly robust scores for the effects of treatments, on everyone and on subgroups.

An effect is the mean score of an arm's effect on the outcome, over that of its effect
on the treatment. Without an instrument the latter only counts the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.failures import EXACT_FIT, EXACT_SHARE, separation
from skhdm._effects.hypotheses import Hypothesis, as_mask, hypotheses
from skhdm._guard.arms import refit_residuals
from skhdm._guard.ridge import Refit
from skhdm._models.treatment.arms import (
    ArmLearners,
    Nuisances,
    TreatmentDesign,
    fit_nuisances,
    fit_propensity,
    own_arm,
)
from skhdm._models.treatment.balance import Balance, measure_balance
from skhdm._models.treatment.basis import EffectBasis, bases_of
from skhdm._models.treatment.comparison import Comparison
from skhdm._models.treatment.overlap import Clipping, check_arms, screen_design
from skhdm._models.treatment.projection import THIN_SUBGROUP, Signal, project
from skhdm._nuisance.predictions import Predictions
from skhdm._passes.table import GramTable, residual_of
from skhdm._typing import Array


@dataclass(frozen=True)
class TreatmentFit:
    """The effects, by outcome, then arm, then subgroup, and the models behind them.

    ``uptakes`` has each comparison's score of its effect on the treatment, and
    ``strengths`` each subgroup's first-stage F. ``average`` has the effects on everyone
    beside those of moderators, and ``of_control`` is as in :class:`ModelResult`.
    """

    effects: Effects
    propensity: Predictions
    nuisances: Nuisances | None = None
    comparisons: Sequence[Comparison] = ()
    uptakes: Sequence[Array] = ()
    balance: Sequence[Balance] = ()
    clipping: Clipping = field(default_factory=Clipping)
    strengths: Array = field(default_factory=lambda: np.full(1, np.nan))
    average: Effects | None = None
    of_control: Effects | None = None


def doubly_robust_effects(
    sample: Sample, table: GramTable, design: TreatmentDesign, learners: ArmLearners
) -> TreatmentFit:
    """Return all the effects. ``table`` has the always-included columns absorbed."""
    family = hypotheses(design.treatments, sample.outcomes)
    ruled_out, n_terms = screen_design(sample, table, design), len(sample.groups) or 1
    if (given := learners.regression.given_columns) is not None:
        exact = _fitted_exactly(table, np.union1d(given, design.treatments), sample)
        ruled_out = {h: EXACT_FIT for h in family if h.outcome in exact} | ruled_out
    if len(ruled_out) < len(family):
        gaps = check_arms(sample, table, design, learners.regression.folds)
        by_hypothesis = zip(family, gaps * len(sample.outcomes), strict=True)
        ruled_out = {h: gap for h, gap in by_hypothesis if gap} | ruled_out
    if len(ruled_out) == len(family):
        failures = [ruled_out[h] for h in family for _ in range(n_terms)]
        effects = Effects.failed(sample.rows.dependence, sample.rows.size, failures)
        propensity, _ = fit_propensity(sample, design, learners.propensity)
        return TreatmentFit(effects, propensity, strengths=np.full(n_terms, np.nan))

    arms, nuisances = design.arms(sample), fit_nuisances(sample, design, learners)
    chances = nuisances.chances
    if np.all(chances[np.arange(len(arms)), arms] > 1 - 1e-3):
        ruled_out = dict.fromkeys(family, separation("logit")) | ruled_out
    comparisons = [
        Comparison.of(arm, arms, design.clipped(sample, chances), design.on_treated)
        for arm in range(1, design.n_arms)
    ]
    uptakes = [_uptake(sample, design, nuisances, one) for one in comparisons]

    least = EXACT_SHARE * table.scale[sample.outcomes] ** 2
    signals = [
        Signal(
            comparison,
            nuisances.outcomes,
            sample.held.y,
            nuisances.noise,
            uptake,
            least,
            [ruled_out.get(Hypothesis(target, y)) for y in sample.outcomes.tolist()],
        )
        for target, comparison, uptake in zip(
            design.treatments.tolist(), comparisons, uptakes, strict=True
        )
    ]
    bases, everyone = bases_of(sample), [EffectBasis.constant(np.arange(len(arms)))]
    effects = replace(project(sample, signals, bases), learner_scores=nuisances.scores)
    has_moderators = sample.held.moderators is not None
    if learners.regression.is_lasso and learners.propensity.is_lasso:
        mask = as_mask(
            nuisances.controls_of_outcomes(), sample.rows.n_features, design.always
        )
        per_outcome = len(effects.estimates) // len(mask)
        effects = replace(effects, selected=mask.repeat(per_outcome, axis=0))

    plain = GramTable(sample.rows, with_gram=False) if len(design.always) else table
    weights = np.column_stack([one.signed_weights for one in comparisons])
    balance = measure_balance(sample, plain, design, weights)
    strengths = np.full(n_terms, np.nan)
    if design.is_instrumented:
        strengths[:] = _first_stage_f(
            sample, signals[0], nuisances, design, everyone if has_moderators else bases
        )
    return TreatmentFit(
        effects,
        nuisances.propensity,
        nuisances,
        comparisons,
        uptakes,
        balance,
        Clipping.of(sample, design, chances),
        strengths,
        project(sample, signals, everyone) if has_moderators else None,
        _control_means(sample, design, signals, bases) if design.keeps_means else None,
    )


def _fitted_exactly(table: GramTable, columns: Array, sample: Sample) -> list[int]:
    """Return the outcomes that have no noise, of which a ridge would leave some."""
    outcomes = sample.outcomes
    products = table.gram(columns, outcomes)
    coefs = table.factor(columns).solve(products)
    left = 1 - np.einsum("jk,jk->k", products, coefs)
    return [
        y
        for y, coef, share in zip(outcomes.tolist(), coefs.T, left, strict=True)
        if table.is_only_rounding(residual_of(y, columns, coef), share)
    ]


def _uptake(
    sample: Sample,
    design: TreatmentDesign,
    nuisances: Nuisances,
    comparison: Comparison,
) -> Array:
    """Return the score of the arm's effect on the treatment."""
    if not design.is_instrumented:
        return comparison.counted
    fitted = own_arm(design.arms(sample), nuisances.uptake)
    residuals = design.treated(sample)[:, None] - fitted
    return comparison.doubly_robust(
        [fit.values for fit in nuisances.uptake], residuals
    )[:, 0]


def _first_stage_f(
    sample: Sample,
    signal: Signal,
    nuisances: Nuisances,
    design: TreatmentDesign,
    bases: Sequence[EffectBasis],
) -> Array:
    """Return each subgroup's squared t-statistic of the instrument's effect."""
    treated = design.treated(sample)[:, None]
    left = treated - own_arm(design.arms(sample), nuisances.uptake)
    of_uptake = Signal(
        signal.comparison,
        nuisances.uptake,
        treated,
        left,
        np.ones(len(left)),
        np.zeros(1),
        [None],
    )
    effects = project(sample, [of_uptake], bases, has_floor=False)
    errors, is_thin = (
        effects.std_errors,
        [one is THIN_SUBGROUP for one in effects.failures],
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        strengths = np.where(errors > 0, (effects.estimates / errors) ** 2, np.inf)
    return np.where(is_thin, np.nan, strengths)


def _control_means(
    sample: Sample,
    design: TreatmentDesign,
    signals: Sequence[Signal],
    bases: Sequence[EffectBasis],
) -> Effects:
    """Return the control arm's means. One without any variance keeps its value."""
    of_control = [
        one._replace(
            comparison=one.comparison.of_control(),
            least_variances=np.zeros(len(one.ruled_out)),
            ruled_out=[None] * len(one.ruled_out),
        )
        for one in (signals if design.on_treated else signals[:1])
    ]
    return project(sample, of_control, bases, has_floor=False)


def moves_by_refit(
    sample: Sample, design: TreatmentDesign, fit: TreatmentFit, refit: Refit
) -> Array:
    """Return how more controls in the arms' models would move effects on everyone."""
    assert fit.nuisances is not None
    arms, n_outcomes = design.arms(sample), len(sample.outcomes)
    residuals = sample.held.y - own_arm(arms, fit.nuisances.outcomes)
    if design.is_instrumented:
        effects = np.nan_to_num(
            (fit.average or fit.effects).estimates.reshape(n_outcomes, -1)[:, 0]
        )
        expected = own_arm(arms, fit.nuisances.uptake)
        residuals -= (design.treated(sample)[:, None] - expected) * effects

    added = refit_residuals(sample, arms, residuals, refit)
    explained = own_arm(arms, added)
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = [
            sample.weights
            @ one.doubly_robust([fit.values for fit in added], -explained)
            / (sample.weights @ uptake)
            for one, uptake in zip(fit.comparisons, fit.uptakes, strict=True)
        ]
    return np.transpose(moves).ravel()
