"""The scores of a generalised linear model's coefficients.

They are those of the last Newton step, a regression on columns times the variance's
root.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skhdm._covariance.leverage import left_out_by_way, left_out_residuals
from skhdm._data.sample import Sample
from skhdm._dependence.counts import Losses
from skhdm._effects.failures import (
    ALIASED_TARGET,
    CONSTANT_OUTCOME,
    CONSTANT_TARGET,
    EXACT_FIT,
    NO_FREEDOM,
    Failure,
    no_convergence,
    separation,
)
from skhdm._effects.row_scores import RowScore
from skhdm._glm.absorbing import Panel
from skhdm._glm.model import Glm
from skhdm._glm.rows import indices, residuals_and_variances
from skhdm._glm.separation import fit_rest
from skhdm._linalg import Factor, factorize
from skhdm._messages import TooFewRows
from skhdm._passes.blocks import Combination, Combinations
from skhdm._passes.table import GramTable
from skhdm._typing import Array

FEW_LEFT = Failure("separation leaves too few rows or clusters")
Results = dict[int, RowScore | Failure]


class _Regression(NamedTuple):
    """A model, its Hessian's factor, and what its regressors leave of each target."""

    model: Glm
    factor: Factor
    target_residuals: dict[int, Combination]


def describe_divergence(model: Glm) -> Failure:
    """Return the failure of a model that separates, or fits every row."""
    if model.is_perfect and model.likelihood.has_dispersion:
        return EXACT_FIT
    return separation(model.likelihood.name)


def glm_scores(
    sample: Sample, table: GramTable, targets_of: Mapping[Glm, list[int]]
) -> Results:
    """Return the score of each model's targets, on the rows it does not separate."""
    scores: Results = {}
    for model, targets in targets_of.items():
        try:
            if rest := fit_rest(sample, table, model, model.columns):
                places = [model.place_of(target) - 1 for target in targets]
                found = _scores(rest.sample, rest.table, {rest.model: places})
                found = among_all_rows(found, rest.rows, sample, model.likelihood.name)
                scores |= {int(model.columns[place]): found[place] for place in places}
        except TooFewRows:
            scores |= dict.fromkeys(targets, FEW_LEFT)
    others = {model: own for model, own in targets_of.items() if own[0] not in scores}
    return scores | _scores(sample, table, others)


def among_all_rows(results: Results, rows: Array, whole: Sample, model: str) -> Results:
    """Give separated rows scores of zero, and blame them for what the rest lack."""
    lacks = CONSTANT_TARGET, ALIASED_TARGET, CONSTANT_OUTCOME, EXACT_FIT
    causes = dict.fromkeys(lacks, separation(model)) | {NO_FREEDOM: FEW_LEFT}
    widened: dict[int, Array] = {}

    def widen(values: Array) -> Array:
        if id(values) not in widened:  # Shared arrays stay shared.
            widened[id(values)] = np.zeros(whole.rows.n_rows)
            widened[id(values)][rows] = values
        return widened[id(values)]

    return {
        target: causes.get(result, result)
        if isinstance(result, Failure)
        else result._replace(
            target_residual=widen(result.target_residual),
            outcome_residual=widen(result.outcome_residual),
            left_out=tuple(map(widen, result.left_out)),
        )
        for target, result in results.items()
    }


def _scores(
    sample: Sample, table: GramTable, targets_of: Mapping[Glm, list[int]]
) -> Results:
    scores: Results = {}
    regressions = []
    for model, targets in targets_of.items():
        regression, failures = _partial_out(table, model, targets)
        scores |= failures
        if regression.target_residuals:
            regressions.append(regression)
    values = _row_values(sample, table, regressions)
    for regression, (index, *residuals) in zip(regressions, values, strict=True):
        scores |= _scores_of(sample, table, regression, index, residuals)
    return scores


def _row_values(
    sample: Sample, table: GramTable, regressions: Sequence[_Regression]
) -> list[Array]:
    """Return each model's index, and below it its targets' residuals."""
    if sample.rows.fixed_effects is not None or not regressions:
        return [_within_levels(sample, table, one) for one in regressions]
    terms, ends = [], []  # One pass serves them all.
    for model, _, target_residuals in regressions:
        terms += [Combination(model.columns, model.coef), *target_residuals.values()]
        ends.append(len(terms))
    return np.split(indices(table, terms), ends[:-1])


