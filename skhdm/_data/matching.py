"""Finding the same units in several fits, unless that would be a guess."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from skhdm._cautions import caution
from skhdm._data.unit_labels import UnitLabels
from skhdm._linalg import correlation_of
from skhdm._messages import counted, listing
from skhdm._typing import Array
from skhdm.exceptions import InputWarning

_LEAST_ROWS_COMPARED, _ALIKE = 10, 0.99
_LABEL_FIRST = (
    "Before you take subsamples, give the rows an ID with set_index, or name their "
    "index with rename_axis('id'), and do not reset it."
)


class CannotMatch(ValueError):
    """The fits' units cannot be matched, so their correlation is unknown."""


class Union(NamedTuple):
    """All the labels, and for each fit the places of its own among them."""

    labels: pd.Index
    places: list[Array]

    @classmethod
    def of(cls, indexes: Sequence[pd.Index]) -> "Union":
        """Start with the longest index. Each has distinct labels."""
        labels = longest = max(indexes, key=len)
        counting = np.arange(len(longest))
        others = [index for index in indexes if not index.equals(longest)]
        found = [longest.get_indexer(index) for index in others]
        if lacking := [
            a[b < 0] for a, b in zip(others, found, strict=True) if b.min() < 0
        ]:
            codes, new = lacking[0].append(lacking[1:]).factorize()
            labels = longest.append(new.set_names(longest.names))
            ends = np.cumsum([np.count_nonzero(own < 0) for own in found])
            for own, of_new in zip(found, np.split(codes, ends), strict=False):
                own[own < 0] = len(longest) + of_new
        of_others = dict(zip(map(id, others), found, strict=True))
        places = [of_others.get(id(index), counting) for index in indexes]
        return cls(labels, places)

    def agreed(self, values: Sequence[Array], known: Sequence[Array]) -> Array | None:
        """Return each label's value, or None if two fits that know it disagree."""
        common = np.zeros(len(self.labels), dtype=np.result_type(*values))
        fits = list(zip(self.places, values, known, strict=True))
        for places, own, rows in fits:
            common[places[rows]] = own[rows]
        agree = all((common[places] == own)[rows].all() for places, own, rows in fits)
        return common if agree else None


class Matched(NamedTuple):
    """Several fits' units: a union for each column of clusters, or one of rows."""

    unions: list[Union]
    strata: Array | None


def match_units(fits: Mapping[str, UnitLabels], are_periods: bool) -> Matched:
    """Match the units of fits that have the same kind of dependence."""
    own = list(fits.values())
    if len(own) > 1 and not own[0].clusters:
        _check_rows(fits)
    unions = []
    for indexes in zip(*(one.units for one in own), strict=True):
        _check_types(dict(zip(fits, indexes, strict=True)))
        unions.append(Union.of(indexes))
    if are_periods:
        unions = [_in_order_of_time(*unions)]
    if own[0].clusters:
        _check_clusters(fits, unions)
    else:
        _check_copies(own, *unions)
    return Matched(unions, None if own[0].strata is None else _strata(own, unions[0]))


def _doubt_about_rows(fits: Mapping[str, UnitLabels]) -> str | None:
    """Say why the rows cannot be matched, if they cannot."""
    for name, one in fits.items():
        if len(repeated := one.repeated):
            return (
                f"'{name}' has duplicate row labels: {listing(repeated, 3)}. Give each "
                "row a label of its own, or pass those labels as clusters."
            )
    unlabelled = [name for name, one in fits.items() if not one.has_row_labels]
    if not unlabelled:
        return None
    count = len(fits[first := unlabelled[0]].rows)
    for name, one in fits.items():
        if not one.has_row_labels and len(one.rows) != count:
            return (
                f"'{first}' has {counted(count, 'row')} and '{name}' has "
                f"{len(one.rows):,}, and neither has labels, as after reset_index on a "
                f"subsample. {_LABEL_FIRST}"
            )
        # A subsample keeps the positions of the whole as its labels.
        if one.rows.name is not None or (
            fits[first].rows.get_indexer(one.rows).min() < 0
        ):
            return (
                f"The rows of '{first}' have no labels, as after reset_index or in an "
                f"array, and those of '{name}' have. {_LABEL_FIRST}"
            )
    return None


def _check_rows(fits: Mapping[str, UnitLabels]) -> None:
    if doubt := _doubt_about_rows(fits):
        raise CannotMatch(doubt)
    known = {name: one.glance for name, one in fits.items() if one.glance is not None}
    for (first, own), (second, other) in combinations(known.items(), 2):
        is_an_id = own.index.name is not None and own.index.name == other.index.name
        if not is_an_id and (sign := _sign_of_other_rows(own, other)):
            caution(
                InputWarning,
                f"The rows of '{first}' and '{second}' are matched by their numbers, "
                f"but {sign}. They may be other rows, and the correlations wrong.",
                f"merge and reset_index number rows anew. {_LABEL_FIRST}",
            )
            return


