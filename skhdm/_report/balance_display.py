"""The arms' differences before and after weighting."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skhdm._docs import document
from skhdm._inference.sources import Source, read_source
from skhdm._models.treatment.balance import LARGE_GAP
from skhdm._params import check_count
from skhdm._report.axes import INK, Placing, legend_above, rows_axes


def _balance(source: Source) -> pd.DataFrame:
    """Return ``balance_``; in a stack, that of each fit under its name."""
    if source.parts:
        return pd.concat(
            _balance(part).add_prefix(f"{name}: ", axis="index")
            for name, part in source.parts.items()
        )
    if not hasattr(source.fitted, "balance_"):
        raise TypeError(
            f"This {type(source.fitted).__name__} has no balance_. Pass a "
            "TreatmentEffect that this release fitted."
        )
    return source.fitted.balance_


@document
class BalanceDisplay:
    """Plot each control's standardised difference between the arms: a Love plot.

    Dashed lines mark a quarter of a standard deviation. Make one with
    :meth:`from_estimator`. It needs the ``plot`` extra.

    Parameters
    ----------
    table : DataFrame
        A row for each control to show, with the columns ``before`` and ``after``.
    n_hidden : int, default=0
        The number of controls that the table leaves out.

    Attributes
    ----------
    {display_attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from skhdm import BalanceDisplay, TreatmentEffect
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 10))
    >>> X[:, 0] = X[:, 1] / 2 + rng.logistic(size=2000) > 0
    >>> model = TreatmentEffect(0).fit(X, X[:, 1] + rng.normal(size=2000))
    >>> BalanceDisplay.from_estimator(model).table.index[0]
    'x1'
    """

    def __init__(self, table: pd.DataFrame, *, n_hidden: int = 0) -> None:
        self.table = table
        self.n_hidden = n_hidden

    @classmethod
    @document
    def from_estimator(
        cls, fitted: Any, *, max_controls: int = 30, ax: Any = None
    ) -> Self:
        """Plot the controls, from the largest difference before weighting down.

        Parameters
        ----------
        fitted : estimator
            A fitted :class:`TreatmentEffect`, or a fitted Pipeline, search or adjuster
            that holds one. Or a dict or a list of those.
        max_controls : int, default=30
            Show only so many. Those that differ most after weighting are always shown.
        {ax}

        Returns
        -------
        BalanceDisplay
            The display, drawn.
        """
        check_count("max_controls", max_controls)
        balance = _balance(read_source(fitted))
        if balance.empty:
            raise ValueError(
                "This fit has no controls, so there is no balance to plot."
            )
        sizes = balance.abs()
        ranks = sizes.rank(ascending=False, method="first")
        shown = ranks.min(axis=1).nsmallest(max_controls).index
        order = sizes.loc[shown, "before"].sort_values(ascending=False).index
        return cls(balance.loc[order], n_hidden=len(sizes) - len(order)).plot(ax)

    @document
    def plot(self, ax: Any = None) -> Self:
        """Draw the table.

        Parameters
        ----------
        {ax}

        Returns
        -------
        BalanceDisplay
            This display.
        """
        table, placing = self.table, Placing.of(self.table["after"].abs().to_numpy())
        rows, none = placing.places, np.zeros(len(table), dtype=bool)
        ax = rows_axes(ax, table, none, placing)
        ax.axvline(0, color="0.45", linewidth=0.8)
        for limit in -LARGE_GAP, LARGE_GAP:
            ax.axvline(limit, color="0.45", linewidth=0.8, linestyle="--")
        marks = {"linestyle": "", "marker": "o", "ms": 5}
        ax.plot(
            table["before"],
            rows,
            color="#b4531f",
            mfc="white",
            label="before weighting",
            **marks,
        )
        ax.plot(table["after"], rows, color=INK, label="after weighting", **marks)
        hidden = f"\n({self.n_hidden:,} controls that differ less are not shown)"
        ax.set_xlabel(
            "Standardised difference between the arms" + hidden * bool(self.n_hidden)
        )
        legend_above(ax, 2)
        self.ax_, self.figure_ = ax, ax.figure
        return self
