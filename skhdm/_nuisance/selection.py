"""Selecting controls for many targets, as double selection and partialling out do."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skhdm._data.predict import LinearFit
from skhdm._data.sample import Sample
from skhdm._effects.hypotheses import Hypothesis, as_mask, hypotheses, screen
from skhdm._effects.least_squares import JointRegression
from skhdm._lasso.iteration import Problem
from skhdm._nuisance.lassos import LinearLasso
from skhdm._nuisance.learner import Learner
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers

# The columns that join each hypothesis's target, besides the always-included ones.
Controls = Mapping[Hypothesis, Array]


def problems_of(hypothesis: Hypothesis) -> tuple[Problem, Problem]:
    """Return the predictions of the target, which serves every outcome, and of y."""
    target, outcome = hypothesis
    return Problem(target, target), Problem(outcome, target)


class TargetSelection:
    """One sample's hypotheses, on one table.

    Attributes
    ----------
    family : list of Hypothesis
        Outcome by outcome.
    ruled_out : dict
        The failures that are known before any fit.
    viable : list of Hypothesis
        The others.
    problems : list of Problem
        The distinct predictions that those need.
    """

    def __init__(self, sample: Sample, targets: Array, learner: Learner) -> None:
        self.sample, self.learner = sample, learner
        self.always, self.features = learner.always, np.arange(sample.rows.n_features)
        self.table = GramTable(sample.rows, self.always)

        family = hypotheses(targets, sample.outcomes)
        screened = zip(family, screen(self.table, family), strict=True)
        self.ruled_out = {one: failure for one, failure in screened if failure}
        self._ask(targets)

    def _ask(self, targets: Array) -> None:
        self.targets, self.family = targets, hypotheses(targets, self.sample.outcomes)
        self.viable = [one for one in self.family if one not in self.ruled_out]
        needed = map(problems_of, self.viable)
        self.problems = list(dict.fromkeys(p for both in needed for p in both))

    def of_group(self, targets: Array) -> "TargetSelection":
        """Return the hypotheses of some targets, for one worker."""
        own = copy.copy(self)
        own.table = self.table.for_worker()
        own.learner = replace(self.learner, workers=Workers(1))
        own._ask(targets)
        return own

    def select(self) -> Controls:
        """Return the controls that the learner selects."""
        return self.unions(self.learner.select(self.sample, self.table, self.problems))

    def unions(self, supports: Sequence[Array]) -> Controls:
        """Return each hypothesis's two supports as one, from those of ``problems``."""
        support_of = dict(zip(self.problems, supports, strict=True))

        def union(hypothesis: Hypothesis) -> Array:
            first, second = (support_of[p].tolist() for p in problems_of(hypothesis))
            return np.array(sorted({*first, *second}), dtype=np.intp)

        return {hypothesis: union(hypothesis) for hypothesis in self.viable}

    def in_order(self, results: Mapping[Hypothesis, Any]) -> list[Any]:
        """Return each hypothesis's result, or else what ruled it out."""
        return [self.ruled_out.get(one) or results[one] for one in self.family]

    def mask(self, controls: Controls) -> Array:
        """Return ``selected_``."""
        supports = [controls.get(one, self.features[:0]) for one in self.family]
        return as_mask(supports, len(self.features), self.always)

    def pooled_columns(self, mask: Array) -> dict[int, Array]:
        """Return, for each outcome, all targets and all its hypotheses' controls."""
        shape = len(self.sample.outcomes), len(self.targets), -1
        is_pooled = mask.reshape(shape).max(axis=1)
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
        outcomes = self.sample.outcomes.tolist()
        lacking = [Problem(outcome) for outcome in outcomes if outcome not in pooled]
        post_lasso = self.learner.recast(LinearLasso, self.learner.post_lasso)
        regression_of = pooled | {
            fit.response: JointRegression(self.table, fit.support)
            for fit in post_lasso.on(self.table).fit(lacking)
        }
        return [regression_of[outcome].in_raw_units(outcome) for outcome in outcomes]


def split_by_batch(values: Array, selections: Sequence[TargetSelection]) -> list[Array]:
    """Cut values for each hypothesis into those of each batch of outcomes."""
    ends = np.cumsum([len(selection.family) for selection in selections])
    return np.split(values, ends[:-1])
