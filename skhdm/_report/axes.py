"""Axes with a row for each hypothesis."""

import textwrap
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skhdm._data.family import Family
from skhdm._messages import import_extra
from skhdm._typing import Array

INK, ACCENT, FAINT = "#1b2a41", "#7fb2d9", "0.93"
# Users' names are text, even with dollar signs in them.
PLAIN = {"parse_math": False, "usetex": False}
_VARIABLES = "skhdm.variables"
_NAME_WIDTH = 60
MOST_NAMES = 200
_NAMES_AMONG_MANY, _SLOTS_FOR_THE_REST = 25, 15
_MOST_WHOLE_TICKS = 20
_INCHES_PER_LINE = 0.17
_MISSING = {"s": "not estimated", "fontsize": 8, "style": "italic", "color": "0.3"}


def thinned(count: int) -> Array:
    """Return the positions to label: all, unless the names could not be read."""
    return np.arange(0, count, max(1, -(-count // MOST_NAMES)))


class Placing(NamedTuple):
    """Where each hypothesis goes along an axis, and which ones are named."""

    places: Array
    named: Array

    @classmethod
    def of(cls, strengths: Array, most_names: int = MOST_NAMES) -> "Placing":
        """Give each its own slot; or among many, only the strongest, in their order."""
        count = len(strengths)
        if count <= most_names:
            return cls(np.arange(count), np.arange(count))
        strengths = np.nan_to_num(strengths, nan=-np.inf)
        named = np.sort(np.argsort(-strengths, kind="stable")[:_NAMES_AMONG_MANY])
        sizes = np.full(count, _SLOTS_FOR_THE_REST / (count - len(named)))
        sizes[named] = 1
        return cls(sizes.cumsum() - sizes / 2 - 0.5, named)

    @property
    def is_crowded(self) -> bool:
        """Whether some go unnamed."""
        return len(self.named) < len(self.places)

    @property
    def n_slots(self) -> int:
        """The length of the axis."""
        return len(self.named) + _SLOTS_FOR_THE_REST * self.is_crowded

    def describe(self) -> str:
        """Say what a crowded axis shows."""
        count, n_named = len(self.places), len(self.named)
        return f"{count:,} hypotheses; the strongest {n_named} are named"


def label_inches(labels: Sequence[str]) -> float:
    """Estimate the length of the longest line."""
    lines = (line for label in labels for line in label.splitlines())
    return 0.07 * max(map(len, lines), default=0)


def wrapped(names: Sequence[str]) -> list[str]:
    """Break long names into lines."""
    return [textwrap.fill(name, _NAME_WIDTH, break_on_hyphens=False) for name in names]


def with_variables(table: pd.DataFrame, family: Family) -> pd.DataFrame:
    """Note in a display's table which of its rows are levels of one variable."""
    if family.variables is not None:
        keys = pd.DataFrame(vars(family))[
            ["outcomes", "targets", "variables"]
        ].to_numpy()
        table.attrs[_VARIABLES] = dict(zip(family.names, keys.tolist(), strict=True))
    return table


def _stripes(table: pd.DataFrame) -> Array:
    """Count the rows; the levels of one variable count as one."""
    variable_of = table.attrs.get(_VARIABLES, {})
    variables = [variable_of.get(name, name) for name in table.index]
    return np.cumsum([0, *(a != b for a, b in pairwise(variables))])[: len(table)]


def rows_axes(
    ax: Any,
    table: pd.DataFrame,
    is_missing: Array,
    placing: Placing,
    width: float = 5.0,
    extra_height: float = 0.0,
) -> Any:
    """Return axes with rows named from the top; mark those without a result."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    places, named = placing
    labels = wrapped(list(map(str, table.index[named])))
    if ax is None:
        n_lines = 1 + max((label.count("\n") for label in labels), default=0)
        lines = max(placing.n_slots * (0.8 * n_lines + 0.2), 5)
        size = (
            width + label_inches(labels),
            1.3 + extra_height + _INCHES_PER_LINE * lines,
        )
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.set_yticks(places[named], labels, fontsize=8.5, **PLAIN)
    ax.set_ylim(placing.n_slots - 0.5, -0.5)
    ax.tick_params(axis="y", length=3 * placing.is_crowded)
    ax.spines[["top", "right", "left"]].set_visible(False)
    if placing.is_crowded:
        ax.set_ylabel(placing.describe())
    else:
        for row in np.flatnonzero(_stripes(table) % 2 == 0):
            ax.axhspan(row - 0.5, row + 0.5, color=FAINT, linewidth=0, zorder=0)
    mark_missing_rows(ax, places[named[is_missing[named]]])
    return ax


def mark_missing_rows(ax: Any, places: Array) -> None:
    """Say where there is no result."""
    for row in places:
        ax.text(0.01, row, transform=ax.get_yaxis_transform(), va="center", **_MISSING)


def rising_numbers(names: Sequence[str]) -> Array | None:
    """Return the names as numbers, if they are such and rise, as in an event study."""
    places = pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float)
    return places if np.isfinite(places).all() and (np.diff(places) > 0).all() else None


def columns_axes(
    ax: Any, table: pd.DataFrame, is_missing: Array, placing: Placing
) -> Any:
    """Return axes with the hypotheses named along x."""
    places, named = placing
    labels = wrapped(list(map(str, table.index[named])))
    width = float(np.clip(0.3 * len(table), 6, 10))
    is_upright = placing.n_slots * (label_inches(labels) + 0.1) > width - 1
    ax = _axes_along(ax, places, (width, 3.8 + is_upright * label_inches(labels)))
    ax.set_xticks(
        places[named], labels, fontsize=8.5, rotation=90 * is_upright, **PLAIN
    )
    if placing.is_crowded:
        ax.set_xlabel(placing.describe())
    _mark_missing(ax, places[named[is_missing[named]]])
    return ax


def numeric_axes(ax: Any, places: Array, is_missing: Array) -> Any:
    """Return axes whose x is a scale, with round ticks."""
    ticker = import_extra("matplotlib.ticker", "plot")
    ax = _axes_along(ax, places, (7, 4))
    if (places == places.round()).all() and np.ptp(places) <= _MOST_WHOLE_TICKS:
        ax.set_xticks(places)
    elif (places == places.round()).all():
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10])
        )
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.12g}"))
    _mark_missing(ax, places[is_missing])
    return ax


def _axes_along(ax: Any, places: Array, size: tuple[float, float]) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    ax = pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    gaps, length = np.diff(np.unique(places)), np.ptp(places)
    margin = max(gaps.min(initial=length or 1) / 2, length / 70)
    ax.set_xlim(places.min() - margin, places.max() + margin)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _mark_missing(ax: Any, places: Array) -> None:
    along_x = ax.get_xaxis_transform()
    for place in places:
        ax.text(place, 0.02, transform=along_x, ha="center", rotation=90, **_MISSING)


def use_log_scale(ax: Any, name: str) -> None:
    """Make the axis ``"x"`` or ``"y"`` logarithmic, with ticks in plain numbers."""
    ticker = import_extra("matplotlib.ticker", "plot")
    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    lowest, highest = axis.get_view_interval()
    if highest < 5 * lowest:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]))
    elif highest < 1000 * lowest:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def legend_above(ax: Any, n_columns: int) -> None:
    """Put the legend where it hides no row."""
    legend = ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=n_columns,
        frameon=False,
        fontsize=8.5,
        columnspacing=1.2,
        borderaxespad=0.2,
    )
    for text in legend.get_texts():
        text.set(**PLAIN)
