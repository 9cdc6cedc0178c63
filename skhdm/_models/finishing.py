"""From a whole family's effects to its record, with the warnings about it."""

import numpy as np

from skhdm._covariance.influence import Influence
from skhdm._covariance.storage import (
    FactoredCovariance,
    StoredCovariance,
    WholeCovariance,
    check_family_size,
)
from skhdm._data.sample import Sample
from skhdm._dependence.base import Covariance
from skhdm._dependence.strata import Stratified
from skhdm._diagnostics.design import describe_design
from skhdm._diagnostics.tail import describe_doubtful_tail
from skhdm._diagnostics.thin_support import (
    describe_raised_variances,
    describe_thin_support,
)
from skhdm._effects.effects import Effects
from skhdm._effects.failures import NO_VARIANCE
from skhdm._effects.learner_scores import describe_poor_learners
from skhdm._inference.record import Inference
from skhdm._messages import counted, describe_failures
from skhdm._progress import is_verbose
from skhdm._resampling.bootstrap import Bootstrap
from skhdm._resampling.permutation import Permutation
from skhdm._resampling.pools import N_POOLS
from skhdm._resampling.resampler import Plan, Resampler
from skhdm._resampling.stratified_bootstrap import StratifiedBootstrap
from skhdm._typing import Array


def finish_record(
    sample: Sample, names: Array, effects: Effects, plan: Plan | None, advice: str
) -> tuple[Inference, list[str]]:
    """Form the one covariance. Return the record, and all the fit's cautions.

    ``advice`` says how to resample, in case a fit without a ``plan`` should.
    """
    influence = effects.influence
    if effects.has_failed.any():  # What is left of their scores is only rounding.
        influence = influence.times(1.0 - effects.has_failed)
    covariance, formed = _covariance_of(influence)
    if formed.note:
        effects.facts["Note"] = formed.note

    for place in np.flatnonzero(~(covariance.variances > 0)):
        effects.failures[place] = effects.failures[place] or NO_VARIANCE
    failed = effects.has_failed
    effects.estimates[failed] = np.nan
    covariance.blank(failed)

    outcomes = np.array(sample.outcome_names, dtype=object)
    record = Inference(
        names,
        effects.estimates,
        covariance,
        _reference_df(effects.df, failed),
        counts=effects.counts,
        dependence=influence.dependence,
        outcomes=outcomes.repeat(len(names) // len(outcomes)),
        one_way=formed.one_way,
        details=effects.details,
        verbose=is_verbose(),
    )
    if plan is not None and not failed.all():
        record = record.resampled_by(_resampler(influence, record, effects, plan))

    thin = describe_thin_support(record)
    tail = [] if plan else describe_doubtful_tail(record, advice)
    return record, [
        *describe_failures(names, [f.cause if f else None for f in effects.failures]),
        *effects.cautions,
        *describe_poor_learners(effects.learner_scores),
        *describe_design(sample, influence, names),
        *describe_raised_variances(names[formed.raised]),
        # The two have one cause, so they make one warning.
        *([*thin[:-1], " ".join([thin[-1], *tail])] if thin else tail),
    ]


def _covariance_of(influence: Influence) -> tuple[StoredCovariance, Covariance]:
    """Return the covariance in its smaller form, and how it came about."""
    if (factor := influence.factor()) is not None:
        check_family_size(influence.count, len(factor))
        return FactoredCovariance.of(factor), Covariance(np.empty((0, 0)))
    check_family_size(influence.count)
    formed = influence.covariance()
    return WholeCovariance(formed.matrix), formed


def _resampler(
    influence: Influence, record: Inference, effects: Effects, plan: Plan
) -> Resampler:
    """Return the resampler that the rows were summed for, and name it in the facts."""
    draws = counted(plan.n_draws, "draw")
    if influence.dependence.resampling == "bootstrap":
        noun = "cluster" if effects.counts.is_clustered else "row"
        pools = f", in {N_POOLS:,} random pools" * influence.dependence.pools_units
        is_stratified = isinstance(influence.dependence, Stratified)
        where = " within strata" if is_stratified else pools
        effects.facts["Resampling"] = (
            f"studentised bootstrap, {draws} of {noun}s{where}"
        )
        kind = StratifiedBootstrap if is_stratified else Bootstrap
        return kind.of(influence, record.std_errors, plan)

    permutation = Permutation.of(effects.shuffled, influence.count, plan)
    if permutation.is_enumerated:
        draws = f"all {counted(permutation.plan.n_draws, 'assignment')}"
    n_blocks = permutation.blocks.max() + 1
    blocks = f" within {n_blocks:,} blocks" * bool(n_blocks > 1)
    validity = "valid in large samples, as there are controls"
    if permutation.is_exact:
        validity = "exact if the target was assigned at random"
    effects.facts["Resampling"] = f"permutation{blocks}, {draws}; {validity}"
    return permutation


def _reference_df(df: Array, failed: Array) -> float | Array | None:
    """Return one number if all estimates share it, or None for the normal."""
    estimated = df if failed.all() else df[~failed]
    if np.isinf(estimated).all():
        return None
    if (estimated == estimated[0]).all():
        return float(estimated[0])
    return np.where(failed, estimated.min(), df)
