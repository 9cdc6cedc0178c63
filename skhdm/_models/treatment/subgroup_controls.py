"""Adding the subgroups' dummies to the controls, where X does not hold them already."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._data.convert import as_matrix
from skhdm._data.sample import Sample
from skhdm._typing import Array, Matrix

_ROWS_GLANCED_AT = 200


def _beside(x: Matrix, columns: Matrix) -> Matrix:
    if sparse.issparse(x):
        return as_matrix(sparse.hstack([x, sparse.csr_array(columns)]))
    return np.hstack([x, columns.toarray() if sparse.issparse(columns) else columns])


def with_mean_dummies(function: Callable, shares: Array, x: Matrix) -> Array:
    """Apply a model to rows whose subgroups are unknown: each gets the sample's mix."""
    return function(_beside(x, np.tile(shares, (x.shape[0], 1))))


def with_subgroup_dummies(sample: Sample, controls: Array) -> Sample:
    """Return the sample with further columns of X: each variable's later levels.

    All its rows must have positive weight.
    """
    groups, x = sample.subgroups, sample.held.x
    lacking = [
        level
        for codes in np.ascontiguousarray(groups.codes.T[1:])
        if not _is_among(x, codes, controls)
        for level in np.unique(codes)[1:].tolist()
    ]
    if not lacking:
        return sample
    wider = sample.with_columns(_beside(x, groups.members[lacking].T), sample.held.y)
    return replace(wider, names=[*sample.names, *(groups.names[g] for g in lacking)])


def _is_among(x: Matrix, codes: Array, controls: Array) -> bool:
    """Tell whether a control is this variable, or the controls span its dummies."""
    level = pd.factorize(codes)[0]
    examples = np.empty(level.max() + 1, dtype=np.intp)
    examples[level] = np.arange(len(level))

    def dense(part: Matrix) -> Array:
        return part.toarray() if sparse.issparse(part) else part

    # Only a column that is constant within each level can code it. A glance rules out
    # most of the others.
    by_level = dense(x[examples][:, controls]).astype(float)
    for rows in slice(_ROWS_GLANCED_AT), slice(None):
        values = dense(x[rows, controls])
        is_constant = np.equal(values.T, by_level.T[:, level[rows]]).all(axis=1)
        controls, by_level = controls[is_constant], by_level[:, is_constant]
    if any(len(np.unique(column)) == len(examples) for column in by_level.T):
        return True
    rank = np.linalg.matrix_rank(by_level - by_level[0]) if by_level.size else 0
    return rank >= len(examples) - 1
