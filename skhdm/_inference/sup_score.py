"""The test that no column explains the outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from skhdm._data.columns import Columns
from skhdm._data.convert import as_two_dimensional
from skhdm._data.sample import Sample
from skhdm._data.table import Table, single
from skhdm._docs import document
from skhdm._inference import gaussian
from skhdm._inference.scores import multiplier_draws, score_covariances, score_spreads
from skhdm._messages import listing, warn
from skhdm._params import check_between, check_count, check_flags, draw_seed
from skhdm._typing import Array, Data, Seed

_LARGEST_COVARIANCE = 6000


@dataclass(frozen=True)
class SupScoreResult:
    """What :func:`sup_score_test` returns.

    Attributes
    ----------
    statistic : float
        The largest absolute score.
    pvalue : float
        The share of bootstrap statistics that are as large, counting this one.

    Examples
    --------
    >>> from skhdm import sup_score_test
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> result = sup_score_test(*make_toeplitz_regression(random_state=0))
    >>> result.statistic > result.critical_value(0.05)
    True
    """

    statistic: float
    pvalue: float
    _null_statistics: Array = field(repr=False, compare=False)

    def critical_value(self, alpha: float = 0.05) -> float:
        """Return the value above which the statistic rejects.

        Parameters
        ----------
        alpha : float, default=0.05
            The level of the test.

        Returns
        -------
        float
            The 1 - alpha quantile of the bootstrap statistics.
        """
        check_between("alpha", alpha)
        return float(np.quantile(self._null_statistics, 1 - alpha))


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
    {n_resamples}
    {sample_weight}
    {clusters}
    {weight_type}
    {random_state}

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
    check_count("n_resamples", n_resamples)
    seed, X = draw_seed(random_state), as_two_dimensional(X)
    sample = Sample.read(X, y, sample_weight, clusters, weight_type, Columns.of(X))
    table = Table(sample.rows)
    columns = np.flatnonzero(table.varies[: sample.rows.n_features])
    varies = table.varies[sample.outcomes]
    if not varies.all():
        constant = listing(np.array(sample.outcome_names)[~varies])
        warn(f"The sup-score test leaves out {constant}: the outcome is constant.")
    if not len(columns):
        warn("The sup-score test is NaN: every column of X is constant.")
    if not (len(columns) and varies.any()):
        return SupScoreResult(np.nan, np.nan, np.array([np.nan]))
    statistic, null = _largest_scores(
        table, sample.outcomes[varies], columns, studentize, n_resamples, seed
    )
    pvalue = (1 + int(np.count_nonzero(null >= statistic))) / (1 + n_resamples)
    return SupScoreResult(statistic, pvalue, null)


def _largest_scores(
    table: Table,
    outcomes: Array,
    columns: Array,
    studentize: bool,
    count: int,
    seed: int,
) -> tuple[float, Array]:
    """Return the statistic and its bootstrap draws."""
    residuals = table.combinations([single(y) for y in outcomes])
    spreads = score_spreads(table, residuals)[:, columns].ravel()
    scores = np.sqrt(table.n) * np.abs(table.gram_rows(outcomes)[:, columns]).ravel()
    # Scores that cancel within every cluster have a spread of mere rounding.
    spreads[spreads < 1e-7] = 0
    if studentize:
        units = np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)
    else:
        units = np.outer(table.scale[outcomes], table.scale[columns]).ravel()
    if table.is_complete and len(spreads) <= _LARGEST_COVARIANCE:
        (covariance,) = score_covariances(table, residuals, columns, len(outcomes))
        root = gaussian.order_free_root(gaussian.correlation_of(covariance))
        normals = gaussian.standard_normals(len(root), count, seed)
        batches: Iterator[Array] = (gaussian.absolute_draws(root, z) for z in normals)
    else:
        batches = multiplier_draws(table, residuals, columns, spreads, count, seed)
    null = [(draws * (spreads * units)[:, None]).max(axis=0) for draws in batches]
    return float(np.max(scores * units)), np.concatenate(null)