def _sign_of_other_rows(own: pd.DataFrame, other: pd.DataFrame) -> str:
    """Compare the values of rows with the same label, in any units."""
    if len(shared := own.index.intersection(other.index)) < _LEAST_ROWS_COMPARED:
        return ""
    values = np.hstack([own.loc[shared], other.loc[shared]], dtype=float)
    correlations = correlation_of(np.cov(values.T))
    varies, width = correlations.diagonal() > 0, own.shape[1]
    are_alike = np.abs(correlations[:width, width:]) > _ALIKE
    named = [name for name in own.columns if isinstance(name, str) and name in other]
    pairs = zip(
        named, *(t.columns.get_indexer(named) for t in (own, other)), strict=True
    )
    differing = [
        n
        for n, j, k in pairs
        if varies[j] and varies[width + k] and not are_alike[j, k]
    ]
    if differing:
        return f"they differ in {listing(differing, 3)}"
    return "" if are_alike.any() else "no column is the same in both"


def _check_types(indexes: Mapping[str, pd.Index]) -> None:
    """Refuse labels that would never be equal, such as 7 and '7'."""

    def type_of(index: pd.Index) -> str:
        if isinstance(index, pd.CategoricalIndex):
            return type_of(index.categories)
        if isinstance(index, pd.MultiIndex):
            return f"({', '.join(map(type_of, index.levels))})"
        if getattr(index, "tz", None):
            return "dates with a time zone"
        is_number = index.inferred_type in (
            "integer",
            "floating",
            "mixed-integer-float",
        )
        return "numbers" if is_number else index.inferred_type

    example_of = {type_of(index): name for name, index in indexes.items()}
    if len(example_of) > 1:
        types = " and ".join(f"{kind} in '{name}'" for kind, name in example_of.items())
        raise CannotMatch(f"The units' labels differ in type: {types}. Give them one.")


def _in_order_of_time(union: Union) -> Union:
    """Renumber the periods so that every fit has its own in rising order."""

    def rises(places: Sequence[Array]) -> bool:
        return all((np.diff(own) > 0).all() for own in places)

    if len(union.labels) == max(map(len, union.places)) and rises(union.places):
        return union
    labels, order = union.labels.sort_values(return_indexer=True)
    places = [order.argsort()[own] for own in union.places]
    if not rises(places):
        raise CannotMatch(
            "The fits' periods cannot be put in one order of time. Label them with "
            "dates or numbers, and sort the rows by those."
        )
    return Union(labels, places)


def _check_clusters(fits: Mapping[str, UnitLabels], unions: Sequence[Union]) -> None:
    """Refuse labels that may be equal and yet mean other clusters."""
    own = list(fits.values())
    if len(own) == 1:
        return
    names = {
        f.cluster_names: n for n, f in fits.items() if "labels" not in f.cluster_names
    }
    advice = "Pass the same clusters to every fit."
    if all(one.clusters_of_rows for one in own) and not _doubt_about_rows(fits):
        rows = Union.of([one.rows for one in own])
        for way, union in enumerate(unions):
            pairs = zip(union.places, own, strict=True)
            of_rows = [places[one.clusters_of_rows[way]] for places, one in pairs]
            if rows.agreed(of_rows, [np.arange(len(c)) for c in of_rows]) is None:
                raise CannotMatch(
                    "The fits have different clusters: rows with the same label are in "
                    f"one cluster in one fit, and in another in the next. {advice}"
                )
        if len(rows.labels) < sum(map(len, rows.places)):
            return  # Their shared rows show that other names mean the same.
    if len(names) > 1:
        each = " and ".join(f"{listing(own)} in '{fit}'" for own, fit in names.items())
        raise CannotMatch(f"The fits have different clusters: {each}. {advice}")


def _check_copies(fits: Sequence[UnitLabels], rows: Union) -> None:
    if all(one.copies is None for one in fits):
        return
    copies = [np.ones(len(f.rows)) if f.copies is None else f.copies for f in fits]
    if rows.agreed(copies, [own > 0 for own in copies]) is None:
        raise CannotMatch(
            "The fits have different frequency weights, so a row does not stand for "
            "the same units in all. Pass the same, or set weight_type='sampling'."
        )


def _strata(fits: Sequence[UnitLabels], units: Union) -> Array:
    """Return the number of each unit's stratum."""
    of_units = [one.strata for one in fits if one.strata is not None]
    codes = of_units[0].append(of_units[1:]).factorize(sort=True)[0]
    by_fit = np.split(codes, np.cumsum(list(map(len, of_units)))[:-1])
    if (strata := units.agreed(by_fit, [own >= 0 for own in by_fit])) is None:
        raise CannotMatch("The fits have different strata. Pass the same to every fit.")
    return strata
