"""Two-stage least squares on residuals, with the strength of its first stage."""

from dataclasses import dataclass

import numpy as np

from skhdm._covariance.loadings import score_loadings
from skhdm._covariance.sandwich import Score, cluster_factor
from skhdm._data.sample import Sample
from skhdm._effects.effects import (
    EXACT_FIT,
    EXACT_SHARE,
    NO_FREEDOM,
    Effects,
    Estimate,
    as_mask,
    collect,
    hypotheses,
    screen,
)
from skhdm._effects.identification import find_aliased
from skhdm._effects.row_scores import demeaned
from skhdm._inference.confidence_set import InstrumentMoments
from skhdm._linalg import RANK_TOLERANCE, factorize, whitening
from skhdm._models.anderson_rubin import instrument_moments
from skhdm._nuisance.instruments import InstrumentModel, Residuals
from skhdm._nuisance.predictions import Predictions
from skhdm._passes.table import GramTable, single
from skhdm._typing import Array

NO_INSTRUMENT = "no instrument was selected"
NOT_IDENTIFIED = (
    "the instruments do not move it apart from the controls and other targets"
)


def _orthonormal(values: Array, weights: Array) -> Array:
    """Return a basis of the columns that is orthonormal under the weights."""
    return values @ whitening((values.T * weights) @ values).T


class TwoStages:
    """2SLS without controls.

    Attributes
    ----------
    slopes : ndarray of shape (n_targets, n_outcomes)
        Arbitrary, but finite, for a target that is not identified.
    v : ndarray of shape (n_rows, n_targets)
        The part of each target's first-stage fit that the other targets' fits leave.
    e : ndarray of shape (n_rows, n_outcomes)
        The structural residuals.
    """

    def __init__(self, sample: Sample, residuals: Residuals) -> None:
        self.sample, weights = sample, sample.weights
        y, d = residuals.outcomes, residuals.targets
        self.basis = _orthonormal(residuals.instruments, weights)
        self.n_instruments = self.basis.shape[1]
        self.has_none = np.zeros(d.shape[1], dtype=bool)
        if residuals.chosen is not None:
            self.has_none = np.array([not len(chosen) for chosen in residuals.chosen])
            self.n_instruments = len(np.unique(np.concatenate(residuals.chosen)))
        # Targets of length one, so that tolerances do not depend on units.
        lengths = np.sqrt(weights @ d**2)
        lengths[lengths == 0] = 1
        weighted = self.basis.T * weights
        reach = weighted @ d / lengths * ~self.has_none
        factor = factorize(reach.T @ reach)
        inverse = factor.solve(np.eye(len(lengths)))
        self.rank = factor.rank
        self.is_identified = ~factor.aliased() & (
            inverse.diagonal() < 1 / RANK_TOLERANCE
        )
        self.slopes = inverse @ reach.T @ (weighted @ y) / lengths[:, None]
        own_part = (
            inverse / np.where(self.is_identified, inverse.diagonal(), np.inf) * lengths
        )
        self.v, self.e = self.basis @ (reach @ own_part), y - d @ self.slopes
        self._first_stage_errors = d / lengths @ own_part - self.v

    def strengths(self, cov_type: str, n_unpenalised: int) -> Array:
        """Return each target's first-stage F, given the other targets.

        It is the effective F of Montiel Olea and Pflueger on the conditional first
        stage of Sanderson and Windmeijer, so it is the usual F in the usual case.
        """
        if not self.is_identified.any():
            return np.full(len(self.is_identified), np.nan)
        n, weights = self.sample.rows.n, self.sample.weights
        noise = self._coefficient_variances(cov_type)
        size = min(1 + n_unpenalised + self.n_instruments, n - 1)
        if self.sample.rows.n_clusters:
            noise *= cluster_factor(self.sample.rows, np.array(size))
        else:
            noise *= n / (n - size)
        n_spare = max(self.n_instruments - self.rank + 1, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                self.is_identified, weights @ self.v**2 / n_spare / noise, np.nan
            )

    def _coefficient_variances(self, cov_type: str) -> Array:
        """Return the mean variance of each first stage's coefficients on the basis."""
        sample, errors, count = (
            self.sample,
            self._first_stage_errors,
            self.basis.shape[1],
        )
        if cov_type == "nonrobust":
            return sample.weights @ errors**2 / sample.rows.n
        table = GramTable(
            sample.with_columns(np.hstack([self.basis, errors])).rows,
            with_gram=False,
            demeans=False,
        )
        columns = list(range(count, table.n_columns))
        loadings = score_loadings(
            table, table.combinations([single(c) for c in columns])
        )
        return np.mean(loadings[:, :count] ** 2, axis=1) * table.scale[columns] ** 2


