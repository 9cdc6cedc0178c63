"""The moments behind a confidence set that holds under weak instruments."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skhdm._data.sample import Sample
from skhdm._dependence.base import UnitScores
from skhdm._dependence.counts import Counts, Losses
from skhdm._effects.failures import CONSTANT_TARGET, EXACT_SHARE
from skhdm._effects.row_scores import RowScore, collect_row_scores
from skhdm._inference.confidence_set import InstrumentMoments
from skhdm._lasso.penalty import LassoSettings
from skhdm._models.iv.residuals import InstrumentModel, Residuals
from skhdm._nuisance.lassos import LinearLasso
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# A joint test of more has little power, and a covariance that is poorly estimated.
_MOST_TESTED_JOINTLY = 30
# Beyond this, a user's learner would make every fit wait for a set that few ask for.
_MOST_FOR_LEARNER = 10
_CELLS_PER_BATCH, _INSTRUMENTS_PER_COVARIANCE = 2**22, 32


class _Error(NamedTuple):
    """An outcome's residual of length one, at the effect ``centre``.

    ``unit`` is the change in the effect that takes one whole target off it.
    """

    residual: Array
    centre: float
    unit: float


@dataclass(frozen=True)
class _Errors:
    """What the controls leave of the target and the outcomes, and what that cost.

    ``by_outcome`` has None for an outcome that is fitted exactly.
    """

    target: Array
    by_outcome: list[_Error | None]
    controls: Array
    n_coefficients: int


def instrument_moments(
    sample: Sample, table: GramTable, model: InstrumentModel, residuals: Residuals
) -> tuple[list[InstrumentMoments | None], str]:
    """Return each outcome's moments for the one target, and the name of their test.

    All instruments count, since selection would pick those that look strong by chance.
    """
    errors, rows = _errors(sample, model, residuals), sample.rows
    df = min(_degrees_of_freedom(sample), rows.n - errors.n_coefficients)
    is_joint = len(model.instruments) <= min(_MOST_TESTED_JOINTLY, max(df / 2, 1))
    test = "Anderson-Rubin" if is_joint else "sup-score"
    results: list[InstrumentMoments | None] = [None] * len(errors.by_outcome)
    if df < 2 or not any(errors.by_outcome):
        return results, test

    usable = {k: error for k, error in enumerate(errors.by_outcome) if error}
    by_batch: dict[int, list] = {outcome: [] for outcome in usable}
    for instruments in _instruments(sample, table, model, residuals):
        for outcome, error in usable.items():
            found = _moments(sample, instruments, error.residual, errors, is_joint)
            by_batch[outcome].append(found)

    for outcome, (_, centre, unit) in usable.items():
        moments, covariances = map(np.concatenate, zip(*by_batch[outcome], strict=True))
        results[outcome] = InstrumentMoments(
            moments, covariances, df, centre, unit, rows.dependence.centres_scores
        )
    return results, test


def _degrees_of_freedom(sample: Sample) -> float:
    """Return those of a covariance on all the sample's units."""
    dependence, counts = sample.rows.dependence, Counts.of([sample.rows.size])
    if dependence.needs_units:
        present = pd.Index(sample.unit_of_rows).unique()
        counts = dependence.recount(
            counts, UnitScores(present, np.ones((len(present), 1)))
        )
    return dependence.wishart(counts).df


def _errors(sample: Sample, model: InstrumentModel, residuals: Residuals) -> _Errors:
    weights, d, fit = sample.weights, residuals.targets[:, 0], residuals.predictions
    length = float(np.sqrt(weights @ d**2))

    # Around the least-squares slope, no digits cancel in the quadratic.
    def centred(y: Array) -> _Error | None:
        slope = float(weights @ (d * y)) / length**2
        residual = y - slope * d
        spread = float(np.sqrt(weights @ residual**2))
        if spread**2 <= EXACT_SHARE * (weights @ y**2):
            return None
        return _Error(residual / spread, slope, spread / length)

    selected, controls = model.targets[:0], model.controls
    if model.select_controls:
        if not model.learner.folds:
            supports = (fit.supports or [])[: len(sample.outcomes) + 1]
            selected = np.unique(np.concatenate([selected, *supports]))
        controls = selected
    return _Errors(
        d / (length or 1),
        [centred(y) if length else None for y in residuals.outcomes.T],
        np.union1d(model.learner.always, controls),
        1 + fit.n_unpenalised + len(selected),
    )


def _instruments(
    sample: Sample, table: GramTable, model: InstrumentModel, residuals: Residuals
) -> Iterator[Array]:
    """Yield what the controls leave of the instruments, a few at a time."""
    batches: Iterable[Array] = [residuals.instruments]
    if model.select_instruments and len(model.instruments):
        learner, count = model.learner, len(model.instruments)
        if count > _MOST_FOR_LEARNER and not learner.is_lasso:
            model = replace(model, learner=learner.recast(LinearLasso, LassoSettings()))
        size = max(_INSTRUMENTS_PER_COVARIANCE, _CELLS_PER_BATCH // len(sample.held.y))
        batches = model.residualise_instruments(sample, table, size)
    for batch in batches:
        for start in range(0, batch.shape[1], _INSTRUMENTS_PER_COVARIANCE):
            yield batch[:, start : start + _INSTRUMENTS_PER_COVARIANCE]


def _moments(
    sample: Sample, instruments: Array, residual: Array, errors: _Errors, is_joint: bool
) -> tuple[Array, Array]:
    """Return the slopes of the residual and the target on each instrument alone.

    They and their covariances have the shapes of :class:`InstrumentMoments`.
    """
    weights, size = sample.weights, instruments.shape[1]
    responses, columns = (residual, errors.target), list(instruments.T)
    squares = np.einsum("i,ij,ij->j", weights, instruments, instruments)
    slopes = np.multiply(responses, weights) @ instruments
    slopes /= np.where(squares > 0, squares, np.inf)
    moments = slopes[None] if is_joint else slopes.T[:, :, None]

    losses, ones = Losses.of(errors.n_coefficients), np.ones(len(weights))
    scores = [
        RowScore(0.0, z, response, [ones], losses) if square else CONSTANT_TARGET
        for response in responses
        for z, square in zip(columns, squares, strict=True)
    ]
    by_way = []
    for way in sample.by_clustering():
        effects = collect_row_scores(way, scores, errors.controls, n_outcomes=0)
        joint = effects.influence.covariance().matrix
        each_alone = np.einsum("ajbj->jab", joint.reshape(2, size, 2, size))
        by_way.append(joint[None] if is_joint else each_alone)
    covariances = sample.rows.dependence.cautious_covariances(by_way)
    return moments, covariances.reshape(*moments.shape, *moments.shape[1:])
