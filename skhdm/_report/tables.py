"""The contents that summaries share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skhdm._data.sample import Sample
from skhdm._inference.record import Inference
from skhdm._messages import counted, span
from skhdm._passes.rows import Rows
from skhdm._typing import Array

_MOST_NAMED, _MOST_COUNTED = 30, 12


def name_some(names: Sequence[str]) -> str:
    """List the names, or the first few of many."""
    if len(names) <= _MOST_NAMED:
        return ", ".join(names)
    return f"{', '.join(names[:5])} and {len(names) - 5:,} more"


def describe_rows(sample: Sample, record: Inference | None = None) -> dict[str, str]:
    """Say how many rows and clusters there are, and how many of them a fit used."""
    size, rows = sample.rows.size, sample.rows
    facts = {
        "Rows": f"{size.rows:,}",
        "Clusters": name_clusters(np.array([size.clusters]), sample.cluster_names),
    }
    if sample.patterns:
        n_rows = {y: one.n_rows for one in sample.patterns for y in one.names}
        observed = ", ".join(f"{y} {n_rows[y]:,}" for y in sample.outcome_names)
        if len(n_rows) > _MOST_COUNTED:
            observed = span(list(n_rows.values()))
        facts["Rows"] += f"; with the outcome: {observed}"
        if len(sample.patterns) == 1 and (own := sample.patterns[0].sample):
            rows = own.rows

    # Subgroups have their own counts, in the table.
    if record is not None and record.counts is not None and not record.details:
        offered = size.rows
        if sample.patterns:
            offered = pd.Series(record.outcomes).map(n_rows).to_numpy()
        if is_separated := (record.counts.rows < offered).any():
            facts["Rows"] += f"; not separated: {count_rows(record)}"
        if (record.counts.clusters < size.clusters).any():
            label = "not separated" if is_separated else "with the outcome"
            used = count_clusters(record, sample.cluster_names)
            facts["Clusters"] += f"; {label}: {used}"

    if (sizes := sample.stratum_sizes) is not None:
        facts["Strata"] = (
            f"{len(sizes):,}, with {counted(sizes.sum(), 'unit')} and "
            f"{counted(sizes.sum() - len(sizes), 'degree')} of freedom"
        )
    if rows.fixed_effects:
        facts["Fixed effects"] = _describe_levels(rows, sample.set_names)
    return facts | {"Weights": _describe_weights(rows)}


def _describe_levels(rows: Rows, set_names: Sequence[str]) -> str:
    assert rows.fixed_effects is not None
    sets = []
    for name, levels in zip(set_names, rows.fixed_effects.sets, strict=True):
        sizes = rows.fixed_effects.rows_per_level[levels]
        counts = counted(int(np.count_nonzero(sizes)), "level")
        if n_singletons := int(np.count_nonzero(sizes == 1)):
            counts += f", {counted(n_singletons, 'singleton')}"
        sets.append(f"{name} ({counts})")
    return ", ".join(sets) + "; left out of predict"


def _describe_weights(rows: Rows) -> str:
    weights = rows.weight_type or "none"
    if rows.weight_type == "frequency":
        weights += f", adding up to {rows.n:,.0f}"
        if rows.is_weight_type_guessed:
            weights += "; for survey weights, set weight_type='sampling'"
    return weights


def name_clusters(clusters: Array, names: Sequence[str]) -> str:
    """Write counts of shape (hypotheses, ways) as '40' or 'firm (40) and year (25)'."""
    if clusters.shape[1] < 2:
        return span(clusters) if clusters.size else "none"
    ways = zip(names, clusters.T, strict=False)
    return " and ".join(f"{name} ({span(counts)})" for name, counts in ways)


def _by_outcome(record: Inference, values: Array, write: Any) -> str:
    """Write a count once, or for each outcome where they differ."""
    if record.outcomes is None or (values == values[0]).all():
        return write(values)
    places = pd.Series(record.outcomes).groupby(record.outcomes, sort=False).indices
    if not 1 < len(places) <= _MOST_COUNTED:
        return write(values)
    outcomes = dict.fromkeys(record.outcomes)
    return ", ".join(f"{name} {write(values[places[name]])}" for name in outcomes)


def count_rows(record: Inference) -> str:
    """Say how many rows the hypotheses rest on."""
    assert record.counts is not None
    return _by_outcome(record, record.counts.rows, span)


def count_clusters(record: Inference, names: Sequence[str]) -> str:
    """Say how many clusters the hypotheses rest on. ``names`` are those of the ways."""
    assert record.counts is not None
    return _by_outcome(
        record, record.counts.clusters, lambda c: name_clusters(c, names)
    )


def by_hypothesis(inference: Inference, columns: dict[str, Any]) -> pd.DataFrame:
    """Return columns with a row for each hypothesis."""
    return pd.DataFrame(columns, index=pd.Index(list(inference.names), name="target"))


def effects_table(inference: Inference, **further: Any) -> pd.DataFrame:
    """Return estimates with their tests, followed by further columns."""
    columns = {
        "effect": inference.estimates,
        "std_error": inference.std_errors,
        "t": inference.tvalues,
        "pvalue": inference.pvalues,
    }
    return by_hypothesis(inference, columns | further | dict(inference.details or {}))
