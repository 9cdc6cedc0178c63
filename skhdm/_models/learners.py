"""Fitting the user's own scikit-learn estimators."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.dummy import DummyRegressor

from skhdm._composite import final_step, fit_clone
from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._data.table import Table
from skhdm._typing import Array, Matrix
from skhdm._workers import Workers


def user_weights(sample: Sample) -> Array | None:
    """Return the weights for a learner, or None if the user gave none."""
    return None if sample.rows.weight_type is None else sample.weights


def features_of(x: Matrix, columns: Array, rows: Array | None = None) -> Matrix:
    """Return a float64 copy of part of X, in a form that any learner takes."""
    if not sparse.issparse(x):
        part = x[:, columns] if rows is None else x[np.ix_(rows, columns)]
        return part.astype(np.float64, copy=False)
    part = (x if rows is None else x[rows])[:, columns]
    # scikit-learn's compiled solvers take only 32-bit indices.
    return sparse.csr_matrix((part.data, part.indices, part.indptr), shape=part.shape)


def _select_one(
    selector: Any, x: Matrix, weights: Array | None, response: Array, columns: Array
) -> Array:
    if not len(columns):
        return columns
    fitted = fit_clone(
        selector, features_of(x, columns), response, sample_weight=weights
    )
    coef = getattr(final_step(fitted), "coef_", None)
    if coef is None or np.size(coef) != len(columns):
        raise TypeError(
            f"selector must end with a coef_ for each column, and "
            f"{type(final_step(fitted)).__name__} does not. For a learner without "
            "coefficients, use PartiallingOut."
        )
    return columns[np.flatnonzero(coef)]


def select(
    selector: Any,
    sample: Sample,
    table: Table,
    problems: Sequence[tuple[int, int]],
    workers: Workers,
) -> list[Array]:
    """Return the selector's support for each (response, excluded column)."""
    n_features = sample.rows.n_features
    candidates = np.setdiff1d(np.flatnonzero(table.varies[:n_features]), table.absorbed)
    if (projection := table.coding.projection) is not None:
        if sparse.issparse(sample.held.x):
            raise ValueError(
                "always_include with a selector other than RLasso needs dense X, "
                "because projecting those columns out fills in the zeros."
            )
        values = sample.column_values(np.arange(table.n_columns))
        values -= table.coding.centre
        values -= linear_values(projection.T, 0.0, values[:, table.absorbed])
        sample = sample.with_columns(values)
    step = partial(_select_one, selector, sample.held.x, user_weights(sample))
    tasks = [
        (
            sample.column_values(np.array([response]))[:, 0],
            candidates[candidates != out],
        )
        for response, out in problems
    ]
    return workers.map(step, tasks, "Selections")


def fit_outcomes(
    learner: Any, sample: Sample, columns: Array, y: Array, rows: Array | None = None
) -> Callable[[Matrix], Array]:
    """Fit a clone to each column of y, and return the function of X that predicts."""
    weights = user_weights(sample)
    if rows is not None:
        y, weights = y[rows], None if weights is None else weights[rows]
    features = features_of(sample.held.x, columns, rows)
    learner = learner if len(columns) else DummyRegressor()
    fitted = [fit_clone(learner, features, one, sample_weight=weights) for one in y.T]
    return partial(_predict_outcomes, fitted, columns)


def _predict_outcomes(fitted: Sequence[Any], columns: Array, x: Matrix) -> Array:
    features = features_of(x, columns)
    values = np.column_stack([learner.predict(features) for learner in fitted])
    return values[:, 0] if len(fitted) == 1 else values
