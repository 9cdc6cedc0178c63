"""Estimates with their pointwise and joint intervals."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skhdm._cautions import warn
from skhdm._diagnostics.thin_support import rests_on_a_handful
from skhdm._docs import document
from skhdm._inference.simultaneous import joint_critical_values
from skhdm._inference.sources import read_source
from skhdm._messages import listing
from skhdm._params import (
    check_between,
    check_choice,
    check_count,
    check_draws,
    check_flags,
    draw_seed,
)
from skhdm._report.axes import (
    MOST_NAMES,
    PLAIN,
    Placing,
    columns_axes,
    legend_above,
    mark_missing_rows,
    numeric_axes,
    rising_numbers,
    rows_axes,
    use_log_scale,
    with_variables,
)
from skhdm._report.effects_layout import (
    name_effects,
    outcome_spreads,
    read_positions,
    rows_and_series,
)
from skhdm._report.marks import Marks
from skhdm._report.summarise import by_hypothesis
from skhdm._typing import Data, Seed
from skhdm.exceptions import InputWarning


@document
class EffectsDisplay:
    """Plot estimates with their pointwise and joint intervals.

    A marker is filled where the joint interval leaves out zero, and ringed where the
    estimate rests on a handful of rows or clusters. Among hundreds of hypotheses, only
    the strongest are named. Make one with :meth:`from_estimator`. It needs the ``plot``
    extra.

    Parameters
    ----------
    table : DataFrame
        A row for each hypothesis, with columns ``effect``, ``lower``, ``upper``,
        ``joint_lower`` and ``joint_upper``. A column ``x`` gives numeric positions.
    level : float, default=0.95
        The coverage, for the legend.
    {orientation}
    {positions}
    is_ratio : bool, default=False
        Whether the table holds ratios, which go on a log axis around one.
    thin : sequence of str, default=()
        The rows to ring.
    effect_label, x_label : str, default="Effect" and ""
        What the two axes show.
    side_by_side : DataFrame, default=None
        With the table's index, the ``row`` that each hypothesis shares with others, and
        its ``series`` in the legend.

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

    # For pickles that lack them.
    orientation, kind, effect_label, x_label = "horizontal", "bars", "Effect", ""
    reference: float | None = None
    is_ratio = False
    thin: Any = ()
    side_by_side: pd.DataFrame | None = None

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        level: float = 0.95,
        orientation: str = "horizontal",
        kind: str = "bars",
        reference: float | None = None,
        is_ratio: bool = False,
        thin: Any = (),
        effect_label: str = "Effect",
        x_label: str = "",
        side_by_side: pd.DataFrame | None = None,
    ) -> None:
        self.table = table
        self.level = level
        self.orientation = orientation
        self.kind = kind
        self.reference = reference
        self.is_ratio = is_ratio
        self.thin = thin
        self.effect_label = effect_label
        self.x_label = x_label
        self.side_by_side = side_by_side

    @classmethod
    @document
    def from_estimator(
        cls,
        fitted: Any,
        *,
        level: float = 0.95,
        sort: bool = False,
        orientation: str = "horizontal",
        x: Data = None,
        kind: str = "bars",
        reference: float | None = None,
        exponentiate: bool = False,
        n_resamples: int = 10_000,
        random_state: Seed = None,
        ax: Any = None,
        standardize: bool = False,
        top: int | None = None,
        by: str | None = None,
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
        x : array-like or mapping, default=None
            Each hypothesis's position on a numeric axis, as in an event study or a
            curve. The name of a Series or an Index labels that axis.
        {positions}
        {exponentiate}
        {n_resamples}
        {random_state}
        {ax}
        standardize : bool, default=False
            Divide each effect by its outcome's standard deviation: that in the control
            arm where the targets are 0/1 and it has any, or else that in all rows.
        top : int, default=None
            Show only so many, the most significant. The joint intervals stay those of
            the whole family.
        by : {None, "outcome"}, default=None
            ``"outcome"`` gives each outcome one row, or one for each subgroup, with the
            targets side by side.

        Returns
        -------
        EffectsDisplay
            The display, drawn.
        """
        check_between("level", level)
        check_draws(n_resamples)
        check_flags(standardize=standardize)
        if top is not None:
            check_count("top", top)
        if by is not None:
            check_choice("by, if not None,", by, ["outcome"])
        source, seed = read_source(fitted), draw_seed(random_state)
        record, ratio = source.tested, source.named_ratio(exponentiate)
        positions = {} if x is None else {"x": read_positions(x, record.names)}

        if cause := record.unknown_correlation:
            warn(
                InputWarning,
                "The joint intervals are Bonferroni's, which are valid but wide, since "
                f"the correlation between the fits is unknown. {cause}",
            )
        (critical,) = joint_critical_values(record, [1 - level], n_resamples, seed)
        columns = {
            "effect": record.estimates,
            **record.interval(record.critical_value(1 - level)),
            **{f"joint_{end}": v for end, v in record.interval(critical).items()},
        }
        label = name_effects(source, record.family.outcomes, ratio)
        if standardize:
            spreads = outcome_spreads(record)
            columns = {name: values / spreads for name, values in columns.items()}
            label = f"{label}, in standard deviations"
        table = with_variables(by_hypothesis(record, columns), record.family)
        with np.errstate(over="ignore"):
            table = (np.exp(table) if ratio else table).assign(**positions)
        if top is not None and top < len(table):
            table = table.iloc[np.sort(record.by_strength()[:top])]
            label += f" (the strongest {top:,} of {len(record.names):,})"
        display = cls(
            table.sort_values("effect") if sort else table,
            level=level,
            orientation=orientation,
            kind=kind,
            reference=reference,
            is_ratio=bool(ratio),
            thin=list(record.names[rests_on_a_handful(record)]),
            effect_label=label,
            x_label=str(getattr(x, "name", None) or ""),
            side_by_side=None if by is None else rows_and_series(record.family),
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
        EffectsDisplay
            This display.
        """
        check_choice("orientation", self.orientation, ("horizontal", "vertical"))
        check_choice("kind", self.kind, ("bars", "band"))
        is_curve = (
            "x" in self.table or self.kind == "band" or self.reference is not None
        )
        is_vertical = is_curve or self.orientation == "vertical"
        if self.side_by_side is None:
            (ax, table), series = self._lay_out(ax, is_vertical), None
        elif is_vertical:
            raise ValueError(
                "by='outcome' draws horizontal bars, without x, a band or a reference."
            )
        else:
            ax, table, series = self._lay_out_side_by_side(ax, self.side_by_side)

        marks = Marks(ax, table, is_vertical, float(self.is_ratio), self.level)
        if self.kind == "band":
            marks.draw_band()
        elif series is None:
            marks.draw_bars()
        else:
            marks.draw_series(series)
        marks.ring(table.index.isin(self.thin))
        if self.is_ratio:
            use_log_scale(ax, "y" if is_vertical else "x")
        (ax.set_ylabel if is_vertical else ax.set_xlabel)(self.effect_label, **PLAIN)
        n_entries = len(ax.get_legend_handles_labels()[1])
        legend_above(ax, 2 if n_entries == 4 else 3)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _lay_out_side_by_side(
        self, ax: Any, parts: pd.DataFrame
    ) -> tuple[Any, pd.DataFrame, pd.Series]:
        """Return the axes, the table with each place within its row, and the series."""
        legend, parts = parts["series"].unique(), parts.loc[self.table.index]
        parts["series"] = pd.Categorical(parts["series"], legend)
        (rows, names), series = pd.factorize(parts["row"]), parts["series"].cat.codes
        table = self.table.assign(
            x=rows + (series - (len(legend) - 1) / 2) * 0.8 / len(legend)
        )
        ax = rows_axes(
            ax,
            pd.DataFrame(index=names),
            np.zeros(len(names), dtype=bool),
            Placing(np.arange(len(names)), np.arange(len(names))),
            extra_height=0.3 + 0.13 * len(names) * (len(legend) - 0.7),
        )
        mark_missing_rows(ax, table.loc[table["effect"].isna(), "x"].to_numpy())
        return ax, table, parts["series"]

    def _lay_out(self, ax: Any, is_vertical: bool) -> tuple[Any, pd.DataFrame]:
        """Return the axes, and the table with every row's place as ``x``."""
        table, names = self.table, list(map(str, self.table.index))
        places = table.get("x", rising_numbers(names) if is_vertical else None)
        if places is not None:
            table = self._with_reference(table.assign(x=places)).sort_values(
                "x", kind="stable"
            )
            ax = numeric_axes(
                ax, table["x"].to_numpy(), table["effect"].isna().to_numpy()
            )
            if self.x_label:
                ax.set_xlabel(self.x_label, **PLAIN)
            return ax, table
        if self.reference is not None:
            raise ValueError(
                "reference is a position on a numeric axis, so it needs x."
            )

        with np.errstate(divide="ignore", invalid="ignore"):
            linear = np.log(table) if self.is_ratio else table
        width = linear["joint_upper"] - linear["joint_lower"]
        strengths = (linear["effect"].abs() / width).to_numpy()
        placing = Placing.of(strengths, MOST_NAMES // 5 if is_vertical else MOST_NAMES)
        make_axes = columns_axes if is_vertical else rows_axes
        ax = make_axes(ax, table, table["effect"].isna().to_numpy(), placing)
        return ax, table.assign(x=placing.places)

    def _with_reference(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.reference is None:
            return table
        check_between("reference", self.reference, -np.inf, np.inf)
        there, null = table[table["x"] == self.reference], float(self.is_ratio)
        if len(estimated := there.index[there["upper"] > there["lower"]]):
            raise ValueError(
                f"reference={self.reference:g} is the position of the estimate "
                f"{listing(estimated)}. To measure from it, subtract it with "
                "Estimates.combine."
            )
        row = pd.DataFrame(null, ["reference"], table.columns).assign(x=self.reference)
        return pd.concat([table[table["x"] != self.reference], row])
