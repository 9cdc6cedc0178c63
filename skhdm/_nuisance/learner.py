"""The one interface of the models that predict targets, outcomes and arms."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from skhdm._data.sample import Sample
from skhdm._glm.likelihoods import Binomial
from skhdm._glm.model import Glm
from skhdm._glm.newton import fit_glms
from skhdm._inference.facts import LearnerFacts
from skhdm._lasso.iteration import Problem
from skhdm._lasso.penalty import LassoSettings
from skhdm._nuisance.folds import Folds
from skhdm._nuisance.functions import (
    Function,
    beside_always,
    by_logit,
    in_columns,
    with_always,
)
from skhdm._nuisance.predictions import Predictions
from skhdm._passes.table import GramTable
from skhdm._typing import Array, Matrix
from skhdm._workers import Workers

Kind = TypeVar("Kind", bound="Learner")


class Task(NamedTuple):
    """Each (response, excluded column) is to be predicted from the other candidates.

    ``known`` is the part of the sample to learn from, and ``rows`` its positions. Every
    fold trains on some of those.
    """

    sample: Sample
    known: Sample
    rows: Array
    candidates: Array
    problems: Sequence[Problem]
    folds: Folds


class Training(NamedTuple):
    """What a function of new rows is made from: a sample's y, and its controls.

    ``fits`` are each repeat's predictions of it, from all rows or from ``rows``.
    """

    sample: Sample
    controls: Array
    fits: Sequence[Predictions] = ()
    rows: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Learner(ABC):
    """Predicts columns of [X, y], for rows in memory.

    Attributes
    ----------
    always : ndarray
        The coefficients on these are never penalised, and come from all folds together.
    folds : Folds or None
        Only a lasso can do without, and then predicts in sample.
    is_binary : bool
        Whether it gives chances.
    is_lasso : bool
        Whether it has supports, as a rigorous lasso and the guard's refit of one do.
    is_judged : bool
        Whether a fit warns if it predicts much worse than the rigorous lasso.
    """

    always: Array
    workers: Workers
    folds: Folds | None = None
    is_binary: bool = False
    is_lasso: ClassVar[bool] = False
    is_judged: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """Its name in a summary."""

    @abstractmethod
    def _predict_out_of_fold(self, task: Task) -> Predictions:
        """Predict each fold's test rows. Chances leave out ``always``."""

    @abstractmethod
    def mean_function(self, basis: Training) -> Function:
        """Return the function that predicts y."""

    @abstractmethod
    def _chances(self, basis: Training) -> list[Function]:
        """Return the same for each 0/1 column of y."""

    def select(
        self, sample: Sample, table: GramTable, problems: Sequence[Problem]
    ) -> list[Array]:
        """Return the support of each problem, among all the columns of the table."""
        raise TypeError(f"{self.name} selects no columns.")

    @property
    def post_lasso(self) -> LassoSettings:
        """The settings of the linear post-lasso that is most like it."""
        return LassoSettings()

    @property
    def given_columns(self) -> Array | None:
        """The columns that it is fitted on, if it has no choice of them."""
        return None

    def facts(self, n_repeats: int = 1) -> LearnerFacts:
        """Return what a summary says of it."""
        return LearnerFacts(self.name, len(self.folds or []), n_repeats)

    def recast(self, kind: type[Kind], model: Any) -> Kind:
        """Return another kind of learner for the same work."""
        shared = {one.name: getattr(self, one.name) for one in fields(Learner)}
        return kind(model, **shared)  # type: ignore[call-arg]

    def offered(self, controls: Array, added: Array) -> Array:
        """Return the controls that it can take, of which some were ``added`` to X."""
        return controls

    def seconds_to_fit(self, sample: Sample) -> float:
        """Guess one fit's time from the size of X, to decide if joblib can gain."""
        rows = sample.rows
        return 1e-3 + 2e-8 * rows.n_rows * (rows.stored_per_row or rows.n_features)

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
        rows = np.arange(len(sample.held.y))
        if not problems:
            return Predictions(np.empty((len(rows), 0)), [] if self.is_lasso else None)
        known, folds = sample, self.folds or [(rows, rows)]
        if training is not None:
            rows, table = np.flatnonzero(training), None
            known = sample.subset(rows)
            folds = [(train[training[train]], test) for train, test in folds]
        return self._predict(
            Task(sample, known, rows, candidates, problems, folds), table
        )

    def _predict(self, task: Task, table: GramTable | None) -> Predictions:
        predicted = self._predict_out_of_fold(task)
        if not (self.is_binary and len(self.always)):
            return predicted
        logits, values = [], np.empty_like(predicted.values)
        for place, (response, _) in enumerate(task.problems):
            chances = predicted.values[:, place]
            x = beside_always(task.sample.held.x, self.always, chances)
            logits.append(_fit_logit(task.known, x[task.rows], response))
            values[:, place] = by_logit(*logits[-1], x)
        return predicted._replace(values=values, logits=logits)

    def chance_function(self, basis: Training) -> Function:
        """Return the chances of a one, with a column for each of several in y."""
        functions = self._chances(basis)
        for place, first in enumerate(functions):
            if logits := [fit.logits[place] for fit in basis.fits if fit.logits]:
                means = (np.mean(own, axis=0) for own in zip(*logits, strict=True))
                second = partial(by_logit, *means)
                functions[place] = partial(with_always, first, self.always, second)
        return functions[0] if len(functions) == 1 else partial(in_columns, functions)

    def unshrunk(
        self, sample: Sample, rows: Array, fit: Predictions, residuals: Array
    ) -> Array:
        """Undo the shrinking of these rows' residuals by what was fitted in sample."""
        n_fitted = np.full(residuals.shape[1], 1.0 + fit.n_unpenalised)
        if self.folds is None:
            n_fitted += [len(support) for support in fit.supports or []]
        return inflated(residuals, sample.copies[rows].sum(), n_fitted)


def inflated(residuals: Array, n: float, n_fitted: Array | float) -> Array:
    """Scale n rows' residuals as if only a mean had been fitted; NaN if n is spent."""
    return residuals * np.sqrt((n - 1) / np.where(n > n_fitted, n - n_fitted, np.nan))


def _fit_logit(
    sample: Sample, regressors: Matrix, response: int
) -> tuple[Array, float]:
    observed, width = sample.column_values(np.array([response])), regressors.shape[1]
    table = GramTable(sample.with_columns(regressors, observed).rows, with_gram=False)
    fit_glms(table, [model := Glm(table, Binomial(), width, np.arange(width))])
    return model.in_raw_units(table)
