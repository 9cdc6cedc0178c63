"""The contributing page's model and kind of dependence do what it says."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal

from skhdm import OLS, DoubleSelection, RLasso
from tests.extending.neighbours import SelectionAmongNeighbours
from tests.extending.simple_slopes import SimpleSlopes
from tests.helpers import grid, simulate


def with_gaps(y):
    Y = np.c_[y, y**2]
    Y[5::7, 1] = np.nan
    return Y


def test_a_new_model_gets_every_option():
    X, y = simulate(400, 6)
    options = {"cov_type": "HC3", "missing_outcomes": "drop"}
    given = {"clusters": grid(20), "sample_weight": np.linspace(0.5, 2, 400)}
    model = SimpleSlopes(**options).fit(X[:, :1], with_gaps(y), **given)
    expected = OLS(**options).fit(X[:, :1], with_gaps(y), **given)
    assert_allclose(model.effects_, expected.effects_)
    assert_allclose(model.covariance_, expected.covariance_)


def test_a_new_dependence_reaches_the_covariance():
    X, y = simulate(400)
    options = {"guard": True, "missing_outcomes": "drop"}
    model = SelectionAmongNeighbours([0, 4], **options).fit(X, with_gaps(y))
    expected = sm.OLS(y, sm.add_constant(X)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 1, "use_correction": True}
    )
    assert_allclose(model.std_errors_[:2], expected.bse[[1, 5]])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_new_dependence_reaches_the_lassos():
    noise = np.random.default_rng(0).normal(size=(300, 41))
    series = signal.lfilter([1], [1, -0.8], noise, axis=0)
    X, y = series[:, :-1], series[:, -1]
    n_selected = [
        kind(slice(20), selector=RLasso(c=0.8)).fit(X, y).selected_.sum()
        for kind in (SelectionAmongNeighbours, DoubleSelection)
    ]
    assert n_selected[0] < n_selected[1] / 2
