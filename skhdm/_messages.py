"""The words that errors, warnings and summaries share."""

import importlib
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

# The key under which a table may give heads of its own for its columns in print.
HEADS = "skhdm.heads"


class TooFewRows(ValueError):
    """There are too few rows or clusters. Among several outcomes, only one is lost."""


def listing(
    items: Iterable[object], limit: int = 12, figures: Sequence[str] = ()
) -> str:
    """Quote the first few items, each before its figure if any, and count the rest."""
    quoted = [f"'{item}'" for item in items]
    for place, figure in enumerate(figures):
        quoted[place] += f" {figure}"
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def counted(number: float, noun: str) -> str:
    """Write '1 row' or '1,200 rows'."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def span(counts: Any) -> str:
    """Write '1,200', or '900 to 1,200' where the counts differ."""
    ends = dict.fromkeys(f"{end:,.0f}" for end in (np.min(counts), np.max(counts)))
    return " to ".join(ends)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with skhdm's "
            f"'{extra}' extra. In a clone of skhdm, run: pip install \".[{extra}]\""
        ) from error
