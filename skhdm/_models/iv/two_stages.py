"""Instrumental variables: two-stage least squares on what the controls leave."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skhdm._covariance.scores import Score
from skhdm._covariance.used_clusters import needs_regressors
from skhdm._data.sample import Sample
from skhdm._dependence.counts import Losses
from skhdm._effects.effects import Coefficient, Effects, collect
from skhdm._effects.failures import EXACT_FIT, EXACT_SHARE, NO_FREEDOM, Failure
from skhdm._effects.first_stage import Strength, first_stage_strength
from skhdm._effects.hypotheses import as_mask, hypotheses, screen
from skhdm._effects.identification import find_aliased
from skhdm._effects.row_scores import demeaned
from skhdm._inference.confidence_set import InstrumentMoments
from skhdm._linalg import RANK_TOLERANCE, factorize, whitening
from skhdm._models.iv.anderson_rubin import instrument_moments
from skhdm._models.iv.residuals import InstrumentModel, Residuals
from skhdm._nuisance.predictions import Predictions
from skhdm._passes.table import GramTable, single
from skhdm._typing import Array

NOT_IDENTIFIED = Failure(
    "the instruments do not move it apart from the controls and other targets"
)


class TwoStages:
    """2SLS without controls.

    Attributes
    ----------
    basis : ndarray of shape (n_rows, rank of the instruments)
        Orthonormal under the weights.
    slopes : ndarray of shape (n_targets, n_outcomes)
        Arbitrary, but finite, for a target that is not identified.
    own_fits : ndarray of shape (n_rows, n_targets)
        The part of each target's first-stage fit that the other targets' fits leave.
    errors : ndarray of shape (n_rows, n_outcomes)
        The structural residuals.
    has_no_instrument, is_identified : ndarray of shape (n_targets,)
    """

    def __init__(self, sample: Sample, residuals: Residuals) -> None:
        self.sample, weights = sample, sample.weights
        y, d, z = residuals.outcomes, residuals.targets, residuals.instruments
        self.basis = z @ whitening((z.T * weights) @ z).T
        self.n_instruments = self.basis.shape[1]
        self.has_no_instrument = np.zeros(d.shape[1], dtype=bool)
        if (chosen := residuals.chosen) is not None:
            self.has_no_instrument = np.array([not len(own) for own in chosen])
            self.n_instruments = len(np.unique(np.concatenate(chosen)))

        # The first stage, for targets of length one so that units do not matter.
        lengths = np.sqrt(weights @ d**2)
        lengths[lengths == 0] = 1
        projector = self.basis.T * weights
        first_stage = projector @ d / lengths * ~self.has_no_instrument
        factor = factorize(first_stage.T @ first_stage)
        inverse = factor.solve(np.eye(len(lengths)))
        self.rank = factor.rank
        self.is_identified = ~factor.aliased()
        self.is_identified &= inverse.diagonal() < 1 / RANK_TOLERANCE

        # The second stage.
        self.slopes = inverse @ first_stage.T @ (projector @ y) / lengths[:, None]
        self.errors = y - d @ self.slopes

        # A column of the inverse is proportional to what the others leave of a fit.
        own_variances = np.where(self.is_identified, inverse.diagonal(), np.inf)
        own_part = inverse / own_variances * lengths
        self.own_fits = self.basis @ (first_stage @ own_part)
        self._first_stage_errors = d / lengths @ own_part - self.own_fits

    def strength(self, n_unpenalised: int) -> Strength:
        """Return each target's F given the others, after Sanderson and Windmeijer."""
        is_identified = self.is_identified
        if not is_identified.any():
            return Strength(np.full(len(is_identified), np.nan), is_identified)
        n_spare = max(self.n_instruments - self.rank + 1, 1)
        strength = first_stage_strength(
            self.sample,
            self.basis,
            self._first_stage_errors,
            signals=self.sample.weights @ self.own_fits**2 / n_spare,
            n_coefficients=1 + n_unpenalised + self.n_instruments,
        )
        return strength.only_for(is_identified)


@dataclass(frozen=True)
class TwoStageFit:
    """The effects, and what else the estimator reports.

    ``moments`` has an entry for each outcome, for the confidence set that ``test``
    names. It is None where there can be no set.
    """

    effects: Effects
    slopes: Array
    strength: Strength
    predictions: Predictions
    chosen: list[Array] | None
    moments: list[InstrumentMoments | None]
    test: str | None


class _ScoreTable(NamedTuple):
    """The two stages' residuals as columns of a table, and the second's regressors."""

    table: GramTable
    of_targets: Array
    of_outcomes: Array
    regressors: Array


