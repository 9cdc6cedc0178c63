"""Axes with a row for each hypothesis."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from skhdm._messages import import_extra
from skhdm._typing import Array

INK, ACCENT, FAINT = "#1b2a41", "#7fb2d9", "0.93"
# Users' names are text, even with dollar signs in them.
PLAIN = {"parse_math": False, "usetex": False}
_NAME_WIDTH = 60
_MOST_NAMES = 200
_INCHES_PER_LINE = 0.17


def thinned(count: int) -> Array:
    """Return the positions to label: all, unless the names could not be read."""
    return np.arange(0, count, max(1, -(-count // _MOST_NAMES)))


def label_inches(labels: Sequence[str]) -> float:
    """Estimate the length of the longest line."""
    lines = (line for label in labels for line in label.splitlines())
    return 0.07 * max(map(len, lines), default=0)


def wrapped(names: Sequence[str]) -> list[str]:
    """Break long names into lines."""
    return [textwrap.fill(name, _NAME_WIDTH, break_on_hyphens=False) for name in names]


def rows_axes(
    ax: Any,
    names: Sequence[str],
    is_missing: Array,
    width: float = 5.0,
    extra_height: float = 0.0,
) -> Any:
    """Return axes with rows named from the top; mark those without a result."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    shown = thinned(len(names))
    labels = wrapped([names[row] for row in shown])
    if ax is None:
        n_lines = 1 + max((label.count("\n") for label in labels), default=0)
        height = (
            1.3
            + extra_height
            + _INCHES_PER_LINE * max(len(shown) * (0.8 * n_lines + 0.2), 5)
        )
        size = width + label_inches(labels), height
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.set_yticks(shown, labels, fontsize=8.5, **PLAIN)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    if len(shown) == len(names):
        for row in shown[::2]:
            ax.axhspan(row - 0.5, row + 0.5, color=FAINT, linewidth=0, zorder=0)
    for row in np.intersect1d(np.flatnonzero(is_missing), shown):
        place = ax.get_yaxis_transform()
        ax.text(
            0.01,
            row,
            "not estimated",
            transform=place,
            va="center",
            fontsize=8,
            style="italic",
            color="0.3",
        )
    return ax


def legend_above(ax: Any, n_columns: int) -> None:
    """Put the legend where it hides no row."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=n_columns,
        frameon=False,
        fontsize=8.5,
        columnspacing=1.2,
        borderaxespad=0.2,
    )
