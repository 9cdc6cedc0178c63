"""The result of the sup-score test."""

from dataclasses import dataclass, field

import numpy as np

from skhdm._params import check_between
from skhdm._typing import Array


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
