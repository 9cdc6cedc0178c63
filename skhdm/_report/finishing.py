"""From a whole family's effects to its record, with the warnings about it."""

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.failures import NO_VARIANCE
from skhdm._inference.record import Inference
from skhdm._messages import describe_failures
from skhdm._report.cautions import describe_raised_variances, describe_thin_support
from skhdm._typing import Array


def finish_record(
    sample: Sample, names: Array, effects: Effects
) -> tuple[Inference, list[str]]:
    """Form the one covariance. Return the record, and all the fit's cautions."""
    influence = effects.influence
    if effects.has_failed.any():  # What is left of their scores is only rounding.
        influence = influence.times(1.0 - effects.has_failed)
    covariance = influence.covariance()
    if covariance.note:
        effects.facts["Note"] = covariance.note

    for place in np.flatnonzero(~(covariance.matrix.diagonal() > 0)):
        effects.failures[place] = effects.failures[place] or NO_VARIANCE
    failed = effects.has_failed
    effects.estimates[failed] = np.nan
    covariance.matrix[failed] = covariance.matrix[:, failed] = np.nan

    outcomes = np.array(sample.outcome_names, dtype=object)
    record = Inference(
        names,
        effects.estimates,
        covariance.matrix,
        _reference_df(effects.df, failed),
        counts=effects.counts,
        dependence=influence.dependence,
        outcomes=outcomes.repeat(len(names) // len(outcomes)),
        one_way=covariance.one_way,
    )
    return record, [
        *describe_failures(names, [f.cause if f else None for f in effects.failures]),
        *effects.cautions,
        *describe_raised_variances(names[covariance.raised]),
        *describe_thin_support(record),
    ]


def _reference_df(df: Array, failed: Array) -> float | Array | None:
    """Return one number if all estimates share it, or None for the normal."""
    estimated = df if failed.all() else df[~failed]
    if np.isinf(estimated).all():
        return None
    if (estimated == estimated[0]).all():
        return float(estimated[0])
    return np.where(failed, estimated.min(), df)
