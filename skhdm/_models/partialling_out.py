"""Partialling out: the slope of the outcome's residual on the target's."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import starmap

import numpy as np

from skhdm._data.predict import LinearFit
from skhdm._data.sample import Sample
from skhdm._dependence.counts import Losses
from skhdm._diagnostics.near_copies import describe_near_copies
from skhdm._effects.effects import Batch, Coefficient, Effects, collect_batches
from skhdm._effects.failures import (
    ALIASED_TARGET,
    EXACT_FIT,
    EXACT_SHARE,
    NO_FREEDOM,
    Failure,
)
from skhdm._effects.hypotheses import Hypothesis
from skhdm._effects.learner_scores import LearnerScore
from skhdm._effects.least_squares import regress_on_targets
from skhdm._effects.row_scores import RowScore, collect_row_scores
from skhdm._guard.check import Checked, check_against_guard, is_checked
from skhdm._guard.linear import Paths, refit_by_target, search_each
from skhdm._guard.ridge import RidgeRefit
from skhdm._inference.facts import GuardFacts, Method
from skhdm._lasso.fit import StandardisedFit
from skhdm._linalg import RANK_TOLERANCE
from skhdm._models.by_target import Estimated, estimate_by_target
from skhdm._models.double_selection import double_selection
from skhdm._models.result import ModelResult
from skhdm._nuisance.functions import Function
from skhdm._nuisance.lassos import LinearLasso
from skhdm._nuisance.learner import Learner, Training
from skhdm._nuisance.learner_scores import Predicted, score_learner
from skhdm._nuisance.repeats import median_effects, run_repeats
from skhdm._nuisance.selection import (
    Controls,
    TargetSelection,
    problems_of,
    split_by_batch,
)
from skhdm._passes.blocks import Combination
from skhdm._passes.table import GramTable
from skhdm._typing import Array


def partialling_out(
    sample: Sample,
    targets: Array,
    repeats: Sequence[Sequence[Learner]],
    is_guarded: bool,
) -> ModelResult:
    """Return the effects. Each repeat has one learner, for both residuals."""
    (learner,) = repeats[0]
    guard: list[GuardFacts] = []
    method = Method(learner=learner.facts(len(repeats)))
    if is_guarded and not learner.folds:
        result = double_selection(sample, targets, learner, False, is_guarded)
        return replace(result, methods=[replace(method, guard=result.methods[0].guard)])

    if learner.folds:
        sample = sample.without_absent_rows()
        selections = [selection := TargetSelection(sample, targets, learner)]
        if is_guarded:
            refit, *guard = refit_by_target(selection)
            repeats = [[own.recast(RidgeRefit, refit)] for (own,) in repeats]
        paths: list[Paths] = [{}]
        step = partial(_out_of_fold, selection)
        parts = run_repeats(step, repeats, sample, len(selection.problems))
        effects, cautions = median_effects(parts, sample.family(targets).names)
    else:
        in_sample = partial(_in_sample, len(targets) * len(sample.outcomes))
        selections, (effects, paths, _) = estimate_by_target(
            in_sample, sample, targets, learner
        )
        cautions = []

    cautions += describe_near_copies(sample, selections[0].table, targets)
    predictor = _predictor(selections, effects.selected)
    if learner.is_lasso and not is_guarded:
        checked = list(map(Checked.of, selections, paths))
        guard = check_against_guard(checked, effects, "partialling out")
    return ModelResult(effects, predictor, [replace(method, guard=guard)], cautions)


def _predictor(
    selections: Sequence[TargetSelection], selected: Array | None
) -> list[LinearFit] | Function:
    """Return least squares on all that was selected, or else the learner's own fit."""
    if selected is None:
        (selection,) = selections
        return selection.learner.mean_function(
            Training(selection.sample, selection.features)
        )
    fits = []
    for selection, mask in zip(
        selections, split_by_batch(selected, selections), strict=True
    ):
        fits += selection.predictors(selection.pool(selection.pooled_columns(mask)))
    return fits


def _in_sample(
    n_hypotheses: int, sample: Sample, selections: Sequence[TargetSelection]
) -> Estimated:
    """Estimate some of so many hypotheses, from their lassos to their scores."""
    batches, controls = zip(*map(_regress_in_sample, selections), strict=True)
    effects = collect_batches(sample, selections[0].targets, batches)
    pairs = list(zip(selections, controls, strict=True))
    selected = np.vstack([selection.mask(own) for selection, own in pairs])
    searches = is_checked(selections[0], n_hypotheses)
    paths = [search_each(*pair) if searches else {} for pair in pairs]
    return Estimated(replace(effects, selected=selected), paths, {})


