"""Adding up what blocks return, on the threads that BLAS would have used."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

# scikit-learn requires threadpoolctl, so it is always there.
from threadpoolctl import ThreadpoolController

_LEAST_BLOCKS_PER_THREAD = 2
_holds_blas = threading.Lock()


def add(first: Any, second: Any) -> Any:
    """Add arrays, or tuples and dicts of them. None is zero."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        return tuple(add(*pair) for pair in zip(first, second, strict=True))
    if isinstance(first, dict):
        return first | {key: add(first.get(key), second[key]) for key in second}
    return first + second


def add_all(terms: Iterable[Any]) -> Any:
    """Add terms in order, holding one at a time."""
    total = None
    for term in terms:
        total = add(total, term)
    return total


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _borrow_blas_threads() -> Iterator[int]:
    """Limit BLAS to one thread, and yield how many it had.

    The limit is process-wide, so only one pass at a time may set and restore it.
    """
    if not _holds_blas.acquire(blocking=False):
        yield 1
        return
    try:
        n_threads = min((lib["num_threads"] for lib in _blas().info()), default=1)
        with _blas().limit(limits=1):
            yield n_threads
    finally:
        _holds_blas.release()


def sum_on_threads(term: Callable[[Any], Any], items: Sequence[Any]) -> Any:
    """Return the sum of ``term(item)``.

    A thread for each share of the blocks beats threads inside each matrix product,
    because the centring and squaring between the products run in parallel too.
    """
    most_threads = len(items) // _LEAST_BLOCKS_PER_THREAD
    if most_threads < 2:
        return add_all(map(term, items))
    with _borrow_blas_threads() as available:
        n_threads = min(available, most_threads)
        with ThreadPoolExecutor(n_threads) as pool:
            shares = [items[start::n_threads] for start in range(n_threads)]
            return add_all(pool.map(lambda share: add_all(map(term, share)), shares))
