"""One column of labels that names each row's arm."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._data.columns import Columns
from skhdm._data.convert import (
    as_matrix,
    as_pandas,
    beside,
    find_missing_labels,
    is_frame,
    reject_missing,
)
from skhdm._data.shared_variables import column_of
from skhdm._data.subgroups import declared_orders, read_levels
from skhdm._messages import listing
from skhdm._typing import Array, Data

MOST_ARMS = 100


def _labels(X: Data, position: int) -> Data:
    if is_frame(X):
        return as_pandas(X).iloc[:, position]
    return column_of(X.tocsr(), position) if sparse.issparse(X) else X[:, position]


@dataclass(frozen=True)
class ArmLabels:
    """The arms in one column of X, the control arm first, with their ``names``.

    In a coded X, the first treated arm's dummy takes that column's place, and the other
    dummies come last. So every other column keeps its position.
    """

    position: int
    labels: pd.Index
    names: list[str]

    @classmethod
    def of(cls, X: Data, position: int, variable: str, control: Any) -> "ArmLabels":
        """Find the arms, in sorted or categorical order."""
        column = _labels(X, position)
        reject_missing("X", [variable], *find_missing_labels(np.asarray(column)))
        order, *_ = declared_orders(column)
        labels, texts = read_levels("treatment", variable, np.asarray(column), order)
        if not 2 <= len(labels) <= MOST_ARMS:
            raise ValueError(
                f"With control, '{variable}' must have from 2 to {MOST_ARMS} arms; it "
                f"has {len(labels):,}. For a dose, use DoubleSelection."
            )
        is_control = [
            pd.api.types.is_scalar(control) and one == control for one in labels
        ]
        if not any(is_control):
            arms = ", ".join(map(repr, labels.tolist()))
            raise ValueError(
                f"control={control!r} is no arm of '{variable}'. The arms are {arms}."
            )
        ranks = np.argsort(np.logical_not(is_control), kind="stable")
        return cls(
            position, labels[ranks], [f"{variable} = {text}" for text in texts[ranks]]
        )

    def dummies(self, n_columns: int) -> Array:
        """Return the treated arms' columns in a coded X."""
        return np.append(self.position, n_columns + np.arange(len(self.labels) - 2))

    def coded_columns(self, columns: Columns) -> Columns:
        """Return the columns of a coded X."""
        names = [*columns.names, *self.names[2:]]
        names[self.position] = self.names[1]
        return Columns(len(names), names)

    def code(self, X: Data) -> Data:
        """Return X with dummies in place of the labels. A frame keeps its index."""
        column = np.asarray(_labels(X, self.position))
        if ((arms := self.labels.get_indexer(column)) < 0).any():
            raise ValueError(
                f"X has the unknown arms {listing(pd.unique(column[arms < 0]))}. The "
                f"arms are {listing(self.labels)}."
            )
        dummies = arms[:, None] == np.arange(1, len(self.labels))
        if is_frame(X):
            coded = as_pandas(X).copy(deep=False)
            coded.isetitem(self.position, dummies[:, 0])
            for name, dummy in zip(self.names[2:], dummies.T[1:], strict=True):
                coded.insert(coded.shape[1], name, dummy, allow_duplicates=True)
            return coded
        if sparse.issparse(X):
            order = np.arange(X.shape[1] + dummies.shape[1])
            order[self.position] = X.shape[1]
            return beside(as_matrix(X), dummies)[:, np.delete(order, X.shape[1])]
        coded = np.column_stack([X, dummies[:, 1:]])
        coded[:, self.position] = dummies[:, 0]
        return coded
