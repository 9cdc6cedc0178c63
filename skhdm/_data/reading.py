"""From the arguments of ``fit`` to a Sample."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skhdm._data.checks import WEIGHT_TYPES, check_rows
from skhdm._data.columns import Columns
from skhdm._data.convert import is_dask, is_frame, require_memory
from skhdm._data.labels import (
    LABEL_ROLES,
    as_label_table,
    known_labels,
    name_label_columns,
    with_numbers,
)
from skhdm._data.missing_outcomes import fill_missing, find_patterns, keep_observed
from skhdm._data.partitions import Inputs, lay_out_for_clusters, read_partition
from skhdm._data.periods import (
    check_dates,
    declared_order,
    find_dates,
    in_order_of_time,
)
from skhdm._data.sample import Pattern, Sample
from skhdm._data.subgroups import Group, read_moderators, read_subgroups
from skhdm._data.units import Units, guess_strata, sampling_units
from skhdm._messages import TooFewRows
from skhdm._params import check_choice
from skhdm._passes.partition import Partitions, with_row_ids
from skhdm._passes.rows import InMemory
from skhdm._typing import Array, Data

# The check for dependence over time holds every row's scores.
_MOST_CELLS_CHECKED = 50_000_000


def name_outcomes(y: Data) -> list[str]:
    """Name the columns of y, without reading its rows."""
    if y is None:
        raise ValueError("This requires y to be passed, but the target y is None.")
    if is_frame(y):
        return Columns.of(y, "y").names
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    if len(shape) == 2 and shape[1] != 1:
        if not shape[1]:
            raise ValueError("y has no columns.")
        return [f"y{position}" for position in range(shape[1])]
    name = None if is_dask(y) and hasattr(y, "chunks") else getattr(y, "name", None)
    return ["y" if name in (None, "") else str(name)]


class Splits(NamedTuple):
    """The arguments of ``fit`` that say where an effect may differ."""

    subgroups: Data = None
    moderators: Data = None


NO_SPLITS = Splits()


def _with_subgroups(
    partitions: Partitions, splits: Splits, X: Data
) -> tuple[Partitions, Sequence[Group]]:
    labels, moderators = splits
    if labels is None and moderators is None:
        return partitions, ()
    if labels is not None and moderators is not None:
        raise ValueError(
            "subgroups cannot go with moderators. Add the subgroups' dummies to the "
            "moderators, or fit twice and join the fits with Estimates.stack."
        )
    require_memory(X, "A fit with subgroups or moderators")
    assert isinstance(partitions, InMemory)
    part = partitions.part
    if moderators is not None:
        terms, values = read_moderators(moderators, X)
        return InMemory(replace(part, moderators=values)), terms
    groups = read_subgroups(labels, X, np.isin(np.arange(len(part.y)), part.present))
    return InMemory(replace(part, subgroups=groups.codes)), groups.groups


def _name_labels(inputs: Inputs, is_timed: bool) -> dict[str, list[str]]:
    """Name the columns of the clusters, the fixed effects and the strata."""
    names = {r: name_label_columns(getattr(inputs, r), r) for r in LABEL_ROLES}
    n_ways, n_strata = len(names["clusters"]), len(names["strata"])
    if inputs.clusters is not None and n_ways not in (1, 2):
        raise ValueError(f"clusters must have one column or two; it has {n_ways:,}.")
    if inputs.fixed_effects is not None and not names["fixed_effects"]:
        raise ValueError("fixed_effects has no columns.")
    if inputs.strata is not None and n_strata != 1:
        raise ValueError(
            f"strata must have one column; it has {n_strata:,}. For their "
            "combinations, pass table.groupby(columns).ngroup()."
        )
    if n_ways > 1 and n_strata:
        raise ValueError(
            "strata cannot go with two-way clusters. As clusters, pass only the units "
            "that were drawn first within each stratum."
        )
    if n_ways > 1 and is_timed:
        raise ValueError(
            "cov_type='HAC' cannot go with two-way clusters. Pass only the periods as "
            "clusters: that allows any dependence between the rows of nearby periods."
        )
    return names


def _read_partitions(inputs: Inputs) -> Partitions:
    if is_dask(inputs.X):
        from skhdm._data.dask_inputs import read_partitions

        return read_partitions(inputs)
    computed = Inputs(*(v.compute() if is_dask(v) else v for v in inputs))
    return InMemory(read_partition(computed))


def _weight_type(inputs: Inputs, weight_type: str, is_timed: bool) -> str | None:
    """Return how to read the weights, where there are any."""
    check_choice("weight_type", weight_type, WEIGHT_TYPES)
    if inputs.sample_weight is None:
        return None
    if inputs.strata is None and not is_timed:
        return weight_type
    if weight_type == "frequency" and inputs.clusters is None:
        option, unit = ("cov_type='HAC'", "period") if is_timed else ("strata", "unit")
        raise ValueError(
            f"With {option} and no clusters each row is one {unit}, so it cannot stand "
            "for several. Repeat the rows, or use weight_type='sampling'."
        )
    return "sampling" if weight_type == "auto" else weight_type


def _is_dated_series(inputs: Inputs) -> bool:
    if is_dask(inputs.X) or inputs.clusters is not None or inputs.strata is not None:
        return False
    if (dates := find_dates(inputs.X, inputs.y)) is None:
        return False
    n_cells = np.prod(inputs.X.shape) * len(name_outcomes(inputs.y))
    is_series = dates.is_unique and dates.is_monotonic_increasing
    return bool(is_series and n_cells <= _MOST_CELLS_CHECKED)


class _Numbered(NamedTuple):
    """``level_counts`` is by column of the fixed effects, from the largest down."""

    partitions: Partitions
    units: Units
    level_counts: dict[int, int]
    likely_strata: str | None


def _number_labels(
    inputs: Inputs, names: dict[str, list[str]], is_timed: bool
) -> _Numbered:
    """Read the rows, with numbers in place of their units' and levels' labels."""
    partitions = _read_partitions(inputs)
    known = known_labels(partitions, names)
    ways = known["clusters"]
    if is_timed and ways:
        ways = [in_order_of_time(ways[0], declared_order(inputs.clusters))]
    elif is_timed:
        check_dates(find_dates(inputs.X, inputs.y))
    first, second, *_ = *ways, None, None
    units = Units(first, second_labels=second)
    if known["strata"]:
        partitions, ways, units = sampling_units(partitions, known["strata"][0], ways)

    sets = dict(sorted(enumerate(known["fixed_effects"]), key=lambda one: -len(one[1])))
    partitions = partitions.map(partial(with_numbers, ways, sets))
    if isinstance(partitions, InMemory):
        partitions = partitions.map(lay_out_for_clusters)
    level_counts = {column: len(levels) for column, levels in sets.items()}
    strata = guess_strata(names["clusters"], ways) if len(ways) == 2 else None
    return _Numbered(partitions, units, level_counts, strata)


def read_inputs(
    inputs: Inputs,
    weight_type: str,
    columns: Columns,
    drops_missing: bool = False,
    splits: Splits = NO_SPLITS,
    is_timed: bool = False,
    own_columns: Mapping[int, Array] | None = None,
) -> Sample:
    """Read the inputs. X has been through ``as_two_dimensional``.

    With ``is_timed`` the clusters, or else the rows, are periods. ``own_columns`` has,
    by the places of some outcomes, columns that the others must not use.
    """
    weights_are = _weight_type(inputs, weight_type, is_timed)
    inputs = inputs._replace(
        **{role: as_label_table(getattr(inputs, role), role) for role in LABEL_ROLES}
    )
    outcomes, names = name_outcomes(inputs.y), _name_labels(inputs, is_timed)
    partitions, units, level_counts, likely_strata = _number_labels(
        inputs, names, is_timed
    )
    partitions, groups = _with_subgroups(partitions, splits, inputs.X)

    patterns = find_patterns(partitions) if drops_missing else []
    check = partial(
        check_rows,
        n_features=columns.count,
        is_two_way=len(names["clusters"]) == 2,
        level_counts=list(level_counts.values()),
    )
    rows = check(
        partitions.map(fill_missing) if patterns else partitions,
        weights_are,
        names={"X": columns.names, "y": outcomes if outcomes != ["y"] else []},
    )
    is_dated = not is_timed and _is_dated_series(inputs)

    sample = Sample(
        rows.identified() if is_dated else rows,
        columns.names,
        outcomes,
        names["clusters"],
        [names["fixed_effects"][column] for column in level_counts],
        units,
        groups=groups,
        likely_strata=likely_strata,
        is_dated=is_dated,
    )
    if own_columns:
        patterns = _by_own_columns(
            patterns or [(np.arange(len(outcomes)), rows.n_rows)], own_columns
        )
    if not patterns:
        return sample
    partitions = partitions.map(partial(with_row_ids, rows.whole_sample.starts))
    own_rows = partial(check, weight_type=rows.weight_type)
    barred = partial(_barred_columns, own_columns or {})
    return replace(
        sample,
        patterns=[
            _pattern(sample, *one, partitions, own_rows)._replace(
                barred=barred(one[0][0])
            )
            for one in patterns
        ],
    )


def _by_own_columns(
    patterns: Sequence[tuple[Array, int]], own_columns: Mapping[int, Array]
) -> list[tuple[Array, int]]:
    """Split each pattern's outcomes by the columns that they may use."""
    split = []
    for places, n_rows in patterns:
        by_columns: dict[frozenset, list[int]] = {}
        for place in places.tolist():
            by_columns.setdefault(frozenset(own_columns.get(place, ())), []).append(
                place
            )
        split += [(np.array(own), n_rows) for own in by_columns.values()]
    return split


def _barred_columns(own_columns: Mapping[int, Array], outcome: int) -> list[int]:
    of_any = set().union(*own_columns.values())
    return sorted(of_any.difference(own_columns.get(outcome, ())))


def _pattern(
    sample: Sample, places: Array, n_rows: int, partitions: Partitions, check: Callable
) -> Pattern:
    names = [sample.outcome_names[place] for place in places]
    try:
        rows = check(partitions.map(partial(keep_observed, places)))
    except TooFewRows as error:
        return Pattern(places, names, n_rows, None, str(error))
    is_part = len(sample.outcome_names) > 1
    own = replace(sample, rows=rows, outcome_names=names, is_part=is_part)
    return Pattern(places, names, n_rows, own)