def _within_levels(sample: Sample, table: GramTable, regression: _Regression) -> Array:
    """Return the index, and the targets' residuals net of the fixed effects."""
    model, panel = regression.model, Panel(table)
    assert model.index is not None
    residuals, variances = residuals_and_variances(sample, model, model.index)
    coef = np.array([one.coef[1:] for one in regression.target_residuals.values()])
    values = panel.columns(model.columns) @ coef.T
    values, _ = panel.absorb(values, residuals, variances)
    return np.ascontiguousarray([model.index, *values.T])


def _partial_out(
    table: GramTable, model: Glm, targets: Sequence[int]
) -> tuple[_Regression, dict[int, Failure]]:
    """Find each target's weighted residual on the other regressors, or its failure."""
    factor = factorize(model.hessian / model.hessian[0, 0])
    is_aliased, residuals, failures = factor.aliased(), {}, {}
    for target in targets:
        place = model.place_of(target)
        if not model.is_done:
            failures[target] = no_convergence(model.likelihood.name)
        elif not table.varies[[target, model.outcome]].all():
            failures[target] = CONSTANT_TARGET
        elif table.n - table.absorbed_rank - factor.rank < 1:
            failures[target] = NO_FREEDOM
        elif model.diverging[place]:
            failures[target] = describe_divergence(model)
        elif is_aliased[place]:
            failures[target] = ALIASED_TARGET
        else:
            # A column of the inverse is proportional to its target's residual.
            inverse = factor.solve(np.eye(1, len(model.coef), place)[0])
            inverse *= table.scale[target] / inverse[place]
            residuals[target] = Combination(model.columns, inverse)
    return _Regression(model, factor, residuals), failures


def _scores_of(
    sample: Sample,
    table: GramTable,
    regression: _Regression,
    index: Array,
    residuals_of_targets: Sequence[Array],
) -> Mapping[int, RowScore | Failure]:
    """Weight the residuals of one regression, each of shape (n_rows,)."""
    model, factor, targets = regression
    dependence, has_dispersion = sample.rows.dependence, model.likelihood.has_dispersion
    residuals, variances = residuals_and_variances(sample, model, index)
    size, rank = sample.rows.size, table.absorbed_rank + factor.rank

    root = np.sqrt(variances)
    pearson = np.divide(residuals, root, out=index)
    left_out: tuple[Array, ...] = ()
    if dependence.is_classical and not has_dispersion:
        pearson /= np.sqrt(sample.weights @ pearson**2 / size.n)  # The dispersion is 1.
    elif dependence.uses_leverage and sample.rows.fixed_effects is not None:
        working = sample.with_columns(sample.held.x[:, model.columns])
        working = working.with_precision(variances, working.held.y)
        left_out = tuple(root * e for e in left_out_by_way(working, pearson / root))
    elif dependence.uses_leverage:
        basis = _orthonormal_basis(table, model, factor, root)
        left_out = tuple(
            left_out_residuals(way, pearson[:, None], basis)[:, 0]
            for way in sample.by_clustering()
        )

    losses = Losses(robust=0, clustered=rank, classical=rank * has_dispersion)
    losses = losses.net_of_nested(sample.rows.nested_rank)
    scores = {}
    for target, residual in zip(targets, residuals_of_targets, strict=True):
        residual *= root
        effect = model.coef[model.place_of(target)] / table.scale[target]
        scores[target] = RowScore(effect, residual, pearson, [], losses, left_out, size)
    return scores


def _orthonormal_basis(
    table: GramTable, model: Glm, factor: Factor, root: Array
) -> Array:
    """Return a basis of the weighted regressors, of shape (n_rows, rank)."""
    change = np.zeros((len(model.coef), factor.rank))
    change[factor.kept] = factor.whitener().T / np.sqrt(table.n * model.hessian[0, 0])
    basis = table.row_values(Combinations(model.columns, change[1:]))
    basis += change[0]
    basis *= root[:, None]
    return basis
