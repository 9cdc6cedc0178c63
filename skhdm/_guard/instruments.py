"""The guard for instruments: each instrument is a target, for every reduced form."""

from dataclasses import replace

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.hypotheses import hypotheses
from skhdm._guard.check import (
    Changes,
    is_worth_checking,
    largest_move,
    report_changes,
)
from skhdm._guard.rule import Guard
from skhdm._linalg import factorize
from skhdm._models.iv.residuals import InstrumentModel
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# Of more instruments than this, the guard serves only those that a lasso chose.
_MOST_GUARDED = 10


def _guard_of(table: GramTable, model: InstrumentModel) -> Guard:
    return Guard(table, controls=model.controls)


def _extended(
    guard: Guard, sample: Sample, model: InstrumentModel, selected: Array, used: Array
) -> Array:
    """Return the selected controls, and those missed for the instruments in use."""
    reduced_forms = np.append(sample.outcomes, model.targets)
    return guard.extend_together(hypotheses(used, reduced_forms), selected)


def _in_use(model: InstrumentModel, chosen: list[Array] | None) -> Array:
    if chosen is None or len(model.instruments) <= _MOST_GUARDED:
        return model.instruments
    return np.unique(np.concatenate(chosen))


def with_guarded_controls(
    sample: Sample, table: GramTable, model: InstrumentModel
) -> tuple[InstrumentModel, str]:
    """Return the model that always includes the guard's controls, and what it added."""
    guard = _guard_of(table, model)
    selected, used = model.controls[:0], model.instruments
    if not guard.takes_all:
        in_sample = replace(model, predictor=replace(model.predictor, folds=None))
        residuals = in_sample.residualise(sample, table)
        selected = residuals.predictions.selected
        used = _in_use(model, residuals.chosen)
    controls = _extended(guard, sample, model, selected, used)

    # The confidence set needs lassos for any instruments that the guard did not serve.
    rest = np.setdiff1d(guard.candidates, controls)
    selects = len(rest) > 0 and len(used) < len(model.instruments)
    has_choice = len(model.instruments) > len(model.targets)
    guarded = replace(
        model,
        controls=rest if selects else rest[:0],
        select_controls=selects,
        select_instruments=model.select_instruments and has_choice,
        predictor=replace(model.predictor, always=np.union1d(table.absorbed, controls)),
    )
    return guarded, guard.describe([len(controls) - len(selected)])


def check_instruments(
    sample: Sample,
    table: GramTable,
    model: InstrumentModel,
    chosen: list[Array] | None,
    effects: Effects,
) -> None:
    """Caution where the guard would move an estimate far."""
    assert effects.selected is not None
    guard, errors = _guard_of(table, model), effects.std_errors
    used = _in_use(model, chosen)
    selected = np.intersect1d(np.flatnonzero(effects.selected[0]), guard.candidates)
    n_searches = len(used) * (len(sample.outcomes) + len(model.targets))
    if not (
        errors.any() and is_worth_checking(guard, [len(selected)] * n_searches, effects)
    ):
        return

    controls = _extended(guard, sample, model, selected, used)
    instruments = used if chosen is None else np.unique(np.concatenate(chosen))
    guarded, unguarded = (
        _two_stage_slopes(table, model.targets, sample.outcomes, instruments, columns)
        for columns in (controls, selected)
    )
    # The methods differ on the same controls too, which is no fault of the controls.
    limit = largest_move(errors)
    is_judged = (errors > 0) & ~(np.abs(guarded - unguarded) <= limit * errors)
    moves = (guarded - effects.estimates)[is_judged] / errors[is_judged]
    names = sample.name_hypotheses(model.targets)[is_judged]
    report_changes(effects, Changes(names, moves, np.ones(len(moves))))


def _two_stage_slopes(
    table: GramTable,
    targets: Array,
    outcomes: Array,
    instruments: Array,
    controls: Array,
) -> Array:
    """Return 2SLS from the Gram matrix, outcome by outcome, in the user's units."""
    others = np.concatenate([instruments, targets, outcomes])
    products = table.gram(controls, others)
    explained = products.T @ table.factor(controls).solve(products)
    left = (table.gram(others) - explained)[: len(instruments)]
    zz, zd, zy = np.hsplit(left, np.cumsum([len(instruments), len(targets)]))

    first_stage = factorize(zz).solve(zd)
    slopes = factorize(first_stage.T @ zd).solve(first_stage.T @ zy)
    inverse_scale = table.standardisation.inverse_scale[targets]
    return (slopes * np.outer(inverse_scale, table.scale[outcomes])).T.ravel()
