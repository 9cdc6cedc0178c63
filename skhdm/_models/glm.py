"""Double selection in generalised linear models, after Belloni, Chernozhukov, Wei."""

from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.effects import (
    Effects,
    as_mask,
    hypotheses,
    screen,
)
from skhdm._effects.glm_scores import describe_divergence, glm_scores
from skhdm._effects.row_scores import RowScore, collect_row_scores
from skhdm._glm.families import Family
from skhdm._glm.newton import Glm, fit_glms
from skhdm._glm.rows import working_sample
from skhdm._lasso.glm_lasso import (
    ROWS_PER_CONTROL,
    GlmLasso,
    LogitSettings,
    fit_logistic_lasso,
    fit_quasi_lasso,
    penalised_columns,
)
from skhdm._lasso.guard import Guard
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._nuisance.guard_check import Checked, check_against_guard
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers


class _Outcome(NamedTuple):
    """What was found for one outcome. ``line`` tells what the guard added."""

    scores: list[RowScore | str]
    controls: list[Array]
    predictor: tuple[Array, float]
    guard: Guard | None
    line: str | None


def _rows_behind_totals(sample: Sample) -> Array:
    """Return how many equal rows would make each outcome's sum as concentrated."""
    weights, y = sample.weights, sample.held.y
    with np.errstate(invalid="ignore"):
        shares = y / (weights @ y)
    return 1 / (weights**2 / sample.copies @ shares**2)


@dataclass(frozen=True)
class GlmSelection:
    """Roles and choices."""

    family: Family
    targets: Array
    always: Array
    is_guarded: bool
    cov_type: str
    workers: Workers

    def fit(self, sample: Sample) -> tuple[Effects, list[tuple[Array, float]]]:
        """Return the effects on the index, and each outcome's predictor of it."""
        table = GramTable(sample.rows)
        absorbing = GramTable(sample.rows, self.always) if len(self.always) else table
        causes = screen(absorbing, hypotheses(self.targets, sample.outcomes))
        count = len(self.targets)
        parts = [
            self._fit_outcome(sample, table, y, causes[k * count : (k + 1) * count])
            for k, y in enumerate(sample.outcomes.tolist())
        ]
        scores = [score for part in parts for score in part.scores]
        effects = collect_row_scores(sample, scores, self.cov_type)
        if self.family.has_dispersion:
            carrying = _rows_behind_totals(sample).repeat(count)
            effects.effective_rows = np.fmin(effects.effective_rows, carrying)
        controls = [columns for part in parts for columns in part.controls]
        effects.selected = as_mask(controls, sample.rows.n_features, self.always)
        if lines := dict.fromkeys(part.line for part in parts if part.line):
            effects.facts["Guard"] = "; ".join(lines)
        if not self.is_guarded:
            # Each outcome's working table has it as its only y.
            pairs = hypotheses(self.targets, sample.outcomes[:1])
            names = sample.name_hypotheses(self.targets).reshape(-1, count)
            checked = map(Checked, (p.guard for p in parts), repeat(pairs), names)
            check_against_guard(list(checked), effects, "Newton step")
        return effects, [part.predictor for part in parts]

    def _fit_outcome(
        self, sample: Sample, table: GramTable, outcome: int, causes: list[str | None]
    ) -> _Outcome:
        targets, always = self.targets.tolist(), self.always
        lasso = self._lasso_of_outcome(sample, table, outcome)
        if lasso.final.is_perfect:
            causes = [cause or describe_divergence(lasso.final) for cause in causes]
        viable = [d for d, cause in zip(targets, causes, strict=True) if not cause]
        controls, guard, line = self._select(sample, table, lasso, viable)

        # Targets whose regressions have the same columns share one.
        designs: dict[tuple, list[int]] = {}
        for d in viable:
            columns = np.union1d(always, [d, *controls[d]])
            designs.setdefault(tuple(columns.tolist()), []).append(d)
        pooled = np.unique(np.concatenate([self.targets, always, *controls.values()]))
        has_joint = bool(viable) and table.varies[pooled].sum() < table.n - 1
        joint = [tuple(pooled.tolist())] if has_joint else []
        models = {
            key: Glm(table, self.family, outcome, np.array(key), start=lasso.start)
            for key in [*designs, *joint]
        }
        fit_glms(table, list(models.values()))
        targets_of = {models[key]: own for key, own in designs.items()}
        scores = glm_scores(sample, table, targets_of, self.cov_type)
        predictor = models[joint[0]] if has_joint else lasso.start
        return _Outcome(
            [cause or scores[d] for d, cause in zip(targets, causes, strict=True)],
            [controls.get(d, always[:0]) for d in targets],
            (lasso.start if predictor.separates else predictor).in_raw_units(table),
            guard,
            line,
        )

    def _lasso_of_outcome(
        self, sample: Sample, table: GramTable, outcome: int
    ) -> GlmLasso:
        features, n = np.arange(table.rows.n_features), table.rows.n_units
        if self.family.has_dispersion:
            return fit_quasi_lasso(sample, table, self.family, outcome, self.always)
        p = max(len(penalised_columns(table, features, self.always)), 1)
        settings = LogitSettings(gamma=2 * p * 0.05 / max(n, p * np.log(n)))
        return fit_logistic_lasso(table, outcome, features, self.always, settings)

    def _select(
        self, sample: Sample, table: GramTable, lasso: GlmLasso, targets: list[int]
    ) -> tuple[dict[int, Array], Guard | None, str | None]:
        """Return each target's controls, the guard, and what the summary says of it."""
        if not targets:
            return {}, None, None
        model, width = lasso.final, sample.rows.n_features
        table = GramTable(working_sample(sample, table, model, True).rows, self.always)
        worth = self.family.worth(sample.outcome_values(model.outcome), sample.weights)
        guard = Guard(table, worth, ROWS_PER_CONTROL)
        controls = [self.always[:0]] * len(targets)
        if not (self.is_guarded and guard.takes_all):
            lassos = RigorousLassos(
                table, np.arange(width), LassoSettings(), self.workers
            )
            controls = [
                np.setdiff1d(np.union1d(fit.support, lasso.support), [fit.response])
                for fit in lassos.fit([(d, d) for d in targets])
            ]
        line = None
        if self.is_guarded:
            paths = guard.extend([(d, width) for d in targets], controls)
            guarded = list(map(guard.controls, targets, controls, paths))
            counts = [len(b) - len(a) for a, b in zip(controls, guarded, strict=True)]
            line, controls = guard.describe(counts), guarded
        return dict(zip(targets, controls, strict=True)), guard, line
