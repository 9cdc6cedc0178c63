"""Nuisance predictions for rows in memory, in sample or out of fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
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
    """A column of predictions for each problem, and what lassos add to them.

    ``supports`` is the union over folds. ``coef`` and ``intercept`` are their mean.
    ``n_unpenalised`` is the rank of the always-included columns in a linear fit.
    """

    values: Array
    supports: list[Array] | None = None
    coef: Array | None = None
    intercept: Array | None = None
    n_unpenalised: int = 0


def join_folds(parts: Sequence[Any], folds: Folds) -> Predictions:
    """Join the Predictions for each fold's test rows."""
    order = np.argsort(np.concatenate([test for _, test in folds]))
    values = np.concatenate([part.values for part in parts])[order]
    if parts[0].supports is None:
        return Predictions(values)
    by_problem = zip(*(part.supports for part in parts), strict=True)
    return Predictions(
        values,
        [np.unique(np.concatenate(supports)) for supports in by_problem],
        np.mean([part.coef for part in parts], axis=0),
        np.mean([part.intercept for part in parts], axis=0),
        parts[0].n_unpenalised,
    )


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
    features = features_of(x, columns, test)
    if is_classifier(fitted):
        predicted = fitted.predict_proba(features)[:, -1]
    else:
        predicted = np.ravel(fitted.predict(features))
    if not np.isfinite(predicted).all():
        raise ValueError(f"{type(learner).__name__} predicted NaN or infinity.")
    return predicted


@dataclass(frozen=True)
class Predictor:
    """Predicts columns of [X, y] with a rigorous lasso or with the user's learner.

    ``learner`` is the settings of a linear or logistic lasso, or an estimator.
    """

    learner: Any
    always: Array
    folds: Folds | None
    workers: Workers

    @property
    def is_lasso(self) -> bool:
        """Whether the learner is one of the rigorous lassos."""
        return isinstance(self.learner, LassoSettings | LogitSettings)

    def predict(
        self,
        sample: Sample,
        candidates: Array,
        problems: Sequence[tuple[int, int]],
        training: Array | None = None,
        table: Table | None = None,
    ) -> Predictions:
        """Predict each (response, excluded column) from the other candidates.

        ``training`` marks the rows to learn from, such as one arm of a trial.
        ``table`` is the whole sample's, with ``always`` absorbed, if it exists already.
        """
        everything = np.arange(len(sample.held.y))
        if not problems:
            return Predictions(
                np.empty((len(everything), 0)), [] if self.is_lasso else None
            )
        folds = self.folds or [(everything, everything)]
        if training is not None:
            folds = [(train[training[train]], test) for train, test in folds]
        if not self.is_lasso:
            return self._by_learner(sample, candidates, problems, folds)
        if self.folds is None and training is None:
            return self._by_lasso(sample, candidates, problems, sample.held.x, table)
        parts = []
        for train, test in folds:
            x = sample.held.x if len(test) == len(everything) else sample.held.x[test]
            parts.append(self._by_lasso(sample.subset(train), candidates, problems, x))
        return join_folds(parts, folds)

    def _by_learner(
        self,
        sample: Sample,
        candidates: Array,
        problems: Sequence[tuple[int, int]],
        folds: Folds,
    ) -> Predictions:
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
        values = np.empty((len(sample.held.y), len(problems)), order="F")
        for index, predicted in enumerate(self.workers.map(step, tasks, "Learners")):
            problem, fold = divmod(index, len(folds))
            values[folds[fold][1], problem] = predicted
        return Predictions(values)

    def _by_lasso(
        self,
        sample: Sample,
        candidates: Array,
        problems: Sequence[tuple[int, int]],
        x: Matrix,
        table: Table | None = None,
    ) -> Predictions:
        settings, is_logistic = self.learner, isinstance(self.learner, LogitSettings)
        if is_logistic:
            table = Table(sample.rows, with_gram=False)
            logits = [
                fit_logistic_lasso(table, response, candidates, self.always, settings)
                for response, _ in problems
            ]
            supports = [lasso.support for lasso in logits]
            raw = [lasso.final.in_raw_units(table) for lasso in logits]
        else:
            if table is None or not settings.fit_intercept:
                table = Table(sample.rows, self.always, centred=settings.fit_intercept)
            fits = RigorousLassos(table, candidates, settings, self.workers).fit(
                problems
            )
            supports = [fit.support for fit in fits]
            raw = [
                table.in_raw_units(fit.response, fit.support, fit.coef) for fit in fits
            ]
        coef, intercept = map(np.array, zip(*raw, strict=True))
        values = linear_values(coef, intercept, x)
        values = expit(values) if is_logistic else values
        return Predictions(values, supports, coef, intercept, table.absorbed_rank)
