"""Covariances that could not be, where options meet."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import RepeatedKFold

from skhdm import OLS, Estimates, PartiallingOut, RLassoIV
from tests.helpers import PLAIN_2SLS, allows, grid, simulate, watched


def noise_with_a_negative_two_way_variance():
    # V1 + V2 - V12 is negative for x0, and its one-way errors are near 0.04.
    rng = np.random.default_rng(876)
    return rng.normal(size=(400, 2)), rng.normal(size=400), grid(20)


def test_a_negative_two_way_variance_is_not_a_discovery():
    X, y, ways = noise_with_a_negative_two_way_variance()
    model, said = watched(lambda: OLS().fit(X, y, clusters=ways))
    one_way = min(OLS().fit(X, y, clusters=ways[c]).std_errors_[0] for c in ways)
    error = model.std_errors_[0]
    assert said or error > one_way / 2, (error, one_way, model.pvalues_[0])


def test_a_negative_two_way_variance_is_named_as_the_cause():
    X, y, ways = noise_with_a_negative_two_way_variance()
    model, said = watched(lambda: OLS(0).fit(X, y, clusters=ways))
    assert (
        np.isfinite(model.std_errors_[0]) or "two-way" in said or "negative" in said
    ), said


def test_two_way_clusters_with_missing_outcomes_give_a_covariance():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(400, 3))
    Y = rng.normal(size=(400, 1)) + 0.5 * rng.normal(size=(400, 4))
    Y[rng.random(Y.shape) < 0.1] = np.nan
    model = OLS(missing_outcomes="drop").fit(X, Y, clusters=grid(20))
    correlation = model.covariance_ / np.outer(model.std_errors_, model.std_errors_)
    assert np.abs(correlation).max() <= 1 + 1e-8
    assert np.linalg.eigvalsh(correlation).min() > -1e-8


def test_repeats_with_a_missing_outcome_keep_the_correlation():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(300, 25))
    y = X[:, 0] + rng.normal(size=300)
    Y = np.c_[y, y + 0.01 * rng.normal(size=300)]
    Y[0, 1] = np.nan
    cv = RepeatedKFold(n_splits=2, n_repeats=5, random_state=0)
    model = PartiallingOut(
        [0], learner=Ridge(), cv=cv, n_repeats=5, missing_outcomes="drop"
    ).fit(X, Y)
    assert model.covariance_[0, 1] / model.std_errors_.prod() > 0.95


@allows("weak")
def test_two_way_first_stage_f_does_not_depend_on_row_order():
    rng = np.random.default_rng(13)
    clusters = rng.integers(0, 22, (500, 2))
    Z = rng.normal(size=(500, 3)) @ np.array(
        [[1, 0.8, 0.5], [0, 0.6, 0.5], [0, 0, 0.7]]
    )
    d = 0.1 * Z.sum(axis=1) + rng.normal(size=500)
    X, y = np.c_[d, Z], d + rng.normal(size=500)
    strengths = [
        RLassoIV(0, [1, 2, 3], **PLAIN_2SLS)
        .fit(X[rows], y[rows], clusters=clusters[rows])
        .first_stage_f_[0]
        for rows in (rng.permutation(500) for _ in range(12))
    ]
    assert max(strengths) == pytest.approx(min(strengths), rel=1e-6)


@allows("two-way")
def test_a_negative_two_way_variance_of_a_combination_is_raised_too():
    X, y, ways = noise_with_a_negative_two_way_variance()
    alone = OLS(0).fit(X, y, clusters=ways)
    # Here the coefficient of x0 is the sum of the two.
    model = OLS().fit(np.c_[X[:, 0] + X[:, 1], X[:, 0] - X[:, 1]], y, clusters=ways)
    with pytest.warns(UserWarning, match="two-way variance of 'sum'"):
        total = Estimates.from_estimator(model).combine({"sum": {"x0": 1, "x1": 1}})
    assert_allclose(total.effects_, alone.effects_)
    assert_allclose(total.std_errors_, alone.std_errors_)


def test_a_two_way_error_does_not_depend_on_the_rest_of_the_family():
    X, y = simulate(400, 40)
    whole = OLS().fit(X, y, clusters=grid(20))
    assert "negative eigenvalues" in str(whole.summary())
    assert_allclose(
        OLS(7).fit(X, y, clusters=grid(20)).std_errors_, whole.std_errors_[7]
    )


def test_classical_errors_with_many_gaps_give_a_covariance():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(40, 1)) + 0.3 * rng.normal(size=(40, 30))
    Y[rng.random(Y.shape) < 0.1] = np.nan
    model = OLS(cov_type="nonrobust", missing_outcomes="drop")
    model.fit(rng.normal(size=(40, 1)), Y)
    assert np.linalg.eigvalsh(model.covariance_).min() > -1e-12
