"""Which controls each target used."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skhdm._docs import document
from skhdm._inference.sources import Source, read_source
from skhdm._params import check_count
from skhdm._report.axes import (
    INK,
    PLAIN,
    Placing,
    label_inches,
    rows_axes,
    thinned,
    with_variables,
)
from skhdm._report.summarise import by_hypothesis

_INCHES_PER_CONTROL = 0.15


def _selected(source: Source) -> pd.DataFrame:
    """Mark each tested hypothesis's controls, in a stack among those of any fit."""
    if source.parts:
        joined = pd.concat(map(_selected, source.parts.values())).eq(True)
        return joined.iloc[source.default_family]
    if not hasattr(source.fitted, "selected_"):
        raise TypeError(f"This {type(source.fitted).__name__} selects no controls.")
    selected = source.fitted.selected_[source.default_family]
    return pd.DataFrame(selected, columns=source.columns.names)


@document
class SelectionDisplay:
    """Plot which controls were selected for each hypothesis.

    Make one with :meth:`from_estimator`. It needs the ``plot`` extra.

    Parameters
    ----------
    table : DataFrame of bool
        A row for each hypothesis and a column for each control to show.
    n_hidden : int, default=0
        The number of selected controls that the table leaves out.
    not_estimated : sequence of str, default=()
        The rows to mark as having no result.
    strengths : array-like, default=None
        Among hundreds of rows, those with the largest are named.

    Attributes
    ----------
    {display_attributes}

    Examples
    --------
    >>> from skhdm import DoubleSelection, SelectionDisplay
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y = make_toeplitz_regression(random_state=0)
    >>> model = DoubleSelection(slice(20)).fit(X, y)
    >>> SelectionDisplay.from_estimator(model, max_controls=10).table.shape
    (20, 10)
    """

    strengths: Any = None  # For pickles that lack it.

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        n_hidden: int = 0,
        not_estimated: Any = (),
        strengths: Any = None,
    ) -> None:
        self.table = table
        self.n_hidden = n_hidden
        self.not_estimated = not_estimated
        self.strengths = strengths

    @classmethod
    @document
    def from_estimator(
        cls, fitted: Any, *, max_controls: int = 60, ax: Any = None
    ) -> Self:
        """Plot the controls that some hypothesis used, in the order of X.

        Parameters
        ----------
        fitted : estimator
            A fitted estimator with ``selected_``, or a fitted Pipeline, search or
            adjuster that holds one. Or a dict or a list of those.
        max_controls : int, default=60
            Show only so many, the most used. The axis label counts the rest.
        {ax}

        Returns
        -------
        SelectionDisplay
            The display, drawn.
        """
        check_count("max_controls", max_controls)
        source = read_source(fitted)
        record, selected = source.tested, _selected(source)
        counts = selected.to_numpy().sum(axis=0)
        used = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        shown = selected.iloc[:, np.sort(used[:max_controls])]
        columns = {name: column.to_numpy() for name, column in shown.items()}
        display = cls(
            with_variables(by_hypothesis(record, columns), record.family),
            n_hidden=len(used) - len(columns),
            not_estimated=list(record.names[np.isnan(record.estimates)]),
            strengths=record.evidence,
        )
        return display.plot(ax=ax)

    @document
    def plot(self, ax: Any = None) -> Self:
        """Draw the table.

        Parameters
        ----------
        {ax}

        Returns
        -------
        SelectionDisplay
            This display.
        """
        table, shown = self.table, thinned(self.table.shape[1])
        labels = [str(name) for name in table.columns[shown]]
        width, height = (
            max(3, 0.5 + _INCHES_PER_CONTROL * len(shown)),
            label_inches(labels),
        )
        is_missing = table.index.isin(self.not_estimated)
        strengths = table.sum(axis=1) if self.strengths is None else self.strengths
        placing = Placing.of(np.asarray(strengths, float))
        ax = rows_axes(ax, table, is_missing, placing, width, height - 0.4)
        rows, columns = np.nonzero(table.to_numpy(dtype=bool) & ~is_missing[:, None])
        size = 2 if placing.is_crowded else 5.5
        ax.plot(columns, placing.places[rows], "s", color=INK, ms=size)
        ax.set_xticks(shown, labels, rotation=90, fontsize=8.5, **PLAIN)
        ax.set_xlim(-0.7, max(table.shape[1], 1) - 0.3)
        ax.grid(axis="x", color="0.85", linewidth=0.5)
        hidden = (
            f" ({self.n_hidden:,} less used ones are not shown)"
            if self.n_hidden
            else ""
        )
        ax.set_xlabel(
            f"Selected controls{hidden}" if labels else "No control was selected"
        )
        self.ax_, self.figure_ = ax, ax.figure
        return self
