"""Rearrangements of units within blocks: at random, or all that there are."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from skhdm._resampling.resampler import Plan
from skhdm._typing import Array


def random_shuffles(blocks: Array, plan: Plan, width: int) -> Iterator[Array]:
    """Yield batches of shape (draws, G): the unit whose value each unit gets."""
    generator = np.random.default_rng(plan.seed)
    places = blocks.argsort(kind="stable").argsort()
    is_in_order = (np.diff(blocks) >= 0).all()

    # Sorting keys that end in the unit's number is several times faster than argsort.
    n_random = 63 - int(blocks.max()).bit_length()
    unit_bits = np.uint64(2 ** len(blocks).bit_length() - 1)
    random_bits = np.uint64(2**n_random - 1) & ~unit_bits
    fixed_bits = (blocks << n_random | np.arange(len(blocks))).astype(np.uint64)
    for size in plan.batches(width):
        # A block's units sort together, in the order of their random bits.
        keys = generator.bit_generator.random_raw((size, len(blocks)))
        keys &= random_bits
        keys |= fixed_bits
        keys.sort()
        keys &= unit_bits
        yield (
            keys.view(np.int64) if is_in_order else keys.view(np.int64).take(places, 1)
        )


class Shuffles:
    """A batch, whose ``sources`` are as :func:`random_shuffles` yields them."""

    def __init__(self, sources: Array) -> None:
        self.sources = sources

    @cached_property
    def _by_unit(self) -> tuple[Array, Array]:
        """Each unit's source and its receiver, with a column for each draw."""
        sources = np.ascontiguousarray(self.sources.T)
        receivers = np.empty_like(sources)
        units, draws = np.ogrid[: len(sources), : len(self.sources)]
        receivers[sources, draws] = units
        return sources, receivers

    def deal(self, values: Array, present: Array) -> Array:
        """Return, by draw, the values of some units as they are shuffled among those.

        A unit that would get an absent one's value follows the cycle to the next that
        is present. That is uniform again, and changes as little as possible.
        """
        n_draws, count = self.sources.shape
        if len(present) == count:
            return values.take(self.sources)
        sources, receivers = self._by_unit
        of_all, is_absent = np.zeros(count, values.dtype), np.ones(count, dtype=bool)
        of_all[present], is_absent[present] = values, False
        dealt, absent = of_all.take(sources), np.flatnonzero(is_absent)

        lacking = np.flatnonzero(~is_absent.take(receivers := receivers[absent]))
        draws = lacking % n_draws
        cells = receivers.take(lacking) * n_draws + draws
        givers = sources[absent].take(lacking)
        while len(cells):
            dealt.reshape(-1)[cells] = of_all.take(givers)
            lacking = np.flatnonzero(is_absent.take(givers))
            draws, cells = draws[lacking], cells[lacking]
            givers = sources.take(givers[lacking] * n_draws + draws)
        return dealt[present].T


def count_assignments(blocks: Array, kinds: Array) -> float:
    """Return how many distinct ways there are to rearrange the units' kinds."""
    alike = np.unique(blocks * (kinds.max() + 1) + kinds, return_counts=True)[1]
    logarithm = gammaln(np.bincount(blocks) + 1).sum() - gammaln(alike + 1).sum()
    return round(math.exp(logarithm)) if logarithm < 25 else math.inf


def all_shuffles(
    blocks: Array, kinds: Array, plan: Plan, width: int
) -> Iterator[Array]:
    """Yield every distinct assignment once, as :func:`random_shuffles` yields some."""
    by_block = blocks.argsort(kind="stable")
    members = np.split(by_block, np.flatnonzero(np.diff(blocks[by_block])) + 1)
    assignments = itertools.product(*(_arrangements(own, kinds) for own in members))
    for size in plan.batches(width):
        shuffles = np.empty((size, len(blocks)), dtype=np.intp)
        some = itertools.islice(assignments, size)
        shuffles[:, by_block] = list(map(np.concatenate, some))
        yield shuffles


def _arrangements(units: Array, kinds: Array) -> Iterator[Array]:
    """Yield each way to deal out these units, of which those of one kind are alike."""
    is_first_kind = kinds[units] == kinds[units[0]]
    if is_first_kind.all():
        yield units
        return
    others = units[~is_first_kind]
    for places in itertools.combinations(range(len(units)), len(others)):
        for rest in _arrangements(others, kinds):
            arrangement = np.full(len(units), units[0])
            arrangement[list(places)] = rest
            yield arrangement
