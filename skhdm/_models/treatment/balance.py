"""How alike the arms are in each control, before and after weighting."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skhdm._cautions import Caution
from skhdm._data.sample import Sample
from skhdm._inference.facts import BalanceFacts
from skhdm._messages import listing
from skhdm._models.treatment.arms import TreatmentDesign
from skhdm._passes.blocks import Block
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm.exceptions import ControlsWarning

# The usual limit, after Rubin (2001).
LARGE_GAP = 0.25
_LEVEL, _NAMED = 0.05, 5
# A standardised column with less variance in an arm is constant there.
_NO_VARIANCE = 1e-10


class Balance(NamedTuple):
    """Each control's standardised difference between two arms.

    ``is_clear`` marks the differences after weighting that chance would not leave.
    ``is_lacking`` marks the controls that vary only in an arm whose effect is wanted.
    """

    names: list[str]
    before: Array
    after: Array
    is_clear: Array
    is_lacking: Array


class _Side(NamedTuple):
    """One arm in a comparison. Arrays have an entry for each standardised column."""

    mean: Array
    variance: Array
    weighted_mean: Array
    n_effective: float


def _sums(marks: Array, weights: Array, block: Block) -> tuple[Array, Array, Array]:
    """Return each column's sum and sum of squares by mark, and its sum by weight."""
    own = marks[block.rows]
    roots = own if block.weights is None else own / np.sqrt(block.copy_weights)[:, None]
    sums = block.cross(block.weigh(np.hstack([own, weights[block.rows]])))
    return sums[: marks.shape[1]], sums[marks.shape[1] :], block.squared_scores(roots)


def _effective_units(sample: Sample, weights: Array) -> float:
    """Return Kish's count of the rows, or of the fewest clusters."""
    weights = weights * sample.weights
    squares = [weights**2 @ (1 / sample.copies)]
    for clusters in sample.clusters:
        squares.append(np.square(np.bincount(clusters, weights)).sum())
    return float(weights.sum() ** 2 / max(squares))


def measure_balance(
    sample: Sample, table: GramTable, design: TreatmentDesign, signed_weights: Array
) -> list[Balance]:
    """Compare each treated arm with the control arm. ``table`` absorbs nothing.

    ``signed_weights`` has a column for each comparison, and is negative in arm 0.
    """
    marks = 1.0 * (design.arms(sample)[:, None] == np.arange(design.n_arms))
    weights = np.maximum(np.hstack([signed_weights, -signed_weights]), 0)
    sums, weighted_sums, squares = table.sum(partial(_sums, marks, weights))
    columns = np.union1d(design.controls, design.always)
    sizes, totals = (sample.weights @ values for values in (marks, weights))

    def side(arm: int, column: int) -> _Side:
        mean, n = sums[arm, columns] / sizes[arm], sample.copies @ marks[:, arm]
        variance = (squares[arm, columns] / sizes[arm] - mean**2) * n / (n - 1)
        return _Side(
            mean,
            np.where(variance > _NO_VARIANCE, variance, 0),
            weighted_sums[column, columns] / totals[column],
            _effective_units(sample, weights[:, column]),
        )

    names, count = [sample.names[column] for column in columns], design.n_arms - 1
    return [
        _compare(names, side(k + 1, k), side(0, count + k), design.on_treated)
        for k in range(count)
    ]


def _compare(
    names: list[str], treated: _Side, control: _Side, on_treated: bool
) -> Balance:
    """Standardise by the treated's spread, or else by both arms'."""
    variance = (treated.variance + control.variance) / 2
    if on_treated:
        variance = np.where(treated.variance > 0, treated.variance, variance)
    spread = np.sqrt(np.where(variance > 0, variance, np.inf))
    gap = treated.weighted_mean - control.weighted_mean
    # A few rows can agree by chance, so both arms get the larger variance.
    larger = np.maximum(treated.variance, control.variance)
    noise = np.sqrt(larger * (1 / treated.n_effective + 1 / control.n_effective))
    df = max(min(treated.n_effective, control.n_effective) - 1, 1)
    is_clear = (
        np.abs(gap) > -special.stdtrit(df, _LEVEL / 2 / max(len(names), 1)) * noise
    )
    is_lacking = (control.variance == 0) | ((treated.variance == 0) & (not on_treated))
    return Balance(
        names,
        (treated.mean - control.mean) / spread,
        gap / spread,
        is_clear,
        is_lacking,
    )


def worst_of_arms(by_repeat: Sequence[Sequence[Balance]]) -> Balance:
    """Return each control's median balance, in the arm that it is worst in."""
    before, after, is_clear, is_lacking = (
        np.median([[getattr(one, name) for one in arms] for arms in by_repeat], axis=0)
        for name in ("before", "after", "is_clear", "is_lacking")
    )
    worst = np.abs(after).argmax(axis=0), np.arange(after.shape[1])
    names = by_repeat[0][0].names
    return Balance(
        names,
        before[worst],
        after[worst],
        is_clear[worst] >= 0.5,
        is_lacking[worst] >= 0.5,
    )


def tabulate_balance(by_pattern: Sequence[Balance]) -> pd.DataFrame:
    """Return a row for each control, with its largest gaps on any outcome's rows."""
    if not (by_pattern and by_pattern[0].names):
        columns = {
            "before": np.empty(0),
            "after": np.empty(0),
            "is_clear": False,
            "is_lacking": False,
        }
        return pd.DataFrame(columns)
    fields = [one._asdict() for one in by_pattern]
    table = pd.concat(map(pd.DataFrame, fields), ignore_index=True)
    sizes = table[["before", "after"]].abs().groupby(table["names"], sort=False)
    worst = sizes.idxmax()
    largest = table.loc[worst["after"]].set_index("names").rename_axis("control")
    return largest.assign(before=table["before"][worst["before"]].to_numpy())


def largest_gaps(table: pd.DataFrame) -> BalanceFacts | None:
    """Return what a summary says of the table."""
    if table.empty:
        return None
    before, after = table["before"].abs(), table["after"].abs()
    return BalanceFacts(float(before.max()), float(after.max()), after.idxmax())


def describe_imbalance(table: pd.DataFrame, can_guard: bool) -> list[Caution]:
    """Return the warning that large gaps remain, if any do."""
    gaps = table["after"].abs()
    large = gaps[((gaps > LARGE_GAP) | table["is_lacking"]) & table["is_clear"]]
    if large.empty:
        return []
    large = large.sort_values(ascending=False, kind="stable")
    shown = listing(
        large.index[:_NAMED], figures=[f"by {gap:.2f}" for gap in large[:_NAMED]]
    )
    more = f", and in {len(large) - _NAMED:,} more" * (len(large) > _NAMED)
    finding = (
        f"After weighting, the arms still differ in {shown} standard deviations{more}. "
        "The estimate then leans on the outcome model."
    )
    remedy = ", or pass guard=True" * can_guard
    advice = f"See balance_. Keep only rows where the arms overlap{remedy}."
    return [Caution(ControlsWarning, finding, advice)]
