"""Doubly robust scores for the effects of a binary treatment."""

from dataclasses import dataclass

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.effects import (
    EXACT_FIT,
    EXACT_SHARE,
    NO_FREEDOM,
    Effects,
    as_mask,
    hypotheses,
    screen,
    separation,
)
from skhdm._effects.identification import find_aliased
from skhdm._effects.row_scores import RowScore, collect_row_scores
from skhdm._lasso.working_set import NO_COLUMN
from skhdm._messages import counted, listing
from skhdm._nuisance.predictions import Predictions, Predictor
from skhdm._nuisance.repeats import Repeat
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm._workers import Workers

NO_COMPLIERS = "the instrument does not move the treatment"
_LEAST_ARM = 3
_MANY_CLIPPED = 0.05
_LEAST_ROWS_FOR_CONTROLS = 10


@dataclass(frozen=True)
class TreatmentDesign:
    """Roles and choices.

    The ``assignment`` is the instrument, or the treatment itself. Its two values
    split the rows into *arms*.
    """

    treatment: int
    assignment: int
    controls: Array
    always: Array
    on_treated: bool
    clip: float

    def with_learners(self, repeat: Repeat, workers: Workers) -> "TreatmentModel":
        """Add the learners of the outcome, the propensity and the uptake."""
        regression, propensity, uptake = (
            Predictor(learner, self.always, repeat.folds, workers, is_binary=place > 0)
            for place, learner in enumerate(repeat.learners)
        )
        return TreatmentModel(
            **vars(self), regression=regression, propensity=propensity, uptake=uptake
        )


@dataclass(frozen=True)
class TreatmentModel(TreatmentDesign):
    """A design with its learners, on one partition."""

    regression: Predictor
    propensity: Predictor
    uptake: Predictor


@dataclass(frozen=True)
class TreatmentFit:
    """The effects, the nuisance models, and the instrument's F statistic."""

    effects: Effects
    propensity: Predictions
    strength: float = np.nan
    by_arm: tuple[Predictions, ...] = ()


def read_binary(sample: Sample, column: int, role: str) -> Array:
    """Return a column of zeros and ones."""
    values = sample.column_values(np.array([column]))[:, 0]
    if len(other := values[(values != 0) & (values != 1) & (sample.weights > 0)]):
        raise ValueError(
            f"The {role} '{sample.names[column]}' must be binary, 0 or 1, but it "
            f"holds {other[0]:g}. For other variables use DoubleSelection or RLassoIV."
        )
    return values


def _check_arms(sample: Sample, model: TreatmentModel, z: Array) -> None:
    for train, _ in model.regression.folds or [(np.arange(len(z)), z[:0])]:
        for arm in 0, 1:
            rows = train[z[train] == arm]
            if len(rows) < _LEAST_ARM or any(
                len(set(labels[rows])) < 2 for labels in sample.cluster_labels
            ):
                raise ValueError(
                    f"Too few rows or clusters have '{sample.names[model.assignment]}' "
                    f"= {arm} to learn from: each arm needs {_LEAST_ARM} rows and two "
                    "clusters, in every training fold."
                )


def _find_gap_in_overlap(
    sample: Sample, model: TreatmentModel, z: Array, table: GramTable
) -> str | None:
    """Say if an arm cannot learn the always-included columns for the other's rows."""
    always = table.absorbed
    if not len(always):
        return None
    only_always = sample.with_columns(sample.held.x[:, always])
    # The treated arm's model cancels from the effect on the treated.
    for arm in (0,) if model.on_treated else (0, 1):
        rows = only_always.subset(np.flatnonzero(z == arm)).rows
        in_arm = GramTable(rows, np.arange(len(always)), with_gram=False)
        if in_arm.absorbed_rank < table.absorbed_rank:
            lost = [
                sample.names[c] for c in always[table.varies[always] & ~in_arm.varies]
            ]
            return (
                "the arms do not overlap, as always_include marks a stratum with no "
                f"row of '{sample.names[model.assignment]}' = {arm}"
                f"{f' ({listing(lost)})' if lost else ''}. Drop such strata"
                + (', or use estimand="att"' if arm else "")
            )
    return None


