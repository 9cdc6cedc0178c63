"""The step-down of Romano and Wolf, on draws that come a few hypotheses at a time."""

from collections.abc import Iterable, Iterator

import numpy as np

from skhdm._typing import Array

_CELLS_IN_CACHE, _LEAST_HYPOTHESES = 2**17, 64


def bands(count: int, n_draws: int) -> Iterator[slice]:
    """Split the hypotheses so that the draws of each band fit the processor's cache."""
    step = max(_LEAST_HYPOTHESES, _CELLS_IN_CACHE // n_draws)
    return (slice(start, start + step) for start in range(0, count, step))


def count_exceeding(statistics: Array, by_band: Iterable[Array]) -> Array:
    """Count the draws whose maximum, up to each hypothesis, reaches its statistic.

    The statistics ascend. Each band of draws has the shape (hypotheses, draws).
    """
    counts, start, before = np.empty(len(statistics)), 0, np.array(-np.inf)
    for draws in by_band:
        band = slice(start, start + len(draws))
        own, after = statistics[band], np.maximum(before, draws.max(axis=0))
        before = np.broadcast_to(before, after.shape)

        # Most draws exceed all of a band or none of it.
        exceeds_all = before >= own[-1]
        undecided = np.flatnonzero(~exceeds_all & (after >= own[0]))
        maxima = np.maximum.accumulate(draws.take(undecided, 1), axis=0)
        exceeds = (maxima >= own[:, None]) | (before[undecided] >= own[:, None])
        counts[band] = exceeds_all.sum() + np.count_nonzero(exceeds, axis=1)
        start, before = band.stop, after.astype(draws.dtype)
    return counts


def step_down(n_exceeding: Array, n_draws: int, adds_observed: bool = True) -> Array:
    """Return the p-values of ascending statistics, from :func:`count_exceeding`."""
    initial = (adds_observed + n_exceeding) / (adds_observed + n_draws)
    return np.maximum.accumulate(initial[::-1])[::-1]
