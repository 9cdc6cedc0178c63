"""The steps that double selection and partialling out share."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.effects import as_mask, hypotheses, screen
from skhdm._effects.least_squares import JointRegression
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._lasso.working_set import NO_COLUMN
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
        self.viable = [i for i, cause in enumerate(self.causes) if not cause]
        viable = self.of_viable(self.pairs)
        # Each (response, excluded column). A target's own fit serves every outcome.
        self.problems = list(
            dict.fromkeys(problem for d, y in viable for problem in ((d, d), (y, d)))
        )

    def of_viable(self, values: Sequence[Any]) -> list[Any]:
        """Return the values of the hypotheses that nothing has ruled out."""
        return [values[place] for place in self.viable]

    def lassos(self, settings: LassoSettings) -> RigorousLassos:
        """Return the lassos on every column that is not always included."""
        table = self.table
        if not settings.fit_intercept:
            table = GramTable(self.sample.rows, self.always, centred=False)
        return RigorousLassos(table, self.features, settings, self.workers)

    def controls(self, supports: Sequence[Array]) -> list[Array]:
        """Join the supports of ``problems`` into each hypothesis's controls."""
        support_of = dict(zip(self.problems, supports, strict=True))
        controls = [self.features[:0]] * len(self.pairs)
        for place, (d, y) in zip(self.viable, self.of_viable(self.pairs), strict=True):
            both = {*support_of[d, d].tolist(), *support_of[y, d].tolist()}
            controls[place] = np.array(sorted(both), dtype=np.intp)
        return controls

    def mask(self, controls: Sequence[Array]) -> Array:
        """Return ``selected_``."""
        return as_mask(controls, len(self.features), self.always)

    def pooled_columns(self, selected: Array) -> list[Array]:
        """Return, for each outcome, all targets and all its selected controls."""
        shape = len(self.sample.outcomes), len(self.targets), -1
        is_pooled = selected.reshape(shape).max(axis=1)
        is_pooled[:, self.targets] = True
        return [mask.nonzero()[0] for mask in is_pooled]

    def pool(self, pooled_columns: Sequence[Array]) -> list[JointRegression | None]:
        """Regress each outcome on its columns, if that leaves degrees of freedom."""
        table, by_columns = self.table, {}
        for key, columns in {c.tobytes(): c for c in pooled_columns}.items():
            if table.is_narrow or len(columns) < table.n:
                regression = JointRegression(table, columns)
                regression.warn_if_imprecise(self.sample.names)
                if regression.df >= 1:
                    by_columns[key] = regression
        return [by_columns.get(columns.tobytes()) for columns in pooled_columns]

    def predictors(
        self, pooled: Sequence[JointRegression | None]
    ) -> list[tuple[Array, float]]:
        """Return each outcome's pooled fit, or else its own post-lasso."""
        settings = self.learner if isinstance(self.learner, LassoSettings) else None
        settings = replace(settings or LassoSettings(), post=True, fit_intercept=True)
        regression_of = dict(zip(self.sample.outcomes.tolist(), pooled, strict=True))
        lacking = [(y, NO_COLUMN) for y, one in regression_of.items() if one is None]
        own = {
            fit.response: JointRegression(self.table, fit.support)
            for fit in self.lassos(settings).fit(lacking)
        }
        return [(one or own[y]).in_raw_units(y) for y, one in regression_of.items()]


def with_hypotheses(models: Sequence[Any]) -> list[tuple[Any, slice]]:
    """Pair each model with the place of its ``pairs`` among those of all."""
    ends = np.cumsum([0, *(len(model.pairs) for model in models)]).tolist()
    return list(zip(models, starmap(slice, pairwise(ends)), strict=True))
