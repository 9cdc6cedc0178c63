"""The user's own scikit-learn estimators as learners."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.dummy import DummyRegressor

from skhdm._composite import fit_clone
from skhdm._data.sample import Sample
from skhdm._lasso.iteration import Problem
from skhdm._messages import listing
from skhdm._nuisance.features import Features, LinearPart, features_of, is_linear
from skhdm._nuisance.functions import (
    FittedLearners,
    Function,
    by_classifier,
    by_constant,
)
from skhdm._nuisance.learner import Learner, Task, Training
from skhdm._nuisance.predictions import Predictions
from skhdm._nuisance.user_selectors import selected_columns
from skhdm._passes.table import GramTable
from skhdm._typing import Array, Matrix

# A path, folds or trees count as so many fits of a plain linear model.
_FITS_IN_A_FLEXIBLE_ONE = 100


def _user_weights(sample: Sample) -> Array | None:
    """Return the weights for a learner, or None if the user gave none."""
    return None if sample.rows.weight_type is None else sample.weights


def _fit_and_predict(
    learner: Any,
    is_binary: bool,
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
    features, name = features_of(x, columns, test), type(learner).__name__
    if not is_binary:
        predicted = np.ravel(fitted.predict(features))
    elif not hasattr(fitted, "predict_proba"):
        raise TypeError(f"classifier needs predict_proba, and this {name} has none.")
    elif (classes := list(getattr(fitted, "classes_", [0, 1]))) != [0, 1]:
        raise ValueError(
            f"classifier must have the classes 0 and 1; it has {listing(classes)}."
        )
    else:
        predicted = fitted.predict_proba(features)[:, -1]
    if not np.isfinite(predicted).all():
        raise ValueError(f"{name} predicted NaN or infinity.")
    return predicted


@dataclass(frozen=True)
class UserLearner(Learner):
    """Fits a clone of ``estimator`` for each problem and fold."""

    estimator: Any
    is_judged: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """Its name in a summary."""
        return type(self.estimator).__name__

    @property
    def _is_flexible(self) -> bool:
        return not is_linear(self.estimator)

    def seconds_to_fit(self, sample: Sample) -> float:
        """Count anything but a plain linear model as many fits."""
        is_slow = self._is_flexible or hasattr(self.estimator, "cv")
        n_fits = _FITS_IN_A_FLEXIBLE_ONE if is_slow else 1
        return n_fits * super().seconds_to_fit(sample)

    def _map(self, step: Callable, jobs: list, label: str, sample: Sample) -> list:
        work = len(jobs) * self.seconds_to_fit(sample)
        return self.workers.map(step, jobs, label, work, prefer="processes")

    def select(
        self, sample: Sample, table: GramTable, problems: Sequence[Problem]
    ) -> list[Array]:
        """Return the columns that have coefficients, in each problem's fit."""
        x, levels, always = sample.held.x, sample.held.levels, table.absorbed
        if sample.absorbs(always) and sparse.issparse(x):
            raise ValueError(
                "always_include or fixed_effects with a selector other than RLasso "
                "needs dense X, because projecting those out fills in the zeros."
            )
        if not problems:
            return []
        varying = np.flatnonzero(table.varies[: sample.rows.n_features])
        features = Features.fit(sample, varying, always, is_flexible=False)
        responses, which = np.unique([r for r, _ in problems], return_inverse=True)
        values = sample.column_values(responses)
        values = LinearPart.fit(sample, always, values).remainder(
            values, x, levels, False
        )
        jobs = [
            (values[:, place], np.flatnonzero(features.columns != excluded))
            for place, (_, excluded) in zip(which, problems, strict=True)
        ]
        inputs = features(x, levels), _user_weights(sample)
        step = partial(selected_columns, self.estimator, *inputs)
        supports = self._map(step, jobs, "Selections", sample)
        return [features.columns[used] for used in supports]

    def _predict_out_of_fold(self, task: Task) -> Predictions:
        sample, known, rows, candidates, problems, folds = task
        x, levels, is_flexible = sample.held.x, sample.held.levels, self._is_flexible
        features = Features.fit(known, candidates, self.always, is_flexible)
        responses, which = np.unique([r for r, _ in problems], return_inverse=True)
        always = self.always[:0] if self.is_binary else self.always
        linear_part = LinearPart.fit(known, always, known.column_values(responses))
        remainders = linear_part.remainder(
            sample.column_values(responses), x, levels, is_flexible
        )
        jobs = [
            (remainders[:, place], np.flatnonzero(features.origins != excluded), *fold)
            for place, (_, excluded) in zip(which, problems, strict=True)
            for fold in folds
        ]
        inputs = features(x, levels), _user_weights(sample)
        step = partial(_fit_and_predict, self.estimator, self.is_binary, *inputs)
        values = np.empty((x.shape[0], len(problems)), order="F")
        for index, predicted in enumerate(self._map(step, jobs, "Learners", sample)):
            problem, fold = divmod(index, len(folds))
            values[folds[fold][1], problem] = predicted
        if is_flexible and known.absorbs(always):
            # A curve in the other columns brings back some of what was projected out.
            values -= LinearPart.fit(known, always, values[rows])(x, levels)
        values += linear_part(x, levels)[:, which]
        return Predictions(values, n_unpenalised=linear_part.rank)

    def mean_function(self, basis: Training) -> Function:
        """Fit a clone to each column of y, on all these rows."""
        sample, controls, _, rows = basis
        weights = _user_weights(sample)
        if rows is not None:
            sample = sample.subset(rows)
            weights = None if weights is None else weights[rows]
        y, given = sample.held.y, (sample.held.x, sample.held.levels)
        features = Features.fit(sample, controls, self.always, self._is_flexible)
        linear_part, x = LinearPart.fit(sample, self.always, y), features(*given)
        estimator = self.estimator if x.shape[1] else DummyRegressor()
        fitted = [
            fit_clone(estimator, x, response, sample_weight=weights)
            for response in linear_part.remainder(y, *given, self._is_flexible).T
        ]
        if (explained := features.explained) is not None:
            features = replace(features, explained=replace(explained, effects=None))
        # Predictions leave the fixed effects out.
        return FittedLearners(fitted, features, replace(linear_part, effects=None))

    def _chances(self, basis: Training) -> list[Function]:
        sample = basis.sample
        features = Features.fit(sample, basis.controls, self.always, self._is_flexible)
        x, weights = features(sample.held.x), _user_weights(sample)

        def chance(response: Array) -> Function:
            if not (x.shape[1] and np.ptp(response)):
                return partial(by_constant, np.average(response, weights=weights))
            fitted = fit_clone(self.estimator, x, response, sample_weight=weights)
            return partial(by_classifier, fitted, features)

        return list(map(chance, sample.held.y.T))


@dataclass(frozen=True)
class FrozenLearner(UserLearner):
    """A classifier that knows the chances already, from X as the user gave it.

    So it has no always-included columns of its own, and takes ``also`` as they are.
    """

    also: Array
    is_judged: ClassVar[bool] = False

    def offered(self, controls: Array, added: Array) -> Array:
        """Return all the controls that it was fitted on."""
        return np.union1d(np.setdiff1d(controls, added), self.also)
