"""Time and memory of one call, in a process of its own."""

import multiprocessing
import os
import resource
import signal
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

ROOT = Path(__file__).parents[2]


class Timing(NamedTuple):
    seconds: float
    result: Any
    peak_mb: float


def peak_mb() -> float:
    """Return the largest resident size of this process or of a finished child."""
    both = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    unit = 1 if sys.platform == "darwin" else 1024
    return max(resource.getrusage(who).ru_maxrss for who in both) * unit / 1e6


def timed(call: Callable[[], Any], repeats: int = 1) -> Timing:
    """Return the median time. With repeats, a first call only warms up."""
    times = []
    for _ in range(repeats + (repeats > 1)):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return Timing(float(np.median(times[-repeats:])), result, peak_mb())


def in_turns(
    calls: list[Callable[[], Any]], rounds: int, warms_up: bool = True
) -> list[float]:
    """Return median times of alternating calls, so a busy spell hits all alike."""
    times = [[timed(call).seconds for call in calls] for _ in range(rounds + warms_up)]
    return np.median(times[-rounds:], axis=0).tolist()


def allocated_mb(call: Callable[[], Any]) -> float:
    """Return the most memory that a call holds at once, beyond what it was given."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _serve(pipe: Any, task: Callable, arguments: tuple) -> None:
    os.setpgrp()
    warnings.simplefilter("ignore")
    pipe.send(task(*arguments))


def in_new_process(
    task: Callable, *arguments: Any, timeout: float | None = None
) -> Any:
    """Return the task's result, or None if it runs out of time."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, task, arguments))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(timeout) else None
    finally:
        os.killpg(process.pid, signal.SIGKILL)  # Its workers too.
        process.join()


def _run_under(home: Path, task: Callable, *arguments: Any) -> Any:
    assert Path(__import__("skhdm").__file__).is_relative_to(home)
    return task(*arguments)


def under(
    home: Path, task: Callable, *arguments: Any, timeout: float | None = None
) -> Any:
    """Run a task in a new process, with the package that is in this folder."""
    sys.path.insert(0, str(home))  # A new process starts with this one's path.
    try:
        return in_new_process(_run_under, home, task, *arguments, timeout=timeout)
    finally:
        sys.path.pop(0)
