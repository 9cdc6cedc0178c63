"""The contents that summaries share."""

from typing import Any

import pandas as pd

from skhdm._inference.record import Inference
from skhdm._passes.rows import Rows


def describe_rows(rows: Rows) -> dict[str, str]:
    """Say how many rows and clusters there are, and how they are weighted."""
    weights = rows.weight_type or "none"
    if rows.weight_type == "frequency":
        weights += f", adding up to {rows.n:,.0f}"
        if rows.is_weight_type_guessed:
            weights += "; for survey weights, set weight_type='sampling'"
    return {
        "Rows": f"{rows.n_rows:,}",
        "Clusters": f"{rows.n_clusters:,}" if rows.n_clusters else "none",
        "Weights": weights,
    }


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
