"""Fits timed beside a release, which is taken from git history."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import Tables, check_out, digits
from benchmarks.speed.measure import ROOT, timed, under
from benchmarks.speed.release_fits import BY_RELEASE, FITS

COMMITS = {"0.2.0": "fdad237", "0.3.0": "069b885"}
_MOST_SLOWDOWN = 0.1


class Run(NamedTuple):
    seconds: float
    effects: np.ndarray
    std_errors: np.ndarray


def _time(name: str) -> Run:
    seconds, model, _ = timed(FITS[name].prepare(), FITS[name].count)
    return Run(seconds, model.effects_, model.std_errors_)


def _slowdown(then: Run, now: Run) -> float:
    return now.seconds / then.seconds - 1


def _race(name: str, released: Path, rounds: int) -> tuple[Run, Run]:
    """Return the release's fastest run and this code's; other work only adds time."""
    runs: dict[Path, list[Run]] = {released: [], ROOT: []}
    # A busy spell can slow one side by chance, so a slow fit is timed as often again.
    for _ in range(2):
        for home in [released, ROOT] * rounds:
            runs[home].append(under(home, _time, name))
        then, now = (min(own, key=lambda one: one.seconds) for own in runs.values())
        if _slowdown(then, now) <= _MOST_SLOWDOWN:
            break
    return then, now


def _largest_gap(then: Run, now: Run) -> float:
    gaps = now.effects - then.effects, now.std_errors - then.std_errors
    return np.max(np.abs(gaps) / then.std_errors)


def run(
    only: Sequence[str] = tuple(FITS), baseline: str = "0.3.0", rounds: int = 5
) -> Tables:
    """Time this code beside a release; fail if a fit is over 10% slower.

    The two run in turns, each time in a new process.
    """
    names = [name for name in only if name in BY_RELEASE[baseline]]
    if not names:
        sys.exit(f"None of these is timed under {baseline}.")
    rows, slower = [], []
    with tempfile.TemporaryDirectory() as folder:
        check_out(ROOT, COMMITS[baseline], Path(folder))
        for name in names:
            then, now = _race(name, Path(folder), rounds)
            figures = map(
                digits, (then.seconds, now.seconds, then.seconds / now.seconds)
            )
            rows.append([FITS[name].label, *figures, f"{_largest_gap(then, now):.0e}"])
            slowdown = _slowdown(then, now)
            print(f"{name}: {slowdown:+.1%} in time", flush=True)
            if slowdown > _MOST_SLOWDOWN:
                slower.append(name)
    columns = ["Workload", f"{baseline}, s", "Now, s", "Ratio", "Largest gap"]
    yield "speed_release", pd.DataFrame(rows, columns=columns)

    verdict = f"more than {_MOST_SLOWDOWN:.0%} slower than {baseline}"
    if slower:
        sys.exit(f"\nThese are {verdict}: {' '.join(slower)}")
    print(f"\nNone of the {len(names)} is {verdict}.")
