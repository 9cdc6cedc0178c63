"""Which parameters of a statsmodels result are slopes, by how each model lays them out.

Slopes are the coefficients on regressors that vary. That leaves out intercepts, trends,
variances, thresholds and zero inflation. Lags of the outcome count only in a model that
has no regressors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skhdm._typing import Array


def _varying(model: Any, start: int, n_trends: int = 0) -> Array:
    """Return the slopes' places, where ``exog``'s coefficients begin at ``start``."""
    varies = np.ptp(model.exog, axis=0) > 0
    varies[:n_trends] = False
    return start + np.flatnonzero(varies)


def _first(model: Any, count: int) -> Array:
    return _varying(model, 0)


def _last(model: Any, count: int) -> Array:
    return _varying(model, count - model.exog.shape[1])


def _after_inflation(model: Any, count: int) -> Array:
    return _varying(model, model.k_inflate)


def _after_hurdle(model: Any, count: int) -> Array:
    return _varying(model, model.model1.exog.shape[1] + model.k_extra1)


def _after_thresholds(model: Any, count: int) -> Array:
    return _varying(model, 0, n_trends=len(model.endog_values) - 1)


def _autoregression(model: Any, count: int) -> Array:
    if model.exog is None:
        return np.arange(count - len(model.ar_lags or ()), count)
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
    "UECM": _unknown,
    "ARDL": _distributed_lags,
    "AutoReg": _autoregression,
    "SARIMAX": _arima,
    "UnobservedComponents": _components,
    "MarkovRegression": _regimes,
}


def find_slopes(model: Any, count: int) -> Array | None:
    """Return the slopes' places among so many parameters, or None if unknown."""
    for kind in type(model).__mro__:
        if kind.__module__.startswith("statsmodels.") and kind.__name__ in _LAYOUTS:
            return _LAYOUTS[kind.__name__](model, count)
    if np.shape(getattr(model, "exog", ()))[1:] == (count,):
        return _first(model, count)
    return None
