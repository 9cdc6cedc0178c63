"""What a fit says of the estimates that it could not make, or cannot vouch for."""

import numpy as np

from skhdm._effects.effects import Effects
from skhdm._messages import listing
from skhdm._passes.rows import Rows
from skhdm._typing import Array

_FEW_CLUSTERS = 20
_FEW_EFFECTIVE_ROWS = 10
_FEW_EFFECTIVE_CLUSTERS = 5
# Below this, one unit carries the estimate, and the fit passes through its residual.
_ONE_UNIT = 1.9


def describe_thin_support(
    names: Array, is_estimated: Array, effects: Effects, rows: Rows, cov_type: str
) -> list[str]:
    """Say where robust errors have too little to go on."""
    # Normal data count for a third of their rows, which is no fault in a tiny sample.
    few_rows = effects.effective_rows < min(_FEW_EFFECTIVE_ROWS, rows.n / 4)
    one_cluster = effects.effective_clusters < _ONE_UNIT
    few_clusters = effects.effective_clusters < _FEW_EFFECTIVE_CLUSTERS

    def advice(is_thin: Array) -> str:
        has_one = one_cluster | (effects.effective_rows < _ONE_UNIT)
        if cov_type == "HC3" or has_one[is_estimated & is_thin].any():
            return ""
        return " They are less so with cov_type='HC3'."

    cautions = []
    n_clusters = int(np.min(np.asarray(effects.df))) + 1 if rows.n_clusters else 0
    if len(thin := names[is_estimated & few_rows]):
        cautions.append(
            f"The estimates for {listing(thin)} rest on a handful of rows, such as "
            "those of a rare level or with outlying values, so their robust standard "
            f"errors may be far too small.{advice(few_rows)}"
        )
    if len(thin := names[is_estimated & one_cluster & ~few_rows]):
        cautions.append(
            f"The estimates for {listing(thin)} rest on a handful of clusters, mostly "
            "on one, as when only one is treated. No cov_type gives valid standard "
            "errors then; randomisation inference may serve."
        )
    if 0 < n_clusters < _FEW_CLUSTERS:
        cautions.append(
            f"There are only {n_clusters} clusters. With so few clusters, "
            f"standard errors are unreliable.{advice(is_estimated)}"
        )
    elif len(thin := names[is_estimated & few_clusters & ~one_cluster & ~few_rows]):
        cautions.append(
            f"The estimates for {listing(thin)} rest on a handful of clusters, so "
            f"their standard errors may be far too small.{advice(few_clusters)}"
        )
    return cautions
