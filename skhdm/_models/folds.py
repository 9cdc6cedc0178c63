"""Folds for cross-fitting."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skhdm._composite import seeded_splitter
from skhdm._data.sample import Sample
from skhdm._params import check_count
from skhdm._typing import Array

Folds = list[tuple[Array, Array]]
DEFAULT_FOLDS = 5


def make_folds(
    cv: Any, sample: Sample, seed: int | None, strata: Array | None = None
) -> Folds:
    """Return (train, test) positions among the rows of positive weight.

    The test sets cover each row once and keep clusters whole. ``strata`` holds a
    binary variable to balance over the folds.
    """
    present, clusters = sample.held.present, sample.held.clusters
    units = np.arange(len(present))
    if clusters is not None:
        units = pd.factorize(clusters[present], sort=True)[0]
    if isinstance(cv, Integral):
        check_count("cv", cv, 2)
        return _shuffled(
            int(cv), units, seed, None if strata is None else strata[present]
        )
    if hasattr(cv, "split") and not isinstance(cv, str):
        labels = sample.held.y[:, 0] if strata is None else strata
        routing = getattr(cv, "get_metadata_routing", None)
        wants_groups = routing is None or routing().consumes("split", ["groups"])
        groups = {"groups": clusters} if wants_groups and clusters is not None else {}
        cv = seeded_splitter(cv, seed).split(sample.held.x, labels, **groups)
    elif not pd.api.types.is_list_like(cv):
        raise TypeError(
            f"cv must be an int, a splitter or (train, test) pairs; got {cv!r}."
        )
    positions = np.arange(len(sample.held.y))
    folds = [
        tuple(np.flatnonzero(np.isin(present, positions[rows])) for rows in fold)
        for fold in cv
    ]
    _check_folds(folds, units, clusters is not None)
    return [(train, test) for train, test in folds if len(test)]


def _shuffled(
    count: int, units: Array, seed: int | None, strata: Array | None
) -> Folds:
    n_units = units.max() + 1
    if count > n_units:
        raise ValueError(
            f"cv={count} needs as many rows or clusters, and there are {n_units}."
        )
    order = np.random.default_rng(seed).permutation(n_units)
    if strata is not None:
        shares = np.bincount(units, strata) / np.bincount(units)
        order = order[np.argsort(shares[order].round(), kind="stable")]
    fold_of_row = (order.argsort() % count)[units]
    return [
        (np.flatnonzero(fold_of_row != fold), np.flatnonzero(fold_of_row == fold))
        for fold in range(count)
    ]


def _check_folds(
    folds: list[tuple[Array, ...]], units: Array, is_clustered: bool
) -> None:
    tested = np.concatenate([np.arange(0), *(test for _, test in folds)])
    if not np.array_equal(np.sort(tested), np.arange(len(units))):
        raise ValueError("cv must put each row in exactly one test set, as KFold does.")
    if any(np.isin(units[test], units[train]).any() for train, test in folds):
        raise ValueError(
            "cv splits a cluster between training and testing. Pass an int, or "
            "GroupKFold."
            if is_clustered
            else "cv trains and tests on the same rows."
        )
