"""Taking the controls out of an instrumental-variables model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skhdm._data.sample import Sample
from skhdm._effects.failures import EXACT_SHARE
from skhdm._effects.learner_scores import LearnerScore
from skhdm._effects.least_squares import JointRegression
from skhdm._lasso.iteration import Problem
from skhdm._nuisance.folds import Folds
from skhdm._nuisance.learner import Learner
from skhdm._nuisance.learner_scores import Predicted, score_learner
from skhdm._nuisance.predictions import Predictions, fitted_values, join_folds
from skhdm._passes.table import GramTable
from skhdm._typing import Array


@dataclass(frozen=True)
class Residuals:
    """Outcomes, targets and instruments, less what the controls predict of them.

    Attributes
    ----------
    predictions : Predictions
        For the outcomes, then for the targets, then for any instruments.
    chosen : list of ndarray or None
        The instruments that a lasso selected for each target.
    scores : list of LearnerScore
        Those of the models that were cross-fitted.
    """

    outcomes: Array
    targets: Array
    instruments: Array
    predictions: Predictions
    chosen: list[Array] | None
    scores: list[LearnerScore]


@dataclass(frozen=True)
class InstrumentModel:
    """Roles and choices. ``controls`` leaves out the learner's ``always``."""

    targets: Array
    instruments: Array
    controls: Array
    select_controls: bool
    select_instruments: bool
    learner: Learner

    @property
    def selects(self) -> list[str]:
        """What the learner chooses among."""
        roles = {
            "controls": self.select_controls,
            "instruments": self.select_instruments,
        }
        return [role for role, is_selected in roles.items() if is_selected]

    def residualise(self, sample: Sample, table: GramTable) -> Residuals:
        """Reduce any of the four variants to 2SLS without controls."""
        y, d = sample.held.y, sample.column_values(self.targets)
        observed, chosen = np.append(sample.outcomes, self.targets), None
        scores: list[LearnerScore] = []
        if not len(self.instruments):  # The controls span them all.
            z, fit = np.zeros((len(y), 1)), self._on_controls(sample, observed, table)
        elif not self.select_instruments:
            z = sample.column_values(self.instruments)
            responses = np.append(observed, self.instruments)
            fit = self._on_controls(sample, responses, table)
        else:
            first, fit = self._select_instruments(sample, table)
            z, scores = first.values, self._score_first_stage(sample, first)
            if first.supports is not None:
                chosen = [np.intersect1d(s, self.instruments) for s in first.supports]
                z = z * [len(selected) > 0 for selected in chosen]

        # With both selected, the last predictions serve the targets and their fits.
        of_y, of_d = np.hsplit(fit.values[:, : len(observed)], [y.shape[1]])
        of_z = fit.values[:, -z.shape[1] :] * z.any(axis=0)
        if self.select_controls and len(self.instruments):
            scores += self._score_controls(sample, z, np.hstack([of_y, of_d, of_z]))
        pairs = (y, of_y), (d, of_d), (z, of_z)
        y, d, z = (_centred_remainder(sample, *pair) for pair in pairs)
        return Residuals(y, d, z, fit, chosen, scores)

    def _score_first_stage(
        self, sample: Sample, first: Predictions
    ) -> list[LearnerScore]:
        names = [(sample.names[d], ", first stage") for d in self.targets]
        predicted = Predicted(names, Problem.each(self.targets), first.values)
        candidates = np.union1d(self.instruments, self.controls)
        return score_learner(self.learner, sample, candidates, predicted)

    def _score_controls(
        self, sample: Sample, z: Array, values: Array
    ) -> list[LearnerScore]:
        """Score what the controls predict of outcomes, targets and instruments."""
        if not self.learner.folds:
            return []
        targets = [(sample.names[d],) for d in self.targets]
        instruments: list[tuple[str, ...]] = [
            (sample.names[z],) for z in self.instruments
        ]
        if self.select_instruments:
            instruments = [(*name, ", fitted") for name in targets]
        names = [*((y,) for y in sample.outcome_names), *targets, *instruments]
        d = sample.column_values(self.targets)
        wider = sample.with_outcomes(np.hstack([sample.held.y, d, z]))
        identifying = [False] * len(sample.outcomes) + [True] * (
            d.shape[1] + z.shape[1]
        )
        predicted = Predicted(names, Problem.each(wider.outcomes), values, identifying)
        return score_learner(self.learner, wider, self.controls, predicted)

    def _select_instruments(
        self, sample: Sample, table: GramTable
    ) -> tuple[Predictions, Predictions]:
        """Return the targets' first stages, and what the controls predict."""
        if self.select_controls:
            return self._select_both(sample, table)
        first = self._first_stage(sample, self.learner, table)
        wider = sample.with_outcomes(np.hstack([sample.held.y, first.values]))
        of_y, of_fits = np.split(wider.outcomes, [len(sample.outcomes)])
        responses = np.concatenate([of_y, self.targets, of_fits])
        return first, self._on_controls(wider, responses)

    def residualise_instruments(
        self, sample: Sample, table: GramTable, size: int
    ) -> Iterator[Array]:
        """Yield every instrument less what the controls predict, so many at a time."""
        x, always = sample.held.x, self.learner.always
        kept = np.unique(np.concatenate([self.targets, self.controls, always]))
        narrow = replace(
            self,
            controls=kept.searchsorted(self.controls),
            learner=replace(self.learner, always=kept.searchsorted(always)),
        )
        for start in range(0, len(self.instruments), size):
            some = self.instruments[start : start + size]
            z = sample.column_values(some)
            if sparse.issparse(x) or len(self.instruments) <= len(kept):
                fit = self._on_controls(sample, some, table)
            else:  # Spare the passes the instruments' products with each other.
                names = [sample.names[column] for column in kept]
                part = replace(sample.with_columns(x[:, kept], z), names=names)
                fit = narrow._on_controls(part, part.outcomes)
            yield _centred_remainder(sample, z, fit.values)

    def _first_stage(
        self, sample: Sample, learner: Learner, table: GramTable
    ) -> Predictions:
        candidates = np.union1d(self.instruments, self.controls)
        return learner.predict(
            sample, candidates, Problem.each(self.targets), table=table
        )

    def _on_controls(
        self, sample: Sample, responses: Array, table: GramTable | None = None
    ) -> Predictions:
        if self.select_controls:
            return self.learner.predict(
                sample, self.controls, Problem.each(responses), table=table
            )
        table = table or GramTable(sample.rows, self.learner.always)
        regression = JointRegression(table, self.controls)
        regression.warn_if_imprecise(sample.names)
        coef, intercept = map(
            np.array, zip(*map(regression.in_raw_units, responses), strict=True)
        )
        values = fitted_values(table, responses.tolist(), coef, intercept, sample.held)
        return Predictions(values, [], coef, intercept, regression.n_coefficients - 1)

    def _select_both(
        self, sample: Sample, table: GramTable
    ) -> tuple[Predictions, Predictions]:
        """Fit the targets, then predict outcomes and those fits from the controls."""

        def stages(folds: Folds | None) -> tuple[Predictions, Predictions]:
            learner = replace(self.learner, folds=folds)
            first = self._first_stage(sample, learner, table)
            wider = sample.with_outcomes(np.hstack([sample.held.y, first.values]))
            return first, learner.predict(
                wider, self.controls, Problem.each(wider.outcomes)
            )

        if (folds := self.learner.folds) is None:
            return stages(None)
        # Both stages learn from a fold's training rows, so neither sees its test rows.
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


def _centred_remainder(sample: Sample, whole: Array, explained: Array) -> Array:
    """Subtract, and leave exact zeros where only rounding remains."""
    weights = sample.weights / sample.rows.n
    remainder = whole - explained
    remainder -= weights @ remainder
    variances = weights @ (whole - weights @ whole) ** 2
    least = EXACT_SHARE * variances + 1e-28 * (weights @ whole) ** 2
    return remainder * (weights @ remainder**2 > least)
