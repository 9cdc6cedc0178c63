"""A regression of its own in each subgroup, in one family with that on everyone."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from skhdm._cautions import Caution, collect_cautions
from skhdm._data.sample import Sample
from skhdm._dependence.counts import Size
from skhdm._effects.effects import Effects
from skhdm._effects.failures import Failure
from skhdm._effects.joining import join_same_outcomes, without_known_errors
from skhdm._messages import TooFewRows
from skhdm._models.result import ModelResult
from skhdm._progress import progress
from skhdm._typing import Array

_TOO_FEW = Failure("the subgroup has too few rows or clusters")


def estimate_by_subgroup(
    estimate: Callable[[Sample], ModelResult], sample: Sample
) -> ModelResult:
    """Return the effects by outcome, target and subgroup, and everyone's predictor."""
    sample, groups = sample.identified().without_absent_rows(), sample.groups
    undivided = replace(sample, groups=())
    whole = estimate(undivided)
    count = len(whole.effects.estimates)

    parts, cautions = [whole.effects], list(whole.cautions)
    with progress("Subgroups", len(groups) - 1) as advance:
        for number, group in enumerate(groups[1:], 1):
            rows = sample.subgroups.rows_of(number)
            effects, own = _in_rows(estimate, undivided, rows, count)
            parts.append(without_known_errors(effects, parts[:1], len(sample.outcomes)))
            cautions += [
                replace(one, lead="").within(group.name, f"In {group.name}: ")
                for one in own
            ]
            advance(1)

    order = np.arange(len(groups) * count).reshape(len(groups), count).T.ravel()
    effects = join_same_outcomes(
        sample.rows.dependence, parts, order, len(sample.outcomes)
    )
    effects = replace(effects, details={"rows": effects.counts.rows})
    return replace(whole, effects=effects, cautions=cautions)


def _in_rows(
    estimate: Callable[[Sample], ModelResult], sample: Sample, rows: Array, count: int
) -> tuple[Effects, list[Caution]]:
    with collect_cautions(warns=False) as cautions:
        try:
            result = estimate(sample.subset(rows))
        except TooFewRows:
            size = Size(len(rows), len(rows), (0,) * len(sample.rows.size.clusters))
            return Effects.failed(sample.rows.dependence, size, [_TOO_FEW] * count), []
    return result.effects, [*cautions, *result.cautions, *_of_checks(result)]


def _of_checks(result: ModelResult) -> Iterator[Caution]:
    for method in result.methods:
        for check in method.guard:
            yield from check.cautions
