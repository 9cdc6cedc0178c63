"""The test that no column explains the outcome."""

import numpy as np

from skhdm._cautions import warn
from skhdm._data.columns import Columns
from skhdm._data.convert import as_two_dimensional
from skhdm._data.partitions import Inputs
from skhdm._docs import document
from skhdm._estimators.base import read_sample
from skhdm._inference.sup_score import SupScoreResult
from skhdm._messages import listing
from skhdm._models.sup_score import largest_scores
from skhdm._params import check_draws, check_flags, draw_seed
from skhdm._passes.table import GramTable
from skhdm._typing import Data, Seed
from skhdm.exceptions import NotEstimatedWarning


@document
def sup_score_test(
    X: Data,
    y: Data,
    *,
    studentize: bool = True,
    n_resamples: int = 10_000,
    sample_weight: Data = None,
    clusters: Data = None,
    weight_type: str = "auto",
    random_state: Seed = None,
    fixed_effects: Data = None,
) -> SupScoreResult:
    """Test that every coefficient is zero, with any number of columns.

    This plays the part of the F-test. It holds the largest covariance between a
    column and the outcome against its multiplier bootstrap.

    Parameters
    ----------
    {X}
    y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
        With several outcomes, the test is that no column explains any of them.
    studentize : bool, default=True
        Divide each score by its standard error, so that units do not matter. False
        gives hdm's statistic.
    n_resamples : int, default=10_000
        Number of bootstrap draws.
    {sample_weight}
    {clusters}
    {weight_type}
    {random_state}
    {fixed_effects}

    Returns
    -------
    SupScoreResult
        Has ``statistic``, ``pvalue`` and ``critical_value(alpha)``.

    Examples
    --------
    >>> from skhdm import sup_score_test
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y = make_toeplitz_regression(random_state=0)
    >>> sup_score_test(X, y, random_state=0).pvalue < 0.001
    True
    """
    check_flags(studentize=studentize)
    check_draws(n_resamples)
    seed, X = draw_seed(random_state), as_two_dimensional(X)
    sample = read_sample(
        Inputs(X, y, sample_weight, clusters, fixed_effects),
        weight_type,
        Columns.of(X),
        is_test=True,
    )
    table = GramTable(sample.rows)
    columns = np.flatnonzero(table.varies[: sample.rows.n_features])
    varies = table.varies[sample.outcomes]
    if not varies.all():
        constant = listing(np.array(sample.outcome_names)[~varies])
        warn(
            NotEstimatedWarning,
            f"The sup-score test leaves out {constant}: the outcome is constant.",
        )
    if not len(columns):
        warn(
            NotEstimatedWarning,
            "The sup-score test is NaN: every column of X is constant.",
        )
    if not (len(columns) and varies.any()):
        return SupScoreResult(np.nan, np.nan, np.array([np.nan]))
    statistic, null = largest_scores(
        table, sample.outcomes[varies], columns, studentize, n_resamples, seed
    )
    pvalue = (1 + int(np.count_nonzero(null >= statistic))) / (1 + n_resamples)
    return SupScoreResult(statistic, pvalue, null)
