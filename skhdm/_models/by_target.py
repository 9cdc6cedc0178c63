"""Groups of targets, each of which one worker takes from its lassos to its scores."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from skhdm._covariance.pieces import in_turn
from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._effects.joining import join_same_outcomes
from skhdm._guard.linear import Paths
from skhdm._lasso.rigorous import seconds_per_response
from skhdm._nuisance.learner import Learner
from skhdm._nuisance.selection import TargetSelection
from skhdm._passes.rows import InMemory
from skhdm._typing import Array

# With a few outcomes, a group's lassos still run as one batch.
_TARGETS_PER_GROUP = 250
# Workers send back each unit's scores. With more, threads over the rows do as well.
_MOST_SCORES = 2**24


class Estimated(NamedTuple):
    """The effects of some targets, and what else their regressions found.

    Attributes
    ----------
    paths : list of Paths
        For each batch of outcomes, the guard's searches, if it made any.
    by_hypothesis : dict of ndarray
    """

    effects: Effects
    paths: list[Paths]
    by_hypothesis: dict[str, Array]


Step = Callable[[Sample, Sequence[TargetSelection]], Estimated]


def _count_groups(sample: Sample, targets: Array, learner: Learner) -> int:
    """Return 0 for a fit in one piece. No ``n_jobs`` changes the groups."""
    rows, count = sample.rows, len(targets) * len(sample.outcomes)
    is_small = (rows.n_clusters or rows.n_rows) * count <= _MOST_SCORES
    is_plain = learner.is_lasso and not rows.dependence.resampling
    if not (is_small and is_plain and isinstance(rows.partitions, InMemory)):
        return 0
    n_groups = -(-len(targets) // _TARGETS_PER_GROUP)
    return n_groups if n_groups > 1 or learner.workers.has_backend else 0


def _run_group(
    step: Step, sample: Sample, selections: Sequence[TargetSelection], targets: Array
) -> Estimated:
    return step(sample, [one.of_group(targets) for one in selections])


def estimate_by_target(
    step: Step, sample: Sample, targets: Array, learner: Learner, splits: bool = True
) -> tuple[list[TargetSelection], Estimated]:
    """Return a selection for each batch of outcomes, and what the step makes of them.

    With ``splits``, the step may get the targets a group at a time.
    """
    n_groups = _count_groups(sample, targets, learner) if splits else 0
    sample = sample.identified() if n_groups else sample
    selections = [TargetSelection(s, targets, learner) for s in sample.by_outcomes()]
    if not n_groups:
        return selections, step(sample, selections)

    for selection in selections:
        selection.table.expect_rows(len(targets) + len(selection.sample.outcomes))
    seconds = seconds_per_response(selections[0].table)
    parts = learner.workers.map(
        partial(
            _run_group, step, sample, [s.of_group(targets[:0]) for s in selections]
        ),
        [(group,) for group in np.array_split(targets, n_groups)],
        "Groups of targets",
        work=len(targets) * sum(seconds),
        prefer="threads" if seconds.is_mostly_passes else "processes",
    )
    return selections, _join(sample, parts)


def _join(sample: Sample, parts: Sequence[Estimated]) -> Estimated:
    """Put the groups' hypotheses outcome by outcome again."""
    n_outcomes = len(sample.outcomes)
    places = in_turn([len(part.effects.estimates) for part in parts])
    order = np.hstack([own.reshape(n_outcomes, -1) for own in places]).ravel()
    effects = [part.effects for part in parts]
    by_batch = zip(*(part.paths for part in parts), strict=True)
    return Estimated(
        join_same_outcomes(sample.rows.dependence, effects, order, n_outcomes),
        [
            {one: path for own in batch for one, path in own.items()}
            for batch in by_batch
        ],
        {
            name: np.concatenate([part.by_hypothesis[name] for part in parts])[order]
            for name in parts[0].by_hypothesis
        },
    )
