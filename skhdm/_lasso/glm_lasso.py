"""The rigorous lassos of generalised linear models."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skhdm._lasso import runaway
from skhdm._lasso.families import Binomial, Family
from skhdm._lasso.glm import Glm, fit_glms
from skhdm._lasso.penalty import bonferroni_quantile, default_gamma
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# Less than for a linear lasso, since a logit separates long before it interpolates.
_SUSPECT_REACH = 1.0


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
        return self.penalised.support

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
    at_level = partial(_fit_at_level, table, Binomial(), outcome, candidates, always)
    lasso = at_level(lambda0, settings.post)
    size, n = len(lasso.support), table.n - len(always)
    is_suspect = runaway.is_suspect(size, len(candidates), n, _SUSPECT_REACH)
    if is_suspect and settings.lambda0 is None:
        # hdm's level is half of what bounds the scores of noise, so go up to that.
        higher = [at_level(lambda0 * k / 4, settings.post) for k in (5, 6, 7, 8)]
        return min(
            [lasso, *higher],
            key=lambda fit: (
                2 * table.n * fit.final.loss + len(fit.support) * quantile**2
            ),
        )
    return lasso


def _fit_at_level(
    table: GramTable,
    family: Family,
    outcome: int,
    candidates: Array,
    always: Array,
    lambda0: float,
    post: bool,
) -> GlmLasso:
    penalty = np.full(table.n_columns, np.inf)
    penalty[candidates] = lambda0 / (2 * table.n)
    final = penalised = Glm(table, family, outcome, always, penalty)
    fit_glms(table, [penalised])
    if post and len(penalised.support):
        columns = np.concatenate([always, penalised.support])
        final = Glm(table, family, outcome, columns, start=penalised)
        fit_glms(table, [final])
    return GlmLasso(penalised, final, lambda0)
