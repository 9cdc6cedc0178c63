"""Nuisance predictions for rows in memory, in sample or out of fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from skhdm._composite import fit_clone, is_frozen
from skhdm._data.convert import as_matrix
from skhdm._data.predict import LinearFit, linear_values
from skhdm._data.sample import Sample
from skhdm._glm.likelihoods import Binomial
from skhdm._glm.model import Glm
from skhdm._glm.newton import fit_glms
from skhdm._guard.ridge import Refit, Ridge, fit_ridge_logit
from skhdm._lasso.glm_lasso import LogitSettings, fit_logistic_lasso
from skhdm._lasso.iteration import Problem
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._messages import listing
from skhdm._nuisance.features import Features, LinearPart, features_of, is_linear
from skhdm._nuisance.folds import Folds
from skhdm._nuisance.learners import seconds_to_fit, user_weights
from skhdm._passes.partition import Partition
from skhdm._passes.table import GramTable
from skhdm._typing import Array, Matrix
from skhdm._workers import Workers

# A forest's chance of exactly zero must not become an outlier in the log odds.
_LEAST_CHANCE = 1e-3


class Predictions(NamedTuple):
    """A column of predictions for each problem, and what lassos add to them.

    ``supports`` is the union over folds. ``coef`` and ``intercept`` are their mean.
    ``n_unpenalised`` is the rank of the always-included columns in a regression.
    ``logits`` are the coefficients and intercepts that join those to a classifier.
    """

    values: Array
    supports: list[Array] | None = None
    coef: Array | None = None
    intercept: Array | None = None
    n_unpenalised: int = 0
    logits: Sequence[tuple[Array, float]] = ()

    @property
    def selected(self) -> Array:
        """The columns in any support."""
        return np.unique(np.concatenate([np.arange(0), *(self.supports or [])]))


def mean_fit(parts: Sequence[Any]) -> tuple[Array, Array]:
    """Return the mean ``coef`` and ``intercept`` of several lassos' Predictions."""
    return (
        np.mean([part.coef for part in parts], axis=0),
        np.mean([part.intercept for part in parts], axis=0),
    )


def join_folds(parts: Sequence[Any], folds: Folds) -> Predictions:
    """Join the Predictions for each fold's test rows."""
    order = np.argsort(np.concatenate([test for _, test in folds]))
    values = np.concatenate([part.values for part in parts])[order]
    if parts[0].supports is None:
        return Predictions(values, n_unpenalised=parts[0].n_unpenalised)
    by_problem = zip(*(part.supports for part in parts), strict=True)
    return Predictions(
        values,
        [np.unique(np.concatenate(supports)) for supports in by_problem],
        *mean_fit(parts),
        parts[0].n_unpenalised,
    )


