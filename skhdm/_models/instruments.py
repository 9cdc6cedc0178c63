"""Two-stage least squares after selecting controls, instruments, both or neither."""

from dataclasses import dataclass, replace

import numpy as np

from skhdm._data.sample import Sample
from skhdm._data.table import Table
from skhdm._inference.covariance import Score
from skhdm._inference.scores import score_spreads
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import NO_COLUMN
from skhdm._linalg import RANK_TOLERANCE, factorize
from skhdm._models.effects import (
    EXACT_FIT,
    EXACT_SHARE,
    NO_FREEDOM,
    Effects,
    Estimate,
    as_mask,
    collect,
    find_aliased,
    hypotheses,
    screen,
)
from skhdm._models.folds import Folds
from skhdm._models.predictions import Predictions, Predictor, join_folds
from skhdm._typing import Array

NO_INSTRUMENT = "no instrument was selected"
NOT_IDENTIFIED = (
    "the instruments do not move it apart from the controls and other targets"
)


@dataclass(frozen=True)
class Residuals:
    """Outcomes, targets and instruments, less what the controls predict of them.

    Attributes
    ----------
    predictions : Predictions
        For the outcomes, then for the targets, then for any instruments.
    chosen : list of ndarray or None
        The instruments that a lasso selected for each target.
    """

    outcomes: Array
    targets: Array
    instruments: Array
    predictions: Predictions
    chosen: list[Array] | None


@dataclass(frozen=True)
class InstrumentModel:
    """Roles and choices. ``controls`` leaves out the predictor's ``always``."""

    targets: Array
    instruments: Array
    controls: Array
    select_controls: bool
    select_instruments: bool
    predictor: Predictor

    def residualise(self, sample: Sample, table: Table) -> Residuals:
        """Reduce any of the four variants to 2SLS without controls."""
        y, d = sample.held.y, sample.column_values(self.targets)
        observed, chosen = np.concatenate([sample.outcomes, self.targets]), None
        if not self.select_instruments:
            z = sample.column_values(self.instruments)
            fit = self._on_controls(
                sample, np.concatenate([observed, self.instruments]), table
            )
        else:
            if self.select_controls:
                first, fit = self._select_both(sample, table)
            else:
                first = self._first_stage(sample, self.predictor, table)
                wider = sample.with_outcomes(np.hstack([y, first.values]))
                fitted = wider.outcomes[y.shape[1] :]
                fit = self._on_controls(wider, np.concatenate([observed, fitted]))
            z = first.values
            if first.supports is not None:
                chosen = [np.intersect1d(s, self.instruments) for s in first.supports]
                z = z * [len(selected) > 0 for selected in chosen]
        # With both selected, the last predictions serve the targets and their fits.
        of_y, of_d = np.hsplit(fit.values[:, : len(observed)], [y.shape[1]])
        of_z = fit.values[:, -z.shape[1] :] * z.any(axis=0)
        pairs = (y, of_y), (d, of_d), (z, of_z)
        y, d, z = (_centred_remainder(sample, *pair) for pair in pairs)
        return Residuals(y, d, z, fit, chosen)

    def _first_stage(
        self, sample: Sample, predictor: Predictor, table: Table
    ) -> Predictions:
        candidates = np.union1d(self.instruments, self.controls)
        return predictor.predict(sample, candidates, _alone(self.targets), table=table)

    def _on_controls(
        self, sample: Sample, responses: Array, table: Table | None = None
    ) -> Predictions:
        if self.select_controls:
            return self.predictor.predict(
                sample, self.controls, _alone(responses), table=table
            )
        # A lasso with every control unpenalised, and nothing to select, is least squares.
        unpenalised = np.union1d(self.predictor.always, self.controls)
        least_squares = Predictor(
            LassoSettings(), unpenalised, None, self.predictor.workers
        )
        return least_squares.predict(sample, self.controls[:0], _alone(responses))

    def _select_both(
        self, sample: Sample, table: Table
    ) -> tuple[Predictions, Predictions]:
        """Fit the targets, then predict the outcomes and those fits from the controls."""

        def stages(folds: Folds | None) -> tuple[Predictions, Predictions]:
            predictor = replace(self.predictor, folds=folds)
            first = self._first_stage(sample, predictor, table)
            wider = sample.with_outcomes(np.hstack([sample.held.y, first.values]))
            return first, predictor.predict(
                wider, self.controls, _alone(wider.outcomes)
            )

        if (folds := self.predictor.folds) is None:
            return stages(None)
        # Both stages learn from one fold's training rows, so neither sees its test rows.
        everything = np.arange(len(sample.held.y))
        by_fold = [
            [
                part._replace(values=part.values[test])
                for part in stages([(train, everything)])
            ]
            for train, test in folds
        ]
        first, second = (
            join_folds(parts, folds) for parts in zip(*by_fold, strict=True)
        )
        return first, second


def _alone(responses: Array) -> list[tuple[int, int]]:
    return [(response, NO_COLUMN) for response in responses.tolist()]


def _centred_remainder(sample: Sample, whole: Array, explained: Array) -> Array:
    """Subtract, and leave exact zeros where only rounding remains."""
    weights = sample.weights / sample.rows.n
    remainder = whole - explained
    remainder -= weights @ remainder
    variances = weights @ (whole - weights @ whole) ** 2
    least = EXACT_SHARE * variances + 1e-28 * (weights @ whole) ** 2
    return remainder * (weights @ remainder**2 > least)


