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

_NO_RATIO = "exponentiated coefficient"
# By the name of a model, of its distribution or of its family and link.
_RATIOS = {
    "logit$|^logistic$|^doublemllplr$": "odds ratio",
    "^binomial log$": "risk ratio",
    r"^\w*(pois|poisson|negativebinomialp?)( log)?$|hurdle": "rate ratio",
    " log$": "mean ratio",
    "phreg": "hazard ratio",
}
_LINEAR_MODULES = ("statsmodels.regression.", "statsmodels.robust.", "statsmodels.tsa.")


class Description(NamedTuple):
    """What a library says of its fit, in its own words; None where it says nothing."""

    outcome: Any
    covariance: Any
    fixed_effects: str | None = None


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
    ratio : str or None
        What the exponential of an effect is; None for a linear model.
    """

    library: str
    names: list[str]
    estimates: Array
    covariance: Array
    df: float | None
    slopes: Array | None
    n_rows: int | None
    clusters: tuple[int, ...]
    description: Description
    is_named: bool = True
    ratio: str | None = None


def _ratio_of(name: str, is_linear: bool) -> str | None:
    """Name the exponential of an effect, from the name of a model or of its link."""
    for pattern, ratio in _RATIOS.items():
        if re.search(pattern, name, re.IGNORECASE):
            return ratio
    return None if is_linear else _NO_RATIO


def _found(find: Callable[..., Any], *arguments: Any, otherwise: Any = None) -> Any:
    """Look up something descriptive, which a slimmed or unusual result may lack."""
    try:
        return find(*arguments)
    except (AttributeError, LookupError, TypeError, ValueError):
        return otherwise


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
    cov_type = result.cov_type.lower()
    if cov_type.startswith("cluster"):
        # Its n_groups may be absent, or be left over from another covariance.
        return _count_labels(result.cov_kwds["groups"])
    is_gee = hasattr(result.model, "cov_struct") and cov_type != "naive"
    return (result.model.num_group,) if is_gee else ()


def _statsmodels_rows(result: Any) -> int:
    if hasattr(result.model, "endog_orig"):  # A GEE with a row for each threshold.
        return len(result.model.endog_orig)
    return result.nobs


def _statsmodels_ratio(model: Any) -> str | None:
    name = type(model).__name__
    if hasattr(model, "family"):
        name = f"{type(model.family).__name__} {type(model.family.link).__name__}"
    elif hasattr(model, "link_precision"):  # A beta regression.
        name = f"Beta {type(model.link).__name__}"
    elif hasattr(model, "distr"):  # An ordered model.
        name = model.distr.name
    modules = (kind.__module__ for kind in type(model).__mro__)
    is_linear = any(module.startswith(_LINEAR_MODULES) for module in modules)
    return _ratio_of(name, is_linear or name.lower().endswith((" identity", "iv2sls")))


def _read_statsmodels(result: Any) -> Foreign:
    estimates = np.array(result.params, dtype=float)
    if estimates.ndim != 1:
        raise TypeError("A statsmodels result must have one vector of parameters.")
    count = len(estimates)
    model: Any = getattr(result, "model", None)
    labels = list(result.params.index) if hasattr(result.params, "iloc") else None
    names = labels or _found(getattr, model, "exog_names") or []
    # Multiple imputation pools several fits of one model.
    analysis = _found(lambda: model.results_list[0].model, otherwise=model)
    df = None
    if getattr(result, "use_t", False):
        df = float(getattr(result, "df_resid_inference", None) or result.df_resid)
    return Foreign(
        f"statsmodels {type(model).__name__}",
        Columns(count, list(names) if len(names) == count else None).names,
        estimates,
        np.array(result.cov_params(), dtype=float),
        df,
        _found(find_slopes, analysis, count),
        _found(_statsmodels_rows, result),
        _found(_statsmodels_clusters, result, otherwise=()),
        Description(
            _found(getattr, model, "endog_names"), getattr(result, "cov_type", None)
        ),
        is_named=labels is not None,
        ratio=_found(_statsmodels_ratio, analysis, otherwise=_NO_RATIO),
    )


def _pyfixest_clusters(result: Any) -> tuple[int, ...]:
    if not result._vcov_type_detail.startswith("CRV"):
        return ()
    if np.ndim(result._G) == 0:  # did2s.
        return (result._G,)
    ways = result._clustervar
    if len(ways) == 2 and result._ssc_dict["G_df"] == "min":
        # _G then repeats the smaller count.
        return _count_labels(result._cluster_df[ways])
    return tuple(result._G[: len(ways)])


def _pyfixest_covariance(result: Any) -> str:
    ways = " and ".join(getattr(result, "_clustervar", None) or [])
    return result._vcov_type_detail + f" by {ways}" * bool(ways)


def _read_pyfixest(result: Any) -> Foreign:
    # It drops collinear columns, and they must not vanish from a family unnoticed.
    dropped = list(getattr(result, "_collin_vars", None) or [])
    names = list(map(str, [*result.coef().index, *dropped]))
    estimates, covariance = (
        np.pad(np.array(values, dtype=float), (0, len(dropped)), constant_values=np.nan)
        for values in (result.coef(), result._vcov)
    )
    is_likelihood = result._method.startswith(("fepois", "feglm"))
    is_linear = not is_likelihood or result._method.endswith("gaussian")
    return Foreign(
        f"pyfixest {type(result).__name__}",
        names,
        estimates,
        covariance,
        None if is_likelihood else float(result._df_t),
        np.flatnonzero(np.array(names) != "Intercept"),
        # _N counts frequency weights, and _N_rows may count separated rows.
        _found(lambda: min(result._N, result._N_rows)),
        _found(_pyfixest_clusters, result, otherwise=()),
        Description(
            getattr(result, "_depvar", None),
            _found(_pyfixest_covariance, result),
            getattr(result, "_fixef", None),
        ),
        ratio=_ratio_of(result._method, is_linear),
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
    constants = _found(_linearmodels_constants, model)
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
        _found(_linearmodels_clusters, result, otherwise=()),
        Description(
            next(iter(outcomes), None),
            getattr(result, "cov_type", getattr(result, "_cov_type", None)),
        ),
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
        Description(
            _found(lambda: result._dml_data.y_col),
            "robust" if labels is None else "cluster-robust",
        ),
        # A bare framework does not say which model it came from.
        ratio=_ratio_of(type(result).__name__, is_linear=core is not result),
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
        _found(_statsmodels_clusters, first, otherwise=()),
        Description(None, first.cov_type),
    )
