"""Repeating a simulation, and printing its tables."""

import argparse
import subprocess
import warnings
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

RESULTS = Path(__file__).parents[1] / "doc" / "results"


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


def publish(name: str, table: pd.DataFrame, save: bool) -> None:
    """Print a table, and with ``save`` replace the one in the manual."""
    print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
    if save:
        RESULTS.mkdir(exist_ok=True)
        table.to_csv(RESULTS / f"{name}.csv", index=False)


def parse_options(
    description: str | None, parts: Iterable[str], repetitions: int
) -> Any:
    """Read the command line of a simulation that has several parts."""
    parser, parts = argparse.ArgumentParser(description=description), list(parts)
    parser.add_argument("--repetitions", type=int, default=repetitions)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--save", action="store_true", help="update the manual's tables"
    )
    return parser.parse_args()
