"""What every estimator shares: reading X, and a fit that is all or nothing."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skhdm._cautions import Caution, collect_cautions, warn
from skhdm._compat.state import from_plain, to_plain
from skhdm._covariance.kinds import choose_dependence
from skhdm._data.checks import SURVEY_SIZED_WEIGHT, warn_of_frequencies
from skhdm._data.columns import Columns
from skhdm._data.convert import as_columns, as_two_dimensional
from skhdm._data.partitions import Inputs
from skhdm._data.predict import apply_to_rows, linear_values, per_outcome
from skhdm._data.reading import read_inputs
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._messages import listing
from skhdm._passes.summing import borrow_blas_threads
from skhdm._typing import Array, Data, Matrix
from skhdm.exceptions import InputWarning

_SMALL_ALGEBRA = 512
# With routing on, weights and labels arrive unasked, so none is dropped.
FIT_REQUESTS = {"sample_weight": True, "clusters": True, "fixed_effects": True}


class Estimator(BaseEstimator):
    """Base of the package's estimators."""

    n_features_in_: int
    feature_names_in_: Array
    _cautions: Sequence[Caution] = ()
    # What None stands for, by parameter.
    _stand_ins: ClassVar[Mapping[str, Callable[[], BaseEstimator]]] = {}

    def set_params(self, **params: Any) -> Self:
        """Set parameters, also those of an estimator that None stands for.

        Parameters
        ----------
        **params : dict
            Such as ``selector__c``, even if ``selector`` is None.

        Returns
        -------
        self
            The estimator.
        """
        for name, make in self._stand_ins.items():
            is_nested = any(key.startswith(f"{name}__") for key in params)
            if is_nested and params.get(name, getattr(self, name)) is None:
                params[name] = make()
        return super().set_params(**params)

    def __getstate__(self) -> dict[str, Any]:
        return to_plain(super().__getstate__())

    def __copy__(self) -> Self:
        """Share the attributes, without the detour through a pickle's state."""
        other = type(self).__new__(type(self))
        other.__dict__ = dict(vars(self))
        return other

    def _detached(self) -> Self:
        """Return a copy that no refit reaches, nor any change to a fitted array."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if name.endswith("_") and isinstance(value, np.ndarray | pd.DataFrame):
                setattr(other, name, value.copy())
            elif name.endswith("_") and isinstance(value, Estimator):
                setattr(other, name, value._detached())
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give parameters that are newer than a pickle their defaults."""
        defaults = {
            name: parameter.default
            for name, parameter in inspect.signature(type(self)).parameters.items()
            if parameter.default is not parameter.empty
        }
        super().__setstate__(defaults | from_plain(self, state))

    @contextmanager
    def _fitting(self, X: Data) -> Iterator[Data]:
        """Forget the last fit and note the columns of X; undo both on an error."""
        before = dict(vars(self))
        try:
            for name in before:
                if name.endswith("_") and not name.startswith("__"):
                    delattr(self, name)
            X = as_two_dimensional(X)
            self._note_columns(Columns.of(X))
            with self._thread_policy(), collect_cautions() as self._cautions:
                yield X
        except BaseException:
            self.__dict__ = before
            raise

    def _thread_policy(self) -> AbstractContextManager:
        """Give BLAS's threads to the passes where all other algebra is small."""
        learners = (value for value in vars(self).values() if hasattr(value, "fit"))
        is_own = all(isinstance(learner, Estimator) for learner in learners)
        is_small = self._columns.count <= _SMALL_ALGEBRA
        return borrow_blas_threads() if is_own and is_small else nullcontext()

    def _since_release(self, name: str, method: str) -> Any:
        """Return a part of the fit that older releases did not store."""
        check_is_fitted(self)
        if not hasattr(self, name):
            raise ValueError(
                f"{method} needs what this fit lacks, as an earlier release of "
                "skhdm made it. Fit it again."
            )
        return getattr(self, name)

    def _note_columns(self, columns: Columns) -> None:
        self._columns = columns
        validate_data(self, columns.header(), skip_check_array=True)

    def _check_new_rows(self, X: Data) -> Data:
        """Require the columns of ``fit``, in their order."""
        check_is_fitted(self)
        X = as_two_dimensional(X)
        columns, fitted = Columns.of(X), self._columns
        moved = []
        if columns.labels is not None and fitted.labels is not None:
            pairs = zip(columns.names, fitted.names, strict=False)
            moved = [name for name, expected in pairs if name != expected]
        hint = f"Not where they were in fit: {listing(moved)}."
        try:
            validate_data(self, columns.header(), skip_check_array=True, reset=False)
        except ValueError as error:
            raise ValueError(f"{error}{hint if moved else ''}") from None
        if moved:  # scikit-learn compares only labels that are strings.
            raise ValueError(f"X must have the columns of fit, in their order. {hint}")
        return X

    def _apply(
        self, function: Callable[[Matrix], Array], X: Data, tail: tuple[int, ...] = ()
    ) -> Data:
        X = self._check_new_rows(X)
        return apply_to_rows(function, X, self._columns.names, tail)


