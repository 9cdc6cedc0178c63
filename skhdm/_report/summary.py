"""A table of results that prints as text, HTML and LaTeX."""

import html
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skhdm._report.latex import to_latex

_WIDTH = 80
_LEAST_NAME_WIDTH = 12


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


class Summary:
    """Results that print as aligned text and render in a notebook.

    Estimators return one from ``summary()``.

    Parameters
    ----------
    title : str
        The method.
    facts : mapping of str to str
        What was done: rows, clusters, weights, covariance.
    table : DataFrame
        The results, with a row for each name.
    notes : sequence of str, default=()
        Lines under the table.

    Examples
    --------
    >>> from skhdm import DoubleSelection
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y = make_toeplitz_regression(random_state=0)
    >>> summary = DoubleSelection([0, 1]).fit(X, y).summary()
    >>> list(summary.to_frame().columns)
    ['effect', 'std_error', 't', 'pvalue', 'lower', 'upper']
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str],
        table: pd.DataFrame,
        notes: Sequence[str] = (),
    ) -> None:
        self._title, self._facts = title, dict(facts)
        self._table, self._notes = table, list(notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the table at full precision.

        Returns
        -------
        DataFrame
            A copy, ready for ``to_csv``.
        """
        return self._table.copy()

    def to_latex(self, **options: Any) -> str:
        """Return the table in LaTeX, with the header's facts and the notes under it.

        Names are escaped, and each column has one number of decimals. It needs jinja2,
        through pandas, and the document needs the ``booktabs`` package.

        Parameters
        ----------
        **options : dict
            For :meth:`pandas.DataFrame.to_latex`, such as ``caption``.

        Returns
        -------
        str
            A ``tabular``.
        """
        text = to_latex(self._title, self._facts, self._table, self._notes, options)
        if (file := options.get("buf")) is not None:
            write = (
                file.write
                if hasattr(file, "write")
                else partial(Path(file).write_text, encoding="utf-8")
            )
            write(text)
        return text

    def _cells(self) -> pd.DataFrame:
        cells = {
            name: [_format_cell(name, value) for value in column]
            for name, column in self._table.items()
        }
        return pd.DataFrame(cells, index=list(self._table.index), dtype=object)

    def _table_lines(self) -> list[str]:
        cells = self._cells()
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

    def __repr__(self) -> str:
        head, *body = self._table_lines()
        indent = max(map(len, self._facts), default=0) + 2
        lines = [self._title]
        for label, fact in self._facts.items():
            first = f"{label}:".ljust(indent)
            lines += textwrap.wrap(
                fact, _WIDTH, initial_indent=first, subsequent_indent=" " * indent
            )
        rule = "-" * len(head)
        lines += [rule, head, *body, rule]
        for note in self._notes:
            lines += textwrap.wrap(note, _WIDTH)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def tag(name: str, text: str, align: str) -> str:
            # A span of its own stops MathJax from pairing dollar signs.
            safe = html.escape(text).replace("$", "<span>$</span>")
            style = f"text-align:{align};padding:0.15em 0.6em"
            return f'<{name} style="{style}">{safe}</{name}>'

        cells = self._cells()
        facts = "".join(
            f"<tr>{tag('th', label, 'left')}{tag('td', fact, 'left')}</tr>"
            for label, fact in self._facts.items()
        )
        head = "".join(tag("th", name, "right") for name in ["", *cells.columns])
        body = "".join(
            f"<tr>{tag('th', name, 'left')}"
            f"{''.join(tag('td', cell, 'right') for cell in row)}</tr>"
            for name, row in zip(cells.index, cells.to_numpy(), strict=True)
        )
        table = (
            '<table class="dataframe" style="border-collapse:collapse;margin:0.5em 0">'
        )
        return (
            '<div class="skhdm-summary tex2jax_ignore mathjax_ignore" '
            'style="font-variant-numeric:tabular-nums">'
            f"<strong>{tag('div', self._title, 'left')}</strong>"
            f"{table}<tbody>{facts}</tbody></table>"
            f"{table}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
            f"{''.join(tag('div', note, 'left') for note in self._notes)}</div>"
        )
