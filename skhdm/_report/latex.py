"""A summary in LaTeX, with no package but booktabs."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skhdm._messages import HEADS
from skhdm._report.statistics import LABELS
from skhdm._report.text import format_number
from skhdm._report.wide import OutcomeColumn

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
_HEADS = {
    "effect": "Estimate",
    "std_error": "Std. error",
    "t": "$t$",
    "pvalue": "$p$",
    "pvalue_adjusted": "Adjusted $p$",
    "coef": "Coefficient",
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


def _signs(number: str) -> str:
    return re.sub("[-+<]", r"$\g<0>$", number)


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
    return [_signs(cell).replace("nan", "NaN") for cell in cells]


def _head(column: str, ratio: str | None) -> str:
    if column == "effect" and ratio:
        return ratio.capitalize()
    return _HEADS.get(column, _escape(column.replace("_", " ").capitalize()))


def _paragraphs(
    title: str, facts: Mapping[str, str], notes: Sequence[str]
) -> list[str]:
    header = [f"{title}.", *(f"{label}: {fact}." for label, fact in facts.items())]
    return [" ".join(header), *notes]


def _escape_bare(caption: str) -> str:
    return re.sub(
        r"\\.|([%&])", lambda m: "\\" * bool(m[1]) + m[0], caption, flags=re.DOTALL
    )


def _typeset(
    cells: pd.DataFrame,
    heads: Mapping[str, str],
    paragraphs: Sequence[str],
    options: dict[str, Any],
) -> str:
    """Return escaped cells under their heads, with the paragraphs below."""
    options = {key: value for key, value in options.items() if key != "buf"}
    if "columns" in options:
        options["columns"] = [
            n if n in cells else _escape(n) for n in options["columns"]
        ]
    if isinstance(caption := options.get("caption"), str):
        options["caption"] = _escape_bare(caption)
    elif caption:
        options["caption"] = tuple(map(_escape_bare, caption))
    if options.get("header", True) is True:  # pandas reads each as a format string.
        options["header"] = [
            re.sub("[{}]", r"\g<0>\g<0>", heads[name])
            for name in options.get("columns", cells.columns)
        ]
    has_index, count = options.get("index", True), len(options.get("columns", heads))
    defaults = {"escape": False, "column_format": "l" * has_index + "r" * count}
    latex = cells.to_latex(**defaults | options)

    # Lines about as long as the table is wide, since a longer one would stretch it.
    width = max(map(len, cells.index), default=0) * has_index + 11 * count
    opening = rf"\multicolumn{{{has_index + count}}}{{l}}{{\footnotesize "
    footer = "".join(
        opening + _escape(line) + "} \\\\\n"
        for paragraph in paragraphs
        for line in textwrap.wrap(
            paragraph, max(width, _LEAST_NOTE_WIDTH), break_on_hyphens=False
        )
    )
    end = re.search(r"\\endlastfoot|\\end\{tabular\}", latex)
    assert end is not None
    return latex[: end.start()] + footer + latex[end.start() :]


def long_table(
    table: pd.DataFrame,
    ratio: str | None,
    title: str,
    facts: Mapping[str, str],
    notes: Sequence[str],
    options: dict[str, Any],
) -> str:
    """Return a row for each hypothesis, with the title, facts and notes under them."""
    cells = pd.DataFrame(
        {_escape(column): _cells(table, column) for column in table},
        index=[_escape(str(name)) for name in table.index],
    )
    heads = {_escape(column): _head(column, ratio) for column in table}
    for column, head in table.attrs.get(HEADS, {}).items():
        heads[_escape(column)] = _escape(head)
    return _typeset(cells, heads, _paragraphs(title, facts, notes), options)


def _under_estimates(column: OutcomeColumn) -> dict[str, str]:
    """Return one outcome's means, sizes and first stage, as cells by their labels."""
    cells = {
        f"{noun} ({way})" if way else noun: f"{value:,}"
        if isinstance(value, int)
        else format_number(value)
        for (noun, way), value in column.footer.items()
    }
    for key, value in column.statistics.items():
        if key in ("first_stage_f", "conf_set"):
            cells[LABELS[key]] = value if isinstance(value, str) else f"{value:,.1f}"
    return {
        _escape(label): _signs(_escape(cell)).replace("inf", r"$\infty$")
        for label, cell in cells.items()
    }


def wide_table(
    columns: Sequence[OutcomeColumn],
    title: str,
    facts: Mapping[str, str],
    notes: Sequence[str],
    options: dict[str, Any],
) -> str:
    """Return a column for each outcome, with errors and p-values under estimates."""
    targets = list(dict.fromkeys(name for one in columns for name in one.table.index))
    is_adjusted = "pvalue_adjusted" in columns[0].table
    pvalue = "pvalue_adjusted" if is_adjusted else "pvalue"
    brackets = {"effect": "%s", "std_error": "(%s)", pvalue: "{[}%s]"}
    if "null" in columns[0].table:
        brackets["null"] = r"$H_0$: %s"

    under = list(map(_under_estimates, columns))
    below = list(dict.fromkeys(label for own in under for label in own))
    cells, empty = {}, [""] * len(brackets)
    for one, own in zip(columns, under, strict=True):
        stacked = (
            [form % c for c in _cells(one.table, k)] for k, form in brackets.items()
        )
        of_target = dict(zip(one.table.index, zip(*stacked, strict=True), strict=True))
        above = [cell for name in targets for cell in of_target.get(name, empty)]
        cells[_escape(one.outcome)] = [*above, *(own.get(label, "") for label in below)]
    index = [label for name in targets for label in (_escape(name), *empty[1:])] + below

    kind = "adjusted" if is_adjusted else "unadjusted"
    key = f"Standard errors are in parentheses, and {kind} p-values in brackets."
    notes = [key, *notes]
    heads = {name: name for name in cells}
    latex = _typeset(
        pd.DataFrame(cells, index), heads, _paragraphs(title, facts, notes), options
    )
    if not below:
        return latex
    before, start, after = latex.rpartition(f"\n{below[0]} &")
    return before + "\n\\midrule" * bool(start) + start + after
