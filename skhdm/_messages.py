"""Warnings and errors that name their cause."""

import importlib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import numpy as np

_CAUTIONS: ContextVar[list[str]] = ContextVar("cautions")
_WARNS: ContextVar[bool] = ContextVar("warns", default=True)


class TooFewRows(ValueError):
    """There are too few rows or clusters. Among several outcomes, only one is lost."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skhdm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def collect_cautions(warns: bool = True) -> Iterator[list[str]]:
    """Yield the list that :func:`caution` fills, for a fit's summary."""
    token, of_warns = _CAUTIONS.set([]), _WARNS.set(warns)
    try:
        yield _CAUTIONS.get()
    finally:
        _CAUTIONS.reset(token)
        _WARNS.reset(of_warns)


def caution(message: str) -> None:
    """Warn about a result, once in a fit, and keep the warning for its summary."""
    cautions = _CAUTIONS.get([])
    if message not in cautions:
        cautions.append(message)
        if _WARNS.get():
            warn(message)


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Quote the first few items and count the rest."""
    quoted = [f"'{item}'" for item in items]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def counted(number: float, noun: str) -> str:
    """Write '1 row' or '1,200 rows'."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def span(counts: Any) -> str:
    """Write '1,200', or '900 to 1,200' where the counts differ."""
    ends = dict.fromkeys(f"{end:,.0f}" for end in (np.min(counts), np.max(counts)))
    return " to ".join(ends)


def describe_failures(
    names: Iterable[str], failures: Iterable[str | None]
) -> list[str]:
    """Name the hypotheses that are NaN, by cause."""
    by_cause: dict[str, list[str]] = {}
    for name, cause in zip(names, failures, strict=True):
        if cause:
            by_cause.setdefault(cause, []).append(name)
    sentences = [f"{listing(of, 40)}: {cause}." for cause, of in by_cause.items()]
    return (
        [f"NaN, and left out of the family: {' '.join(sentences)}"] if sentences else []
    )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with skhdm's "
            f"'{extra}' extra. In a clone of skhdm, run: pip install \".[{extra}]\""
        ) from error
