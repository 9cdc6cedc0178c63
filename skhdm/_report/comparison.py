"""The adjustments side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skhdm._docs import document
from skhdm._inference.classical import LABELS, ROMANO_WOLF, canonical_method
from skhdm._inference.record import Inference
from skhdm._inference.simultaneous import adjust, joint_critical_values
from skhdm._inference.sources import read_source
from skhdm._params import check_between, check_draws, draw_seed
from skhdm._report.summarise import by_hypothesis
from skhdm._typing import Seed

_PAPER_METHODS = ("none", "benjamini-hochberg", "bonferroni", "holm", ROMANO_WOLF)


def adjusted_pvalues(
    inference: Inference, methods: Sequence[str], n_resamples: int, seed: int
) -> pd.DataFrame:
    """Return a column of p-values for each method."""
    check_draws(n_resamples)
    columns = {
        LABELS[method]: adjust(inference, method, n_resamples, seed)
        for method in map(canonical_method, methods)
    }
    return by_hypothesis(inference, columns)


@document
def compare_adjustments(
    fitted: Any,
    alphas: Sequence[float] = (0.01, 0.05, 0.1),
    *,
    n_resamples: int = 10_000,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Count the rejections of each adjustment, at several levels.

    Parameters
    ----------
    {fitted}
    alphas : sequence of float, default=(0.01, 0.05, 0.1)
        The levels.
    {n_resamples}
    {random_state}

    Returns
    -------
    DataFrame
        A row for each method and a column for each level. The joint confidence
        region rejects where a two-sided joint interval leaves out the null. Whole
        features have none.

    Examples
    --------
    >>> from skhdm import DoubleSelection, compare_adjustments
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> model = DoubleSelection().fit(*make_toeplitz_regression(random_state=0))
    >>> compare_adjustments(model, random_state=0)
    alpha                    0.01  0.05  0.10
    method
    Unadjusted                  6    13    17
    Benjamini-Hochberg          6     6     7
    Bonferroni                  6     6     6
    Holm                        6     6     6
    Joint confidence region     6     6     6
    Romano-Wolf                 6     6     6
    """
    levels = np.ravel(alphas).tolist()
    for alpha in levels or [None]:
        check_between("Each of alphas", alpha)
    source = read_source(fitted, needs_effects=False)
    inference, seed = source.tested, draw_seed(random_state)
    pvalues = adjusted_pvalues(inference, _PAPER_METHODS, n_resamples, seed)
    counts = {
        label: [int((column <= alpha).sum()) for alpha in levels]
        for label, column in pvalues.items()
    }
    if source.features is None:
        counts["Joint confidence region"] = [
            int((inference.evidence > critical).sum())
            for critical in joint_critical_values(inference, levels, n_resamples, seed)
        ]
    counts[LABELS[ROMANO_WOLF]] = counts.pop(
        LABELS[ROMANO_WOLF]
    )  # Last, as in the paper.
    table = pd.DataFrame.from_dict(counts, orient="index", columns=levels)
    return table.rename_axis(index="method", columns="alpha")
