"""Repeating a simulation, checking out a release and writing a figure."""

import subprocess
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

# Each table with its name in doc/results.
Tables = Iterator[tuple[str, pd.DataFrame]]


def _quietly(trial: Callable, seeds: Any) -> list[dict]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return [trial(np.random.default_rng(seed)) for seed in seeds]


def repeat(trial: Callable, count: int, n_jobs: int = 1) -> pd.DataFrame:
    """Return a row for each of the seeds 0 to count - 1."""
    batches = np.array_split(np.arange(count), max(1, count // 50))
    results = Parallel(n_jobs)(delayed(_quietly)(trial, seeds) for seeds in batches)
    return pd.DataFrame([row for batch in results for row in batch])


def check_out(repository: Path, commit: str, folder: Path) -> None:
    """Put the package, as it was at a commit, in a folder."""
    archive = folder / "source.zip"
    command = ["git", "-C", repository, "archive", "-o", archive, commit, "skhdm"]
    subprocess.run(command, check=True)
    with zipfile.ZipFile(archive) as source:
        source.extractall(folder)


def digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def rates_of(trials: Mapping[str, Callable], count: int, n_jobs: int) -> pd.DataFrame:
    """Return a row of mean results for each design."""
    rows = []
    for name, trial in trials.items():
        rates = repeat(trial, count, n_jobs).mean().map("{:.3f}".format)
        rows.append({"Design": name, **rates})
        print(rows[-1], flush=True)
    return pd.DataFrame(rows)
