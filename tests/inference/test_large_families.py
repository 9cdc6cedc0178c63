"""More hypotheses than units: the factor gives what the whole covariance would."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skhdm import (
    OLS,
    DoubleSelection,
    Estimates,
    PartiallingOut,
    RLasso,
    RomanoWolf,
    TreatmentEffect,
)
from skhdm._covariance.influence import Influence
from skhdm._linalg import (
    correlation_of,
    pairwise_correlation,
    without_negative_eigenvalues,
)
from skhdm._passes.pair_products import weighted_grams
from skhdm.datasets import make_wage_gap
from tests.helpers import allows, assert_same_fit

GROUPS = np.arange(40) // 2
CASES = {
    "plain": (OLS([0, 1]), {}),
    "classical": (OLS([0, 1], cov_type="nonrobust"), {}),
    "jackknife": (DoubleSelection(0, cov_type="HC3"), {"clusters": GROUPS}),
    "strata": (OLS(0), {"strata": GROUPS // 4}),
    "time": (OLS(0, cov_type="HAC"), {}),
    "repeats": (
        PartiallingOut(0, n_repeats=2, cv=2, random_state=0),
        {"clusters": GROUPS},
    ),
    "gaps": (OLS(0, missing_outcomes="drop"), {}),
    "bootstrap": (OLS(0, resampling="bootstrap", n_resamples=99, random_state=0), {}),
    "permutation": (
        OLS(0, resampling="permutation", n_resamples=99, random_state=0),
        {},
    ),
}


def genes(count=120, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(40, 3))
    Y = rng.normal(size=(40, count)) + rng.normal(size=(40, 1))
    Y[:, :3] += X[:, :1]
    return X, Y * rng.lognormal(0, 5, count)


def fit(case):
    (model, given), (X, Y) = CASES[case], genes()
    Y[:, 5] = 1
    if case == "gaps":
        Y[:3, ::2] = np.nan
    return clone(model).fit(X, Y, **given)


@pytest.mark.parametrize("case", CASES)
@allows("NaN", "Wald", "tail")
def test_the_factor_gives_the_whole_covariance(case, monkeypatch):
    factored = fit(case)
    monkeypatch.setattr(Influence, "factor", lambda self: None)
    whole = fit(case)
    assert "covariance_" in vars(whole) and "covariance_" not in vars(factored)
    assert_same_fit(pickle.loads(pickle.dumps(factored)), whole, 1e-6)

    few, options = list(range(12)), {"random_state": 0}
    for family, tolerance in (few, 1e-3), (None, 0.03):
        tests = (
            RomanoWolf.from_estimator(m, hypotheses=family, **options)
            for m in (factored, whole)
        )
        assert_allclose(*(test.pvalues_ for test in tests), atol=tolerance)
    for family in few[:5], None:
        a, b = (Estimates.from_estimator(m, family) for m in (factored, whole))
        assert_allclose(a.wald_test().statistic, b.wald_test().statistic, rtol=1e-5)
    pairs = (
        Estimates.from_estimator(m, list(range(20))).combine("pairwise")
        for m in (factored, whole)
    )
    assert_allclose(*(one.std_errors_ for one in pairs))


@pytest.mark.parametrize("case", CASES)
@allows("NaN", "tail")
def test_outcomes_fitted_in_parts_join_to_the_same(case, monkeypatch):
    at_once = fit(case)
    monkeypatch.setattr("skhdm._models.by_pattern._OUTCOMES_PER_FIT", 50)
    assert_same_fit(fit(case), at_once, 1e-5)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
@allows("tail")
def test_a_seed_gives_the_same_draws_in_any_order_and_sign(seed):
    (X, Y), rng = genes(seed=seed), np.random.default_rng(seed)
    rows, columns = rng.permutation(40), rng.permutation(120)
    tests = RomanoWolf(OLS(0), n_resamples=2000, random_state=0)
    expected = clone(tests).fit(X, Y).pvalues_[columns]
    turned = Y[rows][:, columns] * rng.choice([-1, 1], 120)
    assert_allclose(tests.fit(X[rows], turned).pvalues_, expected, atol=2e-3)


@allows("tail")
def test_the_factor_holds_no_row_of_the_data():
    X, Y = genes()
    factor = OLS(0).fit(X, Y / Y.std(axis=0))._inference.covariance.factor
    assert np.abs(np.corrcoef(factor.T, Y / Y.std(axis=0))[:40, 40:]).max() < 0.9


@allows("tail")
def test_beyond_the_whole_covariance_only_that_is_refused():
    X, Y = genes(20_001)
    model = OLS(0).fit(X, Y)
    with pytest.raises(ValueError, match="Tests and intervals do not need it"):
        _ = model.covariance_
    tests = RomanoWolf.from_estimator(model, n_resamples=199, random_state=0)
    assert_array_equal(np.flatnonzero(tests.rejected_) < 3, True)
    assert len(str(tests.summary()).splitlines()) < 70
    part = Estimates.from_estimator(model, [0, 20_000]).covariance_
    assert_allclose(part, OLS(0).fit(X, Y[:, [0, -1]]).covariance_)
    with pytest.raises(ValueError, match="limit here is 20,000"):
        OLS(0).fit(X, Y, clusters=np.c_[GROUPS, np.arange(40) % 7])


@given(seed=st.integers(0, 1000))
def test_pairs_of_dummies_give_the_weighted_grams(seed):
    rng = np.random.default_rng(seed)
    common, weights = rng.normal(size=40), rng.random((50, 20))
    values = common + (rng.random((50, 40)) < 0.1) * rng.normal(size=(50, 40))
    expected = np.einsum("il,ij,ik->ljk", weights, values, values)
    assert_allclose(weighted_grams(values, common, weights), expected, atol=1e-10)


def test_the_x_dependent_penalty_is_the_same_by_either_route(monkeypatch):
    X, y = make_wage_gap(3000, random_state=0)
    Y = y.to_numpy()[:, None] + np.random.default_rng(0).normal(size=(3000, 8))
    lasso = RLasso(x_dependent=True, n_resamples=500, random_state=0)
    by_pairs = clone(lasso).fit(X, Y)
    monkeypatch.setattr("skhdm._covariance.loadings.weighted_grams", lambda *_: None)
    assert_allclose(lasso.fit(X, Y).lambda0_, by_pairs.lambda0_, rtol=1e-5)


def test_many_pairwise_differences_are_held_as_a_factor():
    effects = np.random.default_rng(0).normal(size=70)
    gaps = Estimates(effects, np.diag(variances := 1 + effects**2)).combine("pairwise")
    first, second = np.triu_indices(70, 1)
    assert "covariance_" not in vars(gaps)
    assert_allclose(gaps.std_errors_**2, variances[first] + variances[second])


def test_one_gap_among_many_outcomes_needs_no_whole_spectrum():
    residuals = np.random.default_rng(0).normal(size=(20, 600))
    residuals[3, 1] = np.nan
    correlation = pairwise_correlation(residuals)
    shared = np.delete(residuals[:, :2], 3, axis=0)
    assert_allclose(
        correlation[0, 1],
        np.prod(shared, 1).sum() / np.linalg.norm(shared, axis=0).prod(),
    )
    values, vectors = np.linalg.eigh(correlation)
    assert values[0] < -1e-3
    expected = correlation_of((vectors * np.maximum(values, 0)) @ vectors.T)
    assert_allclose(without_negative_eigenvalues(correlation), expected, atol=1e-10)


def test_an_id_as_subgroups_and_a_billion_draws_are_refused():
    X = 1.0 * (np.arange(3000)[:, None] % 2)
    y = np.random.default_rng(0).normal(size=3000)
    with pytest.raises(ValueError, match="Is it an ID"):
        TreatmentEffect(0).fit(X, y, subgroups=np.arange(3000))
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        OLS(resampling="bootstrap", n_resamples=10**9).fit(X, y)
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        OLS().fit(X, y).conf_int(joint=True, n_resamples=10**9)
