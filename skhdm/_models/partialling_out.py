"""Partialling out: the slope of the outcome's residual on the target's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skhdm._dependence.counts import Losses
from skhdm._effects.effects import Batch, Coefficient, Effects, collect_batches
from skhdm._effects.failures import (
    ALIASED_TARGET,
    EXACT_FIT,
    EXACT_SHARE,
    NO_FREEDOM,
    Failure,
)
from skhdm._effects.hypotheses import as_mask
from skhdm._effects.learner_scores import LearnerScore
from skhdm._effects.least_squares import regress_on_targets
from skhdm._effects.row_scores import RowScore, collect_row_scores
from skhdm._guard.ridge import Refit
from skhdm._guard.rule import Guard
from skhdm._lasso.fit import StandardisedFit
from skhdm._linalg import RANK_TOLERANCE
from skhdm._nuisance.learner_scores import Predicted, score_learner
from skhdm._nuisance.predictions import Predictor
from skhdm._nuisance.repeats import Repeat
from skhdm._nuisance.selection import Equation, TargetSelection
from skhdm._passes.blocks import Combination
from skhdm._passes.rows import Rows
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers


def partialling_out(rows: Rows, selections: Sequence[TargetSelection]) -> Effects:
    """Take both residuals from rigorous lassos on all the rows.

    There is a selection for each part of :meth:`Sample.by_outcomes`.
    """
    effects = collect_batches(rows, list(map(_fit_in_sample, selections)))
    effects.selected = np.vstack([selection.mask() for selection in selections])
    return effects


def _fit_in_sample(selection: TargetSelection) -> Batch:
    lassos, viable = selection.lassos(selection.learner), selection.viable
    fits = lassos.fit(selection.problems)
    fit_of = dict(zip(selection.problems, fits, strict=True))
    selection.set_controls(selection.unions([fit.support for fit in fits]))

    # The plain regression finds what two separate lassos can hide: a target that the
    # controls span, or no degrees of freedom.
    plain = regress_on_targets(
        lassos.table, [e.hypothesis for e in viable], [e.controls for e in viable]
    )
    for equation, result in zip(viable, plain, strict=True):
        if isinstance(result, Coefficient):
            both = fit_of[equation.of_target], fit_of[equation.of_outcome]
            result = _regress_residuals(lassos.table, *both, result)
        equation.result = result
    return Batch(lassos.table, selection.results)


def _regress_residuals(
    table: GramTable,
    of_target: StandardisedFit,
    of_outcome: StandardisedFit,
    plain: Coefficient,
) -> Coefficient:
    """Return v'r / v'v, for the target's residual v and the outcome's r."""
    (v_columns, v), (r_columns, r) = of_target.residual, of_outcome.residual
    effect = v @ table.gram(v_columns, r_columns) @ r / (v @ table.gram(v_columns) @ v)
    error = Combination(np.append(r_columns, v_columns), np.append(r, -effect * v))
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


def guarded_refit(selection: TargetSelection) -> tuple[Refit, str]:
    """Return the refit on each target's guarded controls, and what the guard added.

    The controls are found on all the rows, and only their coefficients out of fold.
    """
    guard, supports, n_added = Guard(selection.table), {}, []
    if not guard.takes_all:
        fits = selection.lassos(selection.learner).fit(selection.problems)
        selection.set_controls(selection.unions([fit.support for fit in fits]))
    for target in dict.fromkeys(equation.target for equation in selection.viable):
        own = [equation for equation in selection.viable if equation.target == target]
        selected = np.unique(np.concatenate([equation.controls for equation in own]))
        controls = guard.extend_together([e.hypothesis for e in own], selected)
        supports[target] = controls[controls != target]
        n_added.append(len(supports[target]) - len(selected))
    return Refit.on(selection.table, supports), guard.describe(n_added)


def _score_learner(
    selection: TargetSelection, predictor: Predictor, values: Array
) -> list[LearnerScore]:
    sample, problems = selection.sample, selection.problems
    columns, names = [*sample.names, *sample.outcome_names], []
    of_targets = [response == excluded for response, excluded in problems]
    for (response, excluded), is_target in zip(problems, of_targets, strict=True):
        is_plain = is_target or len(selection.targets) == 1
        names.append(
            columns[response] + f" without {columns[excluded]}" * (not is_plain)
        )
    predicted = Predicted(names, problems, values, of_targets)
    return score_learner(predictor, sample, selection.features, predicted)


def cross_fitted_partialling_out(
    selection: TargetSelection, repeat: Repeat, workers: Workers
) -> Effects:
    """Take both residuals out of fold, from any learner."""
    sample, problems = selection.sample, selection.problems
    predictor = Predictor(repeat.learners[0], selection.always, repeat.folds, workers)
    predicted = predictor.predict(sample, selection.features, problems)
    responses = np.array([problem.response for problem in problems], dtype=np.intp)
    residuals = sample.column_values(responses) - predicted.values
    residual_of = dict(zip(problems, residuals.T, strict=True))

    weights, rank = sample.weights, selection.table.absorbed_rank
    total_squares = sample.rows.n * selection.table.scale**2
    losses = Losses(robust=rank, clustered=rank + 2, classical=rank + 2)

    def regress(equation: Equation) -> RowScore | Failure:
        if isinstance(equation.result, Failure):
            return equation.result
        v, r = residual_of[equation.of_target], residual_of[equation.of_outcome]
        if weights @ v**2 < RANK_TOLERANCE * total_squares[equation.target]:
            return ALIASED_TARGET
        effect = weights @ (v * r) / (weights @ v**2)
        error = r - effect * v
        if weights @ error**2 < EXACT_SHARE * total_squares[equation.outcome]:
            return EXACT_FIT
        if sample.rows.n - rank - 2 < 1:
            return NO_FREEDOM
        return RowScore(effect, v, error, [v], losses)

    results = list(map(regress, selection.equations))
    effects = collect_row_scores(sample, results, selection.always)
    effects.learner_scores = _score_learner(selection, predictor, predicted.values)
    if predicted.supports is not None:
        controls = selection.unions(predicted.supports)
        effects.selected = as_mask(controls, len(selection.features), selection.always)
    return effects
