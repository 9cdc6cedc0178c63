"""Doubly robust scores for the effects of treatments, on everyone and on subgroups.

An effect is the mean score of an arm's effect on the outcome, over that of its effect
on the treatment. Without an instrument the latter only counts the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skhdm._data.sample import Sample
from skhdm._dependence.counts import Losses, Size
from skhdm._effects.effects import Effects
from skhdm._effects.failures import (
    EXACT_FIT,
    EXACT_SHARE,
    NO_FREEDOM,
    Failure,
    separation,
)
from skhdm._effects.hypotheses import Hypothesis, as_mask, hypotheses
from skhdm._effects.row_scores import RowScore, collect_row_scores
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
from skhdm._models.treatment.overlap import Clipping, check_arms, screen_design
from skhdm._nuisance.predictions import Predictions
from skhdm._passes.table import GramTable, residual_of
from skhdm._typing import Array

_LEAST_IN_SUBGROUP = 5
NO_COMPLIERS = Failure("the instrument does not move the treatment")
THIN_SUBGROUP = Failure(
    f"the subgroup has fewer than {_LEAST_IN_SUBGROUP} rows or two clusters in an arm"
)
_TWO_MEANS = Losses(robust=0, clustered=2, classical=0)


class Comparison(NamedTuple):
    """One arm against the control arm. Arrays have an entry for each row.

    Attributes
    ----------
    counted : ndarray
        One for the rows whose effect is wanted: all, or those of the arm.
    signed_weights : ndarray
        The inverse-probability weights: negative in arm 0, and zero in other arms.
    """

    arm: int
    counted: Array
    signed_weights: Array

    @classmethod
    def of(
        cls, arm: int, arms: Array, chances: Array, on_treated: bool
    ) -> "Comparison":
        """Take the clipped chances, of shape (n_rows, n_arms)."""
        weights = (arms == arm) / chances[:, arm] - (arms == 0) / chances[:, 0]
        if on_treated:
            return cls(arm, 1.0 * (arms == arm), weights * chances[:, arm])
        return cls(arm, np.ones(len(arms)), weights)

    def doubly_robust(self, by_arm: Sequence[Predictions], residuals: Array) -> Array:
        """Return the score of the arm's effect on each predicted column."""
        contrast = by_arm[self.arm].values - by_arm[0].values
        return (
            contrast * self.counted[:, None] + residuals * self.signed_weights[:, None]
        )


@dataclass(frozen=True)
class TreatmentFit:
    """The effects, by outcome, then arm, then subgroup, and the models behind them.

    ``uptakes`` has each comparison's score of its effect on the treatment, and
    ``strengths`` each subgroup's first-stage F.
    """

    effects: Effects
    propensity: Predictions
    nuisances: Nuisances | None = None
    comparisons: Sequence[Comparison] = ()
    uptakes: Sequence[Array] = ()
    balance: Sequence[Balance] = ()
    clipping: Clipping = field(default_factory=Clipping)
    strengths: Array = field(default_factory=lambda: np.full(1, np.nan))


class _GroupMean:
    """Writes the influence on a subgroup's mean as v e / sum(v²).

    v is the signed weight, so a row's leverage is its share of its arm's squared
    weights. The rows of other arms move only the mean contrast, with a weight of one.
    """

    def __init__(self, sample: Sample, comparison: Comparison, group: int) -> None:
        self.rows = rows = sample.subgroups.rows_of(group)
        self._n_rows, weights = len(sample.weights), sample.weights[rows]
        self.shares = weights / weights.sum() if len(rows) else weights
        signed = comparison.signed_weights[rows]
        self.size = _size_of(sample, rows) if group else None
        self.is_thin = bool(group) and not all(
            _is_enough(sample, rows[side]) for side in (signed > 0, signed < 0)
        )

        v = np.where(signed == 0, comparison.counted[rows], signed)
        self._to_residual = 1 / np.where(v == 0, np.inf, v)
        v = v / (self.shares @ v**2 or 1)  # So that e is in the outcome's units.
        self._v, self._regressors, self._bearing = self._among_all(v), [], None
        if sample.rows.dependence.has_floor and v[signed == 0].any():
            self._bearing = self._among_all(v * (signed != 0))
        if sample.rows.dependence.uses_leverage:
            self._regressors = [self._among_all(v * (s * signed > 0)) for s in (1, -1)]

    def _among_all(self, values: Array) -> Array:
        whole = np.zeros(self._n_rows)
        whole[self.rows] = values
        return whole

    def score(self, estimate: float, influence: Array) -> RowScore:
        """Take the influence of the subgroup's own rows."""
        residual = self._among_all(influence * self._to_residual)
        return RowScore(
            estimate,
            self._v,
            residual,
            self._regressors,
            _TWO_MEANS,
            size=self.size,
            bearing=self._bearing,
        )


