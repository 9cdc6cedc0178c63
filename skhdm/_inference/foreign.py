"""Other libraries' results, told by their members so that none is imported."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skhdm._data.columns import Columns
from skhdm._inference.statsmodels_slopes import find_slopes
from skhdm._linalg import correlation_of
from skhdm._typing import Array

_RATIOS = {
    "logit": "odds ratio",
    "pois|negativebinomial|^log$": "rate ratio",
    "phreg": "hazard ratio",
}


class Foreign(NamedTuple):
    """A result's numbers.

    Attributes
    ----------
    df : float or None
        Those of the t reference, if the library itself takes one.
    slopes : ndarray or None
        The places that are tested by default; None if they cannot be told.
    clusters : tuple of int
        How many clusters there are, by way.
    facts : dict
        Lines for the summary, or None where unknown.
    ratio : str or None
        What the exponential of an effect is.
    """

    library: str
    names: list[str]
    estimates: Array
    covariance: Array
    df: float | None
    slopes: Array | None
    n_rows: int | None
    clusters: tuple[int, ...]
    facts: dict[str, Any]
    is_named: bool = True
    ratio: str | None = None


def _ratio_of(name: str) -> str | None:
    """Name the exponential of an effect, from the name of a model or of its link."""
    for pattern, ratio in _RATIOS.items():
        if re.search(pattern, name, re.IGNORECASE):
            return ratio
    return None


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
    if _has(type(candidate), "blp_omega", "summary"):
        return _read_doubleml_groups
    return None


def _count_labels(labels: Any) -> tuple[int, ...]:
    """Count the clusters in one column of labels or in two."""
    return () if labels is None else tuple(pd.DataFrame(labels).nunique())


def _statsmodels_clusters(result: Any) -> tuple[int, ...]:
    cov_type = getattr(result, "cov_type", None)
    if cov_type == "cluster":
        return tuple(np.atleast_1d(result.n_groups).tolist())
    is_gee = hasattr(result.model, "cov_struct") and cov_type != "naive"
    return (result.model.num_group,) if is_gee else ()


def _read_statsmodels(result: Any) -> Foreign:
    estimates = np.array(result.params, dtype=float)
    if estimates.ndim != 1:
        raise TypeError("A statsmodels result must have one vector of parameters.")
    count, model = len(estimates), getattr(result, "model", None)
    labels = list(result.params.index) if hasattr(result.params, "iloc") else None
    names = labels or getattr(model, "exog_names", None) or []
    df = None
    if getattr(result, "use_t", False):
        df = float(getattr(result, "df_resid_inference", None) or result.df_resid)
    return Foreign(
        f"statsmodels {type(model).__name__}",
        Columns(count, list(names) if len(names) == count else None).names,
        estimates,
        np.array(result.cov_params(), dtype=float),
        df,
        find_slopes(model, count),
        getattr(result, "nobs", None),
        () if model is None else _statsmodels_clusters(result),
        facts={
            "Outcome": getattr(model, "endog_names", None),
            "Covariance": getattr(result, "cov_type", None),
        },
        is_named=labels is not None,
        ratio=_ratio_of(
            type(getattr(getattr(model, "family", None), "link", model)).__name__
        ),
    )


def _read_pyfixest(result: Any) -> Foreign:
    # It drops collinear columns, and they must not vanish from a family unnoticed.
    dropped = list(getattr(result, "_collin_vars", None) or [])
    names = list(map(str, [*result.coef().index, *dropped]))
    estimates, covariance = (
        np.pad(np.array(values, dtype=float), (0, len(dropped)), constant_values=np.nan)
        for values in (result.coef(), result._vcov)
    )
    is_likelihood = result._method.startswith(("fepois", "feglm"))
    ways = getattr(result, "_clustervar", None) or []
    return Foreign(
        f"pyfixest {type(result).__name__}",
        names,
        estimates,
        covariance,
        None if is_likelihood else float(result._df_t),
        np.flatnonzero(np.array(names) != "Intercept"),
        result._N,
        tuple(result._G[: len(ways)]),
        facts={
            "Outcome": result._depvar,
            "Fixed effects": getattr(result, "_fixef", None),
            "Covariance": result._vcov_type_detail
            + f" by {' and '.join(ways)}" * bool(ways),
        },
        ratio=_ratio_of(result._method),
    )


def _linearmodels_constants(model: Any) -> list[str] | None:
    """Return the names of the regressors that do not vary, or None if unknown."""
    exog: Any = getattr(model, "exog", None)
    if hasattr(exog, "values2d"):
        designs = [("", exog.vars, exog.values2d)]
    elif hasattr(exog, "ndarray"):
        designs = [("", exog.cols, exog.ndarray)]
    elif _has(model, "_eq_labels", "_exog"):  # A system of equations.
        equations = zip(model._eq_labels, model._exog, strict=True)
        designs = [(f"{label}_", own.cols, own.ndarray) for label, own in equations]
    else:
        return None
    return [
        f"{prefix}{label}"
        for prefix, labels, values in designs
        for label, spread in zip(labels, np.ptp(values, axis=0), strict=True)
        if not spread
    ]


def _linearmodels_clusters(result: Any) -> tuple[int, ...]:
    if hasattr(result, "cov_config"):
        return _count_labels(result.cov_config.get("clusters"))
    # A panel's result keeps them only in the estimator behind its covariance.
    estimator = getattr(getattr(result, "_deferred_cov", None), "__self__", None)
    return _count_labels(getattr(estimator, "_clusters", None))


def _read_linearmodels(result: Any) -> Foreign:
    if np.ndim(result.params) != 1:
        raise TypeError("A linearmodels result must have one vector of parameters.")
    model, names = result.model, list(map(str, result.params.index))
    constants = _linearmodels_constants(model)
    dependent = getattr(model, "dependent", None)
    outcomes = getattr(dependent, "vars", getattr(dependent, "cols", []))
    return Foreign(
        f"linearmodels {type(model).__name__}",
        names,
        result.params.to_numpy(float),
        np.array(result.cov, dtype=float),
        float(result.df_resid) if result._debiased else None,
        None if constants is None else np.flatnonzero(~np.isin(names, constants)),
        result.nobs,
        _linearmodels_clusters(result),
        facts={
            "Outcome": next(iter(outcomes), None),
            "Covariance": getattr(
                result, "cov_type", getattr(result, "_cov_type", None)
            ),
        },
    )


def _read_doubleml(result: Any) -> Foreign:
    """Take DoubleML's errors, and the correlation of its scores."""
    core = result if hasattr(result, "scaled_psi") else result.framework
    if core is None:
        raise ValueError(f"This {type(result).__name__} is not fitted yet.")
    labels = core.cluster_dict["cluster_vars"] if core.is_cluster_data else None
    products = np.zeros((core.n_thetas, core.n_thetas))
    for scores in np.moveaxis(core.scaled_psi, 2, 0):
        for way in [np.arange(len(scores))] if labels is None else labels.T:
            sums = pd.DataFrame(scores).groupby(way).sum().to_numpy()
            products += sums.T @ sums
    return Foreign(
        type(result).__name__,
        list(map(str, result.summary.index)),
        np.array(core.thetas, dtype=float),
        correlation_of(products) * np.outer(core.ses, core.ses),
        None,
        np.arange(core.n_thetas),
        core.n_obs,
        _count_labels(labels),
        facts={
            "Outcome": getattr(getattr(result, "_dml_data", None), "y_col", None),
            "Covariance": "robust" if labels is None else "cluster-robust",
        },
    )


def _read_doubleml_groups(result: Any) -> Foreign:
    """Read ``gate`` or ``cate``: a regression of the scores for each partition."""
    if result.blp_model is None:
        raise ValueError(f"This {type(result).__name__} is not fitted yet.")
    first, errors = result.blp_model[0], result.se
    return Foreign(
        type(result).__name__,
        list(map(str, result.summary.index)),
        np.array(result.coef, dtype=float),
        correlation_of(result.blp_omega.sum(axis=2)) * np.outer(errors, errors),
        None,
        np.arange(len(errors)),
        first.nobs,
        _statsmodels_clusters(first),
        facts={"Covariance": first.cov_type},
    )
