"""Double selection for a binary outcome, after Belloni, Chernozhukov and Wei."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from skhdm._covariance.leverage import without_own_cluster, without_own_row
from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._lasso.guard import Guard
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
from skhdm._models.shared.effects import (
    ALIASED_TARGET,
    NO_FREEDOM,
    SEPARATION,
    Effects,
    as_mask,
    hypotheses,
    screen,
)
from skhdm._models.shared.row_scores import RowScore, collect_row_scores
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers

# Rows that a logit fits perfectly keep this much weight, to avoid dividing by zero.
_LEAST_VARIANCE = 1e-30
# Maximum likelihood is biased long before it runs out of rows.
_ROWS_PER_CONTROL = 10


def _variances(log_odds: Array) -> Array:
    return np.maximum(expit(log_odds) * expit(-log_odds), _LEAST_VARIANCE)


def logistic_double_selection(
    sample: Sample,
    targets: Array,
    always: Array,
    is_guarded: bool,
    cov_type: str,
    workers: Workers,
) -> tuple[Effects, tuple[Array, float]]:
    """Return the effects on the log odds, and a predictor of the log odds."""
    table, features = GramTable(sample.rows), np.arange(sample.rows.n_features)
    outcome = int(sample.outcomes[0])
    absorbing = GramTable(sample.rows, always) if len(always) else table
    causes = screen(absorbing, hypotheses(targets, sample.outcomes))

    p, n = max(len(penalised_columns(table, features, always)), 1), sample.rows.n_units
    settings = LogitSettings(gamma=2 * p * 0.05 / max(n, p * np.log(n)))
    lasso = fit_logistic_lasso(table, outcome, features, always, settings)
    if lasso.final.is_perfect:
        causes = [cause or SEPARATION for cause in causes]
    viable = [d for d, cause in zip(targets.tolist(), causes, strict=True) if not cause]

    controls: dict[int, Array] = {}
    facts: dict[str, str] = {}
    if viable:
        log_odds = linear_values(*lasso.final.in_raw_units(table), sample.held.x)
        controls, facts = _select(
            sample, viable, always, lasso.support, log_odds, is_guarded, workers
        )
    # Targets whose logits have the same columns share one.
    designs = {d: tuple(np.union1d(always, [d, *controls[d]]).tolist()) for d in viable}
    pooled = tuple(
        np.unique(np.concatenate([targets, always, *controls.values()])).tolist()
    )
    has_joint = viable and table.varies[list(pooled)].sum() < table.n - 1
    logits = {
        columns: Logit(table, outcome, np.array(columns), start=lasso.start)
        for columns in dict.fromkeys([*designs.values(), *[pooled] * bool(has_joint)])
    }
    fit_logits(table, list(logits.values()))

    scores: dict[int, RowScore | str] = {}
    for columns, model in logits.items():
        if own := [d for d in viable if designs[d] == columns]:
            scores |= zip(
                own, _scores(sample, table, model, own, cov_type), strict=True
            )
    results = [
        cause or scores[d] for d, cause in zip(targets.tolist(), causes, strict=True)
    ]
    effects = collect_row_scores(sample, results, cov_type)
    supports = [controls.get(d, features[:0]) for d in targets.tolist()]
    effects.selected = as_mask(supports, len(features), always)
    effects.facts |= facts
    predictor = logits[pooled] if has_joint else lasso.start
    return effects, (lasso.start if predictor.separates else predictor).in_raw_units(
        table
    )


def _select(
    sample: Sample,
    targets: list[int],
    always: Array,
    of_outcome: Array,
    log_odds: Array,
    is_guarded: bool,
    workers: Workers,
) -> tuple[dict[int, Array], dict[str, str]]:
    """Return each target's controls, and what the summary says of the guard."""
    y, variances = sample.held.y[:, 0], _variances(log_odds)
    # Weighted least squares on this response is a Newton step, so its partial
    # t-statistics are the logit's score statistics.
    working = log_odds + (y - expit(log_odds)) / variances
    table = GramTable(
        sample.with_outcomes(working[:, None]).with_precision(variances).rows, always
    )
    share = sample.rows.means[-1]
    guard = Guard(table, 2 * min(share, 1 - share), _ROWS_PER_CONTROL)
    controls = [of_outcome[:0]] * len(targets)
    if not (is_guarded and guard.takes_all):
        features = np.arange(sample.rows.n_features)
        lassos = RigorousLassos(table, features, LassoSettings(), workers)
        controls = [
            np.setdiff1d(np.union1d(fit.support, of_outcome), [fit.response])
            for fit in lassos.fit([(d, d) for d in targets])
        ]
    facts = {}
    if is_guarded:
        paths = guard.extend(hypotheses(np.array(targets), sample.outcomes), controls)
        guarded = list(map(guard.controls, targets, controls, paths))
        counts = [len(b) - len(a) for a, b in zip(controls, guarded, strict=True)]
        facts["Guard"], controls = guard.describe(counts), guarded
    return dict(zip(targets, controls, strict=True)), facts


def _scores(
    sample: Sample, table: GramTable, model: Logit, targets: list[int], cov_type: str
) -> list[RowScore | str]:
    """Write each target's influence as in the last Newton step's regression."""
    columns, weights = model.columns, sample.weights
    design = np.ones((len(weights), 1 + len(columns)), order="F")
    design[:, 1:] = (
        sample.column_values(columns) - table.standardisation.centre[columns]
    )
    design[:, 1:] *= table.standardisation.inverse_scale[columns]
    log_odds = design @ model.coef
    root = np.sqrt(_variances(log_odds))
    design *= root[:, None]
    hessian = (design.T * weights) @ design
    factor = factorize(hessian / hessian[0, 0])
    if table.n - factor.rank < 1:
        return [NO_FREEDOM] * len(targets)
    e = (sample.held.y[:, 0] - expit(log_odds)) / root
    left_out: tuple[Array, ...] = ()
    if cov_type == "nonrobust":
        e /= np.sqrt(weights @ e**2 / table.n)  # The logit's dispersion is one.
    elif cov_type == "HC3":
        basis = design[:, factor.kept] @ factor.whitener().T / np.sqrt(hessian[0, 0])
        views = [replace(sample, rows=rows) for rows in sample.rows.two_way] or [sample]
        left_out = tuple(_left_out(view, e, basis) for view in views)
    is_aliased = factor.aliased()

    def score(target: int) -> RowScore | str:
        place, scale = 1 + int(np.searchsorted(columns, target)), table.scale[target]
        if model.diverging[place]:
            return SEPARATION
        if is_aliased[place]:
            return SEPARATION if model.separates else ALIASED_TARGET
        inverse = factor.solve(np.eye(1, len(hessian), place)[0])
        v = design @ (inverse / inverse[place] * scale)
        return RowScore(
            model.coef[place] / scale, v, e, [], factor.rank, left_out=left_out
        )

    return [score(target) for target in targets]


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
