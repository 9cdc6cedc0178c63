"""The rigorous lassos as learners."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit

from skhdm._data.predict import LinearFit, linear_values, per_outcome
from skhdm._data.sample import Sample
from skhdm._lasso.glm_lasso import LogitSettings, fit_logistic_lasso
from skhdm._lasso.iteration import Problem
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._nuisance.functions import Function, by_logit
from skhdm._nuisance.learner import Learner, Task, Training
from skhdm._nuisance.predictions import Predictions, fitted_values, join_folds, mean_fit
from skhdm._passes.partition import Partition
from skhdm._passes.table import GramTable
from skhdm._typing import Array


class SelectedFit(NamedTuple):
    """A support, and the linear fit on it: of the mean, or of the log odds."""

    support: Array
    fit: LinearFit


@dataclass(frozen=True)
class LassoLearner(Learner):
    """A linear model on some of the columns, fitted on a table."""

    settings: Any
    is_lasso: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """Its name in a summary."""
        return "rigorous post-lasso" if self.settings.post else "rigorous lasso"

    @abstractmethod
    def _fit(self, table: GramTable, task: Task, free: Array) -> list[SelectedFit]:
        """Fit the problems. ``free`` are unpenalised columns that are not absorbed."""

    @property
    def _is_centred(self) -> bool:
        return True

    def _predict(self, task: Task, table: GramTable | None) -> Predictions:
        if self.folds is None:
            return self._fit_and_predict(task, task.known, task.sample.held, table)
        return super()._predict(task, table)

    def _predict_out_of_fold(self, task: Task) -> Predictions:
        sample, whole, parts = task.sample, None, []
        if task.known.absorbs(self.always):
            whole = GramTable(
                task.known.rows, self.always, centred=self._is_centred, with_gram=False
            )
        rank = whole.absorbed_rank if whole else 0
        for train, test in task.folds:
            is_all = len(test) == len(sample.held.y)
            new_rows = sample.held if is_all else sample.held.take(test)
            part = self._fit_and_predict(
                task, sample.subset(train), new_rows, whole=whole
            )
            parts.append(part._replace(n_unpenalised=rank))
        return join_folds(parts, task.folds)

    def _fit_and_predict(
        self,
        task: Task,
        training: Sample,
        new_rows: Partition,
        table: GramTable | None = None,
        whole: GramTable | None = None,
    ) -> Predictions:
        always, free = self.always, self.always[:0]
        if self.is_binary:
            absorbed, free = (always, free) if whole else (None, always)
            table = GramTable(training.rows, absorbed, with_gram=False, whole=whole)
            task = task._replace(candidates=np.setdiff1d(task.candidates, always))
        elif table is None or not self._is_centred:
            table = GramTable(
                training.rows, always, centred=self._is_centred, whole=whole
            )
        found = self._fit(table, task, free)

        coef, intercept = map(np.array, zip(*(one.fit for one in found), strict=True))
        responses = [problem.response for problem in task.problems]
        values = fitted_values(table, responses, coef, intercept, new_rows)
        values = expit(values) if self.is_binary else values
        supports = [one.support for one in found]
        return Predictions(values, supports, coef, intercept, table.absorbed_rank)

    def mean_function(self, basis: Training) -> Function:
        """Return the mean of the fits."""
        return partial(linear_values, *map(per_outcome, mean_fit(basis.fits)))

    def _chances(self, basis: Training) -> list[Function]:
        return [
            partial(by_logit, *own) for own in zip(*mean_fit(basis.fits), strict=True)
        ]


@dataclass(frozen=True)
class LinearLasso(LassoLearner):
    """The rigorous lasso. All its problems on one table share a Gram matrix."""

    settings: LassoSettings

    @property
    def post_lasso(self) -> LassoSettings:
        """Its own settings, with an intercept and least squares."""
        return replace(self.settings, post=True, fit_intercept=True)

    @property
    def _is_centred(self) -> bool:
        return self.settings.fit_intercept

    def on(self, table: GramTable) -> RigorousLassos:
        """Return the lassos on every column that is not always included."""
        if not self._is_centred:
            table = GramTable(table.rows, self.always, centred=False)
        features = np.arange(table.rows.n_features)
        return RigorousLassos(table, features, self.settings, self.workers)

    def select(
        self, sample: Sample, table: GramTable, problems: Sequence[Problem]
    ) -> list[Array]:
        """Return each problem's support. The rows may be anywhere."""
        return [fit.support for fit in self.on(table).fit(problems)]

    def _fit(self, table: GramTable, task: Task, free: Array) -> list[SelectedFit]:
        lassos = RigorousLassos(table, task.candidates, self.settings, self.workers)
        return [
            SelectedFit(
                fit.support,
                LinearFit(*table.in_raw_units(fit.response, fit.support, fit.coef)),
            )
            for fit in lassos.fit(task.problems)
        ]


@dataclass(frozen=True)
class LogisticLasso(LassoLearner):
    """The rigorous logistic lasso."""

    settings: LogitSettings

    def _fit(self, table: GramTable, task: Task, free: Array) -> list[SelectedFit]:
        lassos = (
            fit_logistic_lasso(table, response, task.candidates, free, self.settings)
            for response, _ in task.problems
        )
        return [
            SelectedFit(one.support, one.final.in_raw_units(table)) for one in lassos
        ]
