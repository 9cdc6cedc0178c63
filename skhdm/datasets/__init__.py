"""Simulated data, and the data sets of R's hdm."""

from skhdm.datasets._hdm import (
    fetch_ajr,
    fetch_blp,
    fetch_cps2012,
    fetch_eminent_domain,
    fetch_growth,
    fetch_pension,
)
from skhdm.datasets._synthetic import make_toeplitz_regression, make_wage_gap

__all__ = [
    "fetch_ajr",
    "fetch_blp",
    "fetch_cps2012",
    "fetch_eminent_domain",
    "fetch_growth",
    "fetch_pension",
    "make_toeplitz_regression",
    "make_wage_gap",
]
