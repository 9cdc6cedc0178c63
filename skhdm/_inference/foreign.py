"""Other libraries' results, told by their members so that none is imported."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skhdm._covariance.gaussian import correlation_of
from skhdm._data.columns import Columns
from skhdm._typing import Array


class Foreign(NamedTuple):
    """A result's numbers. ``slopes`` are the places that are tested by default."""

    library: str
    names: list[str]
    estimates: Array
    covariance: Array
    df: float | None
    slopes: Array
    facts: dict[str, Any]
    is_named: bool = True


def _has(candidate: Any, *members: str) -> bool:
    return all(hasattr(candidate, member) for member in members)


def find_reader(candidate: Any) -> Callable[[Any], Foreign] | None:
    """Return the function that reads this result, if it is of a known library."""
    if _has(candidate, "cov_params", "params"):
        return _read_statsmodels
    if _has(candidate, "_vcov", "coef", "pvalue"):
        return _read_pyfixest
    if _has(candidate, "params", "cov", "pvalues", "std_errors"):
        return _read_linearmodels
    if _has(type(candidate), "framework", "summary") or _has(
        type(candidate), "scaled_psi"
    ):
        return _read_doubleml
    return None


def _reference(
    estimates: Array, covariance: Array, pvalues: Any, df: float
) -> float | None:
    """Return df, unless the result's own p-values are nearer to the normal's."""
    with np.errstate(all="ignore"):
        below = -np.abs(estimates) / np.sqrt(covariance.diagonal())
        by_t, by_normal = (
            np.nansum(np.abs(2 * tail - np.asarray(pvalues)))
            for tail in (special.stdtr(df, below), special.ndtr(below))
        )
    return float(df) if by_t <= by_normal else None


def _without_intercepts(names: list[str]) -> Array:
    return np.flatnonzero(
        ~np.isin(names, ["const", "Intercept", "intercept", "sigma2"])
    )


def _read_statsmodels(result: Any) -> Foreign:
    estimates = np.array(result.params, dtype=float)
    if estimates.ndim != 1:
        raise TypeError("A statsmodels result must have one vector of parameters.")
    count, model = len(estimates), getattr(result, "model", None)
    labels = list(result.params.index) if hasattr(result.params, "iloc") else None
    names = labels or getattr(model, "exog_names", None) or []
    names = Columns(count, list(names) if len(names) == count else None).names
    df = None
    if getattr(result, "use_t", False):
        df = float(getattr(result, "df_resid_inference", None) or result.df_resid)
    facts = {
        "Outcome": getattr(model, "endog_names", None),
        "Rows": getattr(result, "nobs", None),
        "Covariance": getattr(result, "cov_type", None),
    }
    covariance, slopes = (
        np.array(result.cov_params(), dtype=float),
        _slopes(model, names),
    )
    library = f"statsmodels {type(model).__name__}"
    return Foreign(
        library, names, estimates, covariance, df, slopes, facts, labels is not None
    )


def _slopes(model: Any, names: list[str]) -> Array:
    """Return the places of the coefficients on regressors that vary.

    That leaves out intercepts, variances, thresholds and zero inflation.
    """
    exog = getattr(model, "exog", None)
    if exog is None or np.ndim(exog) != 2 or exog.shape[1] > len(names):
        return _without_intercepts(names)
    start = getattr(model, "k_inflate", 0) or getattr(model, "k_trend", 0)
    places = start + np.arange(exog.shape[1])
    given = getattr(getattr(model, "data", None), "orig_exog", None)
    labels = [str(label) for label in getattr(given, "columns", [])]
    if len(labels) == len(places) and all(names.count(label) == 1 for label in labels):
        places = np.array([names.index(label) for label in labels], dtype=np.intp)
    elif type(model).__name__ == "AutoReg":
        places = np.arange(len(names) - len(places), len(names))
    elif places.max(initial=0) >= len(names):
        places -= start  # ARIMA holds its trend among the regressors.
    return places[np.ptp(exog, axis=0) > 0]


def _read_pyfixest(result: Any) -> Foreign:
    estimates, covariance = (
        result.coef().to_numpy(float),
        np.array(result._vcov, dtype=float),
    )
    df = _reference(estimates, covariance, result.pvalue(), result._df_t)
    # It drops collinear columns, and they must not vanish from a family unnoticed.
    dropped = list(getattr(result, "_collin_vars", None) or [])
    names = list(map(str, [*result.coef().index, *dropped]))
    estimates, covariance = (
        np.pad(values, (0, len(dropped)), constant_values=np.nan)
        for values in (estimates, covariance)
    )
    ways = " and ".join(getattr(result, "_clustervar", None) or [])
    facts = {
        "Outcome": result._depvar,
        "Rows": result._N,
        "Fixed effects": getattr(result, "_fixef", None),
        "Covariance": result._vcov_type_detail + f" by {ways}" * bool(ways),
    }
    library = f"pyfixest {type(result).__name__}"
    return Foreign(
        library, names, estimates, covariance, df, _without_intercepts(names), facts
    )


def _read_linearmodels(result: Any) -> Foreign:
    if np.ndim(result.params) != 1:
        raise TypeError("A linearmodels result must have one vector of parameters.")
    names, estimates = (
        list(map(str, result.params.index)),
        result.params.to_numpy(float),
    )
    covariance, model = np.array(result.cov, dtype=float), result.model
    df = _reference(estimates, covariance, result.pvalues, result.df_resid)
    slopes = _without_intercepts(names)
    exog: Any = getattr(model, "exog", None)
    if hasattr(exog, "ndarray") or hasattr(exog, "values2d"):
        is_panel = hasattr(exog, "values2d")
        values, labels = (
            (exog.values2d, exog.vars) if is_panel else (exog.ndarray, exog.cols)
        )
        constants = [
            str(c)
            for c, spread in zip(labels, np.ptp(values, axis=0), strict=True)
            if not spread
        ]
        slopes = np.flatnonzero(~np.isin(names, constants))
    dependent = getattr(model, "dependent", None)
    facts = {
        "Outcome": next(
            iter(getattr(dependent, "vars", getattr(dependent, "cols", []))), None
        ),
        "Rows": result.nobs,
        "Covariance": getattr(result, "cov_type", getattr(result, "_cov_type", None)),
    }
    library = f"linearmodels {type(model).__name__}"
    return Foreign(library, names, estimates, covariance, df, slopes, facts)


def _read_doubleml(result: Any) -> Foreign:
    """Take DoubleML's errors, and the correlation of its scores."""
    core = result if hasattr(result, "scaled_psi") else result.framework
    if core is None:
        raise ValueError(f"This {type(result).__name__} is not fitted yet.")
    ways = core.cluster_dict["cluster_vars"].T if core.is_cluster_data else [None]
    products = np.zeros((core.n_thetas, core.n_thetas))
    for scores in np.moveaxis(core.scaled_psi, 2, 0):
        for labels in ways:
            sums = (
                scores
                if labels is None
                else pd.DataFrame(scores).groupby(labels).sum().to_numpy()
            )
            products += sums.T @ sums
    covariance = correlation_of(products) * np.outer(core.ses, core.ses)
    names = list(map(str, result.summary.index))
    facts = {
        "Outcome": getattr(getattr(result, "_dml_data", None), "y_col", None),
        "Rows": core.n_obs,
        "Covariance": "cluster-robust" if core.is_cluster_data else "robust",
    }
    estimates, slopes = np.array(core.thetas, dtype=float), np.arange(len(names))
    return Foreign(
        type(result).__name__, names, estimates, covariance, None, slopes, facts
    )