def two_stage_least_squares(
    sample: Sample, table: GramTable, model: InstrumentModel
) -> TwoStageFit:
    """Return the effect of each target on each outcome.

    ``table`` is the sample's, with the always-included columns absorbed.
    """
    targets = model.targets
    aliased = find_aliased(table, np.union1d(targets, model.controls), targets)
    ruled_out = screen(table, hypotheses(targets, sample.outcomes), aliased)
    residuals = model.residualise(sample, table)
    stages, predictions = TwoStages(sample, residuals), residuals.predictions

    effects = _second_stage(sample, table, model, stages, predictions, ruled_out)
    if model.select_controls and predictions.supports is not None:
        selected = [predictions.selected] * len(ruled_out)
        mask = as_mask(selected, sample.rows.n_features, table.absorbed)
        effects = replace(effects, selected=mask)
    effects = replace(effects, learner_scores=residuals.scores)
    strength = stages.strength(predictions.n_unpenalised).only_for(~aliased[targets])

    moments: list[InstrumentMoments | None] = [None] * len(sample.outcomes)
    test = None
    if len(targets) == 1:
        found, test = instrument_moments(sample, table, model, residuals)
        moments = [None if out else m for out, m in zip(ruled_out, found, strict=True)]
    return TwoStageFit(
        effects, stages.slopes, strength, predictions, residuals.chosen, moments, test
    )


def _second_stage(
    sample: Sample,
    table: GramTable,
    model: InstrumentModel,
    stages: TwoStages,
    predictions: Predictions,
    ruled_out: list[Failure | None],
) -> Effects:
    """Hand over the scores: each own fit times each structural residual."""
    # Selected controls cost degrees of freedom and carry leverage only in sample.
    in_sample = not (model.select_controls and model.learner.folds)
    fitted = predictions.selected if model.select_controls else model.controls
    controls = np.union1d(table.absorbed, fitted) if in_sample else table.absorbed
    scores = _score_table(sample, stages, controls)

    n_unpenalised = predictions.n_unpenalised
    n_selected = len(predictions.selected) * in_sample
    n_coefficients = 1 + stages.rank + n_unpenalised + n_selected
    # As in hdm, selected controls and their intercept are free without clusters.
    loss = stages.rank + n_unpenalised + (not model.select_controls)
    losses = Losses(robust=loss, clustered=n_coefficients, classical=loss)
    n_first_stage = 1 + n_unpenalised + stages.basis.shape[1]

    def estimate(target: int, outcome: int) -> Coefficient | Failure:
        v, e = scores.of_targets[target], scores.of_outcomes[outcome]
        spreads = scores.table.scale
        if stages.has_no_instrument[target]:
            remedy = ", which conf_set does not need" * (len(model.targets) == 1)
            return Failure(f"no instrument was selected{remedy}")
        if table.n <= max(n_coefficients, n_first_stage):
            return NO_FREEDOM
        if not stages.is_identified[target]:
            return NOT_IDENTIFIED
        if spreads[e] ** 2 <= EXACT_SHARE * table.scale[sample.outcomes[outcome]] ** 2:
            return EXACT_FIT
        scale = spreads[e] / spreads[v]
        score = Score(single(v), single(e), scores.regressors, losses)
        return Coefficient(stages.slopes[target, outcome] / scale, scale, score)

    places = hypotheses(*map(np.arange, stages.slopes.shape))
    results = [out or estimate(*at) for at, out in zip(places, ruled_out, strict=True)]
    return collect(scores.table, results, len(sample.outcomes))


def _score_table(sample: Sample, stages: TwoStages, controls: Array) -> _ScoreTable:
    """Put the residuals in a table, after the controls if their leverage is needed."""
    residuals = np.hstack([stages.own_fits, stages.errors])
    n_targets = len(stages.slopes)
    is_needed = needs_regressors(sample.rows, 1 + n_targets + len(controls))
    regressors = None
    if is_needed and sample.rows.fixed_effects:
        design = np.hstack([sample.column_values(controls), stages.own_fits])
        holder = sample.with_columns(np.hstack([demeaned(sample, design), residuals]))
        regressors = np.arange(design.shape[1])
    elif is_needed and len(controls):
        holder = sample.with_outcomes(residuals)
    else:
        holder, controls = sample.with_columns(residuals), controls[:0]

    table = GramTable(holder.rows, with_gram=False, demeans=False)
    last = np.arange(table.n_columns - residuals.shape[1], table.n_columns)
    of_targets, of_outcomes = np.split(last, [n_targets])
    if regressors is None:
        regressors = np.append(controls, of_targets)
    return _ScoreTable(table, of_targets, of_outcomes, regressors)
