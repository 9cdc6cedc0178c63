"""The paper's simulation beside ours."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Tables, repeat
from skhdm import DoubleSelection, RLasso, RomanoWolf, adjust_pvalues
from skhdm.datasets import make_toeplitz_regression

PAPER = pd.read_csv(
    Path(__file__).with_name("paper_tables.csv"), comment="#", index_col=[0, 1, 2]
)
PAPER_REPETITIONS = 5000
ALPHAS, SIZES = (0.1, 0.05, 0.01), (200, 500)
WITH_HC3 = "Romano-Wolf, HC3"


def trial(n: int, rng: np.random.Generator) -> dict:
    X, y, coef = make_toeplitz_regression(n, return_coef=True, random_state=rng)
    lasso = RLasso(
        penalty="homoscedastic", x_dependent=True, random_state=rng.integers(2**31)
    )
    robust, hc3 = (
        DoubleSelection(selector=lasso, cov_type=c).fit(X, y) for c in ("robust", "HC3")
    )
    pvalues = {"Unadjusted": robust.pvalues_}
    for method in "Benjamini-Hochberg", "Bonferroni", "Holm":
        pvalues[method] = adjust_pvalues(robust.pvalues_, method)
    for method, model in ("Romano-Wolf", robust), (WITH_HC3, hc3):
        # hdm's default number of draws.
        adjuster = RomanoWolf.from_estimator(model, n_resamples=1000, random_state=rng)
        pvalues[method] = adjuster.pvalues_
    row = {}
    for alpha in ALPHAS:
        for method, adjusted in pvalues.items():
            false, correct = np.bincount(coef[adjusted <= alpha] != 0, minlength=2)
            row[alpha, "Correct", method], row[alpha, "False", method] = correct, false
            row[alpha, "FWER", method] = float(false > 0)
            row[alpha, "FDR", method] = false / max(false + correct, 1)
    return row


def compare(results: dict[int, pd.DataFrame], alpha: float) -> pd.DataFrame:
    """Set the paper's cells over ours, and mark those more than three errors apart."""
    rows = []
    for (n, measure), published in PAPER.loc[alpha].iterrows():
        ours = {}
        for method in [*published.index, WITH_HC3]:
            values = results[n][alpha, measure, method]
            ours[method] = f"{values.mean():.3f} ({values.sem():.3f})"
            # The paper's figures have their own Monte Carlo error, and three digits.
            error = values.std() * np.sqrt(1 / len(values) + 1 / PAPER_REPETITIONS)
            if abs(values.mean() - published.get(method, np.nan)) > 3 * error + 0.0005:
                ours[method] += " †"
        rows.append(
            {
                "n": n,
                "Measure": measure,
                "From": "paper",
                **published.map("{:.3f}".format),
            }
        )
        rows.append({"n": "", "Measure": "", "From": "skhdm", **ours})
    return pd.DataFrame(rows).fillna("")


def run(repetitions: int = PAPER_REPETITIONS, jobs: int = -1) -> Tables:
    """Repeat the paper's simulation, beside its published tables."""
    results = {n: repeat(partial(trial, n), repetitions, jobs) for n in SIZES}
    for alpha in ALPHAS:
        yield f"paper_alpha_{alpha}", compare(results, alpha)
