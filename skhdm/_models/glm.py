"""Double selection in generalised linear models, after Belloni, Chernozhukov, Wei."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from skhdm._data.predict import LinearFit
from skhdm._data.sample import Sample
from skhdm._diagnostics.near_copies import describe_near_copies
from skhdm._effects.effects import Effects
from skhdm._effects.failures import NO_FREEDOM, Failure, no_convergence
from skhdm._effects.glm_collection import averaged, collect_glm_scores
from skhdm._effects.glm_scores import (
    FEW_LEFT,
    Results,
    among_all_rows,
    describe_divergence,
    glm_scores,
)
from skhdm._effects.hypotheses import as_mask, hypotheses, screen
from skhdm._effects.marginal import PooledFit, kept_fit, marginal_scores
from skhdm._glm.likelihoods import Likelihood
from skhdm._glm.model import Glm
from skhdm._glm.newton import NotConverged, fit_glms, iterate_glms
from skhdm._glm.rows import working_sample
from skhdm._glm.separation import Rest, fit_rest
from skhdm._guard.check import Checked, check_against_guard
from skhdm._guard.rule import Guard
from skhdm._inference.facts import GuardFacts, Method
from skhdm._lasso.glm_lasso import (
    ROWS_PER_CONTROL,
    GlmLasso,
    LogitSettings,
    fit_logistic_lasso,
    fit_quasi_lasso,
    penalised_columns,
)
from skhdm._lasso.iteration import Problem
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._messages import TooFewRows
from skhdm._models.result import ModelResult
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers


@dataclass(frozen=True)
class _Selection:
    """The controls of one outcome's targets.

    Attributes
    ----------
    controls : dict by target
    guard : Guard or None
        It stands on the outcome's working regression.
    guard_facts : GuardFacts or None
        What it added, for the summary.
    """

    controls: dict[int, Array] = field(default_factory=dict)
    guard: Guard | None = None
    guard_facts: GuardFacts | None = None


@dataclass(frozen=True)
class _Outcome:
    """One outcome's result for each target, and how it came about.

    ``marginal`` has the totals of their marginal effects, in the model ``pooled``.
    """

    results: Results
    predictor: LinearFit
    selection: _Selection = _Selection()
    marginal: Results = field(default_factory=dict)
    pooled: PooledFit | None = None

    def overruled(self, results: Results) -> "_Outcome":
        return replace(
            self, results=self.results | results, marginal=self.marginal | results
        )


@dataclass(frozen=True)
class GlmSelection:
    """Roles and choices.

    ``dummies`` are as :func:`find_dummies` gives them, or None for no marginal effects.
    """

    likelihood: Likelihood
    targets: Array
    always: Array
    is_guarded: bool
    workers: Workers
    pools_controls: bool = False
    dummies: Mapping[int, Sequence[int]] | None = None

    def fit(self, sample: Sample) -> ModelResult:
        """Return the effects on the index, and each outcome's predictor of it."""
        targets = self.targets.tolist()
        cautions = []
        if sample.rows.fixed_effects is None:
            table = GramTable(sample.rows)
            outcomes = self._fit_outcomes(sample, sample.outcomes, table)
            cautions = describe_near_copies(sample, table, self.targets)
        else:
            outcomes = [self._fit_in_panel(sample, y) for y in sample.outcomes.tolist()]

        results = [outcome.results[d] for outcome in outcomes for d in targets]
        none = self.always[:0]
        selections = [outcome.selection for outcome in outcomes]
        controls = [one.controls.get(d, none) for one in selections for d in targets]
        selected = as_mask(controls, sample.rows.n_features, self.always)
        used = np.union1d(self.targets, np.flatnonzero(selected.any(axis=0)))
        effects = replace(
            collect_glm_scores(self.likelihood, sample, results, used),
            selected=selected,
        )
        marginal = None
        if self.dummies is not None:
            totals = [
                one.marginal.get(d, one.results[d]) for one in outcomes for d in targets
            ]
            marginal = averaged(
                sample, collect_glm_scores(self.likelihood, sample, totals, used)
            )

        method = Method(guard=self._guard_facts(sample, selections, effects))
        predictors = [one.predictor for one in outcomes]
        return ModelResult(
            effects,
            predictors,
            [method],
            cautions,
            marginal=marginal,
            pooled=outcomes[0].pooled,
        )

    def _fit_outcomes(
        self, sample: Sample, columns: Array, table: GramTable | None = None
    ) -> list[_Outcome]:
        table, outcomes = table or GramTable(sample.rows), []
        for column, ruled_out in self._screen(sample, table, columns).items():
            viable = [d for d in self.targets.tolist() if d not in ruled_out]
            try:
                outcome = self._fit_outcome(sample, table, column, viable)
            except NotConverged:
                outcome = self._failed(sample, no_convergence(self.likelihood.name))
            except TooFewRows:
                outcome = self._failed(sample, FEW_LEFT)
            outcomes.append(outcome.overruled(ruled_out))
        return outcomes

    def _fit_in_panel(self, sample: Sample, column: int) -> _Outcome:
        """Fit one outcome. Levels where it is always zero are separated beforehand."""
        y, levels = sample.outcome_values(column), np.asarray(sample.held.levels)
        rows = np.flatnonzero(np.isin(levels, levels[y > 0]).all(axis=1))
        if len(rows) in (0, len(y)):
            return self._fit_outcomes(sample, np.array([column]))[0]
        outcome = self._fit_on(sample, rows, column)
        if any(isinstance(result, Failure) for result in outcome.results.values()):
            whole = self._screen(sample, GramTable(sample.rows), np.array([column]))
            return outcome.overruled(whole[column])
        return outcome

    def _fit_on(self, sample: Sample, rows: Array, column: int) -> _Outcome:
        """Fit one outcome from the start, on the rows that separation leaves."""
        try:
            (outcome,) = self._fit_outcomes(sample.subset(rows), np.array([column]))
        except TooFewRows:
            return self._failed(sample, FEW_LEFT)
        results, marginal = (
            among_all_rows(own, rows, sample, self.likelihood.name)
            for own in (outcome.results, outcome.marginal)
        )
        return replace(outcome, results=results, marginal=marginal, pooled=None)

    def _failed(self, sample: Sample, failure: Failure) -> _Outcome:
        unknown = LinearFit.unknown(sample.rows.n_features)
        return _Outcome(dict.fromkeys(self.targets.tolist(), failure), unknown)

    def _screen(
        self, sample: Sample, table: GramTable, columns: Array
    ) -> dict[int, Results]:
        """Return, by outcome, the targets that are ruled out before any fit."""
        if len(self.always):
            table = GramTable(sample.rows, self.always)
        ruled_out: dict[int, Results] = {y: {} for y in columns.tolist()}
        family = hypotheses(self.targets, columns)
        for (target, y), failure in zip(family, screen(table, family), strict=True):
            if failure:
                ruled_out[y][target] = failure
        return ruled_out

    def _fit_outcome(
        self, sample: Sample, table: GramTable, column: int, targets: list[int]
    ) -> _Outcome:
        selection = self._without_lassos(sample, table, column, targets)
        if selection is None:
            lasso = self._lasso_of_outcome(sample, table, column)
        else:
            null = Glm(table, self.likelihood, column, self.always)
            fit_glms(table, [null])
            lasso = GlmLasso(null, null, 0.0)
        predictor = lasso.start.in_raw_units(table)
        if lasso.final.is_perfect or not targets:
            failures = {d: describe_divergence(lasso.final) for d in targets}
            facts = selection.guard_facts if selection else None
            return _Outcome(dict(failures), predictor, _Selection(guard_facts=facts))

        # These are in every regression, so what they separate never counts.
        shared = np.union1d(self.always, lasso.support)
        if rest := fit_rest(sample, table, lasso.final, shared):
            return self._fit_again(sample, rest, shared, column, predictor)
        selection = selection or self._select(sample, table, lasso, column, targets)
        return self._regress(sample, table, lasso, column, selection)

    def _fit_again(
        self, sample: Sample, rest: Rest, shared: Array, column: int, first: LinearFit
    ) -> _Outcome:
        """Select anew without the separated rows. What separates stays a control."""
        separating = shared[rest.table.factor(np.arange(len(shared))).aliased()]
        always = np.union1d(self.always, np.setdiff1d(separating, self.targets))
        outcome = replace(self, always=always)._fit_on(sample, rest.rows, column)
        controls = {
            d: np.union1d(own, separating[separating != d])
            for d, own in outcome.selection.controls.items()
        }
        # The rest cannot tell what the separating columns do to predictions.
        predictor = first if len(separating) else outcome.predictor
        selection = replace(outcome.selection, controls=controls)
        return replace(outcome, predictor=predictor, selection=selection)

    def _without_lassos(
        self, sample: Sample, table: GramTable, column: int, targets: list[int]
    ) -> _Selection | None:
        """Return every control, if no lasso could leave any out."""
        every = table.free(np.arange(table.rows.n_features))
        facts = None
        is_given = np.isin(every, [*self.targets, *self.always])
        if not (self.pools_controls and is_given.all()):
            # With fixed effects the outcome's lasso costs much more than it saves.
            if not (self.is_guarded and sample.rows.fixed_effects):
                return None
            guard = Guard(table, self._worth(sample, column), ROWS_PER_CONTROL)
            if not guard.takes_all:
                return None
            facts = guard.facts([])
        return _Selection({d: every[every != d] for d in targets}, guard_facts=facts)

    def _worth(self, sample: Sample, column: int) -> float:
        y = sample.outcome_values(column)
        return self.likelihood.worth(y, sample.held.weights)

    def _lasso_of_outcome(
        self, sample: Sample, table: GramTable, outcome: int
    ) -> GlmLasso:
        features, n = np.arange(table.rows.n_features), table.rows.n_units
        if self.likelihood.lasso == "quasi":
            return fit_quasi_lasso(sample, table, self.likelihood, outcome, self.always)
        p = max(len(penalised_columns(table, features, self.always)), 1)
        settings = LogitSettings(gamma=2 * p * 0.05 / max(n, p * np.log(n)))
        return fit_logistic_lasso(table, outcome, features, self.always, settings)

    def _select(
        self,
        sample: Sample,
        table: GramTable,
        lasso: GlmLasso,
        column: int,
        targets: list[int],
    ) -> _Selection:
        """Find each target's controls, under the weights of the outcome's lasso."""
        n_features = sample.rows.n_features
        working = working_sample(sample, table, lasso.final, with_index=True)
        weighted = GramTable(working.rows, self.always)
        guard = Guard(weighted, self._worth(sample, column), ROWS_PER_CONTROL)

        controls = [self.always[:0]] * len(targets)
        if not (self.is_guarded and guard.takes_all):
            lassos = RigorousLassos(
                weighted, np.arange(n_features), LassoSettings(), self.workers
            )
            controls = [
                np.setdiff1d(np.union1d(fit.support, lasso.support), [fit.response])
                for fit in lassos.fit([Problem(d, d) for d in targets])
            ]
        if self.pools_controls:
            pooled = weighted.free(np.concatenate([self.targets, *controls]))
            controls = [pooled[pooled != d] for d in targets]

        facts = None
        if self.is_guarded:
            paths = guard.extend([(d, n_features) for d in targets], controls)
            guarded = list(map(guard.controls, targets, controls, paths))
            if self.pools_controls:
                pooled = guard.pool(pooled, paths)
                guarded = [pooled[pooled != d] for d in targets]
            n_added = [len(b) - len(a) for a, b in zip(controls, guarded, strict=True)]
            facts, controls = guard.facts(n_added), guarded
        return _Selection(dict(zip(targets, controls, strict=True)), guard, facts)

    def _regress(
        self,
        sample: Sample,
        table: GramTable,
        lasso: GlmLasso,
        column: int,
        selection: _Selection,
    ) -> _Outcome:
        """Fit each target's regression, and the pooled one that predicts."""
        # Targets whose regressions have the same columns share one.
        targets_with: dict[tuple, list[int]] = {}
        for target, controls in selection.controls.items():
            columns = np.union1d(self.always, [target, *controls])
            targets_with.setdefault(tuple(columns.tolist()), []).append(target)
        everything = [self.targets, self.always, *selection.controls.values()]
        pooled = tuple(np.unique(np.concatenate(everything)).tolist())
        designs = list(targets_with)
        if table.varies[list(pooled)].sum() < table.n - 1:
            designs.append(pooled)

        models = {
            key: Glm(table, self.likelihood, column, np.array(key), lasso.start)
            for key in designs
        }
        iterate_glms(table, list(models.values()))
        targets_of = {models[key]: own for key, own in targets_with.items()}
        results = glm_scores(sample, table, targets_of)

        outcome = _Outcome(results, lasso.start.in_raw_units(table), selection)
        if designs[-1] is not pooled:
            return replace(outcome, marginal=dict.fromkeys(results, NO_FREEDOM))
        if (joint := models[pooled]).is_done and not joint.separates:
            outcome = replace(outcome, predictor=joint.in_raw_units(table))
        if self.dummies is None:
            return outcome
        if len(models) > 1:
            results = glm_scores(sample, table, {joint: list(selection.controls)})
        return replace(
            outcome,
            marginal=marginal_scores(sample, table, joint, results, self.dummies),
            pooled=kept_fit(sample, table, joint, results),
        )

    def _guard_facts(
        self, sample: Sample, selections: list[_Selection], effects: Effects
    ) -> list[GuardFacts]:
        """Return what the guard added, or what it would change."""
        if self.is_guarded or not any(one.guard for one in selections):
            return [one.guard_facts for one in selections if one.guard_facts]
        # Each outcome's working table has it as its only y.
        family = hypotheses(self.targets, sample.outcomes[:1])
        names = sample.family(self.targets).names.reshape(len(selections), -1)
        parts = [
            Checked(selection.guard, family, own)
            for selection, own in zip(selections, names, strict=True)
        ]
        return check_against_guard(parts, effects, "Newton step")
