"""Double selection and partialling out with the rigorous lasso."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skhdm._data.sample import Sample
from skhdm._data.table import Table
from skhdm._lasso.fit import Fit
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import NO_COLUMN, RigorousLassos
from skhdm._models import learners
from skhdm._models.effects import (
    NO_FREEDOM,
    Effects,
    Estimate,
    as_mask,
    collect,
    hypotheses,
    screen,
)
from skhdm._models.least_squares import (
    JointRegression,
    regress_on_target,
)
from skhdm._typing import Array
from skhdm._workers import Workers


class TargetModel:
    """The steps that double selection and partialling out share.

    ``learner`` is the settings of a rigorous lasso, or a scikit-learn regressor.
    """

    def __init__(
        self,
        sample: Sample,
        targets: Array,
        always: Array,
        learner: Any,
        workers: Workers,
    ) -> None:
        self.sample, self.targets, self.always = sample, targets, always
        self.learner, self.workers = learner, workers
        self.features = np.arange(sample.rows.n_features)
        self.table = Table(sample.rows, always)
        self.pairs = hypotheses(targets, sample.outcomes)
        self.causes = screen(self.table, self.pairs)
        viable = [
            pair
            for pair, cause in zip(self.pairs, self.causes, strict=True)
            if not cause
        ]
        # Each (response, excluded column). A target's own fit serves every outcome.
        self.problems = list(
            dict.fromkeys(problem for d, y in viable for problem in ((d, d), (y, d)))
        )

    def lassos(self, settings: LassoSettings) -> RigorousLassos:
        """Return the lassos on every column that is not always included."""
        table = self.table
        if not settings.fit_intercept:
            table = Table(self.sample.rows, self.always, centred=False)
        return RigorousLassos(table, self.features, settings, self.workers)

    def controls(self, supports: Sequence[Array]) -> list[Array]:
        """Join the supports of ``problems`` into each hypothesis's controls."""
        support_of = dict(zip(self.problems, supports, strict=True))
        return [
            self.features[:0]
            if cause
            else np.union1d(support_of[d, d], support_of[y, d])
            for (d, y), cause in zip(self.pairs, self.causes, strict=True)
        ]

    def mask(self, controls: Sequence[Array]) -> Array:
        """Return ``selected_``."""
        return as_mask(controls, len(self.features), self.always)

    def pool(self, selected: Array) -> list[JointRegression | None]:
        """Regress each outcome on all targets and all its selected controls."""
        regressions: list[JointRegression | None] = []
        for masks in np.split(selected, len(self.sample.outcomes)):
            columns = np.union1d(self.targets, np.flatnonzero(masks.any(axis=0)))
            regression = None
            if self.table.is_complete or len(columns) < self.table.n:
                regression = JointRegression(self.table, columns)
                regression.warn_if_imprecise(self.sample.names)
            regressions.append(
                regression if regression and regression.df >= 1 else None
            )
        return regressions

    def predictors(
        self, pooled: Sequence[JointRegression | None]
    ) -> list[tuple[Array, float]]:
        """Return each outcome's pooled fit, or else its own post-lasso."""
        settings = self.learner if isinstance(self.learner, LassoSettings) else None
        settings = replace(settings or LassoSettings(), post=True, fit_intercept=True)
        fits = []
        for regression, outcome in zip(
            pooled, self.sample.outcomes.tolist(), strict=True
        ):
            if regression is None:
                (fit,) = self.lassos(settings).fit([(outcome, NO_COLUMN)])
                regression = JointRegression(self.table, fit.support)
            fits.append(regression.in_raw_units(outcome))
        return fits


def double_selection(
    model: TargetModel, pool_controls: bool, cov_type: str
) -> tuple[Effects, list[tuple[Array, float]]]:
    """Return the effects, and a predictor for each outcome."""
    table, targets, outcomes = model.table, model.targets, model.sample.outcomes
    if isinstance(model.learner, LassoSettings):
        fits = model.lassos(model.learner).fit(model.problems)
        supports = [fit.support for fit in fits]
    else:
        supports = learners.select(
            model.learner, model.sample, table, model.problems, model.workers
        )
    controls = model.controls(supports)
    selected = model.mask(controls)
    table.learn(np.concatenate([targets, outcomes, *controls]))
    pooled = model.pool(selected)
    results: list[Estimate | str] = []
    if pool_controls:
        for regression, outcome in zip(pooled, outcomes, strict=True):
            no_freedom = [NO_FREEDOM] * len(targets)
            results += (
                regression.estimates(targets, outcome) if regression else no_freedom
            )
        results = [cause or r for cause, r in zip(model.causes, results, strict=True)]
        for masks in np.split(selected, len(outcomes)):
            masks |= masks.any(axis=0)
            masks[:, targets] = ~np.eye(len(targets), dtype=bool)
    else:
        results = [
            cause or regress_on_target(table, *pair, columns)
            for pair, columns, cause in zip(
                model.pairs, controls, model.causes, strict=True
            )
        ]
    effects = collect(table, results, cov_type)
    effects.selected = selected
    return effects, model.predictors(pooled)


def partialling_out(model: TargetModel, cov_type: str) -> Effects:
    """Regress the outcome's lasso residuals on the target's."""
    lassos = model.lassos(model.learner)
    fits = lassos.fit(model.problems)
    fit_of = dict(zip(model.problems, fits, strict=True))
    controls = model.controls([fit.support for fit in fits])
    results = [
        cause or _regress_residuals(lassos.table, fit_of[d, d], fit_of[y, d], columns)
        for (d, y), columns, cause in zip(
            model.pairs, controls, model.causes, strict=True
        )
    ]
    effects = collect(lassos.table, results, cov_type)
    effects.selected = model.mask(controls)
    return effects


def _regress_residuals(
    table: Table, of_target: Fit, of_outcome: Fit, controls: Array
) -> Estimate | str:
    target, outcome = of_target.response, of_outcome.response
    # The plain regression finds what two separate lassos can hide: a target that the
    # controls span, or no degrees of freedom.
    plain = regress_on_target(table, target, outcome, controls)
    if isinstance(plain, str):
        return plain
    (v_columns, v), (r_columns, r) = of_target.residual, of_outcome.residual
    effect = (v @ table.gram(v_columns, r_columns) @ r) / (
        v @ table.gram(v_columns) @ v
    )
    score = replace(
        plain.score,
        v=of_target.residual,
        e=(np.concatenate([r_columns, v_columns]), np.concatenate([r, -effect * v])),
        # hdm charges nothing for selected controls, but unpenalised ones can be many.
        robust_loss=table.absorbed_rank,
        classical_loss=table.absorbed_rank + 2,
    )
    return Estimate(effect, plain.unit, score)
