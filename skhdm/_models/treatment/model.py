"""The effects of a treatment from start to end: the guard, the repeats, the report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skhdm._covariance.used_clusters import are_many_for_clusters, visible_shares
from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.first_stage import Strength, describe_strength
from skhdm._effects.hypotheses import hypotheses
from skhdm._guard.arms import GuardOfArms
from skhdm._inference.facts import GuardFacts, Method
from skhdm._linalg import median_of
from skhdm._messages import TooFewRows
from skhdm._models.result import ModelResult
from skhdm._models.treatment.arms import ArmLearners, TreatmentDesign, fit_nuisances
from skhdm._models.treatment.balance import worst_of_arms
from skhdm._models.treatment.overlap import check_arms, screen_design
from skhdm._models.treatment.predictors import ArmModels
from skhdm._models.treatment.scores import (
    TreatmentFit,
    doubly_robust_effects,
    moves_by_refit,
)
from skhdm._models.treatment.subgroup_controls import with_added_controls
from skhdm._nuisance.learner import Learner
from skhdm._nuisance.repeats import median_effects, run_repeats
from skhdm._passes.table import GramTable, single
from skhdm._typing import Array


def treatment_effects(
    sample: Sample,
    design: TreatmentDesign,
    repeats: Sequence[Sequence[Learner]],
    is_guarded: bool,
) -> ModelResult:
    """Return the effects. Each repeat has the learners of :class:`ArmLearners`."""
    n_given, lassos = sample.rows.n_features, ArmLearners(*repeats[0])
    controls = np.union1d(design.controls, design.always)
    sample = sample.identified().without_absent_rows()
    sample = with_added_controls(sample, controls, all(one.is_lasso for one in lassos))
    design = design.with_controls(np.arange(n_given, sample.rows.n_features))
    _check_for_empty_arms(sample, design)
    table = GramTable(sample.rows, design.always)

    guard = _guard(sample, table, design)
    of_guard: list[GuardFacts] = []
    if is_guarded:
        selected = design.controls[:0]
        if not guard.guard.takes_all:
            selected = _selected_in_sample(sample, table, design, lassos)
        refit, *of_guard = guard.refit(selected)
        repeats = [ArmLearners(*learners).refitting(refit) for learners in repeats]

    step = partial(_fit_repeat, sample, table, design)
    fits = run_repeats(step, repeats, sample, 3 * len(sample.outcomes))
    names = sample.family(design.treatments, by_subgroup=True).names
    effects, cautions = median_effects([fit.effects for fit in fits], names)
    cautions += max(fit.clipping for fit in fits).describe(design)
    if effects.selected is not None:
        if not is_guarded:
            of_guard = _check_against_guard(sample, design, guard, fits[0], effects)
        effects = replace(effects, selected=effects.selected[:, :n_given])
    effects = _with_visible_shares(sample, design, effects)
    if sample.held.subgroups is not None:
        effects = replace(effects, details=_count_rows(sample, design))

    method = Method(
        estimand=design.estimand,
        outcome_model=lassos.regression.facts(len(repeats)),
        propensity=lassos.propensity.facts(len(repeats)),
        guard=of_guard,
    )
    models = ArmModels(sample, design, ArmLearners(*repeats[0]), fits)
    by_repeat = [fit.balance for fit in fits if fit.balance]
    result = ModelResult(
        effects,
        models.of_outcomes(),
        [method],
        cautions,
        balance=[worst_of_arms(by_repeat)] if by_repeat else [],
        of_control=_median_of_control(fits),
        by_outcome={"_propensities": [models.of_propensity()] * len(sample.outcomes)},
    )
    if design.is_instrumented:
        return _with_first_stage(result, sample, design, fits)
    return result


def _check_for_empty_arms(sample: Sample, design: TreatmentDesign) -> None:
    """Refuse one among others. If nothing can be compared, the effects are only NaN."""
    sizes = np.bincount(design.arms(sample), minlength=design.n_arms)
    if 1 < np.count_nonzero(sizes) < design.n_arms and sizes[0]:
        raise TooFewRows(
            f"Too few rows have {design.name_arm(sample, int(sizes.argmin()))}: there "
            "is none with the outcome and a positive weight. Fit without that arm's "
            "rows."
        )


def _median_of_control(fits: Sequence[TreatmentFit]) -> Effects | None:
    if not (parts := [fit.of_control for fit in fits if fit.of_control]):
        return None
    medians = median_effects(parts, np.arange(len(parts[0].estimates)))[0]
    # Where the arm has no events, there is no variance and yet a mean.
    return replace(medians, estimates=median_of([part.estimates for part in parts]))


def _fit_repeat(
    sample: Sample, table: GramTable, design: TreatmentDesign, *learners: Learner
) -> TreatmentFit:
    return doubly_robust_effects(
        sample, table.for_worker(), design, ArmLearners(*learners)
    )


def _guard(sample: Sample, table: GramTable, design: TreatmentDesign) -> GuardOfArms:
    responses = sample.outcomes
    if design.is_instrumented:
        responses = np.append(responses, design.treatments)
    arm_weights = np.bincount(design.arms(sample), sample.weights, design.n_arms)
    pairs = hypotheses(design.assignments, responses)
    return GuardOfArms.of(table, arm_weights, design.controls, pairs)


def _selected_in_sample(
    sample: Sample, table: GramTable, design: TreatmentDesign, lassos: ArmLearners
) -> Array:
    """Return what any lasso selects on all the rows, for the guard to go on from."""
    n_hypotheses = len(design.treatments) * len(sample.outcomes)
    if len(screen_design(sample, table, design)) == n_hypotheses:
        return design.controls[:0]
    check_arms(sample, table, design, None)
    in_sample = ArmLearners(*(replace(one, folds=None) for one in lassos))
    nuisances = fit_nuisances(sample, design, in_sample)
    return np.unique(np.concatenate(nuisances.controls_of_outcomes()))


def _check_against_guard(
    sample: Sample,
    design: TreatmentDesign,
    guard: GuardOfArms,
    fit: TreatmentFit,
    effects: Effects,
) -> list[GuardFacts]:
    """Judge the effects on everyone, if there are any."""
    errors = (fit.average or effects).std_errors[:: len(sample.subgroups.groups)]
    if effects.selected is None or not errors.any():
        return []
    selected = np.flatnonzero(effects.selected.any(axis=0))
    moves_by = partial(moves_by_refit, sample, design, fit)
    return [
        guard.check(selected, sample.family(design.treatments).names, errors, moves_by)
    ]


def _with_visible_shares(
    sample: Sample, design: TreatmentDesign, effects: Effects
) -> Effects:
    """Note how much of the clusters the arms' models use up, as pairs' dummies do.

    No cov_type makes up for that here. The effect on the treated is spared, since it
    fits nothing to them.
    """
    used = design.always
    if effects.selected is not None:
        used = np.flatnonzero(effects.selected.any(axis=0))
    if design.on_treated or not are_many_for_clusters(sample.rows, len(used) + 2):
        return effects
    table, arms = GramTable(sample.rows, used, with_gram=False), design.assignments
    shares = visible_shares(table, list(map(single, arms)), list(arms[:, None]))
    by_term = shares.repeat(len(sample.groups) or 1)
    counts = replace(effects.counts, visible=np.tile(by_term, len(sample.outcomes)))
    return replace(effects, counts=counts)


def _count_rows(sample: Sample, design: TreatmentDesign) -> dict[str, Array]:
    """Return each hypothesis's rows, and how many are in its treated arm."""
    members, treated = sample.subgroups.members, sample.column_values(design.treatments)
    by_term = {
        "rows": np.tile(members.sum(axis=1), treated.shape[1]),
        "treated": (members @ treated).T.ravel(),
    }
    n_outcomes = len(sample.outcomes)
    return {k: np.tile(v, n_outcomes).astype(np.intp) for k, v in by_term.items()}


def _with_first_stage(
    result: ModelResult,
    sample: Sample,
    design: TreatmentDesign,
    fits: Sequence[TreatmentFit],
) -> ModelResult:
    f = median_of([fit.strengths for fit in fits])
    names = [sample.names[design.treatments[0]]]
    if sample.held.subgroups is not None:
        names = sample.subgroups.names
    method = replace(
        result.methods[0],
        instrument=sample.names[design.assignments[0]],
        first_stage_f=dict(zip(names, f, strict=False)),
    )
    weak = describe_strength(
        names, Strength(f[: len(names)], np.zeros(len(names), dtype=bool))
    )
    return replace(
        result,
        methods=[method],
        cautions=[*result.cautions, *weak],
        by_hypothesis={"first_stage_f_": np.tile(f, len(sample.outcomes))},
    )
