"""Repeating a simulation, and printing its tables."""

import warnings
from collections.abc import Callable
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


def publish(name: str, table: pd.DataFrame, save: bool) -> None:
    """Print a table, and with ``save`` replace the one in the manual."""
    print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
    if save:
        RESULTS.mkdir(exist_ok=True)
        table.to_csv(RESULTS / f"{name}.csv", index=False)
