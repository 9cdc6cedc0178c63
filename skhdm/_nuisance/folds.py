"""Folds for cross-fitting."""

import copy
from collections.abc import Sequence
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skhdm._cautions import caution
from skhdm._composite import seeded_splitter
from skhdm._data.sample import Sample
from skhdm._messages import TooFewRows, counted
from skhdm._params import check_count, draw_seed, further_seeds
from skhdm._typing import Array
from skhdm.exceptions import ControlsWarning

Folds = list[tuple[Array, Array]]
DEFAULT_FOLDS = 5


def make_folds(
    cv: Any, sample: Sample, seeds: Sequence[int | None], arms: Array | None = None
) -> list[Folds]:
    """Return a repeat for each seed, as (train, test) positions.

    Positions count the rows of positive weight. The test sets of a repeat cover each
    row once and keep clusters whole. ``arms`` holds each row's arm, to balance over
    the folds.
    """
    if sample.rows.dependence.is_serial:
        return _repeats_in_time(cv, sample, seeds)
    return _repeats(cv, sample, seeds, arms)


def _repeats_in_time(
    cv: Any, sample: Sample, seeds: Sequence[int | None]
) -> list[Folds]:
    """Return stretches of time. Each further repeat cuts them a little later."""
    periods = pd.factorize(sample.unit_of_rows, sort=True)[0]
    if not isinstance(cv, Integral):
        repeats = _repeats(cv, sample, seeds, None)
        steps = (np.diff(np.unique(periods[test])) for _, test in repeats[0])
        if any(np.count_nonzero(step > 1) > 1 for step in steps):
            caution(
                ControlsWarning,
                "cv scatters each fold over time, so learners train on the neighbours "
                "of the periods that they predict.",
                "Pass an int, for contiguous folds.",
            )
        return repeats

    count, n_periods = int(cv), periods.max() + 1
    _check_fold_count(cv, n_periods)
    shifts = np.arange(len(seeds)) * n_periods // (count * len(seeds))
    dealt = ((periods - shift) % n_periods * count // n_periods for shift in shifts)
    return [
        [(np.flatnonzero(own != k), np.flatnonzero(own == k)) for k in range(count)]
        for own in dealt
    ]


def _repeats(
    cv: Any, sample: Sample, seeds: Sequence[int | None], arms: Array | None
) -> list[Folds]:
    repeats = _split(cv, sample, seeds[0], arms)
    if isinstance(cv, Integral) or getattr(cv, "shuffle", False):
        for number, seed in enumerate(seeds[1:], 1):
            repeats += _split(_reseeded(cv, number), sample, seed, arms)
    if len(repeats) != len(seeds):
        raise ValueError(
            f"cv gives {counted(len(repeats), 'partition')} of the rows, and "
            f"n_repeats is {len(seeds)}. Pass an int, a splitter that shuffles, or one "
            "that repeats as often, such as RepeatedKFold."
        )
    return repeats


def _reseeded(cv: Any, number: int) -> Any:
    """Give a splitter that has a seed of its own another, which follows from it."""
    if getattr(cv, "random_state", None) is None:
        return cv
    cv = copy.deepcopy(cv)
    cv.random_state = further_seeds(draw_seed(cv.random_state), number)[-1]
    return cv


def _split(
    cv: Any, sample: Sample, seed: int | None, arms: Array | None
) -> list[Folds]:
    present, clusters = sample.held.present, sample.held.clusters
    ways = [pd.factorize(c[present], sort=True)[0] for c in sample.clusters]
    ways = ways or [np.arange(len(present))]
    if isinstance(cv, Integral):
        balanced = None if arms is None else arms[present]
        dealt = np.array([_deal(int(cv), units, seed, balanced) for units in ways]).T
        # With two ways a fold is a cell, and learns from neither its row nor its
        # column.
        cells = [
            (
                np.flatnonzero((dealt != fold).all(1)),
                np.flatnonzero((dealt == fold).all(1)),
            )
            for fold in product(range(int(cv)), repeat=len(ways))
        ]
        return [[(train, test) for train, test in cells if len(test)]]
    if hasattr(cv, "split") and not isinstance(cv, str):
        labels = sample.held.y[:, 0] if arms is None else arms
        routing = getattr(cv, "get_metadata_routing", None)
        wants_groups = routing is None or routing().consumes("split", ["groups"])
        groups, known = {}, sample.units.labels
        if wants_groups and clusters is not None and known is not None:
            groups["groups"] = (
                clusters
                if "mixed" in known.inferred_type
                else np.asarray(known[clusters])
            )
        cv = seeded_splitter(cv, seed).split(sample.held.x, labels, **groups)
    elif not pd.api.types.is_list_like(cv):
        raise TypeError(
            f"cv must be an int, a splitter or (train, test) pairs; got {cv!r}."
        )
    positions = np.arange(len(sample.held.y))
    repeats: list[Folds] = [[]]
    for fold in cv:
        train, test = (np.flatnonzero(np.isin(present, positions[r])) for r in fold)
        if len(test):
            if sum(len(rows) for _, rows in repeats[-1]) >= len(present):
                repeats.append([])
            repeats[-1].append((train, test))
    for folds, units in product(repeats, ways):
        _check_folds(folds, units, clusters is not None)
    return repeats


def _check_fold_count(count: Any, n_units: int) -> None:
    check_count("cv", count, 2)
    if count > n_units:
        raise TooFewRows(
            f"cv={count} needs as many rows or clusters, and there are {n_units}."
        )


def _deal(count: int, units: Array, seed: int | None, arms: Array | None) -> Array:
    """Return each row's fold."""
    n_units = units.max() + 1
    _check_fold_count(count, n_units)
    order = np.random.default_rng(seed).permutation(n_units)
    if arms is not None:
        shares = np.bincount(units, arms) / np.bincount(units)
        order = order[np.argsort(shares[order].round(), kind="stable")]
    return (order.argsort() % count)[units]


def _check_folds(folds: Folds, units: Array, is_clustered: bool) -> None:
    tested = np.concatenate([np.arange(0), *(test for _, test in folds)])
    if not np.array_equal(np.sort(tested), np.arange(len(units))):
        raise ValueError("cv must put each row in exactly one test set, as KFold does.")
    if any(np.isin(units[test], units[train]).any() for train, test in folds):
        raise ValueError(
            "cv splits a cluster between training and testing. Pass an int, or "
            "GroupKFold for one-way clusters."
            if is_clustered
            else "cv trains and tests on the same rows."
        )
