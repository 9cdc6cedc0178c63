"""Subgroups: the levels of some columns of labels, after one group of everyone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._data.columns import Columns
from skhdm._data.convert import (
    as_columns,
    as_pandas,
    check_alignment,
    find_missing,
    is_dask,
    is_frame,
    is_missing_label,
    reject_missing,
)
from skhdm._data.labels import (
    as_label_table,
    label_columns,
    name_label_columns,
    warn_of_alike_labels,
)
from skhdm._linalg import ratio
from skhdm._messages import listing
from skhdm._typing import Array, Data, Matrix


class Group(NamedTuple):
    """A subgroup's name, and the variable of which it is a level."""

    name: str
    variable: str


EVERYONE, INTERCEPT = Group("everyone", ""), Group("Intercept", "")
MOST_SUBGROUPS = 2500


@dataclass(frozen=True)
class Subgroups:
    """Which groups each row is in. Group 0 is everyone.

    Attributes
    ----------
    codes : ndarray of shape (n_rows, 1 + n_variables)
        Each row's group by each variable, as a place in ``groups``.
    """

    groups: Sequence[Group]
    codes: Array

    @property
    def names(self) -> list[str]:
        """The groups' names."""
        return [group.name for group in self.groups]

    @classmethod
    def of_everyone(cls, n_rows: int) -> "Subgroups":
        """Return the one group that holds all the rows."""
        return cls([EVERYONE], np.zeros((n_rows, 1), dtype=np.intp))

    @cached_property
    def members(self) -> Matrix:
        """The sparse dummies, of shape (n_groups, n_rows)."""
        n_rows, width = self.codes.shape
        rows, shape = np.arange(n_rows).repeat(width), (len(self.groups), n_rows)
        return sparse.csr_array((np.ones(len(rows)), (self.codes.ravel(), rows)), shape)

    def rows_of(self, group: int) -> Array:
        """Return the positions of a group's rows."""
        return self.members.indices[slice(*self.members.indptr[group : group + 2])]

    def means(self, values: Array, weights: Array) -> Array:
        """Return each group's weighted mean of a column; NaN where it has no rows."""
        return ratio(self.members @ (weights * values), self.members @ weights)


def read_subgroups(labels: Data, X: Data, is_present: Array) -> Subgroups:
    """Return the levels that occur in the present rows, in their own order."""
    labels = as_label_table(
        labels.compute() if is_dask(labels) else labels, "subgroups"
    )
    check_alignment(X=X, subgroups=labels)
    variables, columns = (
        name_label_columns(labels, "subgroups"),
        label_columns(labels, "subgroups"),
    )
    if not columns or len(columns[0]) != len(is_present):
        raise ValueError(
            f"Inconsistent numbers of samples: X has {len(is_present):,} rows and "
            f"subgroups has {len(columns[0]) if columns else 0:,}."
        )
    if len(set(variables)) < len(variables):
        raise ValueError("subgroups has duplicate column names. Rename or drop them.")
    is_missing = np.array([is_missing_label(column) for column in columns])
    reject_missing(
        "subgroups", variables, is_missing.sum(1), int(is_missing.any(0).sum())
    )

    groups, codes = [EVERYONE], [np.zeros(len(is_present), dtype=np.intp)]
    for variable, column, order in zip(
        variables, columns, declared_orders(labels), strict=False
    ):
        if (
            len(groups) + (count := len(pd.unique(column[is_present])))
            > 1 + MOST_SUBGROUPS
        ):
            raise ValueError(
                f"'{variable}' in subgroups has {count:,} levels, and the limit "
                f"for all columns is {MOST_SUBGROUPS:,}. Is it an ID? For a number, "
                "use pandas.qcut, or pass it as moderators."
            )
        levels, texts = read_levels("subgroups", variable, column[is_present], order)
        codes.append(len(groups) + np.maximum(levels.get_indexer(column), 0))
        variable = "group" if variable == "labels" else variable
        groups += [Group(f"{variable} = {text}", variable) for text in texts]
    return Subgroups(groups, np.column_stack(codes))


def read_levels(
    role: str, variable: str, column: Array, order: pd.Index | None
) -> tuple[pd.Index, pd.Index]:
    """Return the labels that occur, sorted or in a declared order, and their text."""
    levels = pd.Index(pd.factorize(column, sort=True)[1])
    if order is not None:
        levels = levels[order.get_indexer(levels).argsort()]
    texts = pd.Index(map(_as_text, levels))
    if not texts.is_unique:
        raise ValueError(
            f"{role} has labels of different types that print alike: "
            f"{listing(texts[texts.duplicated()])}. Give them one type."
        )
    warn_of_alike_labels(role, variable, levels)
    return levels, texts


def read_moderators(values: Data, X: Data) -> tuple[list[Group], Array]:
    """Return the names of an intercept and of some numeric columns, and those."""
    values = values.compute() if is_dask(values) else values
    values = as_label_table(values, "moderators")
    check_alignment(X=X, moderators=values)
    columns = as_columns(values, "moderators")
    names = [str(getattr(values, "name", None) or "m0")]
    if np.ndim(values) == 2:
        names = [f"m{place}" for place in range(columns.shape[1])]
        names = Columns.of(values, "moderators").names if is_frame(values) else names
    if len(columns) != X.shape[0] or not names:
        raise ValueError(
            f"Inconsistent numbers of samples: X has {X.shape[0]:,} rows, and "
            f"moderators has the shape {columns.shape}."
        )
    reject_missing("moderators", names, *find_missing(columns))
    if INTERCEPT.name in names:  # As a formula's design matrix has one.
        if (columns[:, place := names.index(INTERCEPT.name)] != 1).any():
            raise ValueError("A moderator named 'Intercept' must be all ones.")
        del names[place]
        columns = np.delete(columns, place, axis=1)
    return [INTERCEPT, *(Group(name, name) for name in names)], columns


def declared_orders(labels: Data) -> list[pd.Index | None]:
    """Return each column's categories, if it is categorical."""
    if hasattr(labels, "to_frame") and not isinstance(labels, pd.Index):
        labels = labels.to_frame()
    dtypes = [getattr(labels, "dtype", None)] * (np.shape(labels)[1:] or (1,))[0]
    if is_frame(labels):
        dtypes = list(as_pandas(labels).dtypes)
    return [getattr(dtype, "categories", None) for dtype in dtypes]


def _as_text(level: object) -> str:
    if isinstance(level, bytes):
        return level.decode(errors="backslashreplace")
    if isinstance(level, float) and level.is_integer():
        return f"{level:.0f}"
    return str(level).removesuffix(" 00:00:00")
