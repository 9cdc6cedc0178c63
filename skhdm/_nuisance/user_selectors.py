"""Reading which columns a user's regressor selects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from skhdm._composite import fit_clone, unwrap
from skhdm._nuisance.features import features_of
from skhdm._typing import Array, Matrix

_CELLS_PER_PROBE = 2**22


def _trace(transformers: Sequence[Any], x: Matrix, used: Array) -> Array:
    """Return the inputs behind some outputs of transformers, which may reorder them.

    Names cannot tell, so each input in turn goes from its least value to its greatest.
    """
    is_sparse, width = sparse.issparse(x), x.shape[1]
    low, high = (
        np.ravel(v.toarray() if is_sparse else v)
        for v in (x.min(axis=0), x.max(axis=0))
    )
    moves = []
    for inputs in np.array_split(np.arange(width), 1 + width**2 // _CELLS_PER_PROBE):
        probe: Matrix = np.tile(low, (1 + len(inputs), 1))
        probe[1 + np.arange(len(inputs)), inputs] = high[inputs]
        probe = sparse.csr_matrix(probe) if is_sparse else probe
        for transformer in transformers:
            probe = transformer.transform(probe)
        probe = (probe.toarray() if sparse.issparse(probe) else np.asarray(probe))[
            :, used
        ]
        moves.append(np.abs(probe[1:] - probe[0]) > 1e-12 * np.abs(probe).max(axis=0))
    sources = np.vstack(moves)
    if (sources.sum(axis=0) != 1).any():
        raise TypeError(
            "selector has a step that mixes columns, as PCA does, so its coefficients "
            "select none of X. Put that step before DoubleSelection, or use "
            "PartiallingOut."
        )
    return np.flatnonzero(sources.any(axis=1))


def selected_columns(
    selector: Any, x: Matrix, weights: Array | None, response: Array, columns: Array
) -> Array:
    """Return those of the columns that a clone of the selector gives coefficients."""
    if not len(columns):
        return columns
    features = features_of(x, columns)
    transformers, last = unwrap(
        fit_clone(selector, features, response, sample_weight=weights)
    )
    coef: Any = getattr(last, "coef_", None)
    width = (
        getattr(last, "n_features_in_", np.size(coef)) if transformers else len(columns)
    )
    if coef is None or np.size(coef) != width:
        raise TypeError(
            f"selector must end with a coef_ for each column, and "
            f"{type(last).__name__} does not. For a learner without "
            "coefficients, use PartiallingOut."
        )
    used = np.flatnonzero(coef)
    return columns[_trace(transformers, features, used) if transformers else used]
