"""Estimates with their pointwise and joint intervals."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from skhdm._cautions import warn
from skhdm._data.convert import as_columns
from skhdm._diagnostics.thin_support import rests_on_a_handful
from skhdm._docs import document
from skhdm._inference.simultaneous import joint_critical_values
from skhdm._inference.sources import Source, read_source
from skhdm._messages import listing
from skhdm._params import check_between, check_choice, check_count, draw_seed
from skhdm._report.axes import (
    MOST_NAMES,
    PLAIN,
    Placing,
    columns_axes,
    legend_above,
    numeric_axes,
    rising_numbers,
    rows_axes,
    use_log_scale,
    with_variables,
)
from skhdm._report.marks import Marks
from skhdm._report.summarise import by_hypothesis
from skhdm._typing import Array, Data, Seed
from skhdm.exceptions import InputWarning


def _is_keyed(x: pd.Series, names: Array) -> bool:
    """Tell an index of names from one that only counts."""
    is_text = any(isinstance(label, str) for label in x.index)
    return is_text or x.index.map(str).isin(names).all()


def _read_positions(x: Data, names: Array) -> Array:
    """Return a number for each hypothesis, given in their order or by their names."""
    is_series = isinstance(x, pd.Series)
    if isinstance(x, Mapping) or (is_series and _is_keyed(x, names)):
        by_name = {str(name): place for name, place in x.items()}
        if missing := [name for name in names if name not in by_name]:
            raise ValueError(f"x has no position for {listing(missing)}.")
        x = [by_name[name] for name in names]
    places = as_columns(x, "x")
    if places.shape != (len(names), 1) or not np.isfinite(places).all():
        raise ValueError(
            f"x must be a finite number for each of the {len(names):,} hypotheses; its "
            f"shape is {np.shape(x)}."
        )
    return places[:, 0]


def _name_effects(source: Source, outcomes: Array | None, ratio: str | None) -> str:
    """Say what the axis of the effects shows."""
    distinct = source.facts.outcomes if outcomes is None else set(outcomes)
    outcome = next(iter(distinct)) if len(distinct) == 1 else None
    outcome = None if outcome == "y" else outcome
    if ratio:
        return f"{ratio.capitalize()}{f' of {outcome}' * bool(outcome)} (log scale)"
    if scale := source.facts.scale:
        return f"Effect on {f'{outcome}: ' if outcome else 'the '}{scale}"
    return f"Effect on {outcome}" if outcome else "Effect"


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

        Returns
        -------
        EffectsDisplay
            The display, drawn.
        """
        check_between("level", level)
        check_count("n_resamples", n_resamples)
        source, seed = read_source(fitted), draw_seed(random_state)
        record, ratio = source.tested, source.named_ratio(exponentiate)
        positions = {} if x is None else {"x": _read_positions(x, record.names)}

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
        table = with_variables(by_hypothesis(record, columns), record.family)
        with np.errstate(over="ignore"):
            table = (np.exp(table) if ratio else table).assign(**positions)
        display = cls(
            table.sort_values("effect") if sort else table,
            level=level,
            orientation=orientation,
            kind=kind,
            reference=reference,
            is_ratio=bool(ratio),
            thin=list(record.names[rests_on_a_handful(record)]),
            effect_label=_name_effects(source, record.family.outcomes, ratio),
            x_label=str(getattr(x, "name", None) or ""),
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
        ax, table = self._lay_out(ax, is_vertical)

        marks = Marks(ax, table, is_vertical, float(self.is_ratio), self.level)
        if self.kind == "band":
            marks.draw_band()
        else:
            marks.draw_bars()
        marks.ring(table.index.isin(self.thin))
        if self.is_ratio:
            use_log_scale(ax, "y" if is_vertical else "x")
        (ax.set_ylabel if is_vertical else ax.set_xlabel)(self.effect_label, **PLAIN)
        n_entries = len(ax.get_legend_handles_labels()[1])
        legend_above(ax, 2 if n_entries == 4 else 3)
        self.ax_, self.figure_ = ax, ax.figure
        return self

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
