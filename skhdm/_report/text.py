"""A summary as plain text, and how much of it there is room for."""

import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_WIDTH, _LEAST_NAME_WIDTH = 80, 12
_MOST_LINES_OF_FACTS, _MOST_NOTES = 18, 12
_MOST_ROWS, _ROWS_OF_LONG_TABLE = 100, 30


def format_number(value: float) -> str:
    """Write a number in about eight characters, with three digits or more."""
    if not np.isfinite(value):
        return "NaN" if np.isnan(value) else str(value)
    size = abs(value)
    if size >= 1e7 or 0 < size < 1e-3:
        return f"{value:.2e}"
    whole_digits = len(f"{size:.0f}")
    return f"{value:.{max(0, 5 - whole_digits) + (0 < size < 1e-2)}f}"


def format_pvalue(value: float) -> str:
    """Write a p-value, which is never shown as zero."""
    if np.isnan(value):
        return "NaN"
    if value >= 1e-4:
        return f"{value:.4f}"
    return f"{value:.0e}" if value >= 1e-99 else "<1e-99"


def _format_cell(column: str, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if column.startswith("pvalue"):
        return format_pvalue(value)
    return (
        f"{value:.2f}" if column == "t" and abs(value) < 1e4 else format_number(value)
    )


def _display_width(text: str) -> int:
    """Count terminal cells: accents take none, and East Asian letters two."""
    return sum(
        1 + (unicodedata.east_asian_width(letter) in "WF")
        for letter in text
        if not unicodedata.combining(letter)
    )


def _wrap_fact(
    label: str, fact: str, indent: int, most: int | None = None
) -> list[str]:
    return textwrap.wrap(
        fact[: _WIDTH * (_MOST_LINES_OF_FACTS + 2)],
        _WIDTH,
        initial_indent=f"{label}:".ljust(indent),
        subsequent_indent=" " * indent,
        max_lines=most,
        placeholder=" ...",
    )


def _indent(facts: Mapping[str, str]) -> int:
    return max(map(len, facts), default=0) + 2


def shorten_facts(facts: Mapping[str, str]) -> dict[str, str]:
    """Cut the longest facts short, until the header fits a screen."""
    indent = _indent(facts)
    needed = {label: len(_wrap_fact(label, f, indent)) for label, f in facts.items()}
    most = _MOST_LINES_OF_FACTS
    while (
        most > 1 and sum(min(n, most) for n in needed.values()) > _MOST_LINES_OF_FACTS
    ):
        most -= 1
    return {
        label: fact
        if needed[label] <= most
        else " ".join(line[indent:] for line in _wrap_fact(label, fact, indent, most))
        for label, fact in facts.items()
    }


def shorten_table(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Put a long table's rejections first, or cut it short, with a note on that."""
    is_kept = ~np.asarray(table.get("rejected", np.zeros(len(table))), dtype=bool)
    if len(table) <= _MOST_ROWS:
        if len(table) <= _ROWS_OF_LONG_TABLE or not (is_kept[:-1] > is_kept[1:]).any():
            return table, []
        return table.iloc[is_kept.argsort(kind="stable")], ["Rejections come first."]
    if "pvalue" in table:
        sizes = np.abs(table.get("t", np.zeros(len(table))))
        order = np.lexsort((-sizes, table["pvalue"], is_kept))
        which = "smallest p-values"
    else:
        sizes = table.select_dtypes("number").abs().max(axis=1).to_numpy()
        order, which = np.argsort(-sizes, kind="stable"), "largest numbers"
    return table.iloc[order[:_ROWS_OF_LONG_TABLE]], [
        f"These are the {_ROWS_OF_LONG_TABLE} of {len(table):,} rows with the {which}. "
        "to_frame() has them all."
    ]


def shorten_notes(notes: Sequence[str]) -> list[str]:
    """Return the first notes, and count the rest."""
    if len(notes) <= _MOST_NOTES:
        return list(notes)
    rest = f"The fit gave {len(notes) - _MOST_NOTES + 1:,} more warnings."
    return [*notes[: _MOST_NOTES - 1], rest]


def format_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Return every number as text."""
    cells = {
        name: [_format_cell(name, value) for value in column]
        for name, column in table.items()
    }
    return pd.DataFrame(cells, index=list(table.index), dtype=object)


def _table_lines(cells: pd.DataFrame) -> list[str]:
    rows = [list(cells.columns), *cells.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    names = ["", *cells.index]
    longest = max(map(_display_width, names))
    gap = 2 if longest + sum(widths) + 2 * len(widths) <= _WIDTH else 1
    room = _WIDTH - sum(widths) - gap * len(widths)
    name_width = min(longest, max(room, _LEAST_NAME_WIDTH))
    lines = []
    for name, row in zip(names, rows, strict=True):
        # A long name gets a line of its own, since cutting could make two alike.
        if _display_width(name) > name_width:
            lines += textwrap.wrap(name, _WIDTH, subsequent_indent="  ")
            name = ""
        numbers = (c.rjust(w + gap) for c, w in zip(row, widths, strict=True))
        lines.append(
            name + " " * (name_width - _display_width(name)) + "".join(numbers)
        )
    return lines


def to_text(
    title: str, facts: Mapping[str, str], table: pd.DataFrame, notes: Sequence[str]
) -> str:
    """Return lines of at most 80 characters."""
    head, *body = _table_lines(format_cells(table))
    lines, rule = [title], "-" * len(head)
    for label, fact in facts.items():
        lines += _wrap_fact(label, fact, _indent(facts))
    lines += [rule, head, *body, rule]
    for note in notes:
        lines += textwrap.wrap(note, _WIDTH)
    return "\n".join(lines)
