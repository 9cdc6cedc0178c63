"""Where each effect goes in a figure, in which units, and what its axis says."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skhdm._data.convert import as_columns
from skhdm._data.family import Family
from skhdm._inference.record import Inference
from skhdm._inference.sources import Source
from skhdm._messages import listing
from skhdm._report.axes import MOST_NAMES
from skhdm._report.marks import SERIES
from skhdm._typing import Array, Data


def _is_keyed(x: pd.Series, names: Array) -> bool:
    """Tell an index of names from one that only counts."""
    is_text = any(isinstance(label, str) for label in x.index)
    return is_text or x.index.map(str).isin(names).all()


def read_positions(x: Data, names: Array) -> Array:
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


def outcome_spreads(record: Inference) -> Array:
    """Return the standard deviations that standardise the effects."""
    spreads = record.outcome_spreads
    if spreads is None or not (spreads > 0)[record.std_errors > 0].all():
        raise ValueError(
            "standardize=True needs effects in their outcomes' own units, from a fit "
            "of this release on rows in memory. Lifts and log odds have one scale "
            "already."
        )
    return np.where(spreads > 0, spreads, 1)


def rows_and_series(family: Family) -> pd.DataFrame:
    """Return each hypothesis's row and series."""
    if (rows := family.headings) is None:
        raise ValueError("by='outcome' needs hypotheses that each have one outcome.")
    if family.subgroups is not None:
        has_one = len(set(rows)) == 1
        rows = family.subgroups if has_one else rows + ": " + family.subgroups
    parts = pd.DataFrame(
        {"row": rows, "series": family.levels["target"]}, list(family.names)
    )
    if parts["row"].nunique() > MOST_NAMES or parts["series"].nunique() > len(SERIES):
        raise ValueError(
            f"by='outcome' has room for {MOST_NAMES} rows of {len(SERIES)} targets. "
            "Pick some with Estimates.from_estimator(model, hypotheses)."
        )
    return parts


def name_effects(source: Source, outcomes: Array | None, ratio: str | None) -> str:
    """Say what the axis of the effects shows."""
    if derived := source.facts.derived:
        return derived.partition(",")[0].capitalize()
    distinct = source.facts.outcomes if outcomes is None else set(outcomes)
    outcome = next(iter(distinct)) if len(distinct) == 1 else None
    outcome = None if outcome == "y" else outcome
    if ratio:
        return f"{ratio.capitalize()}{f' of {outcome}' * bool(outcome)} (log scale)"
    if scale := source.facts.scale:
        return f"Effect on {f'{outcome}: ' if outcome else 'the '}{scale}"
    return f"Effect on {outcome}" if outcome else "Effect"
