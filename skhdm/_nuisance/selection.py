"""Selecting controls for many targets, as double selection and partialling out do."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skhdm._data.predict import LinearFit
from skhdm._data.sample import Sample
from skhdm._effects.effects import Coefficient
from skhdm._effects.failures import Failure
from skhdm._effects.hypotheses import Hypothesis, as_mask, hypotheses, screen
from skhdm._effects.least_squares import JointRegression
from skhdm._lasso.iteration import Problem
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers


@dataclass
class Equation:
    """One hypothesis, with what has been found for it so far.

    Attributes
    ----------
    controls : ndarray
        The columns that join the target, besides the always-included ones.
    result : Coefficient, Failure or None
        None until it is estimated or ruled out.
    """

    target: int
    outcome: int
    controls: Array = field(default_factory=lambda: np.arange(0))
    result: Coefficient | Failure | None = None

    @property
    def hypothesis(self) -> Hypothesis:
        """Its target and outcome."""
        return Hypothesis(self.target, self.outcome)

    @property
    def of_target(self) -> Problem:
        """The lasso of the target on the other columns, which serves every outcome."""
        return Problem(self.target, self.target)

    @property
    def of_outcome(self) -> Problem:
        """The lasso of the outcome on the other columns."""
        return Problem(self.outcome, self.target)


class TargetSelection:
    """The equations of one sample's hypotheses, on one table.

    ``learner`` is the settings of a rigorous lasso, or a scikit-learn regressor.

    Attributes
    ----------
    equations : list of Equation
        Outcome by outcome.
    viable : list of Equation
        Those that nothing ruled out before any fit.
    problems : list of Problem
        The distinct predictions that the viable ones need.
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

        family, none = hypotheses(targets, sample.outcomes), self.features[:0]
        self.equations = [
            Equation(*hypothesis, none, failure)
            for hypothesis, failure in zip(
                family, screen(self.table, family), strict=True
            )
        ]
        self.viable = [one for one in self.equations if one.result is None]
        needed = ((one.of_target, one.of_outcome) for one in self.viable)
        self.problems = list(dict.fromkeys(p for both in needed for p in both))

    @property
    def results(self) -> list[Coefficient | Failure]:
        """What was found for each hypothesis, once all are done."""
        return [one.result for one in self.equations if one.result is not None]

    def by_outcome(self) -> dict[int, list[Equation]]:
        """Return each outcome's equations."""
        count = len(self.targets)
        return {
            outcome: self.equations[number * count : (number + 1) * count]
            for number, outcome in enumerate(self.sample.outcomes.tolist())
        }

    def lassos(self, settings: LassoSettings) -> RigorousLassos:
        """Return the lassos on every column that is not always included."""
        table = self.table
        if not settings.fit_intercept:
            table = GramTable(self.sample.rows, self.always, centred=False)
        return RigorousLassos(table, self.features, settings, self.workers)

    def unions(self, supports: Sequence[Array]) -> list[Array]:
        """Return each equation's two supports as one, from those of ``problems``."""
        support_of = dict(zip(self.problems, supports, strict=True))

        def union(one: Equation) -> Array:
            if isinstance(one.result, Failure):
                return self.features[:0]
            first, second = support_of[one.of_target], support_of[one.of_outcome]
            return np.array(sorted({*first.tolist(), *second.tolist()}), dtype=np.intp)

        return list(map(union, self.equations))

    def set_controls(self, controls: Sequence[Array]) -> None:
        """Give each equation its controls."""
        for equation, columns in zip(self.equations, controls, strict=True):
            equation.controls = columns

    def mask(self) -> Array:
        """Return ``selected_``."""
        controls = [equation.controls for equation in self.equations]
        return as_mask(controls, len(self.features), self.always)

    def pooled_columns(self) -> dict[int, Array]:
        """Return, for each outcome, all targets and all its equations' controls."""
        shape = len(self.sample.outcomes), len(self.targets), -1
        is_pooled = self.mask().reshape(shape).max(axis=1)
        is_pooled[:, self.targets] = True
        columns = (row.nonzero()[0] for row in is_pooled)
        return dict(zip(self.sample.outcomes.tolist(), columns, strict=True))

    def pool(self, columns_of: dict[int, Array]) -> dict[int, JointRegression]:
        """Regress each outcome on its columns, if that leaves degrees of freedom."""
        table, by_columns = self.table, {}
        for key, columns in {c.tobytes(): c for c in columns_of.values()}.items():
            if table.is_narrow or len(columns) < table.n:
                regression = JointRegression(table, columns)
                regression.warn_if_imprecise(self.sample.names)
                if regression.df >= 1:
                    by_columns[key] = regression
        keys = {outcome: columns.tobytes() for outcome, columns in columns_of.items()}
        return {y: by_columns[key] for y, key in keys.items() if key in by_columns}

    def predictors(self, pooled: dict[int, JointRegression]) -> list[LinearFit]:
        """Return each outcome's pooled fit, or else its own post-lasso."""
        settings = self.learner if isinstance(self.learner, LassoSettings) else None
        settings = replace(settings or LassoSettings(), post=True, fit_intercept=True)
        outcomes = self.sample.outcomes.tolist()
        lacking = [Problem(outcome) for outcome in outcomes if outcome not in pooled]
        regression_of = pooled | {
            fit.response: JointRegression(self.table, fit.support)
            for fit in self.lassos(settings).fit(lacking)
        }
        return [regression_of[outcome].in_raw_units(outcome) for outcome in outcomes]
