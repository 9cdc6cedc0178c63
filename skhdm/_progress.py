"""Progress bars for the stages of a fit, which show only under ``verbose``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm.auto import tqdm

# Other threads start without it, so a stage's workers add no bars of their own.
_IS_VERBOSE: ContextVar[bool] = ContextVar("is_verbose", default=False)


def is_verbose() -> bool:
    """Tell whether bars show."""
    return _IS_VERBOSE.get()


@contextmanager
def verbosity(is_shown: bool) -> Iterator[None]:
    """Show or hide the bars of all stages within."""
    token = _IS_VERBOSE.set(is_shown)
    try:
        yield
    finally:
        _IS_VERBOSE.reset(token)


@contextmanager
def progress(
    label: str, total: int | None, stays: bool = True
) -> Iterator[Callable[[int], object]]:
    """Yield the function that advances a bar. One that does not stay is erased."""
    if not is_verbose():
        yield lambda count: None
        return
    with tqdm(desc=label, total=total, leave=stays) as bar:
        yield bar.update
