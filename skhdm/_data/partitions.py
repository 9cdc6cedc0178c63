"""Converting the inputs of ``fit``, for all rows or for one Dask partition."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skhdm._data.convert import as_columns, as_matrix, check_alignment
from skhdm._data.labels import Labelled, label_columns
from skhdm._passes.partition import Partition
from skhdm._typing import Data

_MOST_BYTES_TO_COPY, _ROWS_PER_COPY = 2**28, 256
_LEAST_RUN = 4


class Inputs(NamedTuple):
    """The arguments of ``fit``, as the user gave them."""

    X: Data
    y: Data
    sample_weight: Data = None
    clusters: Data = None
    fixed_effects: Data = None
    strata: Data = None


def read_partition(inputs: Inputs, number: int = 0) -> Labelled:
    """Convert the user's inputs, and check that their rows match."""
    check_alignment(**inputs._asdict())
    x, y, weights = as_matrix(inputs.X), as_columns(inputs.y, "y"), inputs.sample_weight
    if weights is not None:
        weights = as_columns(weights, "sample_weight")
        if weights.shape[1] != 1:
            raise ValueError("sample_weight must have one column.")
        weights = weights[:, 0]
    clusters = label_columns(inputs.clusters, "clusters")
    fixed_effects = label_columns(inputs.fixed_effects, "fixed_effects")
    strata = label_columns(inputs.strata, "strata")
    by_role = {
        "y": [y],
        "sample_weight": [] if weights is None else [weights],
        "clusters": clusters,
        "fixed_effects": fixed_effects,
        "strata": strata,
    }
    for role, columns in by_role.items():
        if columns and len(columns[0]) != x.shape[0]:
            raise ValueError(
                f"Inconsistent numbers of samples: X has {x.shape[0]:,} rows and "
                f"{role} has {len(columns[0]):,}."
            )
    part = Partition(x, y, weights, number=number)
    return Labelled(part, clusters, fixed_effects, strata)


def lay_out_for_clusters(part: Partition) -> Partition:
    """Copy a small X that lies column by column, if its clusters are scattered.

    Every pass gathers each cluster's rows, which is slow across columns.
    """
    x, labels = part.x, part.clusters
    if labels is None or sparse.issparse(x) or x.flags.c_contiguous:
        return part
    if x.nbytes > _MOST_BYTES_TO_COPY:
        return part
    if _LEAST_RUN * np.count_nonzero(np.diff(labels)) < len(x):
        return part
    by_row = np.empty(x.shape, dtype=x.dtype)
    for start in range(0, len(x), _ROWS_PER_COPY):
        by_row[start : start + _ROWS_PER_COPY] = x[start : start + _ROWS_PER_COPY]
    return replace(part, x=by_row)
