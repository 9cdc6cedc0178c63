"""The solver's optimality conditions, and the iteration against a transcription."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from skhdm import DoubleSelection, RLasso, sup_score_test
from skhdm._lasso.solver import NOTHING, solve_lassos
from skhdm.datasets import make_toeplitz_regression
from tests.helpers import draw_inputs, simulate


def collinear_design(rng, n, p):
    """Copies, sums, powers and a full set of dummies among ordinary columns."""
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    dummies = np.eye(3)[np.arange(n) % 3]
    powers = np.vander(rng.uniform(1, 3, n), 5)[:, :-1]
    return np.column_stack([X, -2 * X[:, 0], X[:, 0] + X[:, -1], dummies, powers])


def assert_optimal(gradient, coef, penalty):
    used = coef != 0
    assert np.all(np.abs(gradient) <= penalty * (1 + 1e-7) + 1e-9)
    assert_allclose(
        gradient[used], (np.sign(coef) * penalty)[used], rtol=1e-6, atol=1e-9
    )


@settings(max_examples=300)
@given(
    st.integers(0, 10**6),
    st.integers(5, 40),
    st.integers(1, 40),
    st.floats(-5, 0),
    st.booleans(),
    st.sampled_from([1, 3, 9]),
)
def test_solver_meets_the_optimality_conditions(
    seed, n, p, log_level, equal_penalties, count
):
    rng = np.random.default_rng(seed)
    X = stats.zscore(collinear_design(rng, n, p))
    y = stats.zscore(
        X @ rng.normal(size=(X.shape[1], count)) + rng.normal(size=(n, count))
    )
    gram, products = X.T @ X / n, y.T @ X / n
    solutions = [NOTHING] * count
    for _ in "cold", "warm":
        spread = 0 if equal_penalties else 0.5
        penalties = 10**log_level * rng.lognormal(0, spread, products.shape)
        solutions = solve_lassos(gram, products, penalties, solutions)
        for own, penalty, solution in zip(products, penalties, solutions, strict=True):
            support = solution.support
            coef = np.bincount(support, solution.coef, X.shape[1])
            assert_optimal(own - gram @ coef, coef, penalty)
            assert solution.explained == pytest.approx(coef @ (2 * own - gram @ coef))
            assert_allclose(
                gram[support][:, support] @ solution.refit, own[support], atol=1e-8
            )


@given(st.integers(0, 10**6), st.sampled_from([3, 30, 700]))
def test_fitted_lasso_is_optimal_for_its_reported_penalty(seed, p):
    rng = np.random.default_rng(seed)
    X = collinear_design(rng, 90, p)
    y = 2 * X[:, 0] + X[:, -1] + rng.normal(size=90)
    lasso = RLasso(post=False).fit(X, y)
    gradient = 2 * (X - X.mean(axis=0)).T @ (y - lasso.predict(X))
    assert_optimal(gradient, lasso.coef_, lasso.lambda0_ * lasso.loadings_)


@pytest.mark.parametrize("kind", ["sampling", "clusters", "pairs", "sampling+pairs"])
def test_loadings_and_level_follow_their_formulas(kind):
    X, y = simulate()
    given, n = draw_inputs(kind, len(y)), len(y)
    lasso = RLasso().fit(X, y, **given)
    weights = given.get("sample_weight", np.ones(n))
    weights, units = weights / weights.mean(), given.get("clusters", np.arange(n))
    scores = (X - weights @ X / n) * (weights * (y - lasso.predict(X)))[:, None]
    sums = np.array([scores[units == unit].sum(axis=0) for unit in np.unique(units)])
    assert_allclose(lasso.loadings_, np.sqrt((sums**2).sum(axis=0) / n))
    gamma = 0.1 / np.log(len(sums))
    assert lasso.lambda0_ == pytest.approx(
        2.2 * np.sqrt(n) * stats.norm.isf(gamma / 24)
    )


def test_always_include_is_the_lasso_on_projected_columns():
    X, y = simulate()
    kept = np.column_stack([np.ones(len(y)), X[:, :2]])
    rest = np.column_stack([X[:, 2:], y])
    rest -= kept @ np.linalg.lstsq(kept, rest, rcond=None)[0]
    expected = RLasso().fit(rest[:, :-1], rest[:, -1])
    lasso = RLasso(always_include=[1, 0]).fit(X, y)
    assert_allclose(lasso.coef_[2:], expected.coef_, atol=1e-12)
    assert lasso.lambda0_ == expected.lambda0_
    assert lasso.support_[:2].all()
    assert_allclose(y - lasso.predict(X), rest[:, -1] - expected.predict(rest[:, :-1]))


def test_a_cycle_ends_as_if_every_round_were_run():
    def cycling():
        for seed in range(40):
            X, _ = make_toeplitz_regression(random_state=seed)
            for j in range(60):
                if RLasso().fit(np.delete(X, j, 1), X[:, j]).n_iter_ == 15:
                    return np.delete(X, j, 1), X[:, j]

    X, y = cycling()
    X, y, supports = X - X.mean(axis=0), y - y.mean(), set()
    lasso = RLasso(max_iter=1).fit(X, y)
    level, loadings = lasso.lambda0_, lasso.loadings_
    for rounds in range(2, 17):
        problem = X.T @ X / 200, y[None] @ X / 200, level * loadings[None] / 400
        support = solve_lassos(*problem, [NOTHING])[0].support
        e = y - X[:, support] @ np.linalg.lstsq(X[:, support], y, rcond=None)[0]
        loadings = np.sqrt(e**2 @ X**2 / 200)
        assert_array_equal(
            np.flatnonzero(RLasso(max_iter=rounds).fit(X, y).support_), support
        )
        supports.add(tuple(support))
    assert len(supports) > 1


@pytest.mark.parametrize("p", [30, 600])
@pytest.mark.parametrize(
    "selector",
    [RLasso(), RLasso(post=False), RLasso(penalty="homoscedastic")],
    ids=repr,
)
def test_shared_lassos_equal_separate_ones(p, selector):
    X, y = make_toeplitz_regression(150, p, random_state=0)
    model = DoubleSelection([0, 2, 11, 25], selector=selector).fit(X, y)
    for target, selected in zip(model.target_indices_, model.selected_, strict=True):
        others = np.delete(X, target, axis=1)
        first, second = (
            clone(selector).fit(others, z).support_ for z in (X[:, target], y)
        )
        assert_array_equal(np.delete(selected, target), first | second)


@pytest.mark.parametrize("penalty", ["homoscedastic", "heteroscedastic"])
@pytest.mark.parametrize("p", [40, 600])
def test_x_dependent_level_equals_a_plain_multiplier_bootstrap(penalty, p):
    X, y = make_toeplitz_regression(150, p, correlation=0.97, random_state=0)
    options = {"penalty": penalty, "gamma": 0.1, "n_resamples": 20_000}
    lasso = RLasso(x_dependent=True, random_state=0, **options).fit(X, y)
    scores = X - X.mean(axis=0)
    if penalty == "heteroscedastic":
        scores *= (y - lasso.predict(X))[:, None]
    draws = np.random.default_rng(1).normal(size=(20_000, 150)) @ scores
    maxima = np.abs(draws / np.linalg.norm(scores, axis=0)).max(axis=1)
    expected = 2.2 * np.sqrt(150) * np.quantile(maxima, 0.9)
    assert lasso.lambda0_ == pytest.approx(expected, rel=0.012)
    assert lasso.lambda0_ < 0.95 * RLasso(**options).fit(X, y).lambda0_


@pytest.mark.parametrize("kind", ["plain", "sampling+clusters"])
@pytest.mark.parametrize("studentize", [True, False])
@pytest.mark.parametrize("p", [12, 600])
def test_sup_score_equals_a_plain_multiplier_bootstrap(kind, studentize, p):
    X, _ = simulate(200, p)
    Y = np.random.default_rng(7).normal(size=(200, 2)) @ [[1, 2], [0, 1]]
    given = draw_inputs(kind, 200)
    result = sup_score_test(X, Y, studentize=studentize, random_state=0, **given)
    weights = given.get("sample_weight", np.ones(200))
    weights, units = weights / weights.mean(), given.get("clusters", np.arange(200))
    X, Y = X - weights @ X / 200, Y - weights @ Y / 200
    scores = np.hstack([X * (weights * y)[:, None] for y in Y.T])
    sums = np.array([scores[units == unit].sum(axis=0) for unit in np.unique(units)])
    sums /= np.linalg.norm(sums, axis=0) if studentize else np.sqrt(200)
    null = np.abs(np.random.default_rng(1).normal(size=(10_000, len(sums))) @ sums).max(
        1
    )
    assert result.statistic == pytest.approx(np.abs(sums.sum(axis=0)).max())
    assert result.pvalue == pytest.approx(np.mean(null >= result.statistic), abs=0.025)
    assert result.critical_value(0.1) == pytest.approx(np.quantile(null, 0.9), rel=0.02)


def test_summary_reports_the_fit():
    X, y = simulate()
    lasso = RLasso().fit(X, y)
    short, full = str(lasso.summary()), str(lasso.summary(X, y))
    score, k = lasso.score(X, y), lasso.support_.sum()
    assert f"{score:.4f}" in short
    assert f"{1 - (1 - score) * 299 / (299 - k):.4f}" in short
    assert "summary(X, y)" in short.splitlines()[-1]
    assert f"{np.max(y - lasso.predict(X)):.4f}" in full
    assert f"{sup_score_test(X, y).statistic:.2f}" in full
    assert_allclose(lasso.summary().to_frame()["coef"][1:], lasso.coef_[lasso.support_])
    clustered = RLasso().fit(X, y, **draw_inputs("clusters", 300))
    with pytest.raises(ValueError, match="pass clusters"):
        clustered.summary(X, y)


@pytest.mark.parametrize(
    "bad",
    [
        {"penalty": "robust"},
        {"c": -1},
        {"gamma": 5},
        {"lambda0": 0},
        {"max_iter": 0},
        {"post": "False"},
        {"weight_type": "survey"},
        {"random_state": "seed"},
    ],
)
def test_bad_parameters_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        RLasso(**bad).fit(*simulate())
