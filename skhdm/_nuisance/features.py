"""What a user's learner sees of X.

A learner would penalise the always-included columns, and could not learn a dummy that
its fold never sees. So least squares on all rows takes them out first.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._passes.fixed_effects import LevelEffects
from skhdm._passes.table import GramTable
from skhdm._typing import Array, Matrix

_MOST_FILLED_CELLS = 200_000_000


def features_of(x: Matrix, columns: Array, rows: Array | None = None) -> Matrix:
    """Return a float64 copy of part of X, in a form that any learner takes."""
    if not sparse.issparse(x):
        part = x[:, columns] if rows is None else x[np.ix_(rows, columns)]
        return part.astype(np.float64, copy=False)
    part = (x if rows is None else x[rows])[:, columns]
    # scikit-learn's compiled solvers take only 32-bit indices.
    part = sparse.csr_matrix((part.data, part.indices, part.indptr), shape=part.shape)
    part.eliminate_zeros()  # XGBoost tells a stored zero from an absent one.
    return part


def _dense(x: Matrix, columns: Array) -> Array:
    part = features_of(x, columns)
    return part.toarray() if sparse.issparse(part) else part


@dataclass(frozen=True)
class LinearPart:
    """Least squares of some values on the always-included columns and fixed effects.

    ``scale`` is the spread of what is left of each, and zero where that is nothing.
    """

    always: Array
    coef: Array
    intercept: Array
    scale: Array
    rank: int
    effects: LevelEffects | None = None

    @classmethod
    def fit(cls, sample: Sample, always: Array, values: Array) -> "LinearPart":
        """Fit each column of ``values``. With nothing to absorb, the part is zero."""
        count, own = values.shape[1], slice(len(always), None)
        if not sample.absorbs(always):
            return cls(always, np.zeros((count, 0)), np.zeros(count), np.ones(count), 0)
        rows = sample.with_columns(sample.held.x[:, always], values).rows
        table = GramTable(rows, np.arange(len(always)), with_gram=False)
        absorbing = table.standardisation
        coef = (
            np.zeros((count, 0))
            if absorbing.projection is None
            else absorbing.projection[:, own].T
        )
        intercept = absorbing.centre[own] - coef @ absorbing.centre[: len(always)]
        effects = table.fixed_effects_of(range(len(always), table.n_columns), coef)
        return cls(
            always, coef, intercept, table.scale[own], table.absorbed_rank, effects
        )

    def __call__(self, x: Matrix, levels: Array | None = None) -> Array:
        """Return the fitted values; without ``levels`` they lack the fixed effects."""
        values = linear_values(self.coef, self.intercept, features_of(x, self.always))
        if self.effects is not None and levels is not None:
            values += self.effects.of_rows(levels)
        return values

    def remainder(
        self, values: Array, x: Matrix, levels: Array | None, is_flexible: bool
    ) -> Array:
        """Return what is left of the values in these rows, for a learner."""
        left = (values - self(x, levels)) * (self.scale > 0)
        if not (is_flexible and self.rank):
            return left
        # Trees would split on rounding, which differs with the reference level.
        step = 2.0 ** np.round(np.log2(np.where(self.scale > 0, self.scale, 1)) - 26)
        return np.round(left / step) * step


def is_linear(learner: Any) -> bool:
    """Tell a learner that loses nothing when columns are projected out."""
    return type(learner).__module__.startswith("sklearn.linear_model")


@dataclass(frozen=True)
class Features:
    """Turns rows of X into a learner's input, in the form that it was fitted on.

    Attributes
    ----------
    columns : ndarray
        These come first, less what the always-included columns explain of them.
    as_given : ndarray
        These follow unchanged, for a learner that may find curves in them.
        Always-included dummies never do, so that their reference level cannot matter.
    """

    columns: Array
    as_given: Array
    explained: LinearPart | None
    is_sparse: bool

    @classmethod
    def fit(
        cls, sample: Sample, columns: Array, always: Array, is_flexible: bool
    ) -> "Features":
        """Learn the projection from all these rows."""
        x, columns = sample.held.x, np.setdiff1d(columns, always)
        if not (sample.absorbs(always) and (len(columns) or is_flexible)):
            return cls(columns, columns[:0], None, sparse.issparse(x))
        if sparse.issparse(x) and x.shape[0] * len(columns) > _MOST_FILLED_CELLS:
            raise ValueError(
                "always_include or fixed_effects with a learner other than RLasso "
                "needs dense X at this "
                "size, because projecting those columns out fills in the zeros."
            )
        as_given = columns[:0]
        if is_flexible:
            has_curves = [
                len(np.unique(_dense(x, always[[j]]))) > 2 for j in range(len(always))
            ]
            as_given = np.concatenate([columns, always[np.flatnonzero(has_curves)]])
        return cls(
            columns, as_given, LinearPart.fit(sample, always, _dense(x, columns)), False
        )

    @property
    def origins(self) -> Array:
        """The column of X behind each feature."""
        return np.concatenate([self.columns, self.as_given])

    def __call__(self, x: Matrix, levels: Array | None = None) -> Matrix:
        """Return the features of these rows."""
        if self.is_sparse:
            return features_of(sparse.csr_array(x, dtype=np.float64), self.columns)
        values = _dense(x, self.columns)
        if self.explained is None:
            return values
        values = self.explained.remainder(values, x, levels, len(self.as_given) > 0)
        return np.hstack([values, _dense(x, self.as_given)])
