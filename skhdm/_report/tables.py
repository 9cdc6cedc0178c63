"""The contents that summaries share."""

from typing import Any

import numpy as np
import pandas as pd

from skhdm._data.sample import Sample
from skhdm._inference.record import Inference
from skhdm._messages import counted


def describe_rows(sample: Sample) -> dict[str, str]:
    """Say how many rows and clusters there are, and how they are weighted."""
    rows = sample.rows
    weights = rows.weight_type or "none"
    if rows.weight_type == "frequency":
        weights += f", adding up to {rows.n:,.0f}"
        if rows.is_weight_type_guessed:
            weights += "; for survey weights, set weight_type='sampling'"
    facts = {"Rows": f"{rows.n_rows:,}"}
    if sample.by_pattern:
        counts = {
            y: own.rows.n_rows
            for _, own in sample.by_pattern
            for y in own.outcome_names
        }
        observed = ", ".join(f"{y} {counts[y]:,}" for y in sample.outcome_names)
        facts["Rows"] += f"; with the outcome: {observed}"
    facts["Clusters"] = f"{rows.n_clusters:,}" if rows.n_clusters else "none"
    if rows.two_way:
        ways = zip(sample.cluster_names, rows.two_way, strict=False)
        facts["Clusters"] = " and ".join(
            f"{name} ({way.n_clusters:,})" for name, way in ways
        )
    if effects := rows.fixed_effects:
        sets = []
        for name, levels in zip(sample.set_names, effects.sets, strict=True):
            sizes = effects.rows_per_level[levels]
            counts_of_set = counted(int(np.count_nonzero(sizes)), "level")
            if n_singletons := int(np.count_nonzero(sizes == 1)):
                counts_of_set += f", {counted(n_singletons, 'singleton')}"
            sets.append(f"{name} ({counts_of_set})")
        facts["Fixed effects"] = ", ".join(sets) + "; left out of predict"
    return facts | {"Weights": weights}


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
    return by_hypothesis(inference, columns | further)
