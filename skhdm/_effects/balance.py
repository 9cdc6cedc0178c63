"""The record of how alike two arms are, and what a fit says of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from skhdm._typing import Array

# The usual limit, after Rubin (2001).
LARGE_GAP = 0.25
_NAMED = 5


class Balance(NamedTuple):
    """Each control's standardised difference between two arms.

    ``is_clear`` marks the differences after weighting that chance would not leave.
    """

    names: list[str]
    before: Array
    after: Array
    is_clear: Array


def median_balance(by_repeat: Sequence[Balance]) -> Balance:
    """Return the median over the repeats."""
    names, before, after, is_clear = zip(*by_repeat, strict=True)
    is_mostly_clear = np.mean(is_clear, axis=0) >= 0.5
    return Balance(names[0], before[0], np.median(after, axis=0), is_mostly_clear)


def tabulate_balance(comparisons: Sequence[Balance]) -> pd.DataFrame:
    """Return a row for each control, from the comparison that it is worst in."""
    fields = [one._asdict() for one in comparisons]
    table = pd.concat(map(pd.DataFrame, fields), ignore_index=True)
    worst = table["after"].abs().groupby(table["names"], sort=False).idxmax()
    return table.loc[worst].set_index("names").rename_axis("control")


def describe_balance(table: pd.DataFrame, advice: str) -> tuple[str, list[str]]:
    """Return the summary's line, and the warning if a large gap remains."""
    gaps = table["after"].abs().sort_values(ascending=False, kind="stable")
    line = (
        f"largest standardised difference {gaps.iloc[0]:.2f} ({gaps.index[0]}); "
        f"{table['before'].abs().max():.2f} before weighting"
    )
    large = gaps[(gaps > LARGE_GAP) & table["is_clear"][gaps.index]]
    if large.empty:
        return line, []
    shown = ", ".join(f"'{name}' by {gap:.2f}" for name, gap in large[:_NAMED].items())
    more = f", and in {len(large) - _NAMED:,} more" * (len(large) > _NAMED)
    return line, [
        f"After weighting, the arms still differ in {shown} standard deviations{more}. "
        f"The estimate then leans on the outcome model; see balance_. {advice}"
    ]
