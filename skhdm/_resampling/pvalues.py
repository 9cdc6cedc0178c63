"""P-values and critical values from a resampler's draws, a batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skhdm._resampling.resampler import Resampler
from skhdm._resampling.step_down import bands, count_exceeding, step_down
from skhdm._typing import Array

# All the hypotheses' draws are counted together, in bins of this width and number.
_BINS_PER_UNIT, _N_BINS = 256, 2**16
# Below this, the pooled draws add nothing to a hypothesis's own.
_START_OF_TAIL = 2


@dataclass(frozen=True)
class ResampledTests:
    """Tests of ``departures``, the estimates less their nulls. Some may be NaN.

    ``errors`` are the resampler's own, or the floor where that is needed and higher.
    """

    resampler: Resampler
    departures: Array
    errors: Array
    alternative: str

    def _turned(self, statistics: Array) -> Array:
        """Turn t-statistics, in place, so that large ones speak against the null."""
        if self.alternative == "two-sided":
            return np.abs(statistics, out=statistics)
        return (
            statistics
            if self.alternative == "greater"
            else np.negative(statistics, out=statistics)
        )

    @cached_property
    def _evidence(self) -> Array:
        """The statistics, lowered so that a draw which ties with one exceeds it."""
        with np.errstate(divide="ignore", invalid="ignore"):
            evidence = self._turned(self.departures / self.errors)
            return evidence - self.resampler.tolerance * (1 + np.abs(evidence))

    @cached_property
    def _family(self) -> Array:
        """The estimated hypotheses, from the least significant to the most."""
        order = np.argsort(self._evidence, kind="stable")
        return order[: np.count_nonzero(~np.isnan(self._evidence))]

    def _draws(self, departures: Array | None = None) -> Iterator[Array]:
        departures = self.departures if departures is None else departures
        batches = self.resampler.take(self._family).draws(departures[self._family])
        return map(self._turned, batches)

    def _for_all(self, of_family: Array) -> Array:
        values = np.full(len(self.departures), np.nan)
        values[self._family] = of_family
        return values

    def pvalues(self) -> Array:
        """Return the share of a hypothesis's draws that are as extreme as it is.

        Where none is, the draws of the whole family give the smaller shares that Holm's
        method needs. A bootstrap p-value is at least that pooled share, since a few
        units say too little about one hypothesis's own far tail.
        """
        resampler, evidence = self.resampler, self._evidence[self._family]
        if not len(evidence):
            return self._for_all(evidence)
        n_own, tail = np.zeros((1, len(evidence))), _PooledTail()
        for draws in self._draws():
            bounds = evidence.astype(draws.dtype)[:, None]
            n_own = n_own + np.count_nonzero(draws >= bounds, axis=-1)
            tail.add(draws)

        n_own, n_draws = n_own.max(axis=0), resampler.plan.n_draws
        if resampler.is_enumerated:
            return self._for_all(np.maximum(n_own, 1) / n_draws)
        own, pooled = (1 + n_own) / (1 + n_draws), tail.shares_beyond(evidence)
        is_beyond_all = (n_own == 0) & (evidence > _START_OF_TAIL)
        own = np.where(is_beyond_all, np.minimum(own, pooled), own)
        return self._for_all(own if resampler.imposes_null else np.maximum(own, pooled))

    def romano_wolf(self) -> Array:
        """Return the step-down p-values."""
        evidence = self._evidence[self._family]
        if not len(evidence):
            return self._for_all(evidence)

        def count(draws: Array) -> Array:
            return count_exceeding(evidence, (draws[b] for b in bands(*draws.shape)))

        by_scheme = sum(np.array(list(map(count, batch))) for batch in self._draws())
        n_draws, adds_observed = (
            self.resampler.plan.n_draws,
            not self.resampler.is_enumerated,
        )
        return self._for_all(
            step_down(np.max(by_scheme, axis=0), n_draws, adds_observed)
        )

    def critical_values(self, alphas: Sequence[float], is_joint: bool) -> list[Array]:
        """Return half the width of each interval, in units of ``errors``.

        A permutation's come from the residuals at the estimates. Where the test
        disagrees with that about its null, the test's own critical value decides.
        """
        at_estimates = self._quantiles(np.zeros_like(self.departures), alphas, is_joint)
        if not self.resampler.imposes_null:
            return at_estimates
        at_null, evidence = (
            self._quantiles(self.departures, alphas, is_joint),
            self._evidence,
        )
        slack = 1 + 4 * self.resampler.tolerance
        return [
            np.where((evidence > own) == (evidence > tested), own, tested * slack)
            for own, tested in zip(at_estimates, at_null, strict=True)
        ]

    def _quantiles(
        self, departures: Array, alphas: Sequence[float], is_joint: bool
    ) -> list[Array]:
        """Return the statistics beyond which a p-value is at most each alpha."""
        resampler, ranks = self.resampler, list(map(self._rank, alphas))
        if not (len(self._family) and max(ranks)):
            return [self._for_all(np.array(np.inf))] * len(ranks)
        largest: list[Array] = []
        tail, pools = _PooledTail(), not (is_joint or resampler.imposes_null)
        for draws in self._draws(departures):
            if pools:
                tail.add(draws)
            largest.append(draws.max(axis=1, keepdims=True) if is_joint else draws)
            if sum(part.shape[-1] for part in largest) > 3 * max(ranks):
                kept = np.partition(np.concatenate(largest, -1), -max(ranks))
                largest = [kept[..., -max(ranks) :].copy()]

        ascending = np.sort(np.concatenate(largest, axis=-1)).astype(float)
        quantiles = []
        for alpha, rank in zip(alphas, ranks, strict=True):
            own = ascending[..., -rank].max(axis=0) if rank else np.array(np.inf)
            quantiles.append(np.maximum(own, tail.quantile(alpha)) if pools else own)
        return list(map(self._for_all, quantiles))

    def _rank(self, alpha: float) -> int:
        """Return the rank of the draw that a statistic must exceed; 0 if none does."""
        if alpha < self.resampler.least_pvalue(2) - 1e-12:
            return 0
        n_draws = self.resampler.plan.n_draws
        if self.resampler.is_enumerated:
            return min(int(alpha * n_draws + 1e-9) + 1, n_draws)
        return min(int(alpha * (n_draws + 1) + 1e-9), n_draws)


class _PooledTail:
    """The large draws of all the hypotheses together, counted by scheme and bin."""

    def __init__(self) -> None:
        self._counts, self._n_draws = np.zeros((2, _N_BINS)), 0

    @staticmethod
    def _bins(statistics: Array) -> Array:
        return np.clip(statistics * _BINS_PER_UNIT, 0, _N_BINS - 1).astype(np.intp)

    def add(self, draws: Array) -> None:
        for counts, scheme in zip(self._counts, draws, strict=False):
            bins = self._bins(scheme[scheme > _START_OF_TAIL])
            counts += np.bincount(bins, minlength=_N_BINS)
        self._n_draws += draws[0].size

    @property
    def _shares(self) -> Array:
        beyond = self._counts[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0)
        return (1 + beyond) / (1 + self._n_draws)

    def shares_beyond(self, statistics: Array) -> Array:
        """Return the share of draws beyond each; zero where the tail has not begun."""
        return self._shares[self._bins(statistics)] * (statistics > _START_OF_TAIL)

    def quantile(self, alpha: float) -> float:
        """Return the statistic from which that share is at most alpha."""
        return np.count_nonzero(self._shares > alpha) / _BINS_PER_UNIT
