"""The steps that double selection and partialling out share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skhdm._data.sample import Sample
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import NO_COLUMN, RigorousLassos
from skhdm._models.shared.effects import (
    as_mask,
    hypotheses,
    screen,
)
from skhdm._models.shared.least_squares import (
    JointRegression,
)
from skhdm._passes.table import GramTable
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
        self.table = GramTable(sample.rows, always)
        self.pairs = hypotheses(targets, sample.outcomes)
        self.causes = screen(self.table, self.pairs)
        self.viable = viable = [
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
            table = GramTable(self.sample.rows, self.always, centred=False)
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

    def pooled_columns(self, selected: Array) -> list[Array]:
        """Return, for each outcome, all targets and all its selected controls."""
        return [
            np.union1d(self.targets, np.flatnonzero(masks.any(axis=0)))
            for masks in np.split(selected, len(self.sample.outcomes))
        ]

    def pool(self, pooled_columns: Sequence[Array]) -> list[JointRegression | None]:
        """Regress each outcome on its columns, if that leaves degrees of freedom."""
        regressions: list[JointRegression | None] = []
        for columns in pooled_columns:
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
