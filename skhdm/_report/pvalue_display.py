"""The adjustments' p-values side by side."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skhdm._docs import document
from skhdm._inference.sources import read_source
from skhdm._params import check_between, draw_seed
from skhdm._report.axes import (
    ACCENT,
    INK,
    Placing,
    legend_above,
    rows_axes,
    with_variables,
)
from skhdm._report.comparison import adjusted_pvalues
from skhdm._typing import Seed

_SMALLEST_SHOWN = 1e-4
# Shapes tell the methods apart without colour, and stay visible on top of each other.
_MARKERS = (
    {"marker": "|", "color": "0.35", "ms": 9, "mew": 1.4},
    {"marker": "^", "color": ACCENT, "mec": "#3b76a6", "mew": 0.6, "ms": 6.5},
    {"marker": "s", "color": "#b4531f", "mfc": "none", "ms": 7},
    {"marker": "o", "color": INK, "ms": 4},
    {"marker": "x", "color": "#2c7a4b", "ms": 6},
    {"marker": "D", "color": "#7a3f98", "mfc": "none", "ms": 6},
    {"marker": "+", "color": INK, "ms": 8},
    {"marker": "v", "color": "0.35", "mfc": "none", "ms": 7},
)


@document
class PValueDisplay:
    """Plot each hypothesis's p-value under several adjustments.

    The scale is logarithmic, and p-values below 0.0001 sit at its left end. Make one
    with :meth:`from_estimator`. It needs the ``plot`` extra.

    Parameters
    ----------
    table : DataFrame
        P-values, with a row for each hypothesis and a column for each method.
    alpha : float, default=0.05
        Where the dashed line goes.

    Attributes
    ----------
    {display_attributes}

    Examples
    --------
    >>> from skhdm import DoubleSelection, PValueDisplay
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y = make_toeplitz_regression(random_state=0)
    >>> model = DoubleSelection(slice(20)).fit(X, y)
    >>> list(PValueDisplay.from_estimator(model, methods=["none", "RW"]).table)
    ['Unadjusted', 'Romano-Wolf']
    """

    def __init__(self, table: pd.DataFrame, *, alpha: float = 0.05) -> None:
        self.table = table
        self.alpha = alpha

    @classmethod
    @document
    def from_estimator(
        cls,
        fitted: Any,
        *,
        methods: Sequence[str] = ("none", "benjamini-hochberg", "holm", "romano-wolf"),
        alpha: float = 0.05,
        sort: bool = True,
        n_resamples: int = 10_000,
        random_state: Seed = None,
        ax: Any = None,
    ) -> Self:
        """Adjust the p-values and plot them.

        Parameters
        ----------
        {fitted}
        methods : sequence of str
            Methods of :class:`MultipleTestingAdjuster`. By default no adjustment,
            Benjamini-Hochberg, Holm and Romano-Wolf.
        alpha : float, default=0.05
            The level to mark.
        sort : bool, default=True
            Put the most significant hypothesis first.
        {n_resamples}
        {random_state}
        {ax}

        Returns
        -------
        PValueDisplay
            The display, drawn.
        """
        check_between("alpha", alpha)
        source = read_source(fitted, needs_effects=False)
        record = source.tested
        methods = [methods] if isinstance(methods, str) else methods
        table = adjusted_pvalues(record, methods, n_resamples, draw_seed(random_state))
        if sort:
            by_pvalue = np.argsort(record.pvalues, kind="stable")
            table = table.iloc[record.by_strength() if source.features else by_pvalue]
        return cls(with_variables(table, record.family), alpha=alpha).plot(ax=ax)

    @document
    def plot(self, ax: Any = None) -> Self:
        """Draw the table.

        Parameters
        ----------
        {ax}

        Returns
        -------
        PValueDisplay
            This display.
        """
        table, placing = self.table, Placing.of(-self.table.min(axis=1).to_numpy())
        rows = placing.places
        ax = rows_axes(
            ax,
            table,
            table.isna().all(axis=1).to_numpy(),
            placing,
            extra_height=0.2,
        )
        n_decades = int(
            np.ceil(-np.log10(min(_SMALLEST_SHOWN, self.alpha / 10)) - 1e-9)
        )
        ticks = 10.0 ** np.arange(-n_decades, 1)
        for (method, pvalues), style in zip(table.items(), itertools.cycle(_MARKERS)):
            label = f"{method} ({(pvalues <= self.alpha).sum()} rejected)"
            ax.plot(
                pvalues.clip(lower=ticks[0]),
                rows,
                linestyle="",
                label=label,
                rasterized=placing.is_crowded,
                **style,
            )
        ax.axvline(self.alpha, color="0.3", linestyle="--", linewidth=0.9)
        ax.set_xscale("log")
        ax.set_xlim(ticks[0] / 1.4, 1.4)
        ax.set_xticks(ticks, [f"≤ {ticks[0]:g}", *(f"{tick:g}" for tick in ticks[1:])])
        ax.set_xlabel(f"p-value (dashed: alpha = {self.alpha:g})")
        legend_above(ax, 2)
        self.ax_, self.figure_ = ax, ax.figure
        return self