@dataclass(frozen=True)
class TwoStageFit:
    """The effects, and what else the estimator reports.

    ``moments`` has an entry for each outcome, for the confidence set that ``test``
    names. It is None where there can be no set.
    """

    effects: Effects
    slopes: Array
    strengths: Array
    predictions: Predictions
    chosen: list[Array] | None
    moments: list[InstrumentMoments | None]
    test: str | None


def two_stage_least_squares(
    sample: Sample, model: InstrumentModel, cov_type: str
) -> TwoStageFit:
    """Return the effect of each target on each outcome."""
    targets, always = model.targets, model.predictor.always
    table = GramTable(sample.rows, always)
    aliased = find_aliased(table, np.union1d(targets, model.controls), targets)
    causes = screen(table, hypotheses(targets, sample.outcomes), aliased)
    residuals = model.residualise(sample, table)
    stages, predictions = TwoStages(sample, residuals), residuals.predictions

    # Selected controls cost degrees of freedom and carry leverage only in sample.
    in_sample = not (model.select_controls and model.predictor.folds)
    selected = np.unique(np.concatenate([targets[:0], *(predictions.supports or [])]))
    fitted = selected if model.select_controls else model.controls
    controls = np.union1d(always, fitted) if in_sample else always
    n_unpenalised = predictions.n_unpenalised
    n_coefficients = 1 + stages.rank + n_unpenalised + len(selected) * in_sample
    # As in hdm, selected controls and their intercept are free.
    loss = stages.rank + n_unpenalised + (not model.select_controls)
    has_freedom = table.n > max(
        n_coefficients, 1 + n_unpenalised + stages.basis.shape[1]
    )

    held, design = [stages.v, stages.e], controls[:0]
    needs_x = cov_type == "HC3" and len(controls) and not sample.rows.fixed_effects
    if cov_type == "HC3" and sample.rows.fixed_effects:
        held.insert(
            0, demeaned(sample, np.hstack([sample.column_values(controls), stages.v]))
        )
        design = np.arange(held[0].shape[1])
    holder = sample.with_outcomes if needs_x else sample.with_columns
    scores = GramTable(holder(np.hstack(held)).rows, with_gram=False, demeans=False)
    first = scores.n_columns - len(targets) - len(sample.outcomes)
    of_v, of_e = np.split(np.arange(first, scores.n_columns), [len(targets)])
    if not len(design):
        design = np.concatenate([controls, of_v]) if needs_x else of_v

    def estimate(k: int, outcome: int) -> Estimate | str:
        e_scale = scores.scale[of_e[outcome]]
        if stages.has_none[k]:
            return NO_INSTRUMENT + ", which conf_set does not need" * (
                len(targets) == 1
            )
        if not has_freedom:
            return NO_FREEDOM
        if not stages.is_identified[k]:
            return NOT_IDENTIFIED
        if e_scale**2 <= EXACT_SHARE * table.scale[sample.outcomes[outcome]] ** 2:
            return EXACT_FIT
        unit = e_scale / scores.scale[of_v[k]]
        score = Score(
            single(of_v[k]), single(of_e[outcome]), design, n_coefficients, loss, loss
        )
        return Estimate(stages.slopes[k, outcome] / unit, unit, score)

    pairs = hypotheses(np.arange(len(targets)), np.arange(len(sample.outcomes)))
    results = [
        cause or estimate(*pair) for pair, cause in zip(pairs, causes, strict=True)
    ]
    effects = collect(scores, results, cov_type)
    if model.select_controls and predictions.supports is not None:
        effects.selected = as_mask(
            [selected] * len(pairs), sample.rows.n_features, always
        )
    strengths = np.where(
        aliased[targets], np.nan, stages.strengths(cov_type, n_unpenalised)
    )
    moments: list[InstrumentMoments | None] = [None] * len(sample.outcomes)
    test = None
    if len(targets) == 1:
        found, test = instrument_moments(sample, table, model, residuals, cov_type)
        moments = [
            None if cause else one for cause, one in zip(causes, found, strict=True)
        ]
    return TwoStageFit(
        effects, stages.slopes, strengths, predictions, residuals.chosen, moments, test
    )