class SupervisedEstimator(Estimator):
    """An estimator with ``fit(X, y, sample_weight, clusters, fixed_effects)``."""

    __metadata_request__fit: ClassVar = FIT_REQUESTS

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        return tags


def read_sample(
    inputs: Inputs, weight_type: str, columns: Columns, is_test: bool = False
) -> Sample:
    """Read the inputs of a lasso or a test, which need no choice of covariance."""
    sample = read_inputs(inputs, weight_type, columns)
    warn_of_frequencies(sample.rows, least_mean=1 if is_test else SURVEY_SIZED_WEIGHT)
    return sample.assuming(choose_dependence(sample))


def refuse_fixed_effects(estimator: Estimator, fixed_effects: Data) -> None:
    """Refuse fixed effects in a model that is not linear in them."""
    if fixed_effects is not None:
        raise ValueError(
            f"{type(estimator).__name__} cannot absorb fixed_effects, since a logit is "
            "biased where each level has few rows. If all levels are large, put their "
            "dummies in X and name them in always_include. Otherwise use a linear "
            "model, such as DoubleSelection."
        )


class Regressor(RegressorMixin, SupervisedEstimator):
    """An estimator that predicts one outcome or several."""

    __metadata_request__score: ClassVar = {"sample_weight": True}
    _has_fixed_effects = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _store_predictor(
        self, predictor: Sequence[tuple[Array, float]] | Callable, n_outcomes: int
    ) -> None:
        """Predict with a linear fit for each outcome, or any function of the rows."""
        self._predictor: tuple[Callable[[Matrix], Array], tuple[int, ...]] | None = None
        if callable(predictor):
            self._predictor = predictor, () if n_outcomes == 1 else (n_outcomes,)
        else:
            coef, intercept = zip(*predictor, strict=True)
            self.coef_, self.intercept_ = per_outcome(coef), per_outcome(intercept)

    @document
    def predict(self, X: Data) -> Data:
        """Predict the outcome.

        For the rows of ``fit`` this is in sample, even after cross-fitting, so scores
        that are rebuilt from it are too small. ``keep_scores=True`` keeps true ones.
        Fixed effects are left out, with a warning: each row gets their mean.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outcomes)
            A lazy Dask array for Dask input.
        """
        predicted = self._predict(X)
        if self._has_fixed_effects:
            warn(
                InputWarning,
                "predict leaves the fixed effects out: each row gets their mean.",
            )
        return predicted

    def _predict(self, X: Data) -> Data:
        check_is_fitted(self)
        function, tail = self._predictor or (
            partial(linear_values, self.coef_, self.intercept_),
            self.coef_.shape[:-1],
        )
        return self._apply(function, X, tail)

    @document
    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Return the R² of ``predict``, averaged over the outcomes.

        Parameters
        ----------
        {X}
        y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
            With ``missing_outcomes="drop"``, each is scored on its own rows.
        {sample_weight}

        Returns
        -------
        float
            R².
        """
        predicted = self._predict(X)
        if getattr(self, "missing_outcomes", None) != "drop":
            return r2_score(y, predicted, sample_weight=sample_weight)
        y, predicted = as_columns(y, "y"), as_columns(predicted, "y")
        weights = (
            np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        )
        scores = [
            r2_score(one[rows], fit[rows], sample_weight=weights[rows])
            for one, fit, rows in zip(y.T, predicted.T, ~np.isnan(y.T), strict=True)
        ]
        return float(np.mean(scores))
