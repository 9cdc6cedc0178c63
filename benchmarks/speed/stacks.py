"""Stacking many fits of many rows."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import Tables, digits
from benchmarks.speed import workloads
from benchmarks.speed.measure import allocated_mb, timed
from skhdm import OLS, Estimates

N_FITS = 50


def run() -> Tables:
    """Time Estimates.stack on 50 fits of a million rows each."""
    rng, n = np.random.default_rng(0), workloads.sized(1_000_000, 2000)
    ids, x = rng.permutation(n * 11 // 10), rng.normal(size=(n, 2))
    labels = {
        "The same rows": lambda fit: ids[:n],
        "Overlapping rows, shuffled": lambda fit: rng.permutation(ids)[:n],
        "No row in common": lambda fit: fit * n + np.arange(n),
    }
    rows = []
    for name, labels_of in labels.items():
        fits = [
            OLS([0], keep_scores=True).fit(
                pd.DataFrame(x, pd.Index(labels_of(fit), name="id")), rng.normal(size=n)
            )
            for fit in range(N_FITS)
        ]
        stack = partial(Estimates.stack, fits)
        rows.append([name, digits(timed(stack).seconds), digits(allocated_mb(stack))])
    yield "speed_stacks", pd.DataFrame(rows, columns=["Fits", "Seconds", "Peak, MB"])
