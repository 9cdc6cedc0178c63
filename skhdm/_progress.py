"""One progress bar for a call, which shows only under ``verbose``."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

from tqdm import tqdm

_FORMAT = "{desc:24}{percentage:3.0f}%|{bar:20}| {elapsed}"
_SECONDS_BETWEEN_FRAMES = 0.2


class _NotebookLine:
    """A file whose last line is one output of a cell. It needs no widgets."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._handle: Any = None

    def write(self, text: str) -> None:
        if not (line := text.strip()):
            return
        if self._handle is None:
            display = sys.modules["IPython.display"].display
            self._handle = display({"text/plain": line}, raw=True, display_id=True)
        else:
            self._handle.update({"text/plain": line}, raw=True)


def _is_in_notebook() -> bool:
    shell = (
        sys.modules["IPython"].get_ipython()
        if "IPython.display" in sys.modules
        else None
    )
    return hasattr(shell, "kernel")


@dataclass(eq=False)
class _Stage:
    label: str
    total: int
    done: int = 0


class _Bar:
    """Shows the outermost stage that has steps to count, after ``delay`` seconds."""

    def __init__(self, delay: float) -> None:
        self.stages: list[_Stage] = []
        self._named: set[str] = set()
        self._start = self._next_frame = time.monotonic() + delay
        self._lock = threading.Lock()
        self._line: Any = None

    def advance(self, stage: _Stage, count: int) -> None:
        with self._lock:
            stage.done += count
            shown = next((one for one in self.stages if one.total > 1), stage)
            is_due = self._next_frame if shown.label in self._named else self._start
            if (now := time.monotonic()) >= is_due:
                self._named.add(shown.label)
                self._next_frame = now + _SECONDS_BETWEEN_FRAMES
                self._draw(shown.label, min(shown.done / max(shown.total, 1), 1))

    def _draw(self, label: str, share: float) -> None:
        if self._line is None:
            file = _NotebookLine() if _is_in_notebook() else None
            self._line = tqdm(
                desc=label, total=1, file=file, bar_format=_FORMAT, position=0
            )
        self._line.desc, self._line.n = label, share
        self._line.refresh()

    def clear(self) -> None:
        if self._line is not None:
            self._line.clear()

    def close(self, has_finished: bool) -> None:
        if self._line is not None:
            if has_finished:
                self._line.desc, self._line.n = "Done", 1
            self._line.close()


# Other threads start without these, so a stage's workers add nothing to the bar.
_BAR: ContextVar[_Bar | None] = ContextVar("bar", default=None)
_IS_VERBOSE: ContextVar[bool] = ContextVar("is_verbose", default=False)


def is_verbose() -> bool:
    """Tell whether stages show."""
    return _IS_VERBOSE.get()


@contextmanager
def verbosity(is_shown: bool, delay: float = 0) -> Iterator[None]:
    """Show the stages within, if this call or one around it asks for that.

    The outermost call owns the bar.
    """
    outer, has_finished = _BAR.get(), False
    bar = outer or _Bar(delay)
    of_bar, of_flag = _BAR.set(bar), _IS_VERBOSE.set(is_shown or is_verbose())
    try:
        yield
        has_finished = True
    finally:
        _IS_VERBOSE.reset(of_flag)
        _BAR.reset(of_bar)
        if outer is None:
            bar.close(has_finished)


def clear_bar() -> None:
    """Free a terminal's line for a warning. The next frame brings the bar back."""
    if bar := _BAR.get():
        bar.clear()


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], object]]:
    """Yield the function that advances a stage."""
    if not (is_verbose() and (bar := _BAR.get())):
        yield lambda count: None
        return
    bar.stages.append(stage := _Stage(label, total))
    try:
        bar.advance(stage, 0)
        yield partial(bar.advance, stage)
    finally:
        bar.stages.remove(stage)


@contextmanager
def progress_of_draws(total: int, is_shown: bool) -> Iterator[Callable[[int], object]]:
    """Count draws. For a table or a plot after the fit, quick ones show nothing."""
    with (
        verbosity(is_shown, delay=1),
        progress("Draws", total) as advance,
    ):
        yield advance
