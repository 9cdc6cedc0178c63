"""From a whole family's effects to its record, with the warnings about it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skhdm._cautions import Caution
from skhdm._covariance.floor import Floor
from skhdm._covariance.influence import Influence
from skhdm._covariance.kept import FitScores, KeptScores
from skhdm._data.family import Family
from skhdm._data.sample import Sample
from skhdm._data.unit_labels import UnitLabels
from skhdm._diagnostics.design import describe_design
from skhdm._diagnostics.tail import describe_doubtful_tail
from skhdm._diagnostics.thin_support import (
    describe_raised_variances,
    describe_thin_support,
    describe_used_clusters,
)
from skhdm._effects.effects import Effects
from skhdm._effects.failures import NO_VARIANCE, describe_failures
from skhdm._effects.learner_scores import describe_poor_learners
from skhdm._inference.facts import Facts
from skhdm._inference.record import Inference
from skhdm._models.result import ModelResult
from skhdm._progress import is_verbose
from skhdm._resampling.assignment import describe_following_weights
from skhdm._resampling.permutation import Permutation
from skhdm._resampling.resampler import Plan, Resampler
from skhdm._resampling.stratified_bootstrap import bootstrap_of
from skhdm._typing import Array


class Finished(NamedTuple):
    """All that a fit reports. A resampler has yet to make its draws."""

    record: Inference
    facts: Facts
    cautions: list[Caution]


def finish(
    facts: Facts,
    sample: Sample,
    family: Family,
    result: ModelResult,
    plan: Plan | None,
    advice: str,
    labels: UnitLabels | None,
) -> Finished:
    """Form the one covariance, and judge whether tests can rest on it.

    ``advice`` says what to pass, in case the usual reference cannot be trusted.
    With ``labels`` the record keeps its scores.
    """
    effects, influence = result.effects, result.effects.influence
    if effects.has_failed.any():  # What is left of their scores is only rounding.
        influence = influence.times(1.0 - effects.has_failed)
    covariance, formed = influence.stored()
    has_no_variance = ~(effects.has_failed | (covariance.variances > 0))
    effects = effects.failing(has_no_variance, NO_VARIANCE)

    failed = effects.has_failed
    record = Inference(
        family,
        effects.estimates,
        covariance,
        _reference_df(effects.df, failed),
        counts=effects.counts,
        dependence=influence.dependence.without_units(),
        one_way=formed.one_way,
        details=effects.details,
        first_stage_f=result.by_hypothesis.get("first_stage_f_"),
        instrument_moments=_instrument_moments(result),
        control_means=result.by_hypothesis.get("_control_means"),
        # A logit's or a Poisson regression's effects are not in the outcome's units.
        outcome_spreads=None
        if facts.scale
        else result.by_hypothesis.get("_outcome_spreads"),
        verbose=is_verbose(),
        scores=KeptScores.of(FitScores.of(labels, influence)) if labels else None,
    ).without(failed)
    resampler = None
    if plan is not None and not failed.all():
        resampler = _resampler(influence, record, effects, plan)
    record = record.on_floor(
        _floor(influence, record, resampler, len(sample.outcome_names))
    )
    record = replace(record, resampler=resampler)

    facts = replace(
        facts,
        reference=record.reference,
        methods=result.methods,
        was_clipped=formed.was_clipped,
    )
    thin = describe_thin_support(record)
    tail = (
        [] if influence.dependence.has_floor else describe_doubtful_tail(record, advice)
    )
    checks = [check for method in result.methods for check in method.guard]
    cautions = [
        *describe_failures(family.names, effects.failures),
        *result.cautions,
        *(caution for check in checks for caution in check.cautions),
        *describe_poor_learners(effects.learner_scores),
        *describe_design(sample, influence, family.names),
        *describe_following_weights(effects.shuffled, family.names),
        *describe_used_clusters(record),
        *describe_raised_variances(family.names[formed.raised]),
        *thin,
        # The two have one cause, so they make one warning.
        *(replace(caution, continues=bool(thin)) for caution in tail),
    ]
    return Finished(record, facts, cautions)


def _instrument_moments(result: ModelResult) -> Array | None:
    """Return what confidence sets need, where each outcome has one hypothesis."""
    moments = result.by_outcome.get("_instrument_moments", [])
    is_complete = len(moments) == len(result.effects.estimates)
    return np.fromiter(moments, dtype=object) if is_complete else None


def _floor(
    influence: Influence,
    record: Inference,
    resampler: Resampler | None,
    n_outcomes: int,
) -> Floor | None:
    """Return the floor under a record of robust variances, if there is to be one."""
    if (pooled := influence.pooled) is None:
        return None
    is_needed = pooled.is_exposed & ~resampler.exact if resampler else pooled.is_exposed
    robust = record.covariance.variances.copy()
    return Floor.of(pooled, robust, len(robust) // n_outcomes, is_needed)


def _resampler(
    influence: Influence, record: Inference, effects: Effects, plan: Plan
) -> Resampler:
    """Return the resampler that the rows were summed for."""
    if influence.dependence.resampling == "permutation":
        return Permutation.of(effects.shuffled, influence.count, plan)
    return bootstrap_of(influence, record.std_errors, plan)


def _reference_df(df: Array, failed: Array) -> float | Array | None:
    """Return one number if all estimates share it, or None for the normal."""
    estimated = df if failed.all() else df[~failed]
    if np.isinf(estimated).all():
        return None
    if (estimated == estimated[0]).all():
        return float(estimated[0])
    return np.where(failed, estimated.min(), df)
