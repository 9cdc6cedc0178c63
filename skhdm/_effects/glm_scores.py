"""The influence of a generalised linear model's coefficients.

It is that of the last Newton step, a regression on columns times the variance's root.
"""

from collections.abc import Mapping

import numpy as np

from skhdm._covariance.leverage import without_own_cluster, without_own_row
from skhdm._data.sample import Sample
from skhdm._effects.effects import (
    ALIASED_TARGET,
    EXACT_FIT,
    NO_FREEDOM,
    separation,
)
from skhdm._effects.row_scores import RowScore
from skhdm._glm.newton import Glm
from skhdm._glm.rows import indices, residuals_and_variances
from skhdm._linalg import Factor, factorize
from skhdm._passes.blocks import Combination, Combinations
from skhdm._passes.table import GramTable
from skhdm._typing import Array


def describe_divergence(model: Glm) -> str:
    """Return the cause of failure for a model that separates, or fits every row."""
    if model.is_perfect and model.family.has_dispersion:
        return EXACT_FIT
    return separation(model.family.name)


def glm_scores(
    sample: Sample, table: GramTable, targets_of: Mapping[Glm, list[int]], cov_type: str
) -> dict[int, RowScore | str]:
    """Return the score of each model's targets, or the cause of their failure."""
    scores: dict[int, RowScore | str] = {}
    factors = {m: factorize(m.hessian / m.hessian[0, 0]) for m in targets_of}
    terms = [Combination(model.columns, model.coef) for model in targets_of]
    wanted: dict[Glm, list[tuple[int, int]]] = {model: [] for model in targets_of}
    for model, factor in factors.items():
        is_aliased = factor.aliased()
        for target in targets_of[model]:
            place = 1 + int(np.searchsorted(model.columns, target))
            if table.n - factor.rank < 1:
                scores[target] = NO_FREEDOM
            elif model.diverging[place] or (is_aliased[place] and model.separates):
                scores[target] = describe_divergence(model)
            elif is_aliased[place]:
                scores[target] = ALIASED_TARGET
            else:
                # A column of the inverse is proportional to its target's residual.
                inverse = factor.solve(np.eye(1, len(model.coef), place)[0])
                inverse *= table.scale[target] / inverse[place]
                terms.append(Combination(model.columns, inverse))
                wanted[model].append((target, place))
    if not any(wanted.values()):
        return scores
    values = indices(table, terms)
    of_targets = iter(values[len(factors) :])
    for (model, factor), index in zip(factors.items(), values, strict=False):
        residuals, variances = residuals_and_variances(sample, model, index)
        root = np.sqrt(variances)
        e = np.divide(residuals, root, out=index)
        left_out: tuple[Array, ...] = ()
        has_dispersion, rank = model.family.has_dispersion, factor.rank
        if cov_type == "nonrobust" and not has_dispersion:
            e /= np.sqrt(sample.weights @ e**2 / table.n)  # The dispersion is one.
        elif cov_type == "HC3" and wanted[model]:
            basis = _orthonormal_basis(table, model, factor, root)
            left_out = tuple(
                _left_out(view, e, basis) for view in sample.by_clustering()
            )
        for (target, place), v in zip(wanted[model], of_targets, strict=False):
            v *= root
            effect = model.coef[place] / table.scale[target]
            scores[target] = RowScore(
                effect, v, e, [], rank, rank * has_dispersion, left_out=left_out
            )
    return scores


def _orthonormal_basis(
    table: GramTable, model: Glm, factor: Factor, root: Array
) -> Array:
    change = np.zeros((len(model.coef), factor.rank))
    change[factor.kept] = factor.whitener().T / np.sqrt(table.n * model.hessian[0, 0])
    basis = table.row_values(Combinations(model.columns, change[1:]))
    basis += change[0]
    basis *= root[:, None]
    return basis


def _left_out(sample: Sample, e: Array, basis: Array) -> Array:
    """Return residuals from the fit without their own row or cluster."""
    root = np.sqrt(sample.weights)
    if not sample.rows.n_clusters:
        copy_weights = sample.weights / sample.copies
        return without_own_row(e, copy_weights * np.einsum("ik,ik->i", basis, basis))
    left_out = np.zeros(len(e))
    for rows in sample.clusters_by_size():
        weighted = (
            (e[rows] * root[rows])[:, :, None],
            basis[rows] * root[rows][:, :, None],
        )
        left_out[rows] = without_own_cluster(*weighted)[:, :, 0] / root[rows]
    return left_out
