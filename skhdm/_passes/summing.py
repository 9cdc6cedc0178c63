"""Adding up what blocks return, on the threads that BLAS would have used."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_LEAST_BLOCKS_FOR_THREADS = 4


def add(first: Any, second: Any) -> Any:
    """Add arrays, or tuples and dicts of them. None is zero."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        sums = (add(*pair) for pair in zip(first, second, strict=True))
        return getattr(first, "_make", tuple)(sums)  # A record stays one.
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


class _BlasThreads:
    """BLAS's threads while one caller has borrowed them.

    The limit is process-wide, so only one thread at a time may set and restore it.
    """

    lock = threading.RLock()
    n_threads = 0
    lent = threading.local()


@contextmanager
def _single_threaded() -> Iterator[int]:
    """Limit BLAS to one thread, and undo only what is still our own doing.

    Other code, on another thread, may set or lift a limit meanwhile.
    """
    libraries = _blas().lib_controllers
    n_threads = min((library.get_num_threads() for library in libraries), default=1)
    if n_threads == 1:
        yield 1
        return
    counts = [1] * len(libraries)
    try:
        with _blas().limit(limits=1):
            try:
                yield n_threads
            finally:
                counts = [library.get_num_threads() for library in libraries]
    finally:
        for library, count in zip(libraries, counts, strict=True):
            if count != 1:
                library.set_num_threads(count)


@contextmanager
def borrow_blas_threads() -> Iterator[int]:
    """Limit BLAS to one thread, and yield how many it had.

    Hold this around small products between passes too: after each one, BLAS's
    threads would spin for a while on the cores that the next pass needs.
    """
    if not _BlasThreads.lock.acquire(blocking=False):
        yield getattr(_BlasThreads.lent, "n_threads", 1)
        return
    before = _BlasThreads.n_threads
    try:
        if before:
            yield before
        else:
            with _single_threaded() as _BlasThreads.n_threads:
                yield _BlasThreads.n_threads
    finally:
        _BlasThreads.n_threads = before
        _BlasThreads.lock.release()


def on_lent_threads(n_threads: int, step: Callable[..., Any], *arguments: Any) -> Any:
    """Run a joblib worker's step with its share of the threads that were borrowed."""
    _BlasThreads.lent.n_threads = n_threads
    try:
        return step(*arguments)
    finally:
        _BlasThreads.lent.n_threads = 1


def sum_on_threads(term: Callable[[Any], Any], items: Sequence[Any]) -> Any:
    """Return the sum of ``term(item)``.

    A thread for each share of the blocks beats threads inside each matrix product,
    because the centring and squaring between the products run in parallel too.
    """
    if len(items) < _LEAST_BLOCKS_FOR_THREADS:
        return add_all(map(term, items))
    with borrow_blas_threads() as available:
        n_threads = min(available, len(items) // 2)
        shares = [map(term, items[start::n_threads]) for start in range(n_threads)]
        with ThreadPoolExecutor(n_threads) as pool:
            others = pool.map(add_all, shares[1:])
            return add_all([add_all(shares[0]), *others])
