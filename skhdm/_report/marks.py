"""How estimates and their intervals are drawn."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from skhdm._report.axes import ACCENT, INK, MOST_NAMES
from skhdm._typing import Array

_WARNING, _PALE = "#b4531f", "0.86"
_ROOMY: dict[str, dict] = {
    "pointwise": {"color": ACCENT, "linewidth": 5.5},
    "joint": {"color": INK, "linewidth": 1},
    "within": {"mfc": "white", "ms": 4.5},
}
# Hundreds of intervals merge into two bands, with the lighter one behind.
_CROWDED: dict[str, dict] = {
    "pointwise": {"color": ACCENT, "linewidth": 1.5, "rasterized": True},
    "joint": {"color": "0.75", "linewidth": 1, "zorder": 1, "rasterized": True},
    "within": {"ms": 1.6, "mew": 0, "rasterized": True},
}


# A marker and a colour for each of the targets that share a row.
SERIES = list(
    zip(
        "osD^vPX<",
        [
            ACCENT,
            "#f0b27a",
            "#93c7a4",
            "#c9a7d6",
            "#d9d07f",
            "#e59a9a",
            "#9fd6d2",
            "0.75",
        ],
        strict=True,
    )
)


@dataclass(frozen=True)
class Marks:
    """Draws a display's table, whose ``x`` is each row's place.

    ``null`` is the value of no effect: zero, or one for a ratio.
    """

    ax: Any
    table: pd.DataFrame
    is_vertical: bool
    null: float
    level: float

    @property
    def _is_crowded(self) -> bool:
        return len(self.table) > MOST_NAMES // (1 + self.is_vertical)

    @property
    def _is_exact(self) -> pd.Series:
        return self.table["lower"] == self.table["upper"]

    def _bounds(self, interval: str) -> tuple[Any, ...]:
        prefix = "joint_" * (interval == "joint")
        return tuple(
            self.table[key] for key in ("x", f"{prefix}lower", f"{prefix}upper")
        )

    def _label(self, interval: str) -> str:
        return f"{100 * self.level:g}% {interval}"

    def _points(self, is_chosen: Any, marker: str = "o", **style: Any) -> None:
        points = (self.table.loc[is_chosen, key].to_numpy() for key in ("effect", "x"))
        effects, places = points
        both = (places, effects) if self.is_vertical else (effects, places)
        self.ax.plot(*both, marker, **{"color": INK} | style)

    def _draw_null(self) -> None:
        line = self.ax.axhline if self.is_vertical else self.ax.axvline
        line(
            self.null, color="0.45", linewidth=0.8, zorder=3 if self._is_crowded else 1
        )

    def _draw_exact(self) -> None:
        if self._is_exact.any():
            self._points(self._is_exact, "D", ms=4.5, label="reference")

    def draw_bars(self) -> None:
        """Draw each row alone."""
        style = _CROWDED if self._is_crowded else _ROOMY
        lines = self.ax.vlines if self.is_vertical else self.ax.hlines
        self._draw_null()
        for interval in "pointwise", "joint":
            lines(
                *self._bounds(interval), label=self._label(interval), **style[interval]
            )
        _, lower, upper = self._bounds("joint")
        excludes_null = (lower > self.null) | (upper < self.null)
        self._points(~(excludes_null | self._is_exact), **style["within"])
        self._points(
            excludes_null, ms=4.5, label=f"joint interval excludes {self.null:g}"
        )
        self._draw_exact()

    def draw_series(self, series: pd.Series) -> None:
        """Draw bars whose marker and colour tell the targets apart."""
        self._draw_null()
        _, lower, upper = self._bounds("joint")
        excludes_null = (lower > self.null) | (upper < self.null)
        for name, (marker, color) in zip(series.cat.categories, SERIES, strict=False):
            is_own = series == name
            bounds = (ends[is_own] for ends in self._bounds("pointwise"))
            self.ax.hlines(*bounds, **_ROOMY["pointwise"] | {"color": color})
            self._points(is_own & ~excludes_null, marker, **_ROOMY["within"])
            self._points(is_own & excludes_null, marker, ms=4.5)
            # A label that starts with an underscore would be left out.
            key = {"color": color, "lw": 5.5, "mec": INK, "label": f" {name}"}
            self.ax.plot([], [], marker=marker, **key, **_ROOMY["within"])
        self.ax.hlines(
            *self._bounds("joint"), label=self._label("joint"), **_ROOMY["joint"]
        )
        self.ax.plot([], [], color="0.8", lw=5.5, label=self._label("pointwise"))
        self._points(
            excludes_null & False,
            ms=4.5,
            label=f"filled: joint interval excludes {self.null:g}",
        )

    def draw_band(self) -> None:
        """Draw the rows as one curve."""
        for interval, color, depth in ("pointwise", ACCENT, 0.6), ("joint", _PALE, 0.5):
            style = {"color": color, "linewidth": 0, "zorder": depth}
            self.ax.fill_between(
                *self._bounds(interval), label=self._label(interval), **style
            )
        self._draw_null()
        self.ax.plot(self.table["x"], self.table["effect"], color=INK, linewidth=1.6)
        self._draw_exact()

    def ring(self, is_thin: Array) -> None:
        """Mark the estimates that a handful of rows or clusters carry."""
        if is_thin.any():
            size = 3 if self._is_crowded else 9
            style: dict = {
                "color": _WARNING,
                "mfc": "none",
                "ms": size,
                "mew": size / 8,
            }
            self._points(is_thin, label="a handful of rows or clusters", **style)