def _orthonormal(values: Array, weights: Array) -> Array:
    """Return a basis of the columns that is orthonormal under the weights."""
    gram = (values.T * weights) @ values
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    factor = factorize(gram / np.outer(scale, scale))
    return values[:, factor.kept] @ (factor.whitener() / scale[factor.kept]).T


@dataclass(frozen=True)
class TwoStageFit:
    """The effects, and what else the estimator reports.

    ``slopes`` has a row for each target and a column for each outcome, and no NaN.
    """

    effects: Effects
    slopes: Array
    strengths: Array
    residuals: Residuals


def two_stage_least_squares(
    sample: Sample, model: InstrumentModel, cov_type: str
) -> TwoStageFit:
    """Return the effect of each target on each outcome."""
    targets, always, weights = model.targets, model.predictor.always, sample.weights
    table = Table(sample.rows, always)
    aliased = find_aliased(table, np.union1d(targets, model.controls))
    causes = screen(table, hypotheses(targets, sample.outcomes), aliased)
    residuals = model.residualise(sample, table)
    y, d, predictions = residuals.outcomes, residuals.targets, residuals.predictions

    # The first stage, in units that give each target's residual a length of one.
    basis = _orthonormal(residuals.instruments, weights)
    lengths = np.sqrt(weights @ d**2)
    lengths[lengths == 0] = np.inf
    reach = (basis.T * weights) @ d / lengths
    n_instruments = basis.shape[1]
    unreached = np.zeros(len(targets), dtype=bool)
    if residuals.chosen is not None:
        unreached = np.array([not len(selected) for selected in residuals.chosen])
        n_instruments = len(np.unique(np.concatenate(residuals.chosen)))
    reach[:, unreached] = 0
    factor = factorize(reach.T @ reach)
    inverse = factor.solve(np.eye(len(targets)))
    slopes = inverse @ reach.T @ ((basis.T * weights) @ y) / lengths[:, None]
    is_identified = ~factor.aliased() & (inverse.diagonal() < 1 / RANK_TOLERANCE)

    selected = np.unique(np.concatenate([targets[:0], *(predictions.supports or [])]))
    controls = np.union1d(always, selected if model.select_controls else model.controls)
    in_sample = not (model.select_controls and model.predictor.folds)
    n_selected = len(selected) * in_sample
    n_unpenalised = predictions.n_unpenalised * in_sample
    loss = factor.rank + n_unpenalised + (not model.select_controls)
    n_coefficients = factor.rank + n_unpenalised + n_selected + 1

    # Column k turns the targets into the part of target k that the others leave.
    own_part = inverse / np.where(is_identified, inverse.diagonal(), np.inf)
    v, e = basis @ (reach @ own_part), y - d @ slopes
    scores = Table(sample.with_outcomes(np.hstack([v, e])).rows, with_gram=False)
    v_columns, e_columns = np.split(
        np.arange(sample.rows.n_features, scores.n_columns), [len(targets)]
    )
    design = np.concatenate([controls[: len(controls) * in_sample], v_columns])

    def estimate(k: int, outcome: int) -> Estimate | str:
        if unreached[k]:
            return NO_INSTRUMENT
        if table.n - max(n_coefficients, loss - factor.rank + basis.shape[1]) < 1:
            return NO_FREEDOM
        if not is_identified[k]:
            return NOT_IDENTIFIED
        e_scale = scores.scale[e_columns[outcome]]
        if e_scale**2 <= EXACT_SHARE * table.scale[sample.outcomes[outcome]] ** 2:
            return EXACT_FIT
        v_k, e_k = ((c, np.ones(1)) for c in (v_columns[[k]], e_columns[[outcome]]))
        unit = e_scale / scores.scale[v_columns[k]] / lengths[k]
        score = Score(v_k, e_k, design, n_coefficients, loss, loss)
        return Estimate(slopes[k, outcome] / unit, unit, score)

    pairs = hypotheses(np.arange(len(targets)), np.arange(y.shape[1]))
    results = [
        cause or estimate(*pair) for pair, cause in zip(pairs, causes, strict=True)
    ]
    effects = collect(scores, results, cov_type)
    if model.select_controls and predictions.supports is not None:
        effects.selected = as_mask(
            [selected] * len(pairs), sample.rows.n_features, always
        )

    strengths = np.full(len(targets), np.nan)
    is_identified &= ~aliased[targets]
    if is_identified.any():
        noise = _noise_per_instrument(
            sample, basis, d / lengths @ own_part - v, cov_type
        )
        df = max(table.n - n_unpenalised - n_instruments - 1, 1)
        n_spare = max(n_instruments - factor.rank + 1, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            strengths = weights @ v**2 / n_spare / (noise * table.n / df)
    return TwoStageFit(
        effects, slopes, np.where(is_identified, strengths, np.nan), residuals
    )


def _noise_per_instrument(
    sample: Sample, basis: Array, errors: Array, cov_type: str
) -> Array:
    """Return the mean variance of each first stage's coefficients on an orthonormal basis."""
    if cov_type == "nonrobust":
        return sample.weights @ errors**2 / sample.rows.n
    count = basis.shape[1]
    table = Table(sample.with_columns(np.hstack([basis, errors])).rows, with_gram=False)
    columns = np.arange(count, table.n_columns)
    spreads = score_spreads(
        table, table.combinations([(c[None], np.ones(1)) for c in columns])
    )
    return np.mean(spreads[:, :count] ** 2, axis=1) * table.scale[columns] ** 2
