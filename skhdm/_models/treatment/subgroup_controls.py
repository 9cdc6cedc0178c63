"""Adding subgroups' dummies or moderators to the controls, unless X holds them."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._data.convert import beside
from skhdm._data.fingerprints import find_among, fingerprints
from skhdm._data.sample import Sample
from skhdm._typing import Array, Matrix

_ROWS_GLANCED_AT = 200
# With more dummies than this to each given column, all are quicker as a sparse matrix.
_DUMMIES_PER_COLUMN = 20


def with_mean_dummies(function: Callable, shares: Array, x: Matrix) -> Array:
    """Apply a model to rows whose subgroups are unknown: each gets the sample's mix."""
    return function(beside(x, np.tile(shares, (x.shape[0], 1))))


def lacks_moderators(sample: Sample, controls: Array) -> Array:
    """Mark the moderators that vary, and are not among the controls."""
    if (moderators := sample.held.moderators) is None:
        return np.zeros(0, dtype=bool)
    own, known = fingerprints(moderators), fingerprints(sample.held.x)[controls]
    return own.any(axis=1) & (find_among(own, known) < 0)


def with_added_controls(sample: Sample, controls: Array, are_lassos: bool) -> Sample:
    """Return the sample with further columns of X. All its weights must be positive.

    Only for lassos may it turn sparse: other learners may refuse that, or solve it less
    exactly.
    """
    if (moderators := sample.held.moderators) is None:
        return _with_subgroup_dummies(sample, controls, are_lassos)
    is_lacking = lacks_moderators(sample, controls)
    names = [group.name for group in compress(sample.groups[1:], is_lacking)]
    return _with_columns(sample, sample.held.x, moderators[:, is_lacking], names)


def _with_columns(
    sample: Sample, x: Matrix, columns: Matrix, names: list[str]
) -> Sample:
    if not names:
        return sample
    wider = sample.with_columns(beside(x, columns), sample.held.y)
    return replace(wider, names=[*sample.names, *names])


def _with_subgroup_dummies(sample: Sample, controls: Array, are_lassos: bool) -> Sample:
    """Add each variable's later levels."""
    groups, x = sample.subgroups, sample.held.x
    lacking = [
        level
        for codes in np.ascontiguousarray(groups.codes.T[1:])
        if not _is_among(x, codes, controls)
        for level in np.unique(codes)[1:].tolist()
    ]
    if are_lassos and len(lacking) > _DUMMIES_PER_COLUMN * x.shape[1]:
        x = sparse.csr_array(x)
    return _with_columns(
        sample, x, groups.members[lacking].T, [groups.groups[g].name for g in lacking]
    )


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
