"""Design matrices from formulaic, with the checks that it leaves out."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from skhdm._data.convert import find_missing, reject_missing
from skhdm._messages import import_extra, listing
from skhdm._typing import Matrix

_MOST_DENSE_CELLS = 2_000_000_000
# A name in backticks or Q(), or a bare one that is not being called.
_NAME = re.compile(r"""`([^`]*)`|Q\(["'](.*?)["']\)|(?<![\w.])(\w+)\b(?!\s*\()""")
_CATEGORY_OF_COLUMN = re.compile(r"C\(`?([^`,()]+)`?\s*[,)]")


@contextmanager
def _clear_errors(names: Sequence[str]) -> Iterator[None]:
    """Turn formulaic's errors, and its warning of unseen levels, into ValueError."""
    errors = import_extra("formulaic.errors", "formula")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", errors.DataMismatchWarning)
            yield
    except (errors.FormulaicError, errors.DataMismatchWarning, SyntaxError) as error:
        raise ValueError(
            f"The formula does not fit X, whose {len(names)} feature(s) are "
            f"{listing(names)}. {error}"
        ) from error


def _names_in(expression: str) -> set[str]:
    """Return what an expression may refer to; formulaic's own list misses some."""
    return {expression, *("".join(groups) for groups in _NAME.findall(expression))}


class Design:
    """A parsed formula, which keeps the coding of the first table that it builds."""

    def __init__(self, formula: str, names: list[str], is_sparse: bool) -> None:
        formulaic = import_extra("formulaic", "formula")
        if not isinstance(formula, str):
            raise TypeError(f"formula must be text; got {formula!r}.")
        with _clear_errors(names):
            context = {"__formulaic_variables_available__": names}
            terms = formulaic.Formula(formula, _context=context)
        if not isinstance(terms, formulaic.SimpleFormula):
            raise ValueError(
                "formula must be only a right-hand side, with no outcome and no '|'. "
                "Pass the outcome to the estimator as y."
            )
        self._names, self._is_sparse = names, is_sparse
        self._terms = [[factor.expr for factor in term.factors] for term in terms]
        expressions = {expression for term in self._terms for expression in term}
        mentioned = set().union(*map(_names_in, expressions))
        self._variables = [name for name in names if name in mentioned]
        self._column_of = {name: name for name in expressions.intersection(names)}
        for expression in expressions:
            match = _CATEGORY_OF_COLUMN.match(expression)
            if match and match[1] in names:
                self._column_of[expression] = match[1]
        output = "sparse" if is_sparse else "numpy"
        # Missing values pass through, to be reported by name.
        self._spec = formulaic.ModelSpec(
            formula=terms, output=output, na_action="ignore"
        )

    @property
    def column_names(self) -> list[str]:
        """Names of the design's columns, once it has been built."""
        return list(self._spec.column_names)

    def build(self, frame: pd.DataFrame) -> Matrix:
        """Return the design matrix as an array or a sparse matrix."""
        frame = self._plain_variables(frame[self._variables])
        self._check_levels(frame)
        if not self._is_sparse:
            self._check_size(frame)
        with _clear_errors(self._names):
            matrix = self._spec.get_model_matrix(frame)
        if not self._spec.structure:
            self._spec = matrix.model_spec
        values = matrix.__wrapped__.astype(np.float64, copy=False)
        values = values.tocsr() if self._is_sparse else values
        reject_missing("The design", self.column_names, *find_missing(values))
        return values

    def _plain_variables(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Refuse missing values and dates, and leave only floats and categories."""
        is_missing = frame.isna().to_numpy()
        n_rows = int(is_missing.any(axis=1).sum())
        reject_missing("X", list(frame.columns), is_missing.sum(axis=0), n_rows)
        in_categories = {v for k, v in self._column_of.items() if k != v}
        columns = {}
        for name, column in frame.reset_index(drop=True).items():
            column = column.infer_objects()
            if column.dtype.kind in "mM" and name in self._column_of:
                raise ValueError(
                    f"'{name}' holds dates or durations. Convert it to numbers, or "
                    f"write C({name}) for a dummy for each value."
                )
            if column.dtype.kind in "biuf":
                # Integers would overflow in powers, but they make the better labels.
                is_label = name in in_categories and column.dtype.kind != "f"
                column = column.to_numpy(np.int64 if is_label else np.float64)
            elif column.dtype.kind not in "mM":
                column = column.astype("category").cat.remove_unused_categories()
            columns[name] = column
        return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))

    def _check_levels(self, frame: pd.DataFrame) -> None:
        for expression, (_, state) in self._spec.encoder_state.items():
            if "categories" in state and expression in self._column_of:
                column = frame[self._column_of[expression]]
                if len(unseen := column[~column.isin(state["categories"])].unique()):
                    raise ValueError(
                        f"'{column.name}' has categories that fit did not see: "
                        f"{listing(unseen)}."
                    )

    def _check_size(self, frame: pd.DataFrame) -> None:
        levels = {
            expression: frame[name].nunique()
            for expression, name in self._column_of.items()
            if expression != name or frame[name].dtype == "category"
        }
        width = sum(
            math.prod(max(levels.get(expression, 1) - 1, 1) for expression in term)
            for term in self._terms
        )
        if len(frame) * width > _MOST_DENSE_CELLS:
            most = max(levels, key=levels.__getitem__, default=None)
            cause = (
                f"'{most}' has {levels[most]:,} levels: is it an ID? " if most else ""
            )
            raise ValueError(
                f"The design has {len(frame):,} rows and about {width:,} columns, "
                f"past the limit of 2 billion dense cells. {cause}Use sparse=True."
            )
