"""Fitting the user's own scikit-learn estimators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.dummy import DummyRegressor

from skhdm._composite import fit_clone, unwrap
from skhdm._data.sample import Sample
from skhdm._guard.ridge import Refit
from skhdm._lasso.glm_lasso import LogitSettings
from skhdm._lasso.iteration import Problem
from skhdm._lasso.penalty import LassoSettings
from skhdm._nuisance.features import Features, LinearPart, features_of, is_linear
from skhdm._passes.table import GramTable
from skhdm._typing import Array, Matrix
from skhdm._workers import Workers

_CELLS_PER_PROBE = 2**22


def user_weights(sample: Sample) -> Array | None:
    """Return the weights for a learner, or None if the user gave none."""
    return None if sample.rows.weight_type is None else sample.weights


def seconds_to_fit(learner: Any, sample: Sample) -> float:
    """Guess one fit's time from the size of X, to decide whether joblib can gain.

    Any learner but our lassos and plain linear models counts as many fits: a path,
    folds or trees.
    """
    rows = sample.rows
    cells = rows.n_rows * (rows.stored_per_row or rows.n_features)
    is_plain = is_linear(learner) and not hasattr(learner, "cv")
    is_plain |= isinstance(learner, LassoSettings | LogitSettings | Refit)
    return (1e-3 + 2e-8 * cells) * (1 if is_plain else 100)


def _trace(transformers: Sequence[Any], x: Matrix, used: Array) -> Array:
    """Return the inputs behind some outputs of transformers, which may reorder them.

    Names cannot tell, so each input in turn goes from its least value to its greatest.
    """
    is_sparse, width = sparse.issparse(x), x.shape[1]
    low, high = (
        np.ravel(v.toarray() if is_sparse else v)
        for v in (x.min(axis=0), x.max(axis=0))
    )
    moves = []
    for inputs in np.array_split(np.arange(width), 1 + width**2 // _CELLS_PER_PROBE):
        probe: Matrix = np.tile(low, (1 + len(inputs), 1))
        probe[1 + np.arange(len(inputs)), inputs] = high[inputs]
        probe = sparse.csr_matrix(probe) if is_sparse else probe
        for transformer in transformers:
            probe = transformer.transform(probe)
        probe = (probe.toarray() if sparse.issparse(probe) else np.asarray(probe))[
            :, used
        ]
        moves.append(np.abs(probe[1:] - probe[0]) > 1e-12 * np.abs(probe).max(axis=0))
    sources = np.vstack(moves)
    if (sources.sum(axis=0) != 1).any():
        raise TypeError(
            "selector has a step that mixes columns, as PCA does, so its coefficients "
            "select "
            "none of X. Put that step before DoubleSelection, or use PartiallingOut."
        )
    return np.flatnonzero(sources.any(axis=1))


def _select_one(
    selector: Any, x: Matrix, weights: Array | None, response: Array, columns: Array
) -> Array:
    if not len(columns):
        return columns
    features = features_of(x, columns)
    transformers, last = unwrap(
        fit_clone(selector, features, response, sample_weight=weights)
    )
    coef: Any = getattr(last, "coef_", None)
    width = (
        getattr(last, "n_features_in_", np.size(coef)) if transformers else len(columns)
    )
    if coef is None or np.size(coef) != width:
        raise TypeError(
            f"selector must end with a coef_ for each column, and "
            f"{type(last).__name__} does not. For a learner without "
            "coefficients, use PartiallingOut."
        )
    used = np.flatnonzero(coef)
    return columns[_trace(transformers, features, used) if transformers else used]


def select(
    selector: Any,
    sample: Sample,
    table: GramTable,
    problems: Sequence[Problem],
    workers: Workers,
) -> list[Array]:
    """Return the selector's support for each (response, excluded column)."""
    x, always = sample.held.x, table.absorbed
    levels = sample.held.levels
    if sample.absorbs(always) and sparse.issparse(x):
        raise ValueError(
            "always_include or fixed_effects with a selector other than RLasso needs "
            "dense X, because projecting those columns out fills in the zeros."
        )
    if not problems:
        return []
    varying = np.flatnonzero(table.varies[: sample.rows.n_features])
    features = Features.fit(sample, varying, always, is_flexible=False)
    responses, excluded = np.transpose(problems)
    distinct, which = np.unique(responses, return_inverse=True)
    values = sample.column_values(distinct)
    values = LinearPart.fit(sample, always, values).remainder(values, x, levels, False)
    step = partial(_select_one, selector, features(x, levels), user_weights(sample))
    tasks = [
        (values[:, place], np.flatnonzero(features.columns != out))
        for place, out in zip(which, excluded, strict=True)
    ]
    work = len(tasks) * seconds_to_fit(selector, sample)
    supports = workers.map(step, tasks, "Selections", work, prefer="processes")
    return [features.columns[used] for used in supports]


@dataclass(frozen=True)
class FittedLearners:
    """Predicts each outcome with its own learner."""

    fitted: Sequence[Any]
    features: Features
    linear_part: LinearPart

    def __call__(self, x: Matrix) -> Array:
        """Return the predictions; one outcome's stand alone."""
        features = self.features(x)
        values = np.column_stack([learner.predict(features) for learner in self.fitted])
        values = values + self.linear_part(x)
        return values[:, 0] if len(self.fitted) == 1 else values


def fit_outcomes(
    learner: Any,
    sample: Sample,
    columns: Array,
    always: Array,
    y: Array,
    rows: Array | None = None,
) -> Callable[[Matrix], Array]:
    """Fit a clone to each column of y, and return the function of X that predicts."""
    weights = user_weights(sample)
    if rows is not None:
        sample, y = sample.subset(rows), y[rows]
        weights = None if weights is None else weights[rows]
    features = Features.fit(sample, columns, always, not is_linear(learner))
    linear_part, x = (
        LinearPart.fit(sample, always, y),
        features(sample.held.x, sample.held.levels),
    )
    learner = learner if x.shape[1] else DummyRegressor()
    fitted = [
        fit_clone(learner, x, one, sample_weight=weights)
        for one in linear_part.remainder(
            y, sample.held.x, sample.held.levels, not is_linear(learner)
        ).T
    ]
    if features.explained is not None:  # Predictions leave the fixed effects out.
        features = replace(
            features, explained=replace(features.explained, effects=None)
        )
    return FittedLearners(fitted, features, replace(linear_part, effects=None))
