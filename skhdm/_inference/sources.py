"""Finding the Inference record in whatever was fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skhdm._composite import final_step, is_search
from skhdm._data.columns import Columns
from skhdm._inference.record import Inference
from skhdm._typing import Array, ColumnSpec


@dataclass(frozen=True)
class Source:
    """A fitted model's hypotheses.

    Attributes
    ----------
    fitted : object
        The estimator at the end of any pipeline or search, or a statsmodels result.
    indices : ndarray
        Each hypothesis's place in ``columns``.
    default_family : ndarray
        The hypotheses that are tested unless the user names others.
    """

    fitted: Any
    inference: Inference
    columns: Columns
    indices: Array
    default_family: Array
    facts: dict[str, str]
    cautions: list[str]

    def family(self, hypotheses: ColumnSpec = None) -> Array:
        """Return the positions of the chosen hypotheses."""
        if hypotheses is None:
            return self.default_family
        names = list(self.inference.names)
        return Columns(len(names), names, "hypothesis").resolve(
            "hypotheses", hypotheses
        )

    def tested(self) -> Inference:
        """Return the record of the default family."""
        return self.inference.take(self.default_family)


def is_statsmodels_result(candidate: Any) -> bool:
    """Tell a result by its members, so that statsmodels is never imported."""
    return callable(getattr(candidate, "cov_params", None)) and hasattr(
        candidate, "params"
    )


def read_source(fitted: Any) -> Source:
    """Read our estimator, something that ends in one, or a statsmodels result."""
    if is_statsmodels_result(fitted):
        return _read_statsmodels(fitted)
    if is_search(fitted):
        check_is_fitted(fitted)
    model = final_step(fitted)
    if not (hasattr(model, "_source") and hasattr(model, "fit")):
        raise TypeError(
            f"{type(model).__name__} has no standard errors. Pass a fitted "
            "estimator of effects such as DoubleSelection, a Pipeline or refitted "
            "search that ends in one, or a statsmodels result."
        )
    check_is_fitted(model)
    return model._source()


def _read_statsmodels(result: Any) -> Source:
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
    covariance = np.array(result.cov_params(), dtype=float)
    inference = Inference(np.array(names, dtype=object), estimates, covariance, df)
    facts = {"Model": f"statsmodels {type(model).__name__}"}
    if hasattr(result, "nobs"):
        facts["Rows"] = f"{result.nobs:,.0f}"
    cov_type = getattr(result, "cov_type", "the model's own")
    facts["Covariance"] = f"{cov_type}, {inference.reference} reference"
    columns, family = Columns(count, labels), _slopes(model, names)
    return Source(result, inference, columns, np.arange(count), family, facts, [])


def _slopes(model: Any, names: list[str]) -> Array:
    """Return the places of the coefficients on regressors that vary.

    That leaves out intercepts, variances, thresholds and zero inflation.
    """
    exog = getattr(model, "exog", None)
    is_slope = ~np.isin(names, ["const", "Intercept", "intercept", "sigma2"])
    if exog is None or np.ndim(exog) != 2 or exog.shape[1] > len(names):
        return np.flatnonzero(is_slope)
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
