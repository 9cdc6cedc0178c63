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
    EXACT_FIT,
    NO_FREEDOM,
    Failure,
    no_convergence,
    separation,
)
from skhdm._effects.row_scores import RowScore
from skhdm._glm.absorbing import Panel
from skhdm._glm.model import Glm
from skhdm._glm.rows import find_separated, indices, residuals_and_variances
from skhdm._linalg import Factor, factorize
from skhdm._messages import TooFewRows
from skhdm._passes.blocks import Combination, Combinations
from skhdm._passes.rows import Rows
from skhdm._passes.table import GramTable
from skhdm._typing import Array

FEW_LEFT = Failure("separation leaves too few rows or clusters")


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
) -> dict[int, RowScore | Failure]:
    """Return the score of each model's targets."""
    scores: dict[int, RowScore | Failure] = {}
    regressions = []
    for model, targets in targets_of.items():
        regression, failures = _partial_out(table, model, targets)
        scores |= failures
        if regression.target_residuals:
            regressions.append(regression)
    if not regressions:
        return scores

    if sample.rows.fixed_effects is not None:
        for regression in regressions:
            index, residuals = _within_levels(sample, table, regression)
            scores |= _scores_of(sample, table, regression, index, residuals)
        return scores

    # One pass gives every model's index and its targets' residuals.
    terms = []
    for model, _, target_residuals in regressions:
        terms += [Combination(model.columns, model.coef), *target_residuals.values()]
    values = iter(indices(table, terms))
    for regression in regressions:
        index, *residuals = (
            next(values) for _ in range(1 + len(regression.target_residuals))
        )
        scores |= _scores_of(sample, table, regression, index, residuals)
    return scores


def _within_levels(
    sample: Sample, table: GramTable, regression: _Regression
) -> tuple[Array, list[Array]]:
    """Return the index, and the targets' residuals net of the fixed effects."""
    model, panel = regression.model, Panel(table)
    assert model.index is not None
    residuals, variances = residuals_and_variances(sample, model, model.index)
    coef = np.array([one.coef[1:] for one in regression.target_residuals.values()])
    values = panel.columns(model.columns) @ coef.T
    values, _ = panel.absorb(values, residuals, variances)
    return model.index.copy(), list(values.T.copy())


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
        elif table.n - table.absorbed_rank - factor.rank < 1:
            failures[target] = NO_FREEDOM
        elif model.diverging[place] or (is_aliased[place] and model.separates):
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
    try:
        counted, rank = _without_separated(sample, table, regression, variances)
    except TooFewRows:
        return dict.fromkeys(targets, FEW_LEFT)
    if (size := counted.size).n - rank < 1:
        return dict.fromkeys(targets, FEW_LEFT)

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
    losses = losses.net_of_nested(counted.nested_rank)
    scores = {}
    for target, residual in zip(targets, residuals_of_targets, strict=True):
        residual *= root
        effect = model.coef[model.place_of(target)] / table.scale[target]
        scores[target] = RowScore(effect, residual, pearson, [], losses, left_out, size)
    return scores


def _without_separated(
    sample: Sample, table: GramTable, regression: _Regression, variances: Array
) -> tuple[Rows, int]:
    """Return the rows that count, and the rank of all the regressors in them."""
    model = regression.model
    whole = sample.rows, table.absorbed_rank + regression.factor.rank
    is_separated = find_separated(table, model, variances)
    if not is_separated.any():
        return whole
    regressors = sample.with_columns(sample.held.x[:, model.columns])
    rest = regressors.subset(np.flatnonzero(~is_separated)).rows
    of_rest = GramTable(rest)
    rank = of_rest.absorbed_rank + of_rest.factor(np.arange(len(model.columns))).rank
    # Rows that no regressor sets apart merely have extreme means.
    if rank == table.absorbed_rank + table.factor(model.columns).rank:
        return whole
    return rest, 1 + rank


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
