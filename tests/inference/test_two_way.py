"""Two-way clusters. tests/inputs/test_fixed_effects.py holds them against pyfixest."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.base import clone

import skhdm
from skhdm import OLS, DoubleSelection, PartiallingOut, RLasso
from tests.helpers import EVERY_MODEL, assert_same_fit, fit_to, simulate, simulate_study

WAYS = np.random.default_rng(0).integers(0, [40, 25], (400, 2))
CELLS = 100 * WAYS[:, 0] + WAYS[:, 1]


def test_the_covariance_equals_statsmodels_but_for_the_smaller_count():
    X, y = simulate(400)
    fit = sm.OLS(y, sm.add_constant(X)).fit()
    raw = sm.stats.sandwich_covariance.cov_cluster_2groups(
        fit, WAYS, use_correction=False
    )
    model = OLS([0, 4]).fit(X, y, clusters=WAYS)
    assert_allclose(
        model.covariance_, raw[0][np.ix_([1, 5], [1, 5])] * 25 / 24 * 399 / 387
    )
    assert_allclose(model.pvalues_, 2 * stats.t.sf(np.abs(model.tvalues_), 24))
    assert "column 0 (40) and column 1 (25)" in str(model.summary())


@pytest.mark.parametrize(
    "model",
    [
        OLS(0, cov_type="HC3"),
        skhdm.LogisticDoubleSelection(0, always_include=slice(1, None), cov_type="HC3"),
    ],
)
def test_hc3_takes_the_largest_of_three_jackknives(model):
    X, y = simulate_study()
    first, second, both = (
        fit_to(model, X, y, clusters=c).covariance_ for c in (*WAYS.T, CELLS)
    )
    largest = np.max([first + second - both, first, second], axis=0)
    assert_allclose(fit_to(model, X, y, clusters=WAYS).covariance_, largest)


@pytest.mark.parametrize("model", EVERY_MODEL, ids=repr)
@pytest.mark.filterwarnings("ignore:The lassos missed controls")
def test_the_same_way_twice_is_one_way(model):
    X, y = simulate_study()
    twice = np.c_[WAYS[:, 1], WAYS[:, 1]]
    assert_same_fit(
        fit_to(model, X, y, clusters=twice), fit_to(model, X, y, clusters=WAYS[:, 1])
    )


@pytest.mark.parametrize("cov_type", ["robust", "HC3"])
def test_a_way_that_is_nested_in_the_other_changes_nothing(cov_type):
    fit = partial(fit_to, OLS([0, 4], cov_type=cov_type), *simulate(400))
    for clusters in np.c_[CELLS, WAYS[:, 1]], np.c_[WAYS[:, 1], CELLS].astype(str):
        assert_same_fit(fit(clusters=clusters), fit(clusters=WAYS[:, 1]))


def test_loadings_are_never_below_either_way():
    X, y = simulate(400)
    lasso = RLasso().fit(X, y, clusters=WAYS)
    scores = (X - X.mean(axis=0)) * (y - lasso.predict(X))[:, None]
    first, second, both = (
        sum(scores[labels == label].sum(axis=0) ** 2 for label in set(labels)) / 400
        for labels in (*WAYS.T, CELLS)
    )
    assert_allclose(
        lasso.loadings_**2, np.max([first + second - both, first, second], axis=0)
    )
    assert (first + second - both < first).any()


def test_negative_eigenvalues_are_set_to_zero_with_a_note():
    X, y = simulate(400, 40)
    model = OLS().fit(X, y, clusters=WAYS)
    assert np.linalg.eigvalsh(model.covariance_).min() > -1e-15
    assert "negative eigenvalues" in str(model.summary())
    units = np.geomspace(1e-4, 1e4, 40)
    assert_allclose(OLS().fit(X * units, y, clusters=WAYS).tvalues_, model.tvalues_)
    tests = skhdm.RomanoWolf.from_estimator(model, random_state=0)
    assert (tests.pvalues_ >= model.pvalues_).all() and tests.rejected_[[0, 3, 5]].all()


def test_sparse_and_dask():
    X, y = simulate(400)
    model = DoubleSelection(
        [0, 4],
        selector=RLasso(x_dependent=True, random_state=0),
        guard=True,
        cov_type="HC3",
    )
    expected = clone(model).fit(X, y, clusters=WAYS)
    for form in sparse.csr_array(X), da.from_array(X, chunks=(150, 12)):
        assert_same_fit(model.fit(form, y, clusters=WAYS), expected)


@pytest.mark.parametrize("p", [12, 600])
def test_the_sup_score_test_sees_both_ways(p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, p)) + 2 * rng.normal(size=(25, p))[WAYS[:, 1]]
    y = rng.normal(size=400) + 2 * rng.normal(size=25)[WAYS[:, 1]]
    options = {"n_resamples": 500, "random_state": 0}
    assert skhdm.sup_score_test(X, y, clusters=WAYS, **options).pvalue > 0.05
    assert skhdm.sup_score_test(X, y, clusters=WAYS[:, 0], **options).pvalue < 0.05


def test_folds_share_neither_way_with_their_training_rows():
    X, y = simulate(400)
    model = PartiallingOut(0, cv=3, random_state=0).fit(X, y, clusters=WAYS)
    assert "9 folds" in str(model.summary())
    assert abs(model.effects_[0] - 1) < 3 * model.std_errors_[0]
    by_first = [(WAYS[:, 0] % 2 == k, WAYS[:, 0] % 2 != k) for k in (0, 1)]
    with pytest.raises(ValueError, match="splits a cluster"):
        model.set_params(cv=by_first).fit(X, y, clusters=WAYS)


def test_three_ways_are_refused():
    with pytest.raises(ValueError, match="one column or two"):
        OLS(0).fit(*simulate(400), clusters=np.c_[WAYS, CELLS])
