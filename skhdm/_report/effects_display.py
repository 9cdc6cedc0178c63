"""Estimates with their pointwise and joint intervals."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skhdm._docs import document
from skhdm._inference.simultaneous import joint_critical_values
from skhdm._inference.sources import read_source
from skhdm._params import check_between, check_choice, check_count, draw_seed
from skhdm._report.axes import (
    ACCENT,
    INK,
    MOST_NAMES,
    columns_axes,
    legend_above,
    most_notable,
    rows_axes,
)
from skhdm._report.tables import by_hypothesis
from skhdm._typing import Seed

_EXCLUDES_ZERO = {"ms": 4.5, "label": "joint interval excludes 0"}
_ROOMY: dict[str, dict] = {
    "pointwise": {"color": ACCENT, "linewidth": 5.5},
    "joint": {"color": INK, "linewidth": 1},
    "within": {"mfc": "white", "ms": 4.5},
}
# Hundreds of intervals merge into two bands, with the lighter one behind.
_CROWDED: dict[str, dict] = {
    "pointwise": {"color": ACCENT, "linewidth": 0.9},
    "joint": {"color": "0.82", "linewidth": 0.9, "zorder": 1},
    "within": {"ms": 1.6, "mew": 0},
}


@document
class EffectsDisplay:
    """Plot estimates with their pointwise and joint intervals.

    A marker is filled where the joint interval leaves out zero. Among hundreds of
    hypotheses, only a few dozen that lie far from zero are named. Make one with
    :meth:`from_estimator`. It needs the ``plot`` extra.

    Parameters
    ----------
    table : DataFrame
        A row for each hypothesis, with columns ``effect``, ``lower``, ``upper``,
        ``joint_lower`` and ``joint_upper``.
    level : float, default=0.95
        The coverage, for the legend.
    {orientation}

    Attributes
    ----------
    {display_attributes}

    Examples
    --------
    >>> from skhdm import DoubleSelection, EffectsDisplay
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y = make_toeplitz_regression(random_state=0)
    >>> model = DoubleSelection(slice(20)).fit(X, y)
    >>> EffectsDisplay.from_estimator(model, level=0.9).ax_.get_xlabel()
    'Effect'
    """

    orientation = "horizontal"  # For pickles that lack it.

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        level: float = 0.95,
        orientation: str = "horizontal",
    ) -> None:
        self.table = table
        self.level = level
        self.orientation = orientation

    @classmethod
    @document
    def from_estimator(
        cls,
        fitted: Any,
        *,
        level: float = 0.95,
        sort: bool = False,
        orientation: str = "horizontal",
        n_resamples: int = 10_000,
        random_state: Seed = None,
        ax: Any = None,
    ) -> Self:
        """Compute the intervals and plot them.

        Parameters
        ----------
        {fitted}
        level : float, default=0.95
            The coverage of both kinds of interval.
        sort : bool, default=False
            Order the rows by effect.
        {orientation}
        {n_resamples}
        {random_state}
        {ax}

        Returns
        -------
        EffectsDisplay
            The display, drawn.
        """
        check_between("level", level)
        check_count("n_resamples", n_resamples)
        record, seed = read_source(fitted).tested(), draw_seed(random_state)
        (critical,) = joint_critical_values(record, [1 - level], n_resamples, seed)
        columns = {
            "effect": record.estimates,
            **record.interval(record.critical_value(1 - level)),
            **{
                f"joint_{end}": values
                for end, values in record.interval(critical).items()
            },
        }
        table = by_hypothesis(record, columns)
        table = table.sort_values("effect") if sort else table
        return cls(table, level=level, orientation=orientation).plot(ax=ax)

    @document
    def plot(self, ax: Any = None) -> Self:
        """Draw the table.

        Parameters
        ----------
        {ax}

        Returns
        -------
        EffectsDisplay
            This display.
        """
        check_choice("orientation", self.orientation, ("horizontal", "vertical"))
        table, is_vertical = self.table, self.orientation == "vertical"
        names, effects = list(map(str, table.index)), table["effect"].to_numpy()
        joint = table["joint_lower"], table["joint_upper"]
        notability = np.nan_to_num(np.abs(effects) / (joint[1] - joint[0]).to_numpy())
        is_crowded = len(table) > (MOST_NAMES // 2 if is_vertical else MOST_NAMES)
        if is_vertical:
            ax, places = columns_axes(ax, names, np.isnan(effects), notability)
            lines, zero, set_label = ax.vlines, ax.axhline, ax.set_ylabel
        else:
            shown = most_notable(notability) if is_crowded else None
            ax = rows_axes(ax, names, np.isnan(effects), shown=shown)
            places = np.arange(len(table))
            lines, zero, set_label = ax.hlines, ax.axvline, ax.set_xlabel
        percent, style = f"{100 * self.level:g}%", _CROWDED if is_crowded else _ROOMY
        zero(0, color="0.45", linewidth=0.8, zorder=3 if is_crowded else 1)
        lines(
            places,
            table["lower"],
            table["upper"],
            label=f"{percent} pointwise",
            **style["pointwise"],
        )
        lines(places, *joint, label=f"{percent} joint", **style["joint"])
        excludes_zero = ((joint[0] > 0) | (joint[1] < 0)).to_numpy()
        for chosen, marks in (
            (~excludes_zero, style["within"]),
            (excludes_zero, _EXCLUDES_ZERO),
        ):
            points = effects[chosen], places[chosen]
            ax.plot(*(points[::-1] if is_vertical else points), "o", color=INK, **marks)
        set_label("Effect")
        legend_above(ax, 3)
        self.ax_, self.figure_ = ax, ax.figure
        return self