def fitted_values(
    table: GramTable,
    responses: Sequence[int],
    coef: Array,
    intercept: Array,
    rows: Partition,
) -> Array:
    """Return a table's linear fits in some rows, with any fixed effects."""
    values = linear_values(coef, intercept, rows.x)
    if (effects := table.fixed_effects_of(responses, coef)) is not None:
        values += effects.of_rows(np.asarray(rows.levels))
    return values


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
class Predictor:
    """Predicts columns of [X, y] with a rigorous lasso or with the user's learner.

    ``learner`` is the settings of a linear or logistic lasso, a Refit or an estimator.
    With ``is_binary`` it gives chances. The coefficients on ``always`` are never
    penalised, and come from all folds together.
    """

    learner: Any
    always: Array
    folds: Folds | None
    workers: Workers
    is_binary: bool = False

    @property
    def is_lasso(self) -> bool:
        """Whether the learner is a rigorous lasso, or the guard's refit of one."""
        return isinstance(self.learner, LassoSettings | LogitSettings | Refit)

    def offered(self, controls: Array, added: Array) -> Array:
        """Return the controls, less any added to X that a frozen learner never saw."""
        return np.setdiff1d(controls, added) if is_frozen(self.learner) else controls

    def predict(
        self,
        sample: Sample,
        candidates: Array,
        problems: Sequence[Problem],
        training: Array | None = None,
        table: GramTable | None = None,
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
        if is_frozen(self.learner) and len(self.always):  # It knows X as it is.
            as_given = replace(self, always=self.always[:0])
            return as_given.predict(
                sample, np.union1d(candidates, self.always), problems, training
            )
        known, rows, folds = (
            sample,
            everything,
            self.folds or [(everything, everything)],
        )
        if training is not None:
            rows, table = np.flatnonzero(training), None
            known = sample.subset(rows)
            folds = [(train[training[train]], test) for train, test in folds]
        if self.is_lasso and self.folds is None:
            return self._by_lasso(known, candidates, problems, sample.held, table)
        responses = np.array([response for response, _ in problems])
        if self.is_lasso:
            predicted = self._by_lasso_in_folds(
                sample, known, candidates, problems, folds
            )
        else:
            predicted = self._by_learner(
                sample, known, rows, candidates, problems, folds
            )
        if not (self.is_binary and len(self.always)):
            return predicted
        logits, values = [], np.empty_like(predicted.values)
        for place, response in enumerate(responses):
            x = beside_always(sample.held.x, self.always, predicted.values[:, place])
            logits.append(_fit_logit(known, x[rows], response))
            values[:, place] = expit(linear_values(*logits[-1], x))
        return predicted._replace(values=values, logits=logits)

    def _by_learner(
        self,
        sample: Sample,
        known: Sample,
        rows: Array,
        candidates: Array,
        problems: Sequence[Problem],
        folds: Folds,
    ) -> Predictions:
        x, levels = sample.held.x, sample.held.levels
        is_flexible = not is_linear(self.learner)
        features = Features.fit(known, candidates, self.always, is_flexible)
        responses, which = np.unique([r for r, _ in problems], return_inverse=True)
        always = self.always[:0] if self.is_binary else self.always
        linear_part = LinearPart.fit(known, always, known.column_values(responses))
        remainders = linear_part.remainder(
            sample.column_values(responses), x, levels, is_flexible
        )
        tasks = [
            (
                remainders[:, place],
                np.flatnonzero(features.origins != excluded),
                train,
                test,
            )
            for place, (_, excluded) in zip(which, problems, strict=True)
            for train, test in folds
        ]
        step = partial(
            _fit_and_predict,
            self.learner,
            self.is_binary,
            features(x, levels),
            user_weights(sample),
        )
        values = np.empty((x.shape[0], len(problems)), order="F")
        work = len(tasks) * seconds_to_fit(self.learner, sample)
        by_task = self.workers.map(step, tasks, "Learners", work, prefer="processes")
        for index, predicted in enumerate(by_task):
            problem, fold = divmod(index, len(folds))
            values[folds[fold][1], problem] = predicted
        if is_flexible and known.absorbs(always):
            # A curve in the other columns brings back some of what was projected out.
            values -= LinearPart.fit(known, always, values[rows])(x, levels)
        values += linear_part(x, levels)[:, which]
        return Predictions(values, n_unpenalised=linear_part.rank)

    def _by_lasso_in_folds(
        self,
        sample: Sample,
        known: Sample,
        candidates: Array,
        problems: Sequence[Problem],
        folds: Folds,
    ) -> Predictions:
        whole, parts = None, []
        if known.absorbs(self.always):
            whole = GramTable(
                known.rows, self.always, centred=self._is_centred, with_gram=False
            )
        for train, test in folds:
            is_all = len(test) == len(sample.held.y)
            new_rows = sample.held if is_all else sample.held.take(test)
            part = self._by_lasso(
                sample.subset(train), candidates, problems, new_rows, whole=whole
            )
            parts.append(
                part._replace(n_unpenalised=whole.absorbed_rank if whole else 0)
            )
        return join_folds(parts, folds)

    @property
    def _is_centred(self) -> bool:
        return getattr(self.learner, "fit_intercept", True)

    def _by_lasso(
        self,
        sample: Sample,
        candidates: Array,
        problems: Sequence[Problem],
        new_rows: Partition,
        table: GramTable | None = None,
        whole: GramTable | None = None,
    ) -> Predictions:
        always = self.always
        if self.is_binary:
            absorbed, free = (always, always[:0]) if whole else (None, always)
            table = GramTable(sample.rows, absorbed, with_gram=False, whole=whole)
            candidates = np.setdiff1d(candidates, always)
            fits = [self._logit(table, one, candidates, free) for one in problems]
        else:
            if table is None or not self._is_centred:
                table = GramTable(
                    sample.rows, always, centred=self._is_centred, whole=whole
                )
            fits = self._regressions(table, problems, candidates)
        supports, raw = map(list, zip(*fits, strict=True))
        coef, intercept = map(np.array, zip(*raw, strict=True))
        values = fitted_values(
            table, [r for r, _ in problems], coef, intercept, new_rows
        )
        values = expit(values) if self.is_binary else values
        return Predictions(values, supports, coef, intercept, table.absorbed_rank)

    def _logit(
        self, table: GramTable, problem: Problem, candidates: Array, free: Array
    ) -> tuple[Array, LinearFit]:
        """Return the support, and the log odds."""
        if isinstance(refit := self.learner, Refit):
            support = np.intersect1d(refit.supports[problem.excluded], candidates)
            columns = np.append(free, support)
            return support, fit_ridge_logit(table, problem.response, columns, refit)
        lasso = fit_logistic_lasso(
            table, problem.response, candidates, free, self.learner
        )
        return lasso.support, lasso.final.in_raw_units(table)

    def _regressions(
        self, table: GramTable, problems: Sequence[Problem], candidates: Array
    ) -> list[tuple[Array, LinearFit]]:
        """Return each problem's support and fit."""
        if isinstance(refit := self.learner, Refit):
            supports = {
                k: np.intersect1d(s, candidates) for k, s in refit.supports.items()
            }
            ridges = {k: Ridge(table, s, refit) for k, s in supports.items()}
            return [(supports[k], ridges[k].fit(response)) for response, k in problems]
        lassos = RigorousLassos(table, candidates, self.learner, self.workers)
        return [
            (
                fit.support,
                LinearFit(*table.in_raw_units(fit.response, fit.support, fit.coef)),
            )
            for fit in lassos.fit(problems)
        ]


def beside_always(x: Matrix, always: Array, chances: Array) -> Matrix:
    """Return the always-included columns, and then a classifier's log odds."""
    log_odds = logit(np.clip(chances, _LEAST_CHANCE, 1 - _LEAST_CHANCE))[:, None]
    stack = sparse.hstack if sparse.issparse(x) else np.hstack
    return as_matrix(stack([x[:, always], log_odds]))


def _fit_logit(
    sample: Sample, regressors: Matrix, response: int
) -> tuple[Array, float]:
    observed, width = sample.column_values(np.array([response])), regressors.shape[1]
    table = GramTable(sample.with_columns(regressors, observed).rows, with_gram=False)
    fit_glms(table, [model := Glm(table, Binomial(), width, np.arange(width))])
    return model.in_raw_units(table)
