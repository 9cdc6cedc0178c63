"""Per-target steps on joblib, with a progress bar."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import joblib
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

# Seconds of work below which processes lose: new ones must first import scikit-learn.
_WORTH_NEW_PROCESSES = 5.0
_WORTH_RUNNING_PROCESSES = 0.25
# joblib stops idle processes after 300 seconds.
_PROCESS_LIFETIME = 280.0
_TRIAL_SECONDS = 0.03
_CHUNKS_PER_JOB = 8


def _run_chunk(step: Callable[..., Any], tasks: Sequence[tuple]) -> list[Any]:
    return [step(*task) for task in tasks]


@dataclass(frozen=True)
class Workers:
    """Runs independent steps, in parallel where that pays."""

    n_jobs: int | None = None
    verbose: bool = False

    _last_dispatch: ClassVar[float] = -float("inf")

    def progress(self, label: str | None, total: int) -> tqdm:
        """Return a progress bar, hidden unless verbose and labelled."""
        return tqdm(desc=label, total=total, disable=not (self.verbose and label))

    def map(
        self,
        step: Callable[..., Any],
        tasks: Sequence[tuple],
        label: str | None = None,
    ) -> list[Any]:
        """Return ``[step(*task) for task in tasks]``."""
        results = []
        with self.progress(label, len(tasks)) as bar:
            for result in self._results(step, tasks):
                results.append(result)
                bar.update()
        return results

    def _results(self, step: Callable[..., Any], tasks: Sequence[tuple]) -> Iterator:
        """Start here, and hand the rest to joblib once it looks long enough."""
        n_jobs = joblib.effective_n_jobs(self.n_jobs)
        backend = joblib.parallel.get_active_backend()[0]
        is_users_backend = not isinstance(backend, joblib.parallel.LokyBackend)
        start = time.monotonic()
        are_running = start - Workers._last_dispatch < _PROCESS_LIFETIME
        worthwhile = _WORTH_RUNNING_PROCESSES if are_running else _WORTH_NEW_PROCESSES
        for n_done, task in enumerate(tasks):
            spent, n_left = time.monotonic() - start, len(tasks) - n_done
            is_long = spent > _TRIAL_SECONDS and spent * n_left > worthwhile * n_done
            if n_jobs > 1 and (is_users_backend or (is_long and n_left > 1)):
                yield from self._dispatch(step, tasks[n_done:], n_jobs, backend)
                if not is_users_backend:
                    Workers._last_dispatch = time.monotonic()
                return
            yield step(*task)

    def _dispatch(
        self,
        step: Callable[..., Any],
        tasks: Sequence[tuple],
        n_jobs: int,
        backend: Any,
    ) -> Iterator:
        size = -(-len(tasks) // (_CHUNKS_PER_JOB * n_jobs))
        return_as = "generator" if backend.supports_return_generator else "list"
        for chunk in Parallel(n_jobs=n_jobs, return_as=return_as)(
            delayed(_run_chunk)(step, tasks[start : start + size])
            for start in range(0, len(tasks), size)
        ):
            yield from chunk
