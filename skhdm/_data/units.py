"""Numbering the units of a survey or a time series.

Every row has its number, whatever its weight, so a subpopulation or an outcome with
gaps keeps the whole design. A survey's unit has its stratum in the upper bits.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np
import pandas as pd

from skhdm._cautions import caution
from skhdm._data.convert import is_dask
from skhdm._data.labels import Labelled, known_labels, warn_of_alike_labels
from skhdm._messages import listing
from skhdm._passes.partition import Partitions
from skhdm._typing import Array, Data
from skhdm.exceptions import InputWarning

STRATUM_BITS = 32
_MOST_NUMBERED_UNITS = 6
# Text of one length that sorts as time does: one number, or a year and then others.
_SORTS_BY_TIME = re.compile(r"\D*(\d+\D*|\d{4}(\D{0,2}\d+)+)")


def _numbered(
    strata: pd.Index | None,
    clusters: pd.Index | None,
    starts: Sequence[int],
    labelled: Labelled,
) -> Labelled:
    part = labelled.part
    if clusters is None:
        units = starts[part.number] + np.arange(len(part.y))
    else:
        units = clusters.get_indexer(labelled.clusters[0])
    if strata is not None:
        units = units | strata.get_indexer(labelled.strata[0]) << STRATUM_BITS
    if clusters is None:
        return replace(labelled, part=replace(part, row_ids=units))
    return replace(labelled, part=replace(part, clusters=units))


def _number_units(
    partitions: Partitions, strata: pd.Index | None, clusters: pd.Index | None
) -> Partitions:
    starts = [0, *accumulate(partitions.gather(_count_rows))]
    return partitions.map(partial(_numbered, strata, clusters, starts))


def _count_rows(labelled: Labelled) -> int:
    return len(labelled.part.y)


def _distinct_units(labelled: Labelled) -> Array:
    part = labelled.part
    return pd.unique(part.row_ids if part.clusters is None else part.clusters)


def _read_labels(
    partitions: Partitions, role: str, names: Sequence[str]
) -> pd.Index | None:
    if not names:
        return None
    (labels,) = known_labels(partitions, role, names)
    warn_of_alike_labels(role, names[0], labels)
    return labels


def number_sampling_units(
    partitions: Partitions, strata_names: Sequence[str], cluster_names: Sequence[str]
) -> tuple[Partitions, pd.Series]:
    """Give the clusters, or else the rows, numbers; and count each stratum's."""
    if len(strata_names) != 1:
        raise ValueError(
            f"strata must have one column; it has {len(strata_names):,}. For their "
            "combinations, pass table.groupby(columns).ngroup()."
        )
    if len(cluster_names) > 1:
        raise ValueError(
            "strata cannot go with two-way clusters. As clusters, pass only the units "
            "that were drawn first within each stratum."
        )
    strata = _read_labels(partitions, "strata", strata_names)
    clusters = _read_labels(partitions, "clusters", cluster_names)
    partitions = _number_units(partitions, strata, clusters)
    units = pd.unique(np.concatenate(partitions.gather(_distinct_units)))
    return partitions, pd.Series(np.bincount(units >> STRATUM_BITS), index=strata)


def number_periods(partitions: Partitions, cluster_names: Sequence[str]) -> Partitions:
    """Give the sorted clusters, or else the rows, the numbers from zero up."""
    if len(cluster_names) > 1:
        raise ValueError(
            "cov_type='HAC' cannot go with two-way clusters. Pass only the periods as "
            "clusters: that allows any dependence between the rows of nearby periods."
        )
    periods = _read_labels(partitions, "clusters", cluster_names)
    if periods is not None and any(isinstance(label, str) for label in periods):
        texts = list(map(str, periods))
        if len(set(map(len, texts))) > 1 or not all(
            map(_SORTS_BY_TIME.fullmatch, texts)
        ):
            caution(
                InputWarning,
                "The periods in clusters are text, and are taken in alphabetical "
                f"order: {listing(texts, 4)}. If that is not their order in time, "
                "pass numbers or dates.",
            )
    return _number_units(partitions, None, periods)


def as_sortable_periods(clusters: Data) -> Data:
    """Replace ordered categories, which NumPy would sort as text, by their ranks."""
    if isinstance(clusters, pd.DataFrame) and clusters.shape[1] == 1:
        clusters = clusters.iloc[:, 0]
    if isinstance(clusters, pd.Categorical | pd.CategoricalIndex):
        return as_sortable_periods(pd.Series(clusters)).to_numpy()
    if isinstance(clusters, pd.Series) and getattr(clusters.dtype, "ordered", False):
        return clusters.cat.codes.where(clusters.notna()).rename(clusters.name)
    return clusters


def find_dates(*inputs: Data) -> pd.Index | None:
    """Return the first index, or level of one, that holds dates."""
    for values in inputs:
        index = getattr(values, "index", None)
        if isinstance(index, pd.MultiIndex):
            indexes = list(map(index.get_level_values, range(index.nlevels)))
        else:
            indexes = [index] if hasattr(index, "dtype") else []
        for one in indexes:
            if one.dtype.kind == "M" or isinstance(one.dtype, pd.PeriodDtype):
                return one.compute() if is_dask(one) else one
    return None


def check_dates(dates: pd.Index | None) -> None:
    """Refuse dated rows that are not one series in the order of time."""
    if dates is None:
        return
    if not dates.is_unique:
        raise ValueError(
            "cov_type='HAC' takes each row for a period, but the index repeats the "
            f"date {dates[dates.duplicated()][0]}. For a panel, pass the dates as "
            "clusters."
        )
    if not dates.is_monotonic_increasing:
        raise ValueError(
            "cov_type='HAC' takes the rows in their order, but the index of dates is "
            "out of order. Sort X and y with sort_index()."
        )


def guess_strata(names: Sequence[str], labels: Sequence[pd.Index]) -> str | None:
    """Of two columns of clusters, name the strata if the other numbers a few units."""
    for name, units in zip(names, reversed(labels), strict=False):
        counting = (np.arange(first, first + len(units)) for first in (0, 1))
        if len(units) <= _MOST_NUMBERED_UNITS and any(
            list(map(str, units)) == list(map(str, numbers))
            or units.tolist() == numbers.tolist()
            for numbers in counting
        ):
            return name
    return None
