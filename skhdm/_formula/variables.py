"""The variables of a formula, whose kinds are settled once, in ``fit``."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from skhdm._cautions import warn
from skhdm._data.convert import holds_numbers
from skhdm._data.labels import describe_alike
from skhdm._messages import counted, listing
from skhdm.exceptions import InputWarning

Kind = Literal["number", "integer", "date", "category"]

_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+\N{MINUS SIGN}]?[$€£]?\s*\d[\d.,' ]*(?:[eE][-+]?\d+)?\s*[%€]?\s*"
)


def kind_of(column: pd.Series) -> Kind:
    """Tell what a column holds. Booleans are integers."""
    column = column.infer_objects()
    if column.dtype.kind in "mM":
        return "date"
    if not holds_numbers(column):
        return "category"
    return "integer" if column.dtype.kind in "biu" else "number"


@dataclass(frozen=True)
class Variable:
    """How a formula reads one column.

    Attributes
    ----------
    kind : str or None
        None takes each table as it comes.
    levels : Index or None
        The values that ``fit`` saw, unless the variable is read as a quantity.
    is_coded : bool
        Whether it becomes dummies, so that a new level is an error.
    """

    column: str
    kind: Kind | None
    levels: pd.Index | None = None
    is_coded: bool = False

    @classmethod
    def learn(cls, column: pd.Series, is_in_c: bool, is_term: bool) -> "Variable":
        """Settle the kind of a column that is in ``C()``, or a term, or neither."""
        name, kind = str(column.name), kind_of(column)
        if kind == "date" and is_term:
            raise ValueError(
                f"'{name}' holds dates or durations. Convert it to numbers, or "
                f"write C({name}) for a dummy for each value."
            )
        if kind != "category" and not is_in_c:
            return cls(name, "date" if kind == "date" else "number")
        values = cls(name, kind).read(column).astype("category")
        levels = values.cat.remove_unused_categories().cat.categories
        return cls(name, kind, levels, is_in_c or is_term)

    def warn_of_slips(self, column: pd.Series, is_in_c: bool) -> None:
        """Warn of text whose levels are unlikely to be what the user meant."""
        if self.kind != "category" or self.levels is None:
            return
        is_declared = is_in_c or isinstance(column.dtype, pd.CategoricalDtype)
        if self.is_coded and not is_declared:
            name = self.column
            if finding := describe_numbers_as_text(name, column.value_counts()):
                advice = f"or write C({name}) if it is a category."
                warn(
                    InputWarning,
                    f"{finding} Convert it with pandas.to_numeric, {advice}",
                )
        if alike := describe_alike(f"'{self.column}'", "level", self.levels):
            warn(InputWarning, alike)

    def read(self, column: pd.Series) -> pd.Series:
        """Return floats, dates or categories, as ``fit`` did."""
        if self.kind not in (None, "category") and isinstance(
            column.dtype, pd.CategoricalDtype
        ):
            column = column.astype(column.cat.categories.dtype)
        column, found = column.infer_objects(), kind_of(column)
        kind = self.kind or ("number" if found == "integer" else found)
        if kind != "category" and (
            found == "category" or (found == "date") != (kind == "date")
        ):
            held = "dates" if kind == "date" else "numbers"
            raise ValueError(
                f"'{self.column}' held {held} in fit, but now it does not."
            )
        if kind == "integer" and found == "integer":
            column = column.astype(np.int64)  # These make the better labels.
        elif kind in ("number", "integer"):
            column = column.astype(np.float64)  # Integers would overflow in powers.
        if self.levels is None:
            return column.astype("category") if kind == "category" else column
        return self._as_levels(column, self.levels)

    def _as_levels(self, column: pd.Series, levels: pd.Index) -> pd.Series:
        codes, distinct = pd.factorize(column.astype(object))
        place = {level: number for number, level in enumerate(levels.astype(object))}
        if unseen := [value for value in distinct if value not in place]:
            if self.is_coded:
                raise ValueError(
                    f"'{self.column}' has categories that fit did not see: "
                    f"{listing(unseen)}."
                )
            return column.astype("category")
        codes = np.array([place[value] for value in distinct], dtype=np.intp)[codes]
        is_ordered = getattr(column.dtype, "ordered", False)
        return pd.Series(
            pd.Categorical.from_codes(codes, levels, ordered=is_ordered),
            name=column.name,
        )


def describe_numbers_as_text(name: str, counts: pd.Series) -> str:
    """Return any warning that labels, given with their counts, are mostly numbers."""
    is_number = np.array(
        [bool(_NUMBER_AS_TEXT.fullmatch(str(v))) for v in counts.index], dtype=bool
    )
    if not is_number.any() or (
        2 * max(counts[is_number].sum() / counts.sum(), is_number.mean()) <= 1
    ):
        return ""
    others = f", but for {listing(counts.index[~is_number], 3)}" * (not is_number.all())
    return (
        f"'{name}' is text that looks like numbers{others}, so it is read as a "
        f"category of {counted(len(counts), 'level')}."
    )
