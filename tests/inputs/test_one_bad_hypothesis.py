"""What goes wrong for one hypothesis leaves the others standing."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LassoCV, Ridge

from skhdm import (
    OLS,
    LogisticDoubleSelection,
    PartiallingOut,
    PoissonDoubleSelection,
    RLassoIV,
    TreatmentEffect,
)
from tests.helpers import allows, assert_same_fit, simulate_study


@pytest.mark.parametrize("case", ["one cluster", "thin arm"])
def test_one_thin_outcome_is_nan_or_named(case):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"t": np.tile([0.0, 1.0], 100), "age": rng.normal(size=200)})
    Y = pd.DataFrame(rng.normal(size=(200, 3)), columns=["alpha", "patchy", "gamma"])
    if case == "one cluster":
        Y.loc[8:, "patchy"] = np.nan
        model, more = OLS("t"), {"clusters": np.repeat(np.arange(25), 8)}
    else:
        Y.loc[(X["t"] == 1) & (X.index > 3), "patchy"] = np.nan
        model, more = TreatmentEffect("t"), {}
    with pytest.warns(UserWarning, match="'patchy: t': the outcome is seen on too few"):
        model.set_params(missing_outcomes="drop").fit(X, Y, **more)
    assert np.isfinite(model.effects_).tolist() == [True, False, True]


def test_joblib_require_sharedmem():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 4)), rng.normal(size=100)
    model = PartiallingOut([0], learner=Ridge(), n_jobs=2, random_state=0)
    with joblib.parallel_config(require="sharedmem"):
        shared = clone(model).fit(X, y)
    assert_same_fit(shared, model.fit(X, y))


@pytest.mark.parametrize("n_seen", [0, 2, 4])
@pytest.mark.parametrize(
    "model",
    [
        OLS(0),
        PartiallingOut(0, learner=LassoCV(alphas=[0.1]), n_repeats=2, random_state=0),
        PoissonDoubleSelection(0, always_include=slice(1, None)),
        RLassoIV(0, 1, cv=5, random_state=0),
        TreatmentEffect(0, instrument=1),
    ],
    ids=repr,
)
@allows("underfits")
def test_a_thin_outcome_changes_no_other(model, n_seen):
    X, y = simulate_study()
    y = np.abs(y)
    Y = pd.DataFrame({"patchy": np.where(np.arange(400) < n_seen, y, np.nan), "y": y})
    with pytest.warns(UserWarning, match="NaN.*'patchy: x0'"):
        joint = clone(model).set_params(missing_outcomes="drop").fit(X, Y)
    alone = clone(model).fit(X, y)
    assert np.isnan(joint.effects_[0])
    assert_allclose(joint.conf_int()[1:], alone.conf_int())
    assert_allclose(joint.predict(X)[:, 1], alone.predict(X))
    if isinstance(model, RLassoIV):
        assert_allclose(joint.conf_set()[1:], alone.conf_set())
    if isinstance(model, TreatmentEffect):
        assert_allclose(joint.predict_propensity(X)[:, 1], alone.predict_propensity(X))


def test_a_regression_that_does_not_converge_is_nan(monkeypatch):
    monkeypatch.setattr("skhdm._glm.newton.MOST_STEPS", 2)
    X, y = simulate_study()
    with pytest.warns(UserWarning, match="'x0': the logit did not converge"):
        assert np.isnan(LogisticDoubleSelection(0).fit(X, y > 0).effects_).all()
