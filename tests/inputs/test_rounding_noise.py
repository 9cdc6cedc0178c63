"""Columns of which the controls or the fixed effects leave only rounding."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone

from skhdm import OLS, DoubleSelection, RLassoIV
from tests.helpers import PLAIN_2SLS, allows, simulate, simulate_study


def _workers_and_firms(rng):
    worker = np.repeat(np.arange(20_000), 4)
    firm = rng.integers(0, 2500, 20_000)[worker]
    moves = rng.random(len(worker)) < 0.5
    firm = np.where(moves, rng.integers(0, 2500, len(worker)), firm)
    return np.c_[worker, firm, rng.integers(0, 12, len(worker))]


def test_instrument_that_the_controls_span_changes_nothing():
    rng = np.random.default_rng(0)
    year, z = rng.integers(1990, 2021, 500) * 1.0, rng.normal(size=500)
    d = 0.2 * z + rng.normal(size=500)
    y = d + rng.normal(size=500)
    controls = np.c_[year, year**2, rng.normal(size=500)]
    one = RLassoIV(0, [1], **PLAIN_2SLS).fit(np.c_[d, z, controls], y)
    two = RLassoIV(0, [1, 2], **PLAIN_2SLS)
    two.fit(np.c_[d, z, (year - 2005) ** 2, controls], y)
    np.testing.assert_allclose(two.conf_set(), one.conf_set(), rtol=1e-4)
    np.testing.assert_allclose(two.first_stage_f_, one.first_stage_f_, rtol=1e-4)


@allows("NaN")
def test_sparse_target_that_fixed_effects_absorb_is_nan():
    rng = np.random.default_rng(0)
    levels = _workers_and_firms(rng)
    X = np.c_[rng.normal(size=len(levels)), 20200101 + levels[:, 2]]
    y = X[:, 0] + rng.normal(size=len(levels))
    assert np.isnan(OLS().fit(X, y, fixed_effects=levels).effects_[1])
    assert np.isnan(OLS().fit(sparse.csr_array(X), y, fixed_effects=levels).effects_[1])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("select_controls", [False, True])
@pytest.mark.parametrize("select_instruments", [False, True])
def test_a_spanned_instrument_is_left_out(select_controls, select_instruments, form):
    X, y = simulate_study()
    wider = np.c_[X, 1e9 + X[:, 3] + 0.1 * X[:, 7]]
    options = {
        "select_controls": select_controls,
        "select_instruments": select_instruments,
    }
    expected = RLassoIV(0, 1, **options).fit(X, y)
    model = RLassoIV(0, [1, 12], **options).fit(form(wider), y)
    assert_allclose(model.conf_int(), expected.conf_int())
    assert_allclose(model.conf_set(), expected.conf_set())
    assert "not 'x12', which the controls span" in str(model.summary())

    with pytest.warns(UserWarning, match="instruments do not move it"):
        model.set_params(instruments=12).fit(form(wider), y)
    assert np.isnan(model.effects_).all()
    assert np.isinf(model.conf_set()).all(axis=None)


@pytest.mark.parametrize("mean", [0, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("shifted", [0, 3])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, da.from_array])
@pytest.mark.parametrize(
    "model",
    [
        OLS([0, 4]),
        DoubleSelection([0, 4]),
        DoubleSelection([0, 4], always_include=[3, 7]),
    ],
    ids=repr,
)
@allows("NaN")
def test_a_spanned_target_is_nan_at_any_mean(model, form, shifted, mean):
    X, y = simulate()
    X[:, 0] = X[:, 3] + 0.5 * X[:, 7]
    X[:, shifted] += mean
    assert np.isnan(clone(model).fit(form(X), y).effects_).tolist() == [True, False]
