"""Independent steps on joblib, where their size repays it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import joblib
import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from skhdm._cautions import Caution, collect_cautions, report
from skhdm._passes.summing import borrow_blas_threads, on_lent_threads
from skhdm._progress import progress

Kind = Literal["threads", "processes"]

# The work, in rough seconds, below which joblib costs more than it gains. A new process
# must first import scikit-learn.
_LEAST_WORK = {"threads": 0.1, "processes": 1.0}
_CHUNKS_PER_JOB = 8
_LARGEST_REUSED_BYTES = 31 * 2**20


def _run_chunk(
    step: Callable[..., Any], tasks: Sequence[tuple]
) -> tuple[list[Any], list[Caution]]:
    # glibc reuses freed memory only up to the largest block that it has seen freed, so
    # a new process would fault in every temporary array anew.
    np.empty(_LARGEST_REUSED_BYTES, dtype=np.uint8)
    # Warnings given in another process would be lost.
    with collect_cautions(warns=False) as cautions:
        return [step(*task) for task in tasks], cautions


def _has_preference() -> bool:
    """Tell whether the user's configuration asks for threads or for processes."""
    # joblib does not show its configuration, but it refuses what contradicts it.
    try:
        joblib.parallel.get_active_backend(require="sharedmem")
    except ValueError:
        return True
    return getattr(joblib.parallel.get_active_backend()[0], "uses_threads", False)


@dataclass(frozen=True)
class Workers:
    """Runs independent steps, in parallel where that pays."""

    n_jobs: int | None = None

    @classmethod
    def checked(cls, n_jobs: Any) -> "Workers":
        """Return the workers for a user's ``n_jobs``."""
        is_whole = isinstance(n_jobs, Integral)
        if n_jobs is not None and (not is_whole or n_jobs == 0):
            raise ValueError(
                f"n_jobs must be None or a non-zero integer; got {n_jobs!r}."
            )
        return cls(n_jobs)

    @property
    def has_backend(self) -> bool:
        """Whether there are jobs for a backend that the user chose."""
        backend = joblib.parallel.get_active_backend()[0]
        is_default = isinstance(backend, joblib.parallel.LokyBackend)
        # Within another joblib run, the backend is joblib's own choice.
        return not (is_default or backend.nesting_level) and self._count > 1

    @property
    def _count(self) -> int:
        return int(joblib.effective_n_jobs(self.n_jobs))

    def divide(self, n_tasks: int) -> tuple["Workers", "Workers"]:
        """Return workers for some tasks and for the steps within; one has the jobs."""
        return (self, Workers(1)) if n_tasks >= self._count else (Workers(1), self)

    def map(
        self,
        step: Callable[..., Any],
        tasks: Sequence[tuple],
        label: str,
        work: float,
        prefer: Kind,
    ) -> list[Any]:
        """Return ``[step(*task) for task in tasks]``.

        ``work`` is the seconds that could be shared, as estimated from sizes alone.
        Threads suit steps that are large array operations, and share all their inputs.
        A backend that the user chose gets the steps whatever their size.
        """
        results = []
        with progress(label, len(tasks)) as advance:
            for result in self._results(step, tasks, work, prefer):
                results.append(result)
                advance(1)
        return results

    def _results(
        self, step: Callable[..., Any], tasks: Sequence[tuple], work: float, kind: Kind
    ) -> Iterator:
        is_worthwhile = len(tasks) > 1 and work >= _LEAST_WORK[kind]
        n_jobs = self._count if is_worthwhile or self.has_backend else 1
        if n_jobs == 1 or not tasks:
            yield from (step(*task) for task in tasks)
            return
        prefer = None if _has_preference() else kind
        backend = joblib.parallel.get_active_backend(prefer=prefer)[0]
        return_as = "generator" if backend.supports_return_generator else "list"
        size = -(-len(tasks) // (_CHUNKS_PER_JOB * n_jobs))
        chunks = [tasks[start : start + size] for start in range(0, len(tasks), size)]
        with borrow_blas_threads() as n_threads:
            share = max(1, n_threads // min(n_jobs, len(chunks)))
            for results, cautions in Parallel(
                n_jobs, prefer=prefer, return_as=return_as
            )(
                delayed(on_lent_threads)(share, _run_chunk, step, chunk)
                for chunk in chunks
            ):
                report(cautions)
                yield from results
