"""Coverage of subgroups and arms."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.common import Tables, repeat
from benchmarks.validity import single_effects
from benchmarks.validity.designs import Generator
from benchmarks.validity.single_effects import Table
from skhdm import TreatmentEffect


class Study(NamedTuple):
    """The first ``n_arms`` columns of X are the treatments."""

    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    given: dict
    n_arms: int = 1


def simulated(rng: Generator, n_arms: int = 1, cluster_size: int = 1) -> Study:
    """Arm k gains k, and one more where the first of three 0/1 traits is one."""
    n = 2000
    clusters = np.arange(n) // cluster_size
    W = rng.normal(size=(n, 40))
    W[:, :3] = W[:, :3] > 0
    W[:, 3] = W[clusters, 3]
    index = np.outer(W[:, 3] + W[:, 0] - 0.5, [0, 0.5, -0.5][: n_arms + 1])
    luck = rng.random((n, 1))[clusters]
    arm = (luck > special.softmax(index, axis=1).cumsum(axis=1)).sum(axis=1)
    noise = rng.normal(size=n) + (cluster_size > 1) * rng.normal(size=n)[clusters] / 2
    y = arm + (arm > 0) * W[:, 0] + W[:, 0] + W[:, 3] + W[:, 4] / 2 + noise

    X = np.column_stack([arm[:, None] == 1 + np.arange(n_arms), W])
    truth = np.add.outer(1 + np.arange(n_arms), [0.5, 0, 1, 0.5, 0.5, 0.5, 0.5])
    given = {"subgroups": W[:, :3]} | (
        {"clusters": clusters} if cluster_size > 1 else {}
    )
    return Study(X, y, truth.ravel(), given, n_arms)


@cache
def _truth(table: Table, columns: tuple[int, ...]) -> np.ndarray:
    base = table()
    scores = single_effects.doubly_robust_scores(base)
    groups = [base.X[:, c] == level for c in columns for level in (0, 1)]
    return np.array([scores.mean(), *(scores[rows].mean() for rows in groups)])


def real(table: Table, rng: Generator) -> Study:
    """Split a real table by the three of its dummies that are nearest to even."""
    columns = _most_even_dummies(table)
    sample = table().draw(rng)
    given = {"subgroups": sample.X[:, columns]}
    return Study(sample.X, sample.y, _truth(table, columns), given)


@cache
def _most_even_dummies(table: Table) -> tuple[int, ...]:
    X = table().X
    unevenness = np.where(np.isin(X, (0, 1)).all(axis=0), np.abs(X.mean(0) - 0.5), 1)
    return tuple(1 + unevenness[1:].argsort()[:3])


DESIGNS: dict[str, Callable[[Generator], Study]] = {
    "Overlapping subgroups": simulated,
    "Three arms, by subgroup": partial(simulated, n_arms=2),
    "200 clusters of 10": partial(simulated, cluster_size=10),
    "Savers": partial(real, single_effects.savers),
    "Loans": partial(real, single_effects.loans),
}


def trial(design: Callable[[Generator], Study], rng: Generator) -> dict:
    study = design(rng)
    model = TreatmentEffect(slice(study.n_arms), guard=True, cov_type="HC3")
    model.fit(study.X, study.y, **study.given)
    joint = model.conf_int(0.9, joint=True, n_resamples=2000, random_state=rng)
    lower, upper = joint.to_numpy().T
    covers = np.all((lower <= study.truth) & (study.truth <= upper))
    return {"Hypotheses": len(lower), "Coverage": covers}


def run(
    only: Sequence[str] = tuple(DESIGNS), repetitions: int = 1000, jobs: int = -1
) -> Tables:
    """Measure the coverage of subgroups and arms."""
    rows = []
    for name in only:
        trials = repeat(partial(trial, DESIGNS[name]), repetitions, jobs)
        rows.append([name, trials["Hypotheses"][0], f"{trials['Coverage'].mean():.3f}"])
        print(rows[-1], flush=True)
    table = pd.DataFrame(rows, columns=["Design", "Hypotheses", "Coverage"])
    yield "coverage_subgroups", table