def treatment_effects(
    sample: Sample, model: TreatmentModel, cov_type: str
) -> TreatmentFit:
    """Return the assignment's effect on each outcome, over that on the treatment."""
    d = read_binary(sample, model.treatment, "treatment")
    z = read_binary(sample, model.assignment, "instrument")
    always, controls, weights = model.always, model.controls, sample.weights
    table = GramTable(sample.rows, always)
    causes: list[str | None] = [None] * len(sample.outcomes)
    for column in dict.fromkeys([model.treatment, model.assignment]):
        aliased = find_aliased(table, np.append(controls, column), np.array([column]))
        found = screen(table, hypotheses(np.array([column]), sample.outcomes), aliased)
        if column != model.treatment:
            found = [cause and cause.replace("target", "instrument") for cause in found]
        causes = [first or second for first, second in zip(causes, found, strict=True)]
    if not all(causes):
        _check_arms(sample, model, z)
        gap = _find_gap_in_overlap(sample, model, z, table)
        causes = [cause or gap for cause in causes]

    binary = sample.with_outcomes(np.column_stack([z, d]))
    of_z, of_d = ([(column, NO_COLUMN)] for column in binary.outcomes.tolist())
    of_y = [(outcome, NO_COLUMN) for outcome in sample.outcomes.tolist()]
    propensity = model.propensity.predict(binary, controls, of_z)
    if all(causes):
        effects = collect_row_scores(sample, [c or "" for c in causes], cov_type)
        return TreatmentFit(effects, propensity)
    # A lasso would fit a tiny arm exactly, so that arm's model is its mean.
    is_tiny = [
        sample.copies[z == arm].sum() < _LEAST_ROWS_FOR_CONTROLS for arm in (0, 1)
    ]
    by_arm = tuple(
        model.regression.predict(
            sample, controls[:0] if is_tiny[arm] else controls, of_y, z == arm
        )
        for arm in (0, 1)
    )
    uptake = [
        model.uptake.predict(binary, controls, of_d, z == arm)
        if np.ptp(d[z == arm])
        else Predictions(np.full((len(d), 1), d[z == arm][0]), [])
        for arm in (0, 1)
    ]

    raw = propensity.values[:, 0]
    if np.all(np.abs(z - raw) < 1e-3):
        causes = [cause or separation("logit") for cause in causes]
    chance = np.clip(raw, 1e-12 if model.on_treated else model.clip, 1 - model.clip)
    # Each row's inverse-probability weight, negative in the untreated arm.
    signed = (z / chance - (1 - z) / (1 - chance)) * (chance if model.on_treated else 1)
    moved = _scores(model, z, signed, d[:, None], uptake)[:, 0]
    gains = _scores(model, z, signed, sample.held.y, by_arm)
    n, share_moved = sample.rows.n, weights @ moved / sample.rows.n
    if abs(share_moved) < 1e-12:
        causes = [cause or NO_COMPLIERS for cause in causes]
    inflation = _inflation(sample, model, z, by_arm)
    noisy = _scores(model, z, signed, sample.held.y, by_arm, inflation)
    design, unit = [signed * z, signed * (1 - z)], weights @ signed**2 / n / signed

    def score(outcome: int) -> RowScore | str:
        if np.isnan(inflation[:, outcome]).any():
            return NO_FREEDOM
        effect = weights @ gains[:, outcome] / n / share_moved
        influence = (noisy[:, outcome] - effect * moved) / share_moved
        if (
            weights @ influence**2
            < EXACT_SHARE * n * table.scale[sample.outcomes[outcome]] ** 2
        ):
            return EXACT_FIT
        return RowScore(effect, signed, influence * unit, design, 2)

    results = [cause or score(outcome) for outcome, cause in enumerate(causes)]
    effects = collect_row_scores(sample, results, cov_type)
    effects.cautions += _describe_clipping(sample, model, np.abs(chance - raw) > 1e-12)
    if model.regression.is_lasso and model.propensity.is_lasso:
        shared = [s for fit in (propensity, *uptake) for s in fit.supports or []]
        own = zip(*(fit.supports or [] for fit in by_arm), strict=True)
        supports = [np.concatenate([*shared, *pair]) for pair in own]
        effects.selected = as_mask(supports, sample.rows.n_features, always)
    strength = np.nan
    if model.treatment != model.assignment:
        first_stage = RowScore(
            share_moved, signed, (moved - share_moved) * unit, design, 2
        )
        variance = collect_row_scores(sample, [first_stage], cov_type).covariance[0, 0]
        strength = share_moved**2 / variance if variance > 0 else np.inf
    return TreatmentFit(effects, propensity, strength, by_arm)


def _describe_clipping(
    sample: Sample, model: TreatmentModel, is_clipped: Array
) -> list[str]:
    if not is_clipped.any():
        return []
    share = sample.weights @ is_clipped / sample.rows.n
    message = (
        f"The propensities of {counted(sample.copies[is_clipped].sum(), 'row')} were "
        "clipped to "
        f"lie {model.clip:g} from 0 and 1. Such rows have few matches in the other "
        "arm, so the estimate leans on the outcome model there."
    )
    if share > _MANY_CLIPPED:
        message += (
            f" They are {share:.0%} of the sample, so the standard error cannot be "
            "trusted: it may be several times too small. Keep only rows where the arms "
            "overlap"
        )
        message += "." if model.on_treated else ', or try estimand="att".'
    return [message]


def _scores(
    model: TreatmentModel,
    z: Array,
    signed: Array,
    values: Array,
    by_arm: tuple[Predictions, ...] | list[Predictions],
    inflation: Array | float = 1.0,
) -> Array:
    """Return the doubly robust score of the assignment's effect on each column."""
    untreated, treated = (fit.values for fit in by_arm)
    residuals = values - np.where(z[:, None] == 1, treated, untreated)
    contrast = (treated - untreated) * (z[:, None] if model.on_treated else 1)
    return contrast + signed[:, None] * residuals * inflation


def _inflation(
    sample: Sample, model: TreatmentModel, z: Array, by_arm: tuple[Predictions, ...]
) -> Array:
    """Undo, for the variance only, the shrinking of in-sample residuals."""
    factors = np.ones(sample.held.y.shape)
    # The treated arm's model cancels from the effect on the treated.
    for arm, fit in enumerate(by_arm[: 1 if model.on_treated else 2]):
        room = sample.copies[z == arm].sum() - 1
        n_selected = (
            0
            if model.regression.folds
            else np.array([len(s) for s in fit.supports or []])
        )
        left = room - fit.n_unpenalised - n_selected
        factors[z == arm] = np.sqrt(room / np.where(left > 0, left, np.nan))
    return factors
