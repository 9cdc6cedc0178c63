"""Converting the inputs of ``fit``, for all rows or for one Dask partition."""

from skhdm._data.convert import as_columns, as_labels, as_matrix, check_alignment
from skhdm._passes.partition import Partition
from skhdm._typing import Data


def read_partition(
    X: Data, y: Data, weights: Data, clusters: Data, number: int = 0
) -> Partition:
    """Convert the user's inputs, and check that their rows match."""
    check_alignment(X=X, y=y, sample_weight=weights, clusters=clusters)
    x, y = as_matrix(X), as_columns(y, "y")
    if weights is not None:
        weights = as_columns(weights, "sample_weight")
        if weights.shape[1] != 1:
            raise ValueError("sample_weight must have one column.")
        weights = weights[:, 0]
    if clusters is not None:
        clusters = as_labels(clusters, "clusters")
    for role, values in (
        ("y", y),
        ("sample_weight", weights),
        ("clusters", clusters),
    ):
        if values is not None and len(values) != x.shape[0]:
            raise ValueError(
                f"Inconsistent numbers of samples: X has {x.shape[0]:,} rows and "
                f"{role} has {len(values):,}."
            )
    return Partition(x, y, weights, clusters, number=number)
