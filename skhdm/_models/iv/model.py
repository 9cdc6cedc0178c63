"""Instrumental variables from start to end: the guard, the repeats and the report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skhdm._data.predict import LinearFit, linear_values, per_outcome
from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.failures import EXACT_FIT
from skhdm._effects.first_stage import Strength, describe_strength
from skhdm._effects.hypotheses import as_mask
from skhdm._effects.identification import find_spanned
from skhdm._guard.instruments import GuardOfInstruments
from skhdm._inference.facts import GuardFacts, InstrumentFacts, Method
from skhdm._linalg import median_of
from skhdm._models.iv.residuals import InstrumentModel
from skhdm._models.iv.two_stages import TwoStageFit, two_stage_least_squares
from skhdm._models.result import ModelResult
from skhdm._nuisance.functions import Function
from skhdm._nuisance.learner import Learner, Training
from skhdm._nuisance.predictions import mean_fit
from skhdm._nuisance.repeats import median_effects, run_repeats
from skhdm._passes.table import GramTable
from skhdm._typing import Array, Matrix


def instrumental_variables(
    sample: Sample,
    asked: InstrumentModel,
    repeats: Sequence[Sequence[Learner]],
    is_guarded: bool,
) -> ModelResult:
    """Return the effects. Each repeat has one learner, for both stages."""
    sample = sample.without_absent_rows()
    table = first_table = GramTable(sample.rows, asked.learner.always)
    given = asked.instruments
    is_spanned = find_spanned(table, asked.controls, given, asked.select_controls)
    model = replace(asked, instruments=given[~is_spanned])

    guard = GuardOfInstruments(
        sample, table, model.targets, model.instruments, model.controls
    )
    of_guard = [GuardFacts("not needed")]
    if has_added := is_guarded and model.select_controls:
        model, *of_guard = _with_guarded_controls(sample, model, guard)
        table = GramTable(sample.rows, model.learner.always)

    step = partial(_fit_repeat, sample, table, model)
    n_problems = len(sample.outcomes) + len(model.targets) + len(model.instruments)
    fits = run_repeats(step, repeats, sample, n_problems)
    names = sample.family(model.targets).names
    effects, cautions = median_effects([fit.effects for fit in fits], names)
    chosen = _chosen_instruments(sample, fits)
    instruments = InstrumentFacts(
        selects=asked.selects,
        n_offered=len(model.instruments),
        n_selected=None if chosen is None else int(chosen.any(axis=0).sum()),
        spanned=[sample.names[column] for column in given[is_spanned]],
        test=fits[0].test,
    )
    predictor = _structural_equation(sample, model, fits, effects)

    if has_added:
        is_spanned_by_guard = (first_table.varies > table.varies)[sample.outcomes]
        effects = _charged_for_guard(sample, model, effects, is_spanned_by_guard)
        if asked.select_instruments and not model.select_instruments:
            chosen = _for_all(sample, model.instruments, len(names))
    elif not is_guarded:
        of_guard = guard.check(fits[0].chosen, effects)

    strength, targets = _median_strength(fits), [sample.names[d] for d in model.targets]
    method = Method(
        selector=asked.learner.facts(len(repeats)),
        instruments=instruments,
        first_stage_f=dict(zip(targets, strength.f, strict=True)),
        guard=of_guard,
    )
    advice = "With one target, conf_set would hold nonetheless."
    if instruments.test:
        advice = "Report conf_set(), which holds nonetheless."
    by_hypothesis = {"first_stage_f_": np.tile(strength.f, len(sample.outcomes))}
    if chosen is not None:
        by_hypothesis["selected_instruments_"] = chosen
    moments = zip(*(fit.moments for fit in fits), strict=True)
    return ModelResult(
        effects,
        predictor,
        [method],
        [*cautions, *describe_strength(targets, strength, advice)],
        by_hypothesis=by_hypothesis,
        by_outcome={"_instrument_moments": [list(filter(None, m)) for m in moments]},
    )


def _with_guarded_controls(
    sample: Sample, model: InstrumentModel, of_instruments: GuardOfInstruments
) -> tuple[InstrumentModel, GuardFacts]:
    """Return the model that always includes the guard's controls, and what it added."""
    guard, selected, chosen = of_instruments.guard, model.controls[:0], None
    if not guard.takes_all:
        in_sample = replace(model, learner=replace(model.learner, folds=None))
        residuals = in_sample.residualise(sample, guard.table)
        selected, chosen = residuals.predictions.selected, residuals.chosen
    controls = of_instruments.extended(selected, chosen)

    # The confidence set needs lassos for any instruments that the guard did not serve.
    rest = np.setdiff1d(guard.candidates, controls)
    n_unserved = len(model.instruments) - len(of_instruments.served(chosen))
    selects = len(rest) > 0 and n_unserved > 0
    has_choice = len(model.instruments) > len(model.targets)
    guarded = replace(
        model,
        controls=rest if selects else rest[:0],
        select_controls=selects,
        select_instruments=model.select_instruments and has_choice,
        learner=replace(
            model.learner, always=np.union1d(model.learner.always, controls)
        ),
    )
    return guarded, guard.facts([len(controls) - len(selected)])


