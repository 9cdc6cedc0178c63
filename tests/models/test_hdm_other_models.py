"""The logit, instruments and treatment effects against hdm's stored results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skhdm import (
    LogisticDoubleSelection,
    RLasso,
    RLassoClassifier,
    RLassoIV,
    TreatmentEffect,
    datasets,
)
from tests.helpers import EXPECTED, cached, reference_data, with_products

pytestmark = [
    pytest.mark.filterwarnings("ignore:The lassos missed controls"),
    pytest.mark.filterwarnings("ignore:The instruments are weak"),
    pytest.mark.filterwarnings("ignore:The estimates for .* handful of rows"),
]
PENSION_CONTROLS = (
    "i2 i3 i4 i5 i6 i7 a2 a3 a4 a5 fsize hs smcol col marr twoearn db pira hown"
)
ESTIMANDS = {
    "ate": ("ate", None),
    "atet": ("att", None),
    "late": ("ate", "z"),
    "latet": ("att", "z"),
}


def instruments(X):
    return [name for name in X if name.startswith("z")]


def distance(model, expected):
    """In hdm's standard errors."""
    return np.max(np.abs(model.effects_ - expected["estimate"]) / expected["std_error"])


def eminent_domain():
    bunch = cached(datasets.fetch_eminent_domain)
    X = bunch.data
    return X.loc[:, (X.mean() > 0.05) | (X.columns == "d")], bunch.target


def treatment_fit(name, key, **options):
    if name == "pension":
        frame = cached(datasets.fetch_pension).frame
        X = frame[PENSION_CONTROLS.split()].assign(d=frame["p401"], z=frame["e401"])
        y = frame["tw"]
    else:
        X, y = reference_data(name)
    estimand, instrument = ESTIMANDS[key]
    model = TreatmentEffect("d", instrument=instrument, estimand=estimand, **options)
    return model.fit(X if instrument else X.drop(columns="z"), y)


def test_rlassologit():
    model, expected = RLassoClassifier(), EXPECTED["binary"]["rlassologit"]
    model.fit(*reference_data("binary"))
    assert np.flatnonzero(model.support_).tolist() == expected["support"]
    assert_allclose(model.coef_[0], expected["coef"], rtol=0, atol=1e-5)
    assert_allclose(model.intercept_, expected["intercept"], rtol=0, atol=1e-5)


def test_logit_effects():
    expected = EXPECTED["binary"]["logit_effects"]
    model = LogisticDoubleSelection(expected["targets"]).fit(*reference_data("binary"))
    assert distance(model, expected) < 0.5
    assert_allclose(model.std_errors_, expected["std_error"], rtol=0.05)


def test_select_controls():
    X, y = reference_data("iv")
    model = RLassoIV(
        "d", instruments(X), select_instruments=False, cov_type="nonrobust"
    )
    expected = EXPECTED["iv"]["select_controls"]["converged"]
    assert_allclose(model.fit(X, y).effects_, expected["estimate"], rtol=1e-8)
    assert_allclose(model.std_errors_, expected["std_error"], rtol=1e-8)


def test_ajr():
    frame = cached(datasets.fetch_ajr).frame
    controls = frame[["Latitude", "Latitude2", "Africa", "Asia", "Namer", "Samer"]]
    X = pd.concat([frame[["Exprop", "logMort"]], with_products(controls)], axis=1)
    model = RLassoIV(
        "Exprop", "logMort", select_instruments=False, cov_type="nonrobust"
    )
    assert model.fit(X, frame["GDP"]).effects_.round(3) == 0.879
    # hdm counts the six constant columns in its penalty.
    model.set_params(learner=RLasso(gamma=0.1 / np.log(64) * 15 / 21)).fit(
        X, frame["GDP"]
    )
    expected = EXPECTED["ajr"]["select_controls"]["converged"]
    assert_allclose(model.effects_, expected["estimate"], rtol=1e-8)
    assert_allclose(model.std_errors_, expected["std_error"], rtol=1e-8)


@pytest.mark.parametrize("name", ["iv", "eminent_domain"])
def test_select_both(name):
    X, y = reference_data(name) if name == "iv" else eminent_domain()
    model = RLassoIV("d", instruments(X)).fit(X, y)
    expected = EXPECTED[name]["select_both"]["converged"]
    assert_allclose(model.effects_, expected["estimate"], rtol=0, atol=1e-8)
    assert_allclose(model.std_errors_, expected["std_error"], rtol=0.01)


@pytest.mark.parametrize("name", ["iv", "eminent_domain"])
def test_select_instruments_differs_from_hdm_only_in_the_second_stage(name):
    X, y = reference_data(name) if name == "iv" else eminent_domain()
    model = RLassoIV("d", instruments(X), select_controls=False).fit(X, y)
    others = X.drop(columns="d")
    fitted = RLasso().fit(others, X["d"]).predict(others)
    controls = others.drop(columns=instruments(X))

    # hdm has no intercept, and its pseudo-inverse cuts off at the root of machine
    # precision. On the eminent-domain data that drops 32 of 56 directions.
    left, right = (np.column_stack([first, controls]) for first in (fitted, X["d"]))
    inverse = np.linalg.pinv(left.T @ right, rcond=np.sqrt(np.finfo(float).eps))
    expected = EXPECTED[name]["select_instruments"]["converged"]
    assert (inverse @ left.T @ y)[0] == pytest.approx(expected["estimate"], rel=1e-6)

    controls = controls.assign(one=1.0)
    remainder = fitted - controls @ np.linalg.lstsq(controls, fitted, rcond=1e-10)[0]
    assert remainder @ y / (remainder @ X["d"]) == pytest.approx(model.effects_[0])
    assert name == "eminent_domain" or distance(model, expected) < 0.5


@pytest.mark.parametrize(
    ("name", "key"),
    [
        (n, k)
        for n in ("treatment", "pension")
        for k in ESTIMANDS
        if (n, k) != ("pension", "ate")
    ],
)
def test_treatment_effects(name, key):
    assert distance(treatment_fit(name, key), EXPECTED[name][key]) < 0.5


@pytest.mark.parametrize("key", ["ate", "atet", "latet"])
def test_pension_differs_from_hdm_only_by_the_penalty_level(key):
    # hdm sets each arm's level from the whole sample's n and twice the columns. For
    # effects on the treated, its logits get that linear model's level too.
    n, p = 9915, 19
    level = 2.2 * np.sqrt(n) * stats.norm.isf(0.1 / np.log(n) / (4 * p))
    classifier = RLassoClassifier(lambda0=None if key == "ate" else level)
    model = treatment_fit(
        "pension", key, learner=RLasso(lambda0=level), classifier=classifier
    )
    assert distance(model, EXPECTED["pension"][key]) < 1e-6
