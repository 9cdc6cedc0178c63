"""Adding up what blocks return, on the threads that BLAS would have used."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

# scikit-learn requires threadpoolctl, so it is always there.
from threadpoolctl import ThreadpoolController

_LEAST_BLOCKS_FOR_THREADS = 4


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


class _Loan:
    """BLAS's threads while one caller has borrowed them.

    The limit is process-wide, so only one thread at a time may set and restore it.
    """

    lock = threading.RLock()
    n_threads = 0


@contextmanager
def borrow_blas_threads() -> Iterator[int]:
    """Limit BLAS to one thread, and yield how many it had.

    Hold this around small products between passes too: after each one, BLAS's
    threads would spin for a while on the cores that the next pass needs.
    """
    if not _Loan.lock.acquire(blocking=False):
        yield 1
        return
    before = _Loan.n_threads
    try:
        if before:
            yield before
        else:
            _Loan.n_threads = min(
                (lib["num_threads"] for lib in _blas().info()), default=1
            )
            with _blas().limit(limits=1):
                yield _Loan.n_threads
    finally:
        _Loan.n_threads = before
        _Loan.lock.release()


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
