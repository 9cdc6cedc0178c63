"""Double selection for a binary outcome, after Belloni, Chernozhukov and Wei."""

import numpy as np
from scipy.special import expit

from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._data.table import Table
from skhdm._inference.leverage import without_own_cluster, without_own_row
from skhdm._lasso.logistic import (
    Logit,
    LogitSettings,
    fit_logistic_lasso,
    fit_logits,
    penalised_columns,
)
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._linalg import factorize
from skhdm._models.effects import (
    ALIASED_TARGET,
    NO_FREEDOM,
    SEPARATION,
    Effects,
    as_mask,
    hypotheses,
    screen,
)
from skhdm._models.row_scores import RowScore, collect_row_scores
from skhdm._typing import Array
from skhdm._workers import Workers

# Rows that a logit fits perfectly keep this much weight, to avoid dividing by zero.
_LEAST_VARIANCE = 1e-30


def _variances(log_odds: Array) -> Array:
    return np.maximum(expit(log_odds) * expit(-log_odds), _LEAST_VARIANCE)


def logistic_double_selection(
    sample: Sample, targets: Array, always: Array, cov_type: str, workers: Workers
) -> tuple[Effects, tuple[Array, float]]:
    """Return the effects on the log odds, and a predictor of the log odds."""
    table, features = Table(sample.rows), np.arange(sample.rows.n_features)
    outcome = int(sample.outcomes[0])
    absorbing = Table(sample.rows, always) if len(always) else table
    causes = screen(absorbing, hypotheses(targets, sample.outcomes))

    p, n = max(len(penalised_columns(table, features, always)), 1), sample.rows.n_units
    settings = LogitSettings(gamma=2 * p * 0.05 / max(n, p * np.log(n)))
    lasso = fit_logistic_lasso(table, outcome, features, always, settings)
    if lasso.final.is_perfect:
        causes = [cause or SEPARATION for cause in causes]
    viable = [d for d, cause in zip(targets.tolist(), causes, strict=True) if not cause]

    controls, logits = {}, {}
    if viable:
        log_odds = linear_values(*lasso.final.in_raw_units(table), sample.held.x)
        weighted = Table(sample.with_precision(_variances(log_odds)).rows, always)
        lassos = RigorousLassos(weighted, features, LassoSettings(), workers)
        for d, fit in zip(viable, lassos.fit([(d, d) for d in viable]), strict=True):
            controls[d] = np.setdiff1d(np.union1d(fit.support, lasso.support), [d])
            columns = np.concatenate([[d], always, controls[d]])
            logits[d] = Logit(table, outcome, columns, start=lasso.start)
    pooled = np.unique(np.concatenate([targets, always, *controls.values()]))
    joint = []
    if viable and table.varies[pooled].sum() < table.n - 1:
        joint = [Logit(table, outcome, pooled, start=lasso.start)]
    fit_logits(table, [*logits.values(), *joint])

    results = [
        cause or _score(sample, table, logits[d], cov_type)
        for d, cause in zip(targets.tolist(), causes, strict=True)
    ]
    effects = collect_row_scores(sample, results, cov_type)
    supports = [controls.get(d, features[:0]) for d in targets.tolist()]
    effects.selected = as_mask(supports, len(features), always)
    predictor = joint[0] if joint and not joint[0].separates else lasso.start
    return effects, predictor.in_raw_units(table)


def _score(sample: Sample, table: Table, model: Logit, cov_type: str) -> RowScore | str:
    """Write the first column's influence as in the last Newton step's regression."""
    columns, weights = model.columns, sample.weights
    design = np.ones((len(weights), 1 + len(columns)), order="F")
    design[:, 1:] = sample.column_values(columns) - table.coding.centre[columns]
    design[:, 1:] *= table.coding.inverse_scale[columns]
    log_odds = design @ model.coef
    root = np.sqrt(_variances(log_odds))
    design *= root[:, None]
    hessian = (design.T * weights) @ design
    factor = factorize(hessian / hessian[0, 0])
    if table.n - factor.rank < 1:
        return NO_FREEDOM
    if model.diverging[1]:
        return SEPARATION
    if factor.aliased()[1]:
        return SEPARATION if model.separates else ALIASED_TARGET
    inverse = factor.solve(np.eye(len(hessian))[1])
    scale = table.scale[columns[0]]
    v = design @ (inverse / inverse[1] * scale)
    e = (sample.held.y[:, 0] - expit(log_odds)) / root
    if cov_type == "nonrobust":
        e /= np.sqrt(weights @ e**2 / table.n)  # The logit's dispersion is one.
    elif cov_type == "HC3":
        basis = design[:, factor.kept] @ factor.whitener().T / np.sqrt(hessian[0, 0])
        e = _left_out(sample, e, basis)
    return RowScore(model.coef[1] / scale, v, e, [], factor.rank)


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
