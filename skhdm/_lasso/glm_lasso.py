"""The rigorous lassos of generalised linear models."""

from dataclasses import dataclass

import numpy as np

from skhdm._covariance.loadings import score_loadings
from skhdm._data.sample import Sample
from skhdm._glm.likelihoods import Binomial, Likelihood
from skhdm._glm.model import Glm
from skhdm._glm.newton import fit_glms
from skhdm._glm.rows import working_sample
from skhdm._lasso import runaway
from skhdm._lasso.iteration import STARTING_COLUMNS
from skhdm._lasso.penalised_glm import PenalisedGlm
from skhdm._lasso.penalty import LassoSettings, bonferroni_quantile, default_gamma
from skhdm._passes.table import GramTable, single
from skhdm._typing import Array

# Maximum likelihood is biased long before it runs out of rows.
ROWS_PER_CONTROL = 10
# Less than for a linear lasso, since a logit separates long before it interpolates.
_SUSPECT_REACH = 1.0
# A column that separates leaves no residual in its rows, and must keep some penalty.
_LEAST_LOADING = 1e-3


@dataclass(frozen=True)
class LogitSettings:
    """The checked parameters of an RLassoClassifier."""

    post: bool = True
    c: float = 1.1
    gamma: float | None = None
    lambda0: float | None = None


@dataclass(frozen=True)
class GlmLasso:
    """A fitted lasso.

    ``final`` is the refit, if there is one. Under separation its means are still the
    right limit, but its coefficients are arbitrary.
    """

    penalised: Glm
    final: Glm
    lambda0: float

    @property
    def support(self) -> Array:
        """The selected columns."""
        if isinstance(self.penalised, PenalisedGlm):
            return self.penalised.support
        return np.arange(0)

    @property
    def start(self) -> Glm:
        """The last fit whose coefficients are finite."""
        return self.penalised if self.final.separates else self.final


def penalised_columns(table: GramTable, candidates: Array, always: Array) -> Array:
    """Return the candidates that count in the penalty level."""
    return np.setdiff1d(candidates[table.varies[candidates]], always)


def fit_logistic_lasso(
    table: GramTable,
    outcome: int,
    candidates: Array,
    always: Array,
    settings: LogitSettings,
) -> GlmLasso:
    """Fit the rigorous logistic lasso of a 0/1 column."""
    candidates = penalised_columns(table, candidates, always)
    quantile = bonferroni_quantile(
        settings.gamma or default_gamma(table), len(candidates)
    )
    lambda0 = settings.lambda0 or settings.c / 2 * float(np.sqrt(table.n)) * quantile

    def at_level(level: float) -> GlmLasso:
        penalty = np.full(table.n_columns, np.inf)
        penalty[candidates] = level / (2 * table.n)
        penalised = PenalisedGlm(table, Binomial(), outcome, always, penalty)
        return _fit_and_refit(table, penalised, always, level, settings.post)

    lasso = at_level(lambda0)
    size, n = len(lasso.support), table.n - len(always)
    is_suspect = runaway.is_suspect(size, len(candidates), n, _SUSPECT_REACH)
    if is_suspect and settings.lambda0 is None:
        # hdm's level is half of what bounds the scores of noise, so go up to that.
        higher = [at_level(lambda0 * k / 4) for k in (5, 6, 7, 8)]
        return min(
            [lasso, *higher],
            key=lambda fit: (
                2 * table.n * fit.final.loss + len(fit.support) * quantile**2
            ),
        )
    return lasso


def _fit_and_refit(
    table: GramTable,
    penalised: PenalisedGlm,
    always: Array,
    lambda0: float,
    post: bool = True,
) -> GlmLasso:
    fit_glms(table, [penalised])
    final: Glm = penalised
    if post and len(penalised.support):
        columns = np.concatenate([always, penalised.support])
        final = Glm(
            table, penalised.likelihood, penalised.outcome, columns, start=penalised
        )
        fit_glms(table, [final])
    return GlmLasso(penalised, final, lambda0)


def fit_quasi_lasso(
    sample: Sample,
    table: GramTable,
    likelihood: Likelihood,
    outcome: int,
    always: Array,
) -> GlmLasso:
    """Fit the rigorous lasso of a likelihood whose dispersion is unknown.

    As in the linear lasso, each round takes its loadings from the last refit's scores.
    """
    features, settings = np.arange(table.rows.n_features), LassoSettings()
    candidates = penalised_columns(table, features, always)
    quantile = bonferroni_quantile(default_gamma(table), len(candidates))
    lambda0 = 2 * settings.slack * float(np.sqrt(table.n)) * quantile
    fit_glms(table, [null := Glm(table, likelihood, outcome, always)])
    lasso = GlmLasso(null, null, lambda0)
    if null.is_perfect or not (table.varies[outcome] and len(candidates)):
        return lasso
    n = likelihood.worth(sample.outcome_values(outcome), sample.held.weights) * table.n
    n -= len(always) + table.absorbed_rank
    count = int(np.clip(n / ROWS_PER_CONTROL, 0, STARTING_COLUMNS))
    pilot = _first_pilot(sample, table, null, candidates, count)
    if pilot.is_perfect:
        return GlmLasso(null, pilot, lambda0)

    def after(pilot: Glm, start: Glm) -> GlmLasso:
        penalty = np.full(table.n_columns, np.inf)
        loadings = _loadings(sample, table, pilot, always)[candidates]
        penalty[candidates] = lambda0 * loadings / (2 * table.n)
        penalised = PenalisedGlm(table, likelihood, outcome, always, penalty, start)
        return _fit_and_refit(table, penalised, always, lambda0)

    seen: list[list[int]] = []
    for _ in range(settings.max_iter):
        latest = after(pilot, lasso.penalised)
        size = len(latest.support)
        if runaway.is_suspect(size, len(candidates), n, _SUSPECT_REACH):
            # The pilot had fitted noise, and so left too small a penalty.
            return lasso if seen else after(null, null)
        lasso, pilot = latest, latest.final
        if lasso.support.tolist() in seen or not size or pilot.is_perfect:
            break
        seen.append(lasso.support.tolist())
    return lasso


def _first_pilot(
    sample: Sample, table: GramTable, null: Glm, candidates: Array, count: int
) -> Glm:
    """Add to the unpenalised columns the few whose score statistics are largest."""
    rows = working_sample(sample, table, null, False).rows
    weighted = GramTable(rows, null.columns, with_gram=False)
    products = weighted.gram_rows(np.array([rows.n_features]))[0, candidates]
    best = candidates[np.argsort(-np.abs(products).round(12), kind="stable")[:count]]
    columns = np.append(null.columns, best)
    pilot = Glm(table, null.likelihood, null.outcome, columns, start=null)
    fit_glms(table, [pilot])
    return pilot


def _loadings(sample: Sample, table: GramTable, pilot: Glm, always: Array) -> Array:
    """Return the spread of each standardised column's score, given ``always``."""
    rows, width = (
        working_sample(sample, table, pilot, False).rows,
        table.rows.n_features,
    )
    weighted = GramTable(rows, always, with_gram=False)
    (spreads,) = score_loadings(weighted, weighted.combinations([single(width)]))
    ratios = weighted.scale[:width] * table.standardisation.inverse_scale[:width]
    # The weights were scaled to a mean of one, from that of the variance function.
    unit = weighted.scale[width] * pilot.hessian[0, 0]
    return np.maximum(spreads[:width] * ratios, _LEAST_LOADING) * unit
