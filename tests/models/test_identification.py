"""Which targets are NaN."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from skhdm import (
    OLS,
    DoubleSelection,
    LogisticDoubleSelection,
    PartiallingOut,
    RLassoIV,
    TreatmentEffect,
)
from tests.helpers import allows, dummies, fit_to
from tests.stata_data import abortion

STATE = np.arange(1000) // 25
MODELS = [
    DoubleSelection(0),
    DoubleSelection(0, guard=True),
    DoubleSelection(0, always_include=[2, 3]),
    PartiallingOut(0),
    LogisticDoubleSelection(0),
    RLassoIV(0, 1),
    TreatmentEffect(0),
]


def states(n_traits, with_dummies=True):
    """Return a law of 40 states, a column of the rows' own, and the states' columns."""
    rng = np.random.default_rng(0)
    columns = [(rng.permutation(40) < 20)[STATE], rng.normal(size=1000)]
    columns += [dummies(STATE)] * with_dummies + [
        rng.normal(size=(40, n_traits))[STATE]
    ]
    y = 0.3 * rng.normal(size=40)[STATE] + rng.normal(size=1000)
    return np.column_stack(columns).astype(float), y


@pytest.mark.parametrize("n_traits", [1, 100, 1200])
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_target_that_group_dummies_span(model, n_traits):
    with pytest.warns(UserWarning, match="'x0': the target repeats"):
        assert np.isnan(fit_to(model, *states(n_traits), clusters=STATE).effects_[0])


@pytest.mark.parametrize("n_traits", [100, 1200])
@pytest.mark.parametrize(
    "form", [stats.zscore, sparse.csr_array, lambda X: 5 - 1e3 * X]
)
def test_the_dummies_may_be_in_any_units(form, n_traits):
    X, y = states(n_traits)
    X[:, 0] = np.random.default_rng(1).normal(size=40)[STATE]
    with pytest.warns(UserWarning, match="'x0': the target repeats"):
        model = DoubleSelection([0, 1]).fit(form(X), y, clusters=STATE)
    assert np.isnan(model.effects_).tolist() == [True, False]


@pytest.mark.parametrize("n_traits", [100, 1200])
@pytest.mark.parametrize("cut", [None, 0, 1.2])
@allows("missed")
def test_more_traits_than_groups_leave_it_to_sparsity(n_traits, cut):
    X, y = states(n_traits, with_dummies=False)
    if cut is not None:
        X[:, 2:] = X[:, 2:] > cut
    model = DoubleSelection(0, cov_type="HC3").fit(X, y, clusters=STATE)
    assert abs(model.tvalues_[0]) < 3


def test_two_long_sums_of_the_same_columns():
    rng = np.random.default_rng(0)
    items = rng.normal(size=(200, 60))
    X = np.hstack([items @ rng.uniform(0.5, 1, (60, 2)), items])
    with pytest.warns(UserWarning, match="'x0': the target repeats"):
        assert np.isnan(DoubleSelection(0).fit(X, rng.normal(size=200)).effects_[0])


@pytest.mark.filterwarnings("ignore:Other columns explain")
@pytest.mark.parametrize("gap", [1e-8, 3e-7, 9e-7, 3e-6, 1e-5])
@pytest.mark.parametrize(
    "make", [OLS, DoubleSelection, PartiallingOut, partial(DoubleSelection, guard=True)]
)
def test_near_copies_among_the_controls_leave_the_target_alone(make, gap):
    a, b, u, v, e = np.random.default_rng(0).normal(size=(5, 200))
    d = b + 0.003 * v
    model = make(0).fit(np.c_[d, b, a, a + gap * u], d + 0.003 * e)
    assert_allclose(model.effects_, 0.974, atol=0.01)


@pytest.mark.parametrize("make", [OLS, DoubleSelection, PartiallingOut])
@allows("digits", "missed")
def test_the_abortion_panel_has_an_estimate_for_murder(make):
    X, y, state = abortion("murd")
    model = make("abortion").fit(X, y, clusters=state)
    exact = np.linalg.lstsq(
        stats.zscore(X.loc[:, X.std() > 0].astype(float)), y - y.mean()
    )[0][0]
    expected = (
        exact / X["abortion"].std(ddof=0) if make is OLS else -0.1887576
    )  # Stata's.
    assert abs(model.effects_[0] - expected) < 0.6 * model.std_errors_[0]
