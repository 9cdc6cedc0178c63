"""Nuisance predictions for rows in memory, in sample or out of fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from skhdm._composite import fit_clone
from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._data.table import Table
from skhdm._lasso.logistic import LogitSettings, fit_logistic_lasso
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._models.folds import Folds
from skhdm._models.learners import features_of, user_weights
from skhdm._typing import Array, Matrix
from skhdm._workers import Workers


class Predictions(NamedTuple):
    """A column of predictions for each problem; for lassos, also what they selected."""

    values: Array
    supports: list[Array] | None


def predict_with(fitted: Any, features: Matrix) -> Array:
    """Return a regressor's prediction, or a classifier's chance of a one."""
    if is_classifier(fitted):
        return fitted.predict_proba(features)[:, -1]
    return np.ravel(fitted.predict(features))


def _fit_and_predict(
    learner: Any,
    x: Matrix,
    weights: Array | None,
    response: Array,
    columns: Array,
    train: Array,
    test: Array,
) -> Array:
    known, weights = response[train], None if weights is None else weights[train]
    if not len(columns) or np.ptp(known) == 0:
        return np.full(len(test), np.average(known, weights=weights))
    fitted = fit_clone(
        learner, features_of(x, columns, train), known, sample_weight=weights
    )
    predicted = predict_with(fitted, features_of(x, columns, test))
    if not np.isfinite(predicted).all():
        raise ValueError(f"{type(learner).__name__} predicted NaN or infinity.")
    return predicted


@dataclass(frozen=True)
class Predictor:
    """Predicts columns of [X, y] with a rigorous lasso or with the user's learner."""

    learner: Any
    always: Array
    folds: Folds | None
    workers: Workers

    def predict(
        self,
        sample: Sample,
        candidates: Array,
        problems: Sequence[tuple[int, int]],
        training: Array | None = None,
    ) -> Predictions:
        """Predict each (response, excluded column) from the other candidates.

        ``training`` marks the rows to learn from, such as one arm of a trial.
        """
        everything = np.arange(len(sample.held.y))
        folds = self.folds or [(everything, everything)]
        if training is not None:
            folds = [(train[training[train]], test) for train, test in folds]
        values = np.empty((len(everything), len(problems)), order="F")
        if isinstance(self.learner, LassoSettings | LogitSettings):
            supports = [np.arange(0)] * len(problems)
            for train, test in folds if problems else []:
                part = sample if len(train) == len(everything) else sample.subset(train)
                x = (
                    sample.held.x
                    if len(test) == len(everything)
                    else sample.held.x[test]
                )
                values[test], found = self._by_lasso(part, candidates, problems, x)
                supports = [
                    np.union1d(*pair) for pair in zip(supports, found, strict=True)
                ]
            return Predictions(values, supports)
        columns = np.union1d(candidates, self.always)
        responses = {r: sample.column_values(np.array([r]))[:, 0] for r, _ in problems}
        tasks = [
            (responses[response], columns[columns != excluded], train, test)
            for response, excluded in problems
            for train, test in folds
        ]
        step = partial(
            _fit_and_predict, self.learner, sample.held.x, user_weights(sample)
        )
        for index, predicted in enumerate(self.workers.map(step, tasks, "Learners")):
            problem, fold = divmod(index, len(folds))
            values[folds[fold][1], problem] = predicted
        return Predictions(values, None)

    def _by_lasso(
        self,
        sample: Sample,
        candidates: Array,
        problems: Sequence[tuple[int, int]],
        x: Matrix,
    ) -> tuple[Array, list[Array]]:
        settings = self.learner
        if isinstance(settings, LogitSettings):
            table = Table(sample.rows, with_gram=False)
            logits = [
                fit_logistic_lasso(table, response, candidates, self.always, settings)
                for response, _ in problems
            ]
            chances = np.column_stack([logit.chances(x) for logit in logits])
            return chances, [logit.support for logit in logits]
        table = Table(sample.rows, self.always, centred=settings.fit_intercept)
        fits = RigorousLassos(table, candidates, settings, self.workers).fit(problems)
        raw = [table.in_raw_units(fit.response, fit.support, fit.coef) for fit in fits]
        coef, intercept = map(np.array, zip(*raw, strict=True))
        return linear_values(coef, intercept, x), [fit.support for fit in fits]
