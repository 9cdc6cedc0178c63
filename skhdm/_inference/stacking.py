"""One record from those of several fits, as Stata's suest makes one.

Each fit keeps its own errors and its own reference distribution. Only the correlations
are new: a unit's scores in all the fits stand side by side, and the dependence turns
them into one covariance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skhdm._covariance.floor import Floor
from skhdm._covariance.kept import KeptScores
from skhdm._covariance.storage import OnlyVariances, uncorrelated
from skhdm._data.family import Family
from skhdm._data.matching import CannotMatch
from skhdm._dependence.base import INDEPENDENT, Dependence
from skhdm._dependence.counts import Counts, Size
from skhdm._inference.contrasts import combined_covariance
from skhdm._inference.record import Inference, ResampledPart
from skhdm._messages import counted, listing
from skhdm._resampling.across_fits import units_to_draw
from skhdm._resampling.bootstrap import Bootstrap
from skhdm._resampling.resampler import Resampler
from skhdm._resampling.stratified_bootstrap import bootstrap_of
from skhdm._typing import Array

_UNKNOWN_SIZE = Size(np.inf, 0, ())


class Joint(NamedTuple):
    """What only all the fits together can tell. ``basis`` says how it was found."""

    covariance: Any
    basis: str
    dependence: Dependence = INDEPENDENT
    one_way: tuple[Array, ...] = ()
    scores: KeptScores | None = None
    resampler: Resampler | None = None


def stack_records(
    by_fit: Mapping[str, Inference], are_independent: bool
) -> tuple[Inference, str]:
    """Return the fits' hypotheses as one family, and what its correlations rest on."""
    records, family = (
        list(by_fit.values()),
        Family.stacked({n: r.family for n, r in by_fit.items()}),
    )
    variances = np.concatenate([one.robust_covariance.variances for one in records])
    try:
        joint = (
            _independent(by_fit) if are_independent else _by_scores(by_fit, variances)
        )
    except CannotMatch as error:
        floored = np.concatenate([one.covariance.variances for one in records])
        joint = Joint(OnlyVariances(floored, str(error)), "unknown")

    floor = (
        None if isinstance(joint.covariance, OnlyVariances) else _floor(records, joint)
    )
    is_floored = any(one.is_floored for one in records)
    counts = [r.counts or Counts.of([_UNKNOWN_SIZE] * len(r.names)) for r in records]
    shared_details = set.intersection(*(set(one.details or ()) for one in records))
    record = Inference(
        family,
        np.concatenate([one.estimates for one in records]),
        joint.covariance,
        _joined(records, "df", np.inf),
        counts=Counts.joined(counts),
        dependence=replace(joint.dependence.without_units(), is_floored=is_floored),
        one_way=joint.one_way,
        details={
            key: np.concatenate([(one.details or {})[key] for one in records])
            for key in records[0].details or ()
            if key in shared_details
        },
        first_stage_f=_joined(records, "first_stage_f", np.nan),
        instrument_moments=_joined(records, "instrument_moments", None),
        is_lift=_joined(records, "is_lift", False),
        control_means=_joined(records, "control_means", np.nan),
        outcome_spreads=_joined(records, "outcome_spreads", np.nan),
        verbose=any(one.verbose for one in records),
        scores=joint.scores,
        resampled_parts=() if joint.resampler else _resampled_parts(records),
    )
    return record.on_floor(floor).resampled_by(joint.resampler), joint.basis


def _joined(records: Sequence[Inference], field: str, absent: Any) -> Array | None:
    """Join a field that only some records may have."""
    values = [getattr(one, field) for one in records]
    if all(own is None for own in values):
        return None
    return np.concatenate(
        [
            np.broadcast_to(absent if own is None else own, one.names.shape)
            for own, one in zip(values, records, strict=True)
        ]
    )


def _independent(by_fit: Mapping[str, Inference]) -> Joint:
    records = list(by_fit.values())
    if cause := next(filter(None, (one.unknown_correlation for one in records)), ""):
        raise CannotMatch(cause)
    covariance = uncorrelated([one.robust_covariance for one in records])
    joint = Joint(covariance, "none, as the fits were declared independent")
    first, *others = (one.dependence for one in records)
    if first is None or any(type(other) is not type(first) for other in others):
        return joint
    by_way = zip(*(one.one_way for one in records), strict=False)
    return joint._replace(
        dependence=first, one_way=tuple(block_diag(*w) for w in by_way)
    )


def _by_scores(by_fit: Mapping[str, Inference], variances: Array) -> Joint:
    records = list(by_fit.values())
    kept = {name: one.scores for name, one in by_fit.items() if one.scores}
    if len(records) == 1:
        return _independent(by_fit)._replace(basis="its own", scores=records[0].scores)
    if lacking := [name for name in by_fit if name not in kept]:
        raise CannotMatch(
            f"There are no scores in {listing(lacking)}. Fit each model with skhdm and "
            "keep_scores=True; marginal effects have them in the rows of the fit alone."
        )
    scores = KeptScores.stacked(kept)
    joined = scores.side_by_side()
    of_fits, formed = joined.influence().stored()
    covariance, formed = combined_covariance(
        of_fits, formed.one_way, joined.dependence, joined.weights
    )
    n_units = len(joined.matched.unions[0].labels)
    noun = "cluster" if joined.fits[0].labels.clusters else "row"
    joint = Joint(
        covariance.with_variances(variances).without(np.isnan(variances)),
        f"from the scores of {counted(n_units, noun)}, matched by label",
        joined.dependence,
        formed.one_way,
        scores,
    )
    plans = [r.resampler.plan for r in records if isinstance(r.resampler, Bootstrap)]
    if len(plans) < len(records):
        return joint
    drawn, plan = units_to_draw(joined), max(plans, key=lambda one: one.n_draws)
    bootstrap = bootstrap_of(drawn, np.sqrt(of_fits.variances), plan)
    resampler = bootstrap.combine(joined.weights, np.ones(len(variances), dtype=bool))
    return joint._replace(
        dependence=drawn.dependence,
        resampler=replace(resampler, errors=np.sqrt(variances)),
    )


def _floor(records: Sequence[Inference], joint: Joint) -> Floor | None:
    """Join the floors that the stack's errors or its one bootstrap must heed."""
    floors = [
        one.floor if one.is_floored or joint.resampler else None for one in records
    ]
    if not any(floors):
        return None
    pairs = zip(floors, records, strict=True)
    return Floor.stacked([own or Floor.at(r.covariance.variances) for own, r in pairs])


def _resampled_parts(records: Sequence[Inference]) -> tuple[ResampledPart, ...]:
    parts, start = [], 0
    for record in records:
        if record.resampler is not None:
            parts.append(ResampledPart(start + np.arange(len(record.names)), record))
        parts += [ResampledPart(start + p, own) for p, own in record.resampled_parts]
        start += len(record.names)
    return tuple(parts)
