"""Column names, and the column specs that pick from them."""

import difflib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector

from skhdm._cautions import warn
from skhdm._data.convert import is_frame
from skhdm._data.term_names import is_built_from
from skhdm._messages import listing
from skhdm._typing import Array, ColumnSpec, Data
from skhdm.exceptions import InputWarning

# The key under which a header tells a term selector its ``terms``.
TERMS = "skhdm.terms"


def _repeated(items: Sequence[Any]) -> list[Any]:
    return [item for item, count in Counter(items).items() if count > 1]


@dataclass(frozen=True)
class Columns:
    """The columns of a table. ``labels`` is None for an unnamed array.

    ``terms`` is for hypotheses: their terms, and then their outcomes if known.
    ``aliases`` are further names, which give way to the labels.
    """

    count: int
    labels: list[Any] | None = None
    noun: str = "column"
    terms: tuple[Array, Array | None] | None = None
    aliases: Array | None = None

    @classmethod
    def of(cls, X: Data, role: str = "X") -> "Columns":
        """Read the columns of a frame or a 2-D array."""
        if not is_frame(X):
            return cls(X.shape[1])
        labels = list(X.columns)
        if not labels:
            raise ValueError(f"{role} has no columns.")
        if repeated := _repeated(labels):
            raise ValueError(
                f"{role} has duplicate column names: {listing(repeated)}. Rename or "
                "drop them."
            )
        return cls(len(labels), labels)

    @cached_property
    def names(self) -> list[str]:
        """Labels as text; x0, x1 and so on for an unnamed array."""
        if self.labels is None:
            return [f"x{position}" for position in range(self.count)]
        return [str(label) for label in self.labels]

    @cached_property
    def _positions(self) -> dict[str, int]:
        spellings = [() if self.aliases is None else self.aliases, self.names]
        return {name: place for own in spellings for place, name in enumerate(own)}

    def header(self) -> Data:
        """Return a table with these columns and no rows."""
        empty = np.empty((0, self.count))
        if self.labels is None:
            return empty
        header = pd.DataFrame(empty, columns=self.labels)
        if self.terms is not None:
            header.attrs[TERMS] = [list(own) for own in self.terms if own is not None]
        return header

    def resolve(
        self, role: str, spec: ColumnSpec, X: Data = None, *, required: bool = True
    ) -> Array:
        """Return the positions that a column spec picks, in the spec's order."""
        if spec is None:
            positions: list[int] = []
        elif isinstance(spec, make_column_selector):
            positions = self._match(role, spec, X)
        else:
            is_callable = callable(spec)
            picked = spec(self.header() if X is None else X) if is_callable else spec
            positions = self._look_up(role, picked)
            required = required or is_callable
        if not positions and (required or isinstance(spec, make_column_selector)):
            pattern = getattr(spec, "pattern", None)
            raise ValueError(
                f"{role} matches no {self.noun}. {self.suggest(pattern or '')}"
            )
        if repeated := _repeated(positions):
            names = listing(self.names[position] for position in repeated)
            raise ValueError(f"{role} gives {names} more than once.")
        return np.array(positions, dtype=np.intp)

    def check_disjoint(self, **roles: Array) -> None:
        """Refuse a column with two roles."""
        seen: dict[int, str] = {}
        for role, positions in roles.items():
            for position in positions:
                if seen.setdefault(position, role) != role:
                    raise ValueError(
                        f"'{self.names[position]}' is in both {seen[position]} and "
                        f"{role}. Give each column one role."
                    )

    def others(self, *taken: Array) -> Array:
        """Return the positions that are in none of the given sets."""
        return np.setdiff1d(np.arange(self.count), np.concatenate(taken))

    def _match(self, role: str, selector: make_column_selector, X: Data) -> list[int]:
        """Apply a selector to a pandas stand-in, as it takes no other frame."""
        self._require_labels(role)
        stand_in = pd.DataFrame(np.empty((0, self.count)), columns=self.names)
        dtypes = getattr(X, "dtypes", None)
        by_type = (
            selector.dtype_include is not None or selector.dtype_exclude is not None
        )
        if by_type and isinstance(dtypes, pd.Series):
            stand_in = stand_in.astype(dict(zip(self.names, dtypes, strict=True)))
        return [self._positions[name] for name in selector(stand_in)]

    def _look_up(self, role: str, spec: ColumnSpec) -> list[int]:
        if isinstance(spec, slice):
            return self._slice(role, spec)
        if isinstance(spec, set | frozenset | dict):
            raise TypeError(f"{role} needs an order: pass a list.")
        items = list(spec) if pd.api.types.is_list_like(spec) else [spec]
        if items and all(isinstance(item, bool | np.bool_) for item in items):
            if len(items) != self.count:
                raise ValueError(
                    f"{role} is a mask of length {len(items)}, but there are "
                    f"{self.count} {self.noun} names."
                )
            return np.flatnonzero(items).tolist()
        return [self._position(role, item) for item in items]

    def _slice(self, role: str, spec: slice) -> list[int]:
        start, stop = spec.start, spec.stop
        if isinstance(start, str):
            start = self._position(role, start)
        if isinstance(stop, str):
            stop = self._position(role, stop) + 1  # As in pandas, the end is included.
        return list(range(self.count)[start : stop : spec.step])

    def _position(self, role: str, item: Any) -> int:
        if isinstance(item, str):
            self._require_labels(role)
            if item not in self._positions:
                terms = self.names if self.terms is None else self.terms[0]
                if built := [
                    name
                    for name, term in zip(self.names, terms, strict=True)
                    if item and is_built_from(term, item)
                ]:
                    raise ValueError(
                        f"{role} names '{item}', which is no {self.noun} but a "
                        f"variable behind {listing(built, 3)}. Pick those with "
                        f"make_term_selector({item!r})."
                    )
                raise ValueError(
                    f"{role} names '{item}', but there is no such {self.noun}. "
                    + self.suggest(item)
                )
            return self._positions[item]
        if not isinstance(item, Integral) or isinstance(item, bool):
            raise TypeError(
                f"{role} must be names, positions, a slice, a boolean mask or a "
                f"callable; it holds {item!r}."
            )
        as_label = self._positions.get(str(item))
        hint = f" For the {self.noun} labelled {item}, pass the text '{item}'."
        if not -self.count <= int(item) < self.count:
            raise ValueError(
                f"{role} holds the position {item}, but there are only {self.count} "
                f"feature(s).{'' if as_label is None else hint}"
            )
        position = int(item) % self.count
        if as_label not in (None, position):
            warn(
                InputWarning,
                f"{role}: {item} is read as a position, '{self.names[position]}'."
                + hint,
            )
        return position

    def _require_labels(self, role: str) -> None:
        if self.labels is None:
            raise ValueError(
                f"{role} picks by name, but X has no column names. Pass a DataFrame "
                "or use positions; in a pipeline, call set_output(transform='pandas')."
            )

    def suggest(self, name: str) -> str:
        """Name the columns that may have been meant."""
        by_folded = {known.casefold(): known for known in self.names}
        close = difflib.get_close_matches(name.casefold(), by_folded, cutoff=0.4)
        if close:
            return f"The closest names are {listing(by_folded[key] for key in close)}."
        return f"The names are {listing(self.names)}."
