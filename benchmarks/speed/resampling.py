"""Resampling timed beside nilearn and pyfixest, and beside the normal reference."""

import warnings

import numpy as np
import pandas as pd

from benchmarks.common import Tables, digits
from benchmarks.speed import workloads
from benchmarks.speed.measure import in_turns
from benchmarks.validity import experiments
from skhdm import OLS, DoubleSelection, RomanoWolf


def _permute(d: np.ndarray, Y: np.ndarray, n_draws: int) -> None:
    model = OLS(resampling="permutation", n_resamples=n_draws, random_state=0)
    RomanoWolf(model).fit(d, Y)


def _beside_nilearn() -> list:
    from nilearn.mass_univariate import permuted_ols

    d, Y = 1.0 * (np.arange(64) % 4 == 0)[:, None], experiments.expression()
    ours, theirs = in_turns(
        [
            lambda: _permute(d, Y, 10_000),
            lambda: permuted_ols(d, Y, n_perm=10_000, random_state=0, verbose=0),
        ],
        rounds=2,
    )
    return ["10,000 permutations of 64 x 6,830", ours, "nilearn", theirs]


def _beside_pyfixest() -> list:
    import pyfixest

    experiment = experiments.spending(200, np.random.default_rng(0))
    table = pd.DataFrame(experiment.Y).add_prefix("y").assign(d=experiment.X[:, 0])
    fits = [pyfixest.feols(f"{y} ~ d", table, "hetero") for y in table.columns[:-1]]
    ours, theirs = in_turns(
        [
            lambda: _permute(experiment.X, experiment.Y, 1000),
            lambda: pyfixest.rwolf(fits, "d", 10, seed=0, sampling_method="ri"),
        ],
        rounds=1,
    )
    return ["1,000 permutations of 1,000 x 10", ours, "pyfixest", 100 * theirs]


def _beside_the_normal() -> list:
    X, y, targets = workloads.wage_gap()
    clusters = np.random.default_rng(0).integers(0, 2000, len(y))

    def fit(resampling: str | None) -> None:
        draws = {"n_resamples": 1000, "random_state": 0}
        model = DoubleSelection(targets, resampling=resampling, **draws)
        RomanoWolf(model, **draws).fit(X, y, clusters=clusters)

    ours, plain = in_turns([lambda: fit("bootstrap"), lambda: fit(None)], rounds=3)
    return [
        "Wage gap, 2,000 clusters, 1,000 bootstrap draws",
        ours,
        "No resampling",
        plain,
    ]


def run() -> Tables:
    """Time resampling and Romano-Wolf, beside nilearn and pyfixest."""
    rows = []
    for compare in _beside_nilearn, _beside_pyfixest, _beside_the_normal:
        try:
            with warnings.catch_warnings(action="ignore"):
                workload, ours, other, theirs = compare()
        except ImportError as error:
            print(f"Leaving out {error.name}")
            continue
        rows.append(
            [workload, digits(ours), other, *map(digits, (theirs, theirs / ours))]
        )
    yield (
        "speed_resampling",
        pd.DataFrame(
            rows, columns=["Workload", "skhdm, s", "Beside", "Its s", "Ratio"]
        ),
    )
