"""Simulated data with known coefficients."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skhdm._docs import document
from skhdm._params import check_between, check_count, make_generator
from skhdm._typing import Seed

_CATEGORIES = {"industry": 12, "occupation": 15, "hours": 5, "degree": 19, "region": 9}
_BINARY_SHARES = {"married": 0.55, "children": 0.45, "metro": 0.85}


@document
def make_toeplitz_regression(
    n_samples: int = 200,
    n_features: int = 60,
    *,
    n_informative: int = 12,
    correlation: float = 0.9,
    noise_variance: float = 3.0,
    return_coef: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Draw from the simulation design of Bach, Chernozhukov and Spindler.

    Columns j and k are standard normal with correlation ``correlation ** abs(j - k)``.
    The j-th coefficient is ``9 * j ** -0.99`` up to ``n_informative``, and then zero.

    Parameters
    ----------
    n_samples : int, default=200
        Number of rows.
    n_features : int, default=60
        Number of columns.
    n_informative : int, default=12
        Number of non-zero coefficients, if there are as many columns.
    correlation : float, default=0.9
        Correlation of neighbouring columns.
    noise_variance : float, default=3.0
        Variance of the normal errors.
    return_coef : bool, default=False
        Also return the true coefficients.
    {random_state}

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        The columns.
    y : ndarray of shape (n_samples,)
        The outcome.
    coef : ndarray of shape (n_features,)
        Only with ``return_coef=True``.

    Examples
    --------
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y, coef = make_toeplitz_regression(return_coef=True, random_state=0)
    >>> X.shape, coef[:3].round(2)
    ((200, 60), array([9.  , 4.53, 3.03]))
    """
    check_count("n_samples", n_samples)
    check_count("n_features", n_features)
    check_count("n_informative", n_informative, 0)
    check_between("correlation", correlation, -1, 1)
    check_between("noise_variance", noise_variance, high=np.inf)
    generator = make_generator(random_state)
    # Each row is a stationary autoregression, which needs no covariance matrix.
    shocks = generator.standard_normal((n_samples, n_features))
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    X = lfilter([1], [1, -correlation], shocks, axis=1)
    ranks = np.arange(1, n_features + 1)
    coef = np.where(ranks <= n_informative, 9 * ranks**-0.99, 0)
    y = X @ coef + generator.normal(0, np.sqrt(noise_variance), n_samples)
    return (X, y, coef) if return_coef else (X, y)


def _characteristics(female: Any, generator: np.random.Generator) -> dict[str, Any]:
    """Draw 61 characteristics, whose distribution differs by gender."""
    n = len(female)
    columns: dict[str, Any] = {}
    for name, count in _CATEGORIES.items():
        levels = np.arange(count)
        log_shares = -0.7 * np.log1p(levels) + 0.35 * np.outer(
            female, np.sin(2 * levels)
        )
        drawn = (log_shares + generator.gumbel(size=(n, count))).argmax(axis=1)
        columns |= {f"{name}_{level + 1}": drawn == level for level in levels[1:]}
    columns["schooling"] = generator.choice(
        [16, 18, 19, 21], n, p=[0.66, 0.24, 0.06, 0.04]
    )
    experience = np.maximum(generator.integers(26, 40, n) - columns["schooling"] - 6, 0)
    columns |= {"experience": experience, "experience_squared": experience**2 / 100}
    for name, share in _BINARY_SHARES.items():
        columns[name] = generator.random(n) < share
    return columns


@document
def make_wage_gap(
    n_samples: int = 70_473, *, return_coef: bool = False, random_state: Seed = None
) -> tuple[Any, ...]:
    """Simulate log wages in the shape of the paper's gender wage gap study.

    There are 123 columns: ``female``, its 61 interactions, and the 61 characteristics
    themselves. These are dummies for categories of 12, 15, 5, 19 and 9 levels,
    schooling, experience and its square, and three binary traits. The 62 columns
    whose names start with ``female`` are the targets. The errors are heteroscedastic,
    and the 50 non-zero coefficients are invented and the same for every seed.

    Parameters
    ----------
    n_samples : int, default=70_473
        Number of rows.
    return_coef : bool, default=False
        Also return the true coefficients.
    {random_state}

    Returns
    -------
    X : DataFrame of shape (n_samples, 123)
        The columns.
    y : Series of shape (n_samples,)
        The log wage.
    coef : Series of shape (123,)
        Only with ``return_coef=True``.

    Examples
    --------
    >>> from skhdm.datasets import make_wage_gap
    >>> X, y = make_wage_gap(1000, random_state=0)
    >>> X.shape, X.filter(like="female").shape
    ((1000, 123), (1000, 62))
    """
    check_count("n_samples", n_samples)
    generator = make_generator(random_state)
    female = generator.random(n_samples) < 0.48
    traits = _characteristics(female, generator)
    columns = {
        "female": female,
        **{f"female:{name}": female * values for name, values in traits.items()},
        **traits,
    }
    values = np.array(list(columns.values()), dtype=np.float64).T
    X = pd.DataFrame(values, columns=list(columns), copy=False)

    coef = pd.Series(0.0, index=X.columns, name="coef")
    dummies = [name for name in traits if name.partition("_")[0] in _CATEGORIES]
    with_premium = [name for place, name in enumerate(dummies) if place % 5 < 3]
    places = np.arange(len(with_premium))
    coef[with_premium] = (-1.0) ** places * (0.06 + 0.03 * (places % 7))
    coef[list(traits)[len(dummies) :]] = [0.08, 0.06, -0.15, 0.12, 0.04, 0.2]
    with_gap = [f"female:{name}" for name in dummies[::7]]
    coef[with_gap] = np.resize([-0.12, 0.07, -0.05], len(with_gap))
    coef[["female", "female:married", "female:children"]] = [-0.08, -0.07, -0.05]
    noise = generator.normal(0, 0.5 - 0.08 * female)
    y = pd.Series(5.2 + values @ coef.to_numpy() + noise, name="log_wage")
    return (X, y, coef) if return_coef else (X, y)
