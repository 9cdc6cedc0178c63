"""Fitting each outcome on its own rows, and joining the fits into one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skhdm._cautions import with_commas
from skhdm._data.predict import LinearFit, linear_function
from skhdm._data.sample import Pattern, Sample
from skhdm._dependence.counts import Size
from skhdm._effects.effects import Effects
from skhdm._effects.failures import Failure
from skhdm._effects.joining import join_effects, stack_filled
from skhdm._messages import TooFewRows, counted, listing
from skhdm._models.result import ModelResult
from skhdm._progress import progress
from skhdm._typing import Array, Matrix

# A learner of the user's may refuse so few rows in words of its own.
_HANDFUL = 20
_OUTCOMES_PER_FIT = 8192


def side_by_side(functions: Sequence[Callable], order: Array, x: Matrix) -> Array:
    """Return the predictions of several patterns, in the order of the outcomes."""
    return np.column_stack([function(x) for function in functions])[:, order]


def in_parts(sample: Sample) -> Sequence[Pattern]:
    """Return the patterns, with any that has very many outcomes cut into several.

    What a fit holds of each outcome is then freed as it goes.
    """
    rows, names = sample.rows, sample.outcome_names
    if len(names) <= max(_OUTCOMES_PER_FIT, rows.n_clusters or rows.n_rows):
        return sample.patterns
    whole = Pattern(np.arange(len(names)), names, rows.n_rows, sample)
    return [part for one in sample.patterns or [whole] for part in _cut(one)]


def _cut(pattern: Pattern) -> Iterator[Pattern]:
    if (sample := pattern.sample) is None:
        yield pattern
        return
    rows = sample.rows.identified()
    for start in range(0, len(pattern.names), _OUTCOMES_PER_FIT):
        own = slice(start, start + _OUTCOMES_PER_FIT)
        names = pattern.names[own]
        part = replace(
            sample, rows=rows.with_outcomes(own), outcome_names=names, is_part=True
        )
        yield pattern._replace(places=pattern.places[own], names=names, sample=part)


def estimate_by_pattern(
    estimate: Callable[[Sample], ModelResult], sample: Sample
) -> ModelResult:
    """Fit each pattern of missing outcomes. One with too few rows gives NaN."""
    attempts = []
    with progress("Outcomes", len(sample.outcome_names)) as advance:
        for pattern in sample.patterns:
            attempts.append(_attempt(estimate, pattern))
            advance(len(pattern.names))
    fitted = [
        (pattern, attempt)
        for pattern, attempt in zip(sample.patterns, attempts, strict=True)
        if isinstance(attempt, ModelResult)
    ]
    if not fitted:
        names = listing(sample.patterns[0].names)
        raise TooFewRows(f"No outcome can be estimated. For {names}: {attempts[0]}")
    pattern, example = fitted[0]
    if len(attempts) == 1:
        return example

    per_outcome = len(example.effects.estimates) // len(pattern.names)
    parts = [
        attempt
        if isinstance(attempt, ModelResult)
        else _without_estimates(sample, pattern, per_outcome, attempt)
        for pattern, attempt in zip(sample.patterns, attempts, strict=True)
    ]
    return _join(sample, parts, per_outcome)


def _attempt(
    estimate: Callable[[Sample], ModelResult], pattern: Pattern
) -> ModelResult | str:
    """Return the fit, or why the pattern's rows are too few for one."""
    if pattern.sample is None:
        return pattern.shortage
    try:
        result = estimate(pattern.sample.barring(pattern.barred))
    except ValueError as error:
        if isinstance(error, TooFewRows) or pattern.n_rows <= _HANDFUL:
            return str(error)
        raise
    if result.effects.selected is not None:  # Even if they are always included.
        result.effects.selected[:, list(pattern.barred)] = False
    return result


def _without_estimates(
    sample: Sample, pattern: Pattern, per_outcome: int, shortage: str
) -> ModelResult:
    unknown = [LinearFit.unknown(sample.rows.n_features)] * len(pattern.names)
    return ModelResult(_failed(sample, pattern, per_outcome, shortage), unknown)


def _with_named_learners(part: ModelResult, pattern: Pattern) -> Effects:
    rows = " (rows of ", *with_commas(pattern.names), ")"
    scores = [
        one._replace(name=(*one.name, *rows)) for one in part.effects.learner_scores
    ]
    return replace(part.effects, learner_scores=scores)


def _failed(
    sample: Sample, pattern: Pattern, per_outcome: int, shortage: str
) -> Effects:
    rows, n_outcomes = sample.rows, len(pattern.names)
    failure = Failure(
        "the outcome is seen on too few rows or clusters, with "
        f"{counted(pattern.n_rows, 'row')}",
        advice=shortage,
    )
    size = Size(pattern.n_rows, pattern.n_rows, (0,) * len(rows.size.clusters))
    if pattern.sample is not None:
        size = pattern.sample.rows.size
    return Effects.failed(rows.dependence, size, [failure] * per_outcome * n_outcomes)


def _join(
    sample: Sample, parts: Sequence[ModelResult], per_outcome: int
) -> ModelResult:
    patterns = sample.patterns
    by_outcome = np.concatenate([pattern.places for pattern in patterns]).argsort()
    effects = list(map(_with_named_learners, parts, patterns))
    lengths = [len(part.estimates) for part in effects]

    def in_order(size: int) -> Array:
        return (size * by_outcome[:, None] + np.arange(size)).ravel()

    def joined(own: Sequence[Effects | None]) -> Any:
        """Join the effects, or others that only some parts have."""
        known = [(one, p) for one, p in zip(own, patterns, strict=True) if one]
        if not known:
            return None
        size = len(known[0][0].estimates) // len(known[0][1].names)
        filled = [
            one or _failed(sample, pattern, size, "")
            for one, pattern in zip(own, patterns, strict=True)
        ]
        return join_effects(sample.rows.dependence, filled, in_order(size))

    def of_hypotheses(name: str) -> Array:
        values = [part.by_hypothesis.get(name) for part in parts]
        return stack_filled(values, lengths)[in_order(per_outcome)]

    def of_outcomes(name: str) -> list:
        listed = [
            value
            for part, pattern in zip(parts, patterns, strict=True)
            for value in part.by_outcome.get(name, [None] * len(pattern.names))
        ]
        return [listed[place] for place in by_outcome]

    return ModelResult(
        joined(effects),
        _join_predictors([part.predictor for part in parts], by_outcome),
        methods=[
            replace(method, outcomes=pattern.places.tolist())
            for part, pattern in zip(parts, patterns, strict=True)
            for method in part.methods
        ],
        cautions=[caution for part in parts for caution in part.cautions],
        balance=[one for part in parts for one in part.balance],
        by_hypothesis={
            name: of_hypotheses(name) for name in _names_in(parts, "by_hypothesis")
        },
        by_outcome={name: of_outcomes(name) for name in _names_in(parts, "by_outcome")},
        marginal=joined([part.marginal for part in parts]),
        of_control=joined([part.of_control for part in parts]),
    )


def _names_in(parts: Sequence[ModelResult], field: str) -> set[str]:
    return {name for part in parts for name in getattr(part, field)}


def _join_predictors(
    predictors: Sequence[list[LinearFit] | Callable], by_outcome: Array
) -> list[LinearFit] | Callable:
    fits = [fit for own in predictors if isinstance(own, list) for fit in own]
    if len(fits) == len(by_outcome):
        return [fits[place] for place in by_outcome]
    functions = [linear_function(p) if isinstance(p, list) else p for p in predictors]
    return partial(side_by_side, functions, by_outcome)
