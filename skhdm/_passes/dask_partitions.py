"""Rows on Dask workers. Imported only once a Dask collection has been passed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.base import get_scheduler
from dask.callbacks import Callback

from skhdm._passes.partition import Partition, concatenate
from skhdm._passes.rows import PASS_LABEL, sum_in_turn
from skhdm._passes.summing import add_all
from skhdm._progress import is_verbose, progress
from skhdm._typing import Array

_TERMS_PER_SUM = 8
# Each cluster left in pieces costs a block of sums in every pass.
_MOST_SPLIT_CLUSTERS = 256


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _once(value: Any) -> Any:
    """Put a value in the graph once, however many tasks use it."""
    return dask.delayed(value, traverse=False, pure=False)


def delay_each(function: Callable[..., Any], parts: Sequence[Any]) -> list[Any]:
    """Return a lazy call of the function on each part."""
    shared = _once(function)
    return [dask.delayed(_call, pure=False)(shared, part) for part in parts]


def _discard(value: Any) -> None:
    """Stand for a finished step, without holding its result."""


def _compute(wanted: Sequence[Any], steps: Sequence[Any]) -> Sequence[Any]:
    """Compute lazy values, with a bar that counts some steps on the way."""
    if not is_verbose():
        return dask.compute(*wanted)
    marks = [dask.delayed(_discard, pure=False)(step) for step in steps]
    client = getattr(get_scheduler(), "__self__", None)
    with progress(PASS_LABEL, len(marks)) as advance:
        if client is None or not hasattr(client, "gather"):
            keys = {mark.key for mark in marks}
            with Callback(posttask=lambda key, *_: advance(int(key in keys))):
                return dask.compute(*wanted, *marks)[: len(wanted)]
        from distributed import as_completed

        futures = client.compute([*wanted, *marks])
        for _ in as_completed(futures[len(wanted) :], loop=client.loop):
            advance(1)
        return client.gather(futures[: len(wanted)])


def _split(labels: pd.Index, homes: Array, count: int, part: Partition) -> list:
    """Cut a partition by the rows' new homes; a home of -1 means to stay."""
    rows = part.present
    assert part.clusters is not None
    home = homes[labels.get_indexer(part.clusters[rows])]
    home[home < 0] = part.number
    return [part.take(rows[home == number]) for number in range(count)]


@dataclass(frozen=True)
class OnDask:
    """Delayed partitions. Each pass recomputes them, unless the user persisted X."""

    parts: Sequence[Any]

    def map(self, change: Callable[[Any], Any]) -> "OnDask":
        """Change each partition lazily."""
        return OnDask(delay_each(change, self.parts))

    def gather(self, report: Callable[[Any], Any]) -> Sequence[Any]:
        """Bring back a small result from each partition."""
        reports = delay_each(report, self.parts)
        return _compute(reports, reports)

    def sum(self, term: Callable[..., Any]) -> Any:
        """Add up in a fixed tree, so that the order of arrival changes nothing."""
        terms = by_partition = delay_each(partial(term, summer=sum_in_turn), self.parts)
        while len(terms) > 1:
            terms = [
                dask.delayed(add_all, pure=False)(terms[start : start + _TERMS_PER_SUM])
                for start in range(0, len(terms), _TERMS_PER_SUM)
            ]
        return _compute(terms, by_partition)[0]

    def unite(self, clusters: pd.DataFrame) -> tuple["OnDask", Array]:
        """Move the rows of small split clusters between workers, if there are many."""
        sizes, count = clusters["sum"].to_numpy(), len(self.parts)
        is_split = clusters["size"].to_numpy() > 1
        if is_split.sum() <= max(_MOST_SPLIT_CLUSTERS, count):
            return self, is_split
        moves = is_split & (sizes < sizes.sum() / count / 2)
        homes = np.where(moves, np.cumsum(moves) % count, -1)
        pieces = delay_each(partial(_split, clusters.index, homes, count), self.parts)
        united = [
            dask.delayed(concatenate, pure=False)(home, *(cut[home] for cut in pieces))
            for home in range(count)
        ]
        return OnDask(dask.persist(*united)), is_split & ~moves
