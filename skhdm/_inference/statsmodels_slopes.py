"""Which parameters of a statsmodels result are slopes, by how each model lays them out.

Slopes are the coefficients on regressors that vary. That leaves out intercepts, trends,
variances, thresholds and zero inflation. Lags of the outcome count only in a model that
has no regressors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skhdm._typing import Array

_INTERCEPTS = ["const", "Intercept"]


def _varying(model: Any, start: int, n_trends: int = 0) -> Array:
    """Return the slopes' places, where ``exog``'s coefficients begin at ``start``."""
    varies = np.ptp(model.exog, axis=0) > 0
    varies[:n_trends] = False
    return start + np.flatnonzero(varies)


def _first(model: Any, count: int) -> Array:
    if model.exog is not None:
        return _varying(model, 0)
    # After remove_data, only the names and the place of the constant are left.
    width = getattr(model, "k_fe", count - getattr(model, "k_extra", 0))
    constant = model.data.const_idx
    if constant is None:  # With hasconst given, statsmodels may not look for it.
        return np.flatnonzero(~np.isin(model.exog_names[:width], _INTERCEPTS))
    return np.delete(np.arange(width), constant)


def _last(model: Any, count: int) -> Array:
    return _varying(model, count - model.exog.shape[1])


def _after_inflation(model: Any, count: int) -> Array:
    return _varying(model, model.k_inflate)


def _after_hurdle(model: Any, count: int) -> Array:
    return _varying(model, model.model1.exog.shape[1] + model.k_extra1)


def _after_thresholds(model: Any, count: int) -> Array:
    return _varying(model, 0, n_trends=len(model.endog_values) - 1)


def _autoregression(model: Any, count: int) -> Array:
    lags = model.ar_lags or ()
    # Told by name, since exog is None after remove_data as well.
    if lags and model.exog_names[-1] == f"{model.endog_names}.L{lags[-1]}":
        return np.arange(count - len(lags), count)
    return _last(model, count)


def _distributed_lags(model: Any, count: int) -> Array:
    n_lags = sum(map(len, model.dl_lags.values())) or len(model.ar_lags or ())
    return np.arange(count - n_lags, count)


def _arima(model: Any, count: int) -> Array | None:
    if not model.k_exog:
        n_variances = model.measurement_error + (not model.concentrate_scale)
        return np.arange(model.k_trend, count - n_variances)
    if not model.mle_regression:  # The slopes are then states, and not parameters.
        return None
    n_trends = model.exog.shape[1] - model.k_exog  # ARIMA holds them in exog.
    return _varying(model, model.k_trend - n_trends, n_trends)


def _components(model: Any, count: int) -> Array | None:
    return _last(model, count) if model.k_exog and model.mle_regression else None


def _regimes(model: Any, count: int) -> Array | None:
    if not model.k_exog:
        return None
    places = np.arange(count)
    by_regime = [places[model.parameters[r, "exog"]] for r in range(model.k_regimes)]
    return np.unique(np.array(by_regime)[:, _varying(model, 0, model.k_trend)])


def _unknown(model: Any, count: int) -> None:
    return None


# By class, a subclass before its base. One that is not here must have a parameter for
# each regressor, and no other.
_LAYOUTS: dict[str, Callable[[Any, int], Array | None]] = {
    "GenericZeroInflated": _after_inflation,
    "HurdleCountModel": _after_hurdle,
    "OrdinalGEE": _after_thresholds,
    "NominalGEE": _unknown,
    "CountModel": _first,
    "OrderedModel": _first,
    "BetaModel": _first,
    "MixedLM": _first,
    "TLinearModel": _first,
    "_BayesMixedGLM": _first,
    "UECM": _unknown,
    "ARDL": _distributed_lags,
    "AutoReg": _autoregression,
    "SARIMAX": _arima,
    "UnobservedComponents": _components,
    "MarkovRegression": _regimes,
}


def find_slopes(model: Any, count: int) -> Array | None:
    """Return the slopes' places among so many parameters, or None if unknown.

    It raises where a layout needs data that the model no longer holds.
    """
    for kind in type(model).__mro__:
        if kind.__module__.startswith("statsmodels.") and kind.__name__ in _LAYOUTS:
            return _LAYOUTS[kind.__name__](model, count)
    width = len(model.data.xnames) if model.exog is None else model.exog.shape[1]
    return _first(model, count) if width == count else None
