"""The moments behind a confidence set that holds under weak instruments."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.effects import EXACT_SHARE
from skhdm._effects.row_scores import RowScore, collect_row_scores
from skhdm._inference.confidence_set import InstrumentMoments
from skhdm._lasso.penalty import LassoSettings
from skhdm._linalg import RANK_TOLERANCE
from skhdm._nuisance.instruments import InstrumentModel, Residuals
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# A joint test of more has little power, and a covariance that is poorly estimated.
_MOST_TESTED_JOINTLY = 30
# Beyond this, a user's learner would make every fit wait for a set that few ask for.
_MOST_FOR_LEARNER = 10
_CELLS_PER_BATCH, _INSTRUMENTS_PER_COVARIANCE = 2**22, 32


@dataclass(frozen=True)
class _Errors:
    """What the controls leave of the target and the outcomes, and what that cost.

    ``by_outcome`` has the residual, the centre and the unit of
    :class:`InstrumentMoments`, or None for an outcome that is fitted exactly.
    """

    target: Array
    by_outcome: list[tuple[Array, float, float] | None]
    controls: Array
    n_coefficients: int


def instrument_moments(
    sample: Sample,
    table: GramTable,
    model: InstrumentModel,
    residuals: Residuals,
    cov_type: str,
) -> tuple[list[InstrumentMoments | None], str]:
    """Return each outcome's moments for the one target, and the name of their test.

    All instruments count, since selection would pick those that look strong by chance.
    """
    errors, count = _errors(sample, model, residuals), len(model.instruments)
    n_clusters, df = sample.rows.n_clusters, sample.rows.n - errors.n_coefficients
    df = min(df, n_clusters - 1) if n_clusters else df
    is_joint = count <= min(_MOST_TESTED_JOINTLY, max(df / 2, 1))
    test = "Anderson-Rubin" if is_joint else "sup-score"
    if df < 2 or not any(errors.by_outcome):
        return [None] * len(errors.by_outcome), test
    by_batch = [
        [
            one and _moments(sample, instruments, one[0], errors, cov_type, is_joint)
            for one in errors.by_outcome
        ]
        for instruments in _instruments(sample, table, model, residuals)
    ]
    results: list[InstrumentMoments | None] = []
    for one, *parts in zip(errors.by_outcome, *by_batch, strict=True):
        if one is None:
            results.append(None)
        else:
            moments, covariances = map(np.concatenate, zip(*parts, strict=True))
            results.append(InstrumentMoments(moments, covariances, df, *one[1:]))
    return results, test


def _errors(sample: Sample, model: InstrumentModel, residuals: Residuals) -> _Errors:
    weights, d, fit = sample.weights, residuals.targets[:, 0], residuals.predictions
    length = float(np.sqrt(weights @ d**2))

    # Around the least-squares slope, no digits cancel in the quadratic.
    def centred(y: Array) -> tuple[Array, float, float] | None:
        slope = float(weights @ (d * y)) / length**2
        left = weights @ (u := y - slope * d) ** 2
        if left <= EXACT_SHARE * (weights @ y**2):
            return None
        return u / np.sqrt(left), slope, float(np.sqrt(left)) / length

    selected, controls = model.targets[:0], model.controls
    if model.select_controls:
        if not model.predictor.folds:
            supports = (fit.supports or [])[: len(sample.outcomes) + 1]
            selected = np.unique(np.concatenate([selected, *supports]))
        controls = selected
    return _Errors(
        d / (length or 1),
        [centred(y) if length else None for y in residuals.outcomes.T],
        np.union1d(model.predictor.always, controls),
        1 + fit.n_unpenalised + len(selected),
    )


def _instruments(
    sample: Sample, table: GramTable, model: InstrumentModel, residuals: Residuals
) -> Iterator[Array]:
    """Yield what the controls leave of the instruments, a few at a time."""
    batches: Iterable[Array] = [residuals.instruments]
    if model.select_instruments:
        predictor, count = model.predictor, len(model.instruments)
        if count > _MOST_FOR_LEARNER and not predictor.is_lasso:
            model = replace(
                model, predictor=replace(predictor, learner=LassoSettings())
            )
        size = max(_INSTRUMENTS_PER_COVARIANCE, _CELLS_PER_BATCH // len(sample.held.y))
        batches = model.residualise_instruments(sample, table, size)
    for batch in batches:
        for start in range(0, batch.shape[1], _INSTRUMENTS_PER_COVARIANCE):
            yield batch[:, start : start + _INSTRUMENTS_PER_COVARIANCE]


def _moments(
    sample: Sample,
    instruments: Array,
    residual: Array,
    errors: _Errors,
    cov_type: str,
    is_joint: bool,
) -> tuple[Array, Array]:
    """Return the slopes of the residual and the target on each instrument alone."""
    weights, size = sample.weights, instruments.shape[1]
    responses, columns = (residual, errors.target), list(instruments.T)
    squares = np.einsum("i,ij,ij->j", weights, instruments, instruments)
    slopes = np.multiply(responses, weights) @ instruments
    slopes /= np.where(squares > 0, squares, np.inf)
    k, ones = errors.n_coefficients, np.ones(len(weights))
    scores = [
        RowScore(0.0, z, e, [ones], k, k, k) if square else "constant"
        for e in responses
        for z, square in zip(columns, squares, strict=True)
    ]
    parts = []
    for view in sample.by_clustering():
        part = collect_row_scores(view, scores, cov_type, errors.controls).covariance
        own = np.einsum("ajbj->jab", part.reshape(2, size, 2, size))
        parts.append(part[None] if is_joint else own)
    covariances = parts[0] if len(parts) == 1 else _at_least_one_way(*parts)
    moments = slopes[None] if is_joint else slopes.T[:, :, None]
    return moments, covariances.reshape(*moments.shape, *moments.shape[1:])


def _at_least_one_way(first: Array, second: Array, both: Array) -> Array:
    """Return two-way covariances that are never less than either one-way covariance.

    The usual sum can leave a direction without variance, in which any moment rejects.
    So each way adds only the positive part of its excess over ``both``.
    """
    total = first + second + both
    scale = np.sqrt(total.diagonal(0, 1, 2))[:, :, None]
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(total / scale / scale.swapaxes(1, 2))
    roots = np.sqrt(np.maximum(values, RANK_TOLERANCE))[:, None]
    white, back = vectors / roots / scale, vectors * roots * scale
    for way in first - both, second - both:
        values, vectors = np.linalg.eigh(white.swapaxes(1, 2) @ way @ white)
        excess = back @ vectors * np.sqrt(np.maximum(values, 0))[:, None]
        both = both + excess @ excess.swapaxes(1, 2)
    return both
