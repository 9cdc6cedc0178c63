"""A table of results that prints as text, HTML and LaTeX."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import pandas as pd

from skhdm._cautions import warn
from skhdm._compat.state import from_plain, to_plain
from skhdm._docs import document
from skhdm._inference.facts import Remark
from skhdm._messages import listing
from skhdm._params import check_flags
from skhdm._report import latex
from skhdm._report.text import (
    format_cells,
    shorten_facts,
    shorten_notes,
    shorten_table,
    to_text,
)
from skhdm._report.wide import Layout, OutcomeColumn, wide_frame
from skhdm.exceptions import InputWarning

# A tint that suits light and dark themes.
_REJECTED = ";font-weight:bold;background:rgba(66,133,244,0.16)"


class Summary:
    """Results that print as aligned text and render in a notebook.

    Estimators return one from ``summary()``. A notebook highlights the rejections. Of
    more than 30 rows those come first, and of more than 100 only the 30 strongest
    show. Its frame and its LaTeX have all, in their own order.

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

    _layout: Layout | None = None

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str | Remark],
        table: pd.DataFrame,
        notes: Sequence[str | Remark] = (),
    ) -> None:
        self._title, self._table = title, table
        self._facts = {label: Remark.of(fact) for label, fact in facts.items()}
        self._notes = list(map(Remark.of, notes))

    def __getstate__(self) -> dict[str, Any]:
        return to_plain(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(from_plain(self, state))

    @classmethod
    def _of_effects(cls, layout: Layout, *parts: Any) -> Self:
        summary = cls(*parts)
        summary._layout = layout
        return summary

    def _by_outcome(self) -> list[OutcomeColumn]:
        if self._layout is None:
            raise ValueError(
                "Only a summary of effects can put outcomes in columns: not one of "
                "sensitivity, features or a lasso, or one that an earlier release "
                "stored."
            )
        return self._layout.split(self._table)

    def _columns(self, wide: bool, control_mean: bool) -> list[OutcomeColumn]:
        """Return a wide table's columns, and none for a long one."""
        check_flags(wide=wide, control_mean=control_mean)
        if control_mean and not wide:
            raise ValueError("control_mean=True adds a row to a table with wide=True.")
        columns = [
            replace(one, shows_control=control_mean)
            for one in (self._by_outcome() if wide else [])
        ]
        if control_mean and not any(one.control_means for one in columns):
            raise ValueError(
                "There is no control mean. It needs a fit of this release on rows in "
                "memory, whose targets or instruments are all 0/1 columns, and rows in "
                "which they are all zero."
            )
        methods = (method for one in columns for method in one.facts.methods)
        if control_mean and (others := {n for m in methods for n in m.possible_arms}):
            warn(
                InputWarning,
                f"The control mean includes the rows of {listing(sorted(others))}, "
                "none of which is treated. If that is another arm, make it a target "
                "too.",
            )
        return columns

    @document
    def to_frame(
        self, wide: bool = False, *, split: bool = False, control_mean: bool = False
    ) -> pd.DataFrame:
        """Return the table at full precision.

        Parameters
        ----------
        wide : bool, default=False
            Put the outcomes in columns. The index is then the target and the statistic,
            and ends with each outcome's rows and clusters.
        split : bool, default=False
            Index a long table by fit, outcome, target and subgroup, where it has them.
        {control_mean}

        Returns
        -------
        DataFrame
            A copy, ready for ``to_csv``.
        """
        check_flags(split=split)
        columns = self._columns(wide, control_mean)
        if split and (wide or self._layout is None):
            raise ValueError(
                "split=True is only for the long table of a summary of effects."
            )
        if split and self._layout:
            parts = pd.DataFrame(self._layout.record.family.levels)
            return self._table.set_axis(parts.set_index(list(parts)).index).copy()
        return wide_frame(columns) if wide else self._table.copy()

    def to_list(self) -> list[Any]:
        """Return a column for each outcome, as ``maketables.ETable(summary)`` asks.

        Returns
        -------
        list
            Objects that maketables reads as models.
        """
        return self._by_outcome()

    @document
    def to_latex(
        self, *, wide: bool = False, control_mean: bool = False, **options: Any
    ) -> str:
        """Return the table in LaTeX, with the header's facts and the notes under it.

        Names are escaped, and each column has one number of decimals. Advice on how to
        call the package is left out. It needs jinja2, through pandas, and the document
        needs the ``booktabs`` package.

        Parameters
        ----------
        wide : bool, default=False
            Put the outcomes in columns, with errors and p-values under the estimates.
        {control_mean}
        **options : dict
            For :meth:`pandas.DataFrame.to_latex`. A ``caption`` may hold LaTeX, but a
            bare ``%`` or ``&`` in it prints as typed.

        Returns
        -------
        str
            A ``tabular``.
        """
        columns = self._columns(wide, control_mean)
        about = self._title, *self._remarks("under_wide" if wide else "under_long")
        if wide:
            text = latex.wide_table(columns, *about, options)
        else:
            ratio = self._layout.ratio if self._layout else None
            text = latex.long_table(self._table, ratio, *about, options)
        if (file := options.get("buf")) is not None:
            write = (
                file.write
                if hasattr(file, "write")
                else partial(Path(file).write_text, encoding="utf-8")
            )
            write(text)
        return text

    def _remarks(self, form: str) -> tuple[dict[str, str], list[str]]:
        """Return the facts and the notes in one of a Remark's forms, cut to a page."""
        facts = {label: getattr(fact, form) for label, fact in self._facts.items()}
        notes = [getattr(note, form) for note in self._notes]
        kept = {label: fact for label, fact in facts.items() if fact or form == "text"}
        return shorten_facts(kept), shorten_notes(list(filter(None, notes)))

    def _shown(self) -> tuple[dict[str, str], pd.DataFrame, list[str]]:
        """Return the facts, the rows and the notes that a screen has room for."""
        (facts, notes), (table, cut) = self._remarks("text"), shorten_table(self._table)
        return facts, table, cut + notes

    def __repr__(self) -> str:
        return to_text(self._title, *self._shown())

    def _repr_html_(self) -> str:
        def tag(name: str, text: str, align: str, mark: str = "") -> str:
            # A span of its own stops MathJax from pairing dollar signs.
            safe = html.escape(text).replace("$", "<span>$</span>")
            style = f"text-align:{align};padding:0.15em 0.6em{mark}"
            return f'<{name} style="{style}">{safe}</{name}>'

        shown_facts, rows, notes = self._shown()
        cells = format_cells(rows)
        facts = "".join(
            f"<tr>{tag('th', label, 'left')}{tag('td', fact, 'left')}</tr>"
            for label, fact in shown_facts.items()
        )
        head = "".join(tag("th", name, "right") for name in ["", *cells.columns])
        marks = [_REJECTED * bool(one) for one in rows.get("rejected", [0] * len(rows))]
        body = "".join(
            f"<tr>{tag('th', name, 'left', mark)}"
            f"{''.join(tag('td', cell, 'right', mark) for cell in row)}</tr>"
            for name, row, mark in zip(
                cells.index, cells.to_numpy(), marks, strict=True
            )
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
            f"{''.join(tag('div', note, 'left') for note in notes)}</div>"
        )
