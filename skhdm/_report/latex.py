"""A summary in LaTeX, with no package but booktabs."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    "[": "{[}",
    "*": "{*}",
}
_MOST_DECIMALS = 7
_LEAST_NOTE_WIDTH = 60


def _escape(text: str) -> str:
    escaped = "".join(_ESCAPES.get(character, character) for character in text)
    return re.sub("-(?=-)", "-{}", escaped)


def _number_format(table: pd.DataFrame, column: str) -> str:
    """Return one format for a whole column, so that its decimal points line up."""
    if column == "t":
        return ".2f"
    # Estimates and their bounds need the digits that the smallest error calls for.
    sizes = table.get("std_error", table[column]).abs()
    smallest = sizes[sizes > 0].min()
    decimals = 2 - int(np.floor(np.log10(smallest))) if np.isfinite(smallest) else 2
    if decimals > _MOST_DECIMALS or table[column].abs().max() >= 1e9:
        return ".2e"
    return f".{max(decimals, 0)}f"


def _cells(table: pd.DataFrame, column: str) -> list[str]:
    values = table[column]
    if values.dtype == bool:
        return ["yes" if value else "no" for value in values]
    if values.dtype.kind in "iu":
        return [f"{value:,}" for value in values]
    if column.startswith("pvalue"):
        cells = ["<0.0001" if p < 1e-4 else f"{p:.4f}" for p in values]
    else:
        pattern = _number_format(table, column)
        cells = [format(value, pattern) for value in values]
    return [re.sub("[-+<]", r"$\g<0>$", cell).replace("nan", "NaN") for cell in cells]


def to_latex(
    title: str,
    facts: Mapping[str, str],
    table: pd.DataFrame,
    notes: Sequence[str],
    options: dict[str, Any],
) -> str:
    """Return the table, with the title, the facts and the notes under it."""
    cells = pd.DataFrame(
        {_escape(column): _cells(table, column) for column in table},
        index=[_escape(str(name)) for name in table.index],
    )
    has_index = options.get("index", True)
    if "columns" in options:
        wanted = [
            name if name in cells else _escape(name) for name in options["columns"]
        ]
        options = options | {"columns": wanted}
    shown = cells[options.get("columns", cells.columns)]
    defaults = {
        "escape": False,
        "column_format": "l" * has_index + "r" * shown.shape[1],
    }
    latex = cells.to_latex(
        **(defaults | {k: v for k, v in options.items() if k != "buf"})
    )
    # Lines about as long as the table is wide, since a longer one would stretch it.
    width = (
        max(map(len, map(str, table.index)), default=0) * has_index
        + 11 * shown.shape[1]
    )
    header = " ".join(
        [f"{title}.", *(f"{label}: {fact}." for label, fact in facts.items())]
    )
    opening = rf"\multicolumn{{{has_index + shown.shape[1]}}}{{l}}{{\footnotesize "
    footer = "".join(
        opening + _escape(line) + "} \\\\\n"
        for paragraph in (header, *notes)
        for line in textwrap.wrap(
            paragraph, max(width, _LEAST_NOTE_WIDTH), break_on_hyphens=False
        )
    )
    end = re.search(r"\\endlastfoot|\\end\{tabular\}", latex)
    assert end is not None
    return latex[: end.start()] + footer + latex[end.start() :]
