"""Lassos on many more columns than rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skhdm import DoubleSelection, LogisticDoubleSelection, RLasso, RLassoClassifier
from tests.helpers import fit_to, simulate

LASSOS = [
    RLasso(),
    RLasso(penalty="homoscedastic"),
    RLasso(post=False),
    RLasso(x_dependent=True, n_resamples=200, random_state=0),
]


def noise(seed, n=100, p=5000):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, p)), rng.normal(size=n)


@pytest.mark.parametrize("lasso", [*LASSOS, RLassoClassifier()], ids=repr)
def test_noise_selects_little(lasso):
    assert max(fit_to(lasso, *noise(seed)).support_.sum() for seed in range(3)) <= 5


@pytest.mark.parametrize("lasso", LASSOS, ids=repr)
def test_signals_are_found(lasso):
    for seed in range(2):
        X, e = noise(seed)
        support = clone(lasso).fit(X, X[:, :5] @ [3, 2.5, 2, 1.5, 1.5] + e).support_
        assert support[:5].all()
        assert support.sum() < 20


def test_strong_signals_in_few_clusters_are_no_runaway():
    X, e = noise(0, 1000, 300)
    y, clusters = X[:, :8].sum(axis=1) + e, np.arange(1000) % 25
    lasso = RLasso().fit(X, y, clusters=clusters)
    assert lasso.support_[:8].all()
    assert_array_equal(lasso.coef_, RLasso(c0=0.55).fit(X, y, clusters=clusters).coef_)


def test_noise_at_the_level_of_clusters():
    X, e = noise(0, 50, 3000)
    cluster = np.arange(300) // 6
    y = e[cluster] + 0.3 * np.random.default_rng(1).normal(size=300)
    assert RLasso().fit(X[cluster], y, clusters=cluster).support_.sum() <= 5


def test_a_first_round_that_the_user_set_is_kept_with_a_warning():
    with pytest.warns(UserWarning, match="ran away.*c0"):
        lasso = RLasso(c0=0.55, penalty="homoscedastic").fit(*noise(0, 50, 2000))
    assert lasso.support_.sum() > 25
    assert "ran away" in str(lasso.summary())


def test_c0_is_the_first_rounds_c():
    X, y = simulate()
    assert_array_equal(RLasso(c0=0.55).fit(X, y).coef_, RLasso().fit(X, y).coef_)
    first = RLasso(post=False, c=3, c0=0.2, max_iter=1).fit(X, y)
    assert_allclose(first.coef_, RLasso(post=False, c=0.2, max_iter=1).fit(X, y).coef_)
    with pytest.raises(ValueError, match="c0"):
        RLasso(c0=0).fit(X, y)


def test_the_reported_penalty_is_the_one_after_a_restart():
    X, e = noise(0)
    y = X[:, :2] @ [3, 2] + e
    lasso = RLasso(post=False).fit(X, y)
    assert lasso.lambda0_ == pytest.approx(RLasso().fit(X, y).lambda0_)
    gradient = 2 * (X - X.mean(axis=0)).T @ (y - lasso.predict(X))
    bounds = lasso.lambda0_ * lasso.loadings_
    assert_allclose(np.abs(gradient[lasso.support_]), bounds[lasso.support_])


@pytest.mark.parametrize("make", [DoubleSelection, LogisticDoubleSelection])
def test_effects_on_wide_noise(make):
    model = fit_to(make([0], guard=True, cov_type="HC3"), *noise(0))
    assert abs(model.tvalues_[0]) < 3
    assert model.selected_.sum() <= 10