def _regress_in_sample(selection: TargetSelection) -> tuple[Batch, Controls]:
    """Take both residuals from lassos on all the rows. Also return the controls."""
    assert isinstance(selection.learner, LinearLasso)
    lassos, viable = selection.learner.on(selection.table), selection.viable
    fits = lassos.fit(selection.problems)
    fit_of = dict(zip(selection.problems, fits, strict=True))
    controls = selection.unions([fit.support for fit in fits])

    # The plain regression finds what two separate lassos can hide: a target that the
    # controls span, or no degrees of freedom.
    plain = regress_on_targets(lassos.table, viable, list(controls.values()))
    results = dict(zip(viable, plain, strict=True))
    for hypothesis, result in results.items():
        if isinstance(result, Coefficient):
            of_target, of_outcome = (fit_of[p] for p in problems_of(hypothesis))
            results[hypothesis] = _regress_residuals(
                lassos.table, of_target, of_outcome, result
            )
    return Batch(lassos.table, selection.in_order(results)), controls


def _regress_residuals(
    table: GramTable,
    of_target: StandardisedFit,
    of_outcome: StandardisedFit,
    plain: Coefficient,
) -> Coefficient:
    """Return v'r / v'v, for the target's residual v and the outcome's r."""
    (v_columns, v), (r_columns, r) = of_target.residual, of_outcome.residual
    effect = v @ table.gram(v_columns, r_columns) @ r / (v @ table.gram(v_columns) @ v)
    error = Combination(np.append(v_columns, r_columns), np.append(-effect * v, r))
    # hdm charges nothing for selected controls, but unpenalised ones can be many.
    losses = plain.score.losses._replace(
        robust=table.absorbed_rank, classical=table.absorbed_rank + 2
    )
    score = replace(
        plain.score,
        target_residual=of_target.residual,
        outcome_residual=error,
        losses=losses,
    )
    return Coefficient(effect, plain.scale, score)


def _out_of_fold(selection: TargetSelection, learner: Learner) -> Effects:
    """Take both residuals out of fold, from any learner."""
    sample, problems = selection.sample, selection.problems
    predicted = learner.predict(sample, selection.features, problems)
    responses = np.array([problem.response for problem in problems], dtype=np.intp)
    residuals = sample.column_values(responses) - predicted.values
    residual_of = dict(zip(problems, residuals.T, strict=True))

    weights, rank = sample.weights, selection.table.absorbed_rank
    total_squares = sample.rows.n * selection.table.scale**2
    losses = Losses(robust=rank, clustered=rank + 2, classical=rank + 2)

    def regress(hypothesis: Hypothesis) -> RowScore | Failure:
        v, r = (residual_of[problem] for problem in problems_of(hypothesis))
        if weights @ v**2 < RANK_TOLERANCE * total_squares[hypothesis.target]:
            return ALIASED_TARGET
        effect = weights @ (v * r) / (weights @ v**2)
        error = r - effect * v
        if weights @ error**2 < EXACT_SHARE * total_squares[hypothesis.outcome]:
            return EXACT_FIT
        if sample.rows.n - rank - 2 < 1:
            return NO_FREEDOM
        return RowScore(effect, v, error, [v], losses)

    results = selection.in_order({one: regress(one) for one in selection.viable})
    supports = predicted.supports
    return replace(
        collect_row_scores(sample, results, selection.always),
        selected=None
        if supports is None
        else selection.mask(selection.unions(supports)),
        learner_scores=_score_learner(selection, learner, predicted.values),
    )


def _score_learner(
    selection: TargetSelection, learner: Learner, values: Array
) -> list[LearnerScore]:
    sample, problems = selection.sample, selection.problems
    columns = [*sample.names, *sample.outcome_names]

    def name(response: int, excluded: int) -> tuple[str, ...]:
        if response == excluded or len(selection.targets) == 1:
            return (columns[response],)
        return columns[response], " without ", columns[excluded]

    of_targets = [response == excluded for response, excluded in problems]
    predicted = Predicted(list(starmap(name, problems)), problems, values, of_targets)
    return score_learner(learner, sample, selection.features, predicted)
