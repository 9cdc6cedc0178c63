"""Estimates with their pointwise and joint intervals."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skhdm._docs import document
from skhdm._inference.simultaneous import joint_critical_values
from skhdm._inference.sources import read_source
from skhdm._params import check_between, check_count, draw_seed
from skhdm._report.axes import ACCENT, INK, legend_above, rows_axes
from skhdm._report.tables import by_hypothesis
from skhdm._typing import Seed


@document
class EffectsDisplay:
    """Plot estimates with their pointwise and joint intervals.

    A marker is filled where the joint interval leaves out zero. Make one with
    :meth:`from_estimator`. It needs the ``plot`` extra.

    Parameters
    ----------
    table : DataFrame
        A row for each hypothesis, with columns ``effect``, ``lower``, ``upper``,
        ``joint_lower`` and ``joint_upper``.
    level : float, default=0.95
        The coverage, for the legend.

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

    def __init__(self, table: pd.DataFrame, *, level: float = 0.95) -> None:
        self.table = table
        self.level = level

    @classmethod
    @document
    def from_estimator(
        cls,
        fitted: Any,
        *,
        level: float = 0.95,
        sort: bool = False,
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
        return cls(table.sort_values("effect") if sort else table, level=level).plot(
            ax=ax
        )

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
        table, rows = self.table, np.arange(len(self.table))
        effects, percent = table["effect"].to_numpy(), f"{100 * self.level:g}%"
        ax = rows_axes(ax, list(map(str, table.index)), np.isnan(effects))
        ax.axvline(0, color="0.45", linewidth=0.8, zorder=1)
        joint = table["joint_lower"], table["joint_upper"]
        pointwise = table["lower"], table["upper"]
        ax.hlines(
            rows, *pointwise, color=ACCENT, linewidth=5.5, label=f"{percent} pointwise"
        )
        ax.hlines(rows, *joint, color=INK, linewidth=1, label=f"{percent} joint")
        excludes_zero = ((joint[0] > 0) | (joint[1] < 0)).to_numpy()
        for chosen, face, label in [
            (~excludes_zero, "white", None),
            (excludes_zero, INK, "joint interval excludes 0"),
        ]:
            ax.plot(
                effects[chosen],
                rows[chosen],
                "o",
                color=INK,
                mfc=face,
                ms=4.5,
                label=label,
            )
        ax.set_xlabel("Effect")
        legend_above(ax, 3)
        self.ax_, self.figure_ = ax, ax.figure
        return self
