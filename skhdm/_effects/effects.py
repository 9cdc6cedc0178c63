"""What a model hands to its estimator, and how scores become that."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from skhdm._covariance.influence import Influence
from skhdm._covariance.scores import Score, sum_scores
from skhdm._data.sample import Sample
from skhdm._dependence.base import Dependence
from skhdm._dependence.counts import Counts, Size
from skhdm._effects.failures import EXACT_FIT, EXACT_SHARE, Failure
from skhdm._effects.learner_scores import LearnerScore
from skhdm._linalg import ratio
from skhdm._passes.blocks import Combination
from skhdm._passes.table import GramTable
from skhdm._resampling.dealing import ShuffledTarget
from skhdm._resampling.shuffled_targets import shuffled_targets
from skhdm._typing import Array


@dataclass(frozen=True)
class Effects:
    """Estimates for K hypotheses, outcome by outcome, in the user's units.

    Attributes
    ----------
    estimates : ndarray of shape (K,)
    influence : Influence
        It becomes their covariance once the family is whole.
    counts : Counts
    failures : list of Failure or None
    df : ndarray of shape (K,)
        Degrees of freedom of the t reference; infinite for the normal.
    selected : ndarray of shape (K, n_features) or None
        The controls of each hypothesis.
    learner_scores : list of LearnerScore
        Those of the nuisance models, under cross-fitting.
    details : dict of ndarray of shape (K,)
        Further columns for the summary's table.
    shuffled : list of ShuffledTarget
        What a permutation test needs, if there is to be one.
    leeway : ndarray of shape (K, 2) or None
        What bounds a confounder's bias: the mean square of the outcome's residual, and
        that of the weights which the estimate gives to the outcomes.
    """

    estimates: Array
    influence: Influence
    counts: Counts
    failures: list[Failure | None]
    df: Array
    selected: Array | None = None
    learner_scores: list[LearnerScore] = field(default_factory=list)
    details: dict[str, Array] = field(default_factory=dict)
    shuffled: list[ShuffledTarget] = field(default_factory=list)
    leeway: Array | None = None

    @classmethod
    def failed(
        cls, dependence: Dependence, size: Size, failures: Sequence[Failure | None]
    ) -> "Effects":
        """Return effects of which none has an estimate."""
        count, counts = len(failures), Counts.of([size] * len(failures))
        return cls(
            np.full(count, np.nan),
            Influence.of_nothing(dependence, count),
            counts,
            list(failures),
            dependence.degrees_of_freedom(counts),
        )

    @property
    def has_failed(self) -> Array:
        """Marks the hypotheses without an estimate."""
        return np.array([failure is not None for failure in self.failures])

    @property
    def std_errors(self) -> Array:
        """Standard errors; zero for a hypothesis that failed."""
        variances, pooled = self.influence.variances(), self.influence.pooled
        if pooled and self.influence.dependence.is_floored:
            variances = np.maximum(variances, pooled.variances)
        return np.sqrt(np.maximum(variances, 0)) * ~self.has_failed

    def with_residual_df(self, df: float | Array) -> "Effects":
        """Take t(n - k) as the reference, where the dependence does not set one."""
        return replace(self, df=np.where(np.isinf(self.df), df, self.df))

    def failing(self, is_lost: Array, failure: Failure) -> "Effects":
        """Return the effects with a failure for some hypotheses."""
        pairs = zip(is_lost.tolist(), self.failures, strict=True)
        return replace(self, failures=[failure if lost else f for lost, f in pairs])


@dataclass(frozen=True)
class Coefficient:
    """An effect in standardised units, and the ``scale`` that gives it the user's."""

    value: float
    scale: float
    score: Score


def collect(
    table: GramTable, results: Sequence[Coefficient | Failure], n_outcomes: int
) -> Effects:
    """Return the effects with their influence, from one pass over the table.

    The results come outcome by outcome. With ``n_outcomes=0`` they get no floor.
    """
    dependence, count = table.rows.dependence, len(results)
    failures = [result if isinstance(result, Failure) else None for result in results]
    effects = Effects.failed(dependence, table.rows.size, failures)
    found = [result for result in results if isinstance(result, Coefficient)]
    if not found:
        return effects

    places = np.flatnonzero(~effects.has_failed)
    outcomes = places * n_outcomes // count if n_outcomes else None
    summed = sum_scores(table, [estimate.score for estimate in found], outcomes)
    values, scales = np.array([(one.value, one.scale) for one in found]).T
    estimates, residual_shares = np.full((2, count), np.nan)
    estimates[places] = (values + summed.refinement) * scales
    residual_shares[places] = summed.residual_share
    counts = effects.counts.overwritten(places, summed.counts)
    influence = summed.influence.times(scales).among(places, count)
    df = dependence.degrees_of_freedom(counts)
    units = table.scale[[one.score.outcome_residual.columns[-1] for one in found]]
    leeway = np.full((count, 2), np.nan)
    leeway[places, 0] = summed.residual_share * units**2
    leeway[places, 1] = ratio(scales**2, summed.target_share * units**2)
    effects = Effects(estimates, influence, counts, failures, df, leeway=leeway)
    return effects.failing(residual_shares < EXACT_SHARE, EXACT_FIT)


@dataclass(frozen=True)
class Batch:
    """The results for one part of :meth:`Sample.by_outcomes`, on that part's table."""

    table: GramTable
    results: Sequence[Coefficient | Failure]


def collect_batches(
    sample: Sample, targets: Array, batches: Sequence[Batch]
) -> Effects:
    """Return the batches' effects, with what a permutation test would need of them."""
    effects = _collect_together(sample, batches)
    if sample.rows.dependence.resampling != "permutation" or effects.has_failed.all():
        return effects
    failures = iter(effects.failures)
    scores = [
        [
            None if next(failures) or isinstance(result, Failure) else result.score
            for result in batch.results
        ]
        for batch in batches
    ]
    assert effects.influence.pooled is not None
    is_exposed = effects.influence.pooled.is_exposed
    tables = [batch.table for batch in batches]
    shuffled = shuffled_targets(
        sample, targets, zip(tables, scores, strict=True), is_exposed
    )
    return replace(effects, shuffled=shuffled)


def _collect_together(sample: Sample, batches: Sequence[Batch]) -> Effects:
    """Collect all the batches in one pass, on a table that has every outcome."""
    rows, first = sample.rows, batches[0].table
    if len(batches) == 1:
        return collect(first, batches[0].results, len(sample.outcomes))
    n_outcomes = first.n_columns - rows.n_features - (first.ones is not None)

    def among_all(result: Coefficient | Failure, offset: int) -> Coefficient | Failure:
        if isinstance(result, Failure):
            return result
        columns, coef = result.score.outcome_residual
        moved = Combination(columns + offset * (columns >= rows.n_features), coef)
        score = replace(result.score, outcome_residual=moved)
        return Coefficient(result.value, result.scale, score)

    whole = GramTable(rows, first.absorbed, centred=first.ones is None, with_gram=False)
    results = [
        among_all(result, number * n_outcomes)
        for number, batch in enumerate(batches)
        for result in batch.results
    ]
    return collect(whole, results, len(sample.outcomes))
