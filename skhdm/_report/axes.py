"""Axes with a row for each hypothesis."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skhdm._messages import import_extra
from skhdm._typing import Array

INK, ACCENT, FAINT = "#1b2a41", "#7fb2d9", "0.93"
# Users' names are text, even with dollar signs in them.
PLAIN = {"parse_math": False, "usetex": False}
_NAME_WIDTH = 60
MOST_NAMES = 200
_NAMES_AMONG_MANY = 40
_INCHES_PER_LINE = 0.17
_MISSING = {"s": "not estimated", "fontsize": 8, "style": "italic", "color": "0.3"}


def thinned(count: int) -> Array:
    """Return the positions to label: all, unless the names could not be read."""
    return np.arange(0, count, max(1, -(-count // MOST_NAMES)))


def most_notable(scores: Array) -> Array:
    """Return a few dozen positions to label: the highest scores that leave room."""
    is_free, chosen = np.ones(len(scores), dtype=bool), []
    room = int(np.ceil(len(scores) / _NAMES_AMONG_MANY))
    for place in np.argsort(-scores, kind="stable"):
        if is_free[place]:
            chosen.append(place)
            is_free[max(place - room + 1, 0) : place + room] = False
    return np.sort(chosen)


def label_inches(labels: Sequence[str]) -> float:
    """Estimate the length of the longest line."""
    lines = (line for label in labels for line in label.splitlines())
    return 0.07 * max(map(len, lines), default=0)


def wrapped(names: Sequence[str]) -> list[str]:
    """Break long names into lines."""
    return [textwrap.fill(name, _NAME_WIDTH, break_on_hyphens=False) for name in names]


def _stripes(names: Sequence[str]) -> Array:
    """Count the rows; levels of one variable, as in "sex = female", count as one."""
    variables = np.array([name.partition(" = ")[0] for name in names], dtype=object)
    return np.append(0, np.cumsum(variables[1:] != variables[:-1]))[: len(names)]


def rows_axes(
    ax: Any,
    names: Sequence[str],
    is_missing: Array,
    width: float = 5.0,
    extra_height: float = 0.0,
    shown: Array | None = None,
) -> Any:
    """Return axes with rows named from the top; mark those without a result."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    n_slots = len(thinned(len(names))) if shown is None else _NAMES_AMONG_MANY
    shown = thinned(len(names)) if shown is None else shown
    labels = wrapped([names[row] for row in shown])
    if ax is None:
        n_lines = 1 + max((label.count("\n") for label in labels), default=0)
        height = (
            1.3
            + extra_height
            + _INCHES_PER_LINE * max(n_slots * (0.8 * n_lines + 0.2), 5)
        )
        size = width + label_inches(labels), height
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.set_yticks(shown, labels, fontsize=8.5, **PLAIN)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=3 * (len(shown) < len(names)))
    ax.spines[["top", "right", "left"]].set_visible(False)
    if len(shown) == len(names):
        for row in np.flatnonzero(_stripes(names) % 2 == 0):
            ax.axhspan(row - 0.5, row + 0.5, color=FAINT, linewidth=0, zorder=0)
    for row in np.intersect1d(np.flatnonzero(is_missing), shown):
        ax.text(0.01, row, transform=ax.get_yaxis_transform(), va="center", **_MISSING)
    return ax


def columns_axes(
    ax: Any, names: Sequence[str], is_missing: Array, notability: Array
) -> tuple[Any, Array]:
    """Return axes with the hypotheses along x, and their places.

    Names that are rising numbers, as in an event study, are their own places.
    """
    pyplot = import_extra("matplotlib.pyplot", "plot")
    places = pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float)
    is_scale = np.isfinite(places).all() and (np.diff(places) > 0).all()
    places = places if is_scale else np.arange(len(names))
    shown = np.arange(len(names))
    if len(names) > _NAMES_AMONG_MANY:
        shown = shown[:: -(-len(names) // 20)] if is_scale else most_notable(notability)
    labels = wrapped([names[place] for place in shown.tolist()])
    width = float(np.clip(0.3 * len(names), 6, 10))
    is_upright = len(shown) * (label_inches(labels) + 0.1) > width - 1
    if ax is None:
        size = width, 3.8 + is_upright * label_inches(labels)
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.set_xticks(
        places[shown], labels, fontsize=8.5, rotation=90 * is_upright, **PLAIN
    )
    margin = max(
        np.diff(places).min(initial=np.ptp(places) or 1) / 2, np.ptp(places) / 100
    )
    ax.set_xlim(places[0] - margin, places[-1] + margin)
    ax.spines[["top", "right"]].set_visible(False)
    for place in places[np.intersect1d(np.flatnonzero(is_missing), shown)]:
        ax.text(
            place,
            0.02,
            transform=ax.get_xaxis_transform(),
            ha="center",
            rotation=90,
            **_MISSING,
        )
    return ax, places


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
