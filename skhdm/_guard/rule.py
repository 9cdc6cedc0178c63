"""The guard: the rule for adding the controls that the lassos missed.

A lasso judges a column by its raw correlation with the residual. A column that the
selected ones nearly span passes that test, however well its own part predicts.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from skhdm._covariance.loadings import loadings_with_and_without_dependence
from skhdm._guard.forward import Path, Search, select_forward
from skhdm._inference.facts import GuardFacts
from skhdm._lasso.fit import make_fits, residuals_of
from skhdm._lasso.penalty import bonferroni_quantile, default_gamma
from skhdm._passes.table import GramTable
from skhdm._typing import Array

# The share of a target's variance that is spent on columns that are only noise.
NOISE_SHARE = 0.05
_MOST_COLUMNS_IN_FULL = 20_000
_RESIDUALS_PER_PASS = 256


def target_threshold(columns_per_row: float) -> float:
    """Return the t-statistic above which noise takes NOISE_SHARE of the target.

    For a standard normal t, the mean of t² 1(|t| > T) is the chance that a chi-squared
    variable with three degrees of freedom exceeds T².
    """
    if columns_per_row <= NOISE_SHARE:
        return 0.0
    return float(np.sqrt(special.chdtri(3, NOISE_SHARE / columns_per_row)))


class Targets(NamedTuple):
    """Columns to predict, and those that may not serve for that."""

    columns: Array
    barred: Array


def in_turns(
    found: Sequence[Array], budget: float, selected: Array | None = None
) -> Array:
    """Join the columns of several searches, in turns, while the budget lasts."""
    selected = np.arange(0) if selected is None else selected
    added = np.concatenate([selected[:0], *found])
    turns = np.concatenate([selected[:0], *(np.arange(len(a)) for a in found)])
    added, turns = (v[~np.isin(added, selected)] for v in (added, turns))
    # Whole turns only, so that the order of the searches does not matter.
    for turn in np.unique(turns):
        if len(selected) >= budget:
            break
        selected = np.union1d(selected, added[turns == turn])
    return selected


class Guard:
    """The rule on one table.

    Parameters
    ----------
    worth : float
        What a row is worth, beside one of a linear model.
    rows_per_control : float
        Nothing is added once there is a control for so many rows.
    controls : ndarray or None
        The columns that may be added. None means all but each hypothesis's target.
    judges_on_all : bool
        Whether t-statistics count all the rows, whatever those are worth.
    """

    def __init__(
        self,
        table: GramTable,
        worth: float = 1,
        rows_per_control: float = 3,
        controls: Array | None = None,
        judges_on_all: bool = False,
    ) -> None:
        self.table = table
        features = np.arange(table.rows.n_features)
        self.candidates = table.free(features if controls is None else controls)
        self.n_controls = len(self.candidates) - (controls is None)
        self.n = worth * table.rows.n_effective * (1 - table.absorbed_rank / table.n)
        self._n_judging = self.n / worth if judges_on_all and worth else self.n
        self.budget = self.n / rows_per_control
        self.outcome_threshold = bonferroni_quantile(
            default_gamma(table), self.n_controls
        )

    @property
    def takes_all(self) -> bool:
        """Whether it is known, before any lasso, that every control is taken."""
        rows = self.table.rows
        largest_design_effect = rows.largest_unit * rows.dependence.window
        return not self.threshold(self.n_controls * largest_design_effect)

    def threshold(self, n_controls: float) -> float:
        """Return the threshold for the target, among so many independent controls."""
        return target_threshold(n_controls / max(self.n, 1))

    def extend(
        self, pairs: Sequence[tuple[int, int]], controls: Sequence[Array]
    ) -> list[Path | None]:
        """Return what each (target, outcome) adds; None stands for every control."""
        if self.takes_all:
            return [None] * len(pairs)
        of_targets = self._design_effects([d for d, _ in pairs], controls)
        thresholds = [self.threshold(self.n_controls)] * len(pairs)
        if of_targets.ndim == 2:
            thresholds = [
                self.threshold(effects[self.candidates[self.candidates != d]].sum())
                for (d, _), effects in zip(pairs, of_targets, strict=True)
            ]
        wanted = [place for place, threshold in enumerate(thresholds) if threshold]
        of_outcomes = self._design_effects(
            [pairs[i][1] for i in wanted],
            (np.append(controls[i], pairs[i][0]) for i in wanted),
        )
        searches = [
            Search(
                *pairs[i],
                controls[i],
                thresholds[i] ** 2 * of_targets[i],
                self.outcome_threshold**2 * of_outcome,
                of_targets[i],
            )
            for i, of_outcome in zip(wanted, of_outcomes, strict=True)
        ]
        paths = iter(
            select_forward(
                self.table, self.candidates, searches, self._n_judging, self.budget
            )
        )
        return [next(paths) if threshold else None for threshold in thresholds]

    def extend_together(
        self, family: Sequence[tuple[int, int]], selected: Array
    ) -> Array:
        """Return one set of controls for all the hypotheses, from the same start."""
        varies = self.table.varies
        family = [(d, y) for d, y in family if varies[d] and varies[y]]
        return self.pool(selected, self.extend(family, [selected] * len(family)))

    def controls(self, target: int, selected: Array, path: Path | None) -> Array:
        """Return a hypothesis's controls after the guard."""
        if path is not None:
            return np.union1d(selected, path.added)
        if len(self.candidates) > _MOST_COLUMNS_IN_FULL:
            raise ValueError(
                f"With so many rows, guard=True takes all {self.n_controls:,} "
                f"controls, and the limit is {_MOST_COLUMNS_IN_FULL:,}, because their "
                "Gram matrix is held in memory. Drop columns, or pass guard=False."
            )
        return self.candidates[self.candidates != target]

    def pool(self, selected: Array, paths: Sequence[Path | None]) -> Array:
        """Join what several hypotheses add, in turns, while the budget lasts."""
        found = [path.added for path in paths if path]
        if len(found) < len(paths):
            return self.controls(-1, selected, None)
        return in_turns(found, self.budget, selected)

    def predictors_of_outcomes(
        self, outcomes: list[int], controls: Sequence[Array], barred: Array
    ) -> list[Array]:
        """Return the columns that each outcome adds, with no target beside them."""
        bounds = np.full(self.table.n_columns, self.outcome_threshold**2)
        bounds[barred] = np.inf
        by_outcome = self._design_effects(outcomes, controls)
        searches = [
            Search(y, y, own, bounds * effects, np.inf, effects)
            for y, own, effects in zip(outcomes, controls, by_outcome, strict=True)
        ]
        return self._added(searches, self.budget)

    def predictors_of_targets(
        self, groups: Sequence[Targets], budget: float
    ) -> list[Array]:
        """Return the columns that predict each target of each group in turn."""
        targets = np.concatenate([group.columns for group in groups]).tolist()
        own_groups = (group for group in groups for _ in group.columns)
        none = self.candidates[:0]
        by_target = self._design_effects(targets, [none] * len(targets))
        searches = []
        for d, group, effects in zip(targets, own_groups, by_target, strict=True):
            bounds = effects * np.ones(self.table.n_columns)
            # At zero every control would enter, whatever the budget.
            bounds *= max(self.threshold(bounds[self.candidates].sum()), 1) ** 2
            bounds[group.barred] = np.inf
            searches.append(Search(d, d, none, bounds, np.inf, effects))
        return self._added(searches, budget)

    def _added(self, searches: Sequence[Search], budget: float) -> list[Array]:
        paths = select_forward(self.table, self.candidates, searches, self.n, budget)
        return [path.added for path in paths]

    def facts(self, n_added: Sequence[int]) -> GuardFacts:
        """Return what a summary says, given how many controls each effect gained."""
        if self.takes_all:
            return GuardFacts("took all", [self.n_controls])
        return GuardFacts("added", n_added)

    def _design_effects(self, responses: list[int], supports: Iterable[Array]) -> Array:
        """Return how dependence inflates each column's score, for each regression."""
        table = self.table
        if not (table.rows.are_dependent and responses):
            return np.ones(len(responses))
        fits, ratios = make_fits(table, responses, list(supports)), []
        for start in range(0, len(fits), _RESIDUALS_PER_PASS):
            batch = residuals_of(table, fits[start : start + _RESIDUALS_PER_PASS])
            clustered, plain = loadings_with_and_without_dependence(table, batch)
            ratios.append(clustered / np.where(plain > 1e-7, plain, np.inf))
        return np.maximum(np.vstack(ratios) ** 2, 1)