def _fit_repeat(
    sample: Sample, table: GramTable, model: InstrumentModel, learner: Learner
) -> TwoStageFit:
    model = replace(model, learner=replace(learner, always=table.absorbed))
    # Each repeat learns its own products, and leaves the others' table alone.
    return two_stage_least_squares(sample, table.for_worker(), model)


def _for_all(sample: Sample, columns: Array, n_hypotheses: int) -> Array:
    return as_mask([columns] * n_hypotheses, sample.rows.n_features, columns[:0])


def _charged_for_guard(
    sample: Sample, model: InstrumentModel, effects: Effects, is_spanned: Array
) -> Effects:
    """Count the guard's controls as selected. ``is_spanned`` marks outcomes."""
    if (selected := effects.selected) is None:
        selected = _for_all(sample, model.learner.always, len(effects.estimates))
    n_coefficients = 1 + len(model.targets) + selected.sum(axis=1)
    return (
        replace(effects, selected=selected)
        .with_residual_df(np.maximum(effects.counts.n - n_coefficients, 1))
        .failing(is_spanned.repeat(len(model.targets)), EXACT_FIT)
    )


def _chosen_instruments(sample: Sample, fits: Sequence[TwoStageFit]) -> Array | None:
    """Mark the instruments that a lasso chose for each hypothesis, in any repeat."""
    masks = [
        as_mask(fit.chosen * len(sample.outcomes), sample.rows.n_features, np.arange(0))
        for fit in fits
        if fit.chosen is not None
    ]
    return np.logical_or.reduce(masks) if masks else None


def _median_strength(fits: Sequence[TwoStageFit]) -> Strength:
    f, is_overstated = zip(*(fit.strength for fit in fits), strict=True)
    return Strength(median_of(f), np.any(is_overstated, axis=0))


def structural_values(slopes: Function, baseline: Function, x: Matrix) -> Array:
    """Return the targets' part of the outcomes, and what the controls explain."""
    return slopes(x) + baseline(x)


def _structural_equation(
    sample: Sample,
    model: InstrumentModel,
    fits: Sequence[TwoStageFit],
    effects: Effects,
) -> list[LinearFit] | Function:
    """Add to the targets' part what the controls explain of the rest."""
    slopes = fits[0].slopes.T  # Finite, even where an effect is NaN.
    estimates = effects.estimates.reshape(slopes.shape)
    slopes = np.where(np.isnan(estimates), slopes, estimates)
    coef = np.zeros((len(slopes), sample.rows.n_features))
    coef[:, model.targets] = slopes

    if fits[0].predictions.coef is None:
        rest = sample.held.y - linear_values(coef, 0.0, sample.held.x)
        baseline = model.learner.mean_function(
            Training(sample.with_outcomes(rest), model.controls)
        )
        targets_part = partial(linear_values, per_outcome(coef), 0.0)
        return partial(structural_values, targets_part, baseline)

    fitted = np.column_stack(mean_fit([fit.predictions for fit in fits]))
    of_outcomes, of_targets, _ = np.split(fitted, np.cumsum(slopes.shape))
    rest = of_outcomes - slopes @ of_targets
    return list(map(LinearFit, coef + rest[:, :-1], rest[:, -1]))