def _size_of(sample: Sample, rows: Array) -> Size:
    ways = sample.by_clustering() if sample.clusters else []
    clusters = tuple(
        len(pd.unique(np.asarray(way.held.clusters)[rows])) for way in ways
    )
    return Size(float(sample.copies[rows].sum()), len(rows), clusters)


def _is_enough(sample: Sample, rows: Array) -> bool:
    size = _size_of(sample, rows)
    return size.n >= _LEAST_IN_SUBGROUP and min(size.clusters, default=2) >= 2


def doubly_robust_effects(
    sample: Sample, table: GramTable, design: TreatmentDesign, learners: ArmLearners
) -> TreatmentFit:
    """Return all the effects. ``table`` has the always-included columns absorbed."""
    family = hypotheses(design.treatments, sample.outcomes)
    ruled_out, groups = screen_design(sample, table, design), sample.subgroups
    if (given := learners.regression.given_columns) is not None:
        exact = _fitted_exactly(table, np.union1d(given, design.treatments), sample)
        ruled_out = {h: EXACT_FIT for h in family if h.outcome in exact} | ruled_out
    if len(ruled_out) < len(family):
        gaps = check_arms(sample, table, design, learners.regression.folds)
        by_hypothesis = zip(family, gaps * len(sample.outcomes), strict=True)
        ruled_out = {h: gap for h, gap in by_hypothesis if gap} | ruled_out
    if len(ruled_out) == len(family):
        failures = [ruled_out[h] for h in family for _ in groups.names]
        effects = Effects.failed(sample.rows.dependence, sample.rows.size, failures)
        propensity, _ = fit_propensity(sample, design, learners.propensity)
        return TreatmentFit(
            effects, propensity, strengths=np.full(len(groups.names), np.nan)
        )

    arms, nuisances = design.arms(sample), fit_nuisances(sample, design, learners)
    chances = nuisances.chances
    if np.all(chances[np.arange(len(arms)), arms] > 1 - 1e-3):
        ruled_out = dict.fromkeys(family, separation("logit")) | ruled_out
    comparisons = [
        Comparison.of(arm, arms, design.clipped(sample, chances), design.on_treated)
        for arm in range(1, design.n_arms)
    ]
    uptakes = [_uptake(sample, design, nuisances, one) for one in comparisons]

    results: dict[Hypothesis, list[RowScore | Failure]] = {}
    for target, comparison, uptake in zip(
        design.treatments, comparisons, uptakes, strict=True
    ):
        means = [_GroupMean(sample, comparison, g) for g in range(len(groups.names))]
        by_outcome = _ratios(sample, table, arms, nuisances, comparison, uptake, means)
        results |= {Hypothesis(target, y): own for y, own in by_outcome.items()}
    effects = collect_row_scores(
        sample, [ruled_out.get(h) or one for h in family for one in results[h]]
    )
    effects = replace(effects, learner_scores=nuisances.scores)
    if learners.regression.is_lasso and learners.propensity.is_lasso:
        mask = as_mask(
            nuisances.controls_of_outcomes(), sample.rows.n_features, design.always
        )
        per_outcome = len(effects.estimates) // len(mask)
        effects = replace(effects, selected=mask.repeat(per_outcome, axis=0))

    plain = GramTable(sample.rows, with_gram=False) if len(design.always) else table
    weights = np.column_stack([one.signed_weights for one in comparisons])
    balance = measure_balance(sample, plain, design, weights)
    strengths = np.full(len(groups.names), np.nan)
    if design.is_instrumented:
        strengths = _first_stage_f(sample, uptakes[0], means)
    return TreatmentFit(
        effects,
        nuisances.propensity,
        nuisances,
        comparisons,
        uptakes,
        balance,
        Clipping.of(sample, design, chances),
        strengths,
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
    return comparison.doubly_robust(nuisances.uptake, residuals)[:, 0]


def _ratios(
    sample: Sample,
    table: GramTable,
    arms: Array,
    nuisances: Nuisances,
    comparison: Comparison,
    uptake: Array,
    means: Sequence[_GroupMean],
) -> dict[int, list[RowScore | Failure]]:
    """Divide each outcome's mean score by ``uptake``'s, in each subgroup."""
    residuals = sample.held.y - own_arm(arms, nuisances.outcomes)
    noise = np.where(comparison.signed_weights[:, None] == 0, 0, nuisances.noise)
    gains, noisy = (
        comparison.doubly_robust(nuisances.outcomes, r) for r in (residuals, noise)
    )

    def ratio(place: int, mean: _GroupMean) -> RowScore | Failure:
        compliance = mean.shares @ uptake[mean.rows]
        if mean.is_thin:
            return THIN_SUBGROUP
        if abs(compliance) < 1e-12:
            return NO_COMPLIERS
        effect = mean.shares @ gains[mean.rows, place] / compliance
        influence = (noisy[mean.rows, place] - effect * uptake[mean.rows]) / compliance
        if np.isnan(influence).any():
            return NO_FREEDOM
        if (
            mean.shares @ influence**2
            < EXACT_SHARE * table.scale[sample.outcomes[place]] ** 2
        ):
            return EXACT_FIT
        return mean.score(effect, influence)

    outcomes = enumerate(sample.outcomes.tolist())
    return {y: [ratio(place, mean) for mean in means] for place, y in outcomes}


def _first_stage_f(sample: Sample, uptake: Array, means: Sequence[_GroupMean]) -> Array:
    """Return each subgroup's squared t-statistic of the instrument's effect."""
    compliances = np.array([mean.shares @ uptake[mean.rows] for mean in means])
    scores = [
        THIN_SUBGROUP if mean.is_thin else mean.score(share, uptake[mean.rows] - share)
        for mean, share in zip(means, compliances, strict=True)
    ]
    errors = collect_row_scores(sample, scores, has_floor=False).std_errors
    with np.errstate(divide="ignore", invalid="ignore"):
        strengths = np.where(errors > 0, (compliances / errors) ** 2, np.inf)
    return np.where([mean.is_thin for mean in means], np.nan, strengths)


def moves_by_refit(
    sample: Sample, design: TreatmentDesign, fit: TreatmentFit, refit: Refit
) -> Array:
    """Return how more controls in the arms' models would move effects on everyone."""
    assert fit.nuisances is not None
    arms, n_outcomes = design.arms(sample), len(sample.outcomes)
    residuals = sample.held.y - own_arm(arms, fit.nuisances.outcomes)
    if design.is_instrumented:
        effects = np.nan_to_num(fit.effects.estimates.reshape(n_outcomes, -1)[:, 0])
        expected = own_arm(arms, fit.nuisances.uptake)
        residuals -= (design.treated(sample)[:, None] - expected) * effects

    added = refit_residuals(sample, arms, residuals, refit)
    explained = own_arm(arms, added)
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = [
            sample.weights
            @ one.doubly_robust(added, -explained)
            / (sample.weights @ uptake)
            for one, uptake in zip(fit.comparisons, fit.uptakes, strict=True)
        ]
    return np.transpose(moves).ravel()
