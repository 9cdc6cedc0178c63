import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skhdm import LogisticDoubleSelection, RLassoClassifier
from tests.helpers import draw_inputs, simulate


def binary(n=500, p=12, seed=0):
    X, _ = simulate(n, p, seed)
    noise = np.random.default_rng(seed + 1).logistic(size=n)
    return X, (X[:, 0] - 0.8 * X[:, 3] + X[:, 5] + noise > 0.5).astype(int)


def design_of(X, model):
    return sm.add_constant(np.column_stack([X[:, 0], X[:, model.selected_[0]]]))


@given(st.integers(0, 10**6), st.sampled_from([8, 300]), st.floats(0.3, 3))
def test_penalised_fit_meets_its_optimality_conditions(seed, p, c):
    X, y = binary(150, p, seed)
    X = np.column_stack([X, 3 * X[:, 0], X[:, 0] + X[:, 3]])
    model = RLassoClassifier(post=False, c=c, always_include=[1]).fit(X, y)
    residuals, coef = y - model.predict_proba(X)[:, 1], model.coef_[0]
    gradient, penalty = X.T @ residuals, model.lambda0_ / 2 * X.std(axis=0)
    penalty[1] = 0
    assert abs(residuals.sum()) < 1e-7
    assert np.all(np.abs(gradient) <= penalty + 1e-7)
    assert_allclose(
        gradient[coef != 0], (np.sign(coef) * penalty)[coef != 0], atol=1e-7
    )


@pytest.mark.parametrize("labels", [["no", "yes"], [-1, 7], [False, True], [0.5, 1.5]])
@pytest.mark.parametrize("model", [RLassoClassifier(), LogisticDoubleSelection([0])])
def test_any_two_labels(model, labels):
    X, y = binary()
    expected = model.fit(X, y).predict(X)
    assert_array_equal(
        model.fit(X, np.take(labels, y)).predict(X), np.take(labels, expected)
    )


@pytest.mark.parametrize(
    ("cov_type", "kind", "theirs"),
    [
        ("nonrobust", "plain", "nonrobust"),
        ("robust", "plain", "HC0"),
        ("robust", "sampling", "HC0"),
        ("robust", "clusters", "cluster"),
    ],
)
def test_the_last_step_is_statsmodels_logit(cov_type, kind, theirs):
    X, y = binary()
    given = draw_inputs(kind, len(y))
    model = LogisticDoubleSelection([0], cov_type=cov_type).fit(X, y, **given)
    options = {"groups": given["clusters"]} if kind == "clusters" else None
    glm = sm.GLM(
        y,
        design_of(X, model),
        sm.families.Binomial(),
        var_weights=given.get("sample_weight"),
    )
    result = glm.fit(cov_type=theirs, cov_kwds=options, tol=1e-13)
    assert_allclose(model.effects_, result.params[1], rtol=1e-8)
    assert_allclose(model.std_errors_, result.bse[1], rtol=1e-7)
    assert_allclose(model.predict_proba(X)[:, 1], result.fittedvalues, rtol=1e-7)


@pytest.mark.parametrize("kind", ["sampling", "sampling+clusters"])
def test_hc3_is_the_jackknife_of_one_newton_step(kind):
    X, y = binary()
    given = draw_inputs(kind, len(y))
    model = LogisticDoubleSelection([0], cov_type="HC3").fit(X, y, **given)
    design, weights = design_of(X, model), given["sample_weight"]
    units, chances = (
        given.get("clusters", np.arange(len(y))),
        model.predict_proba(X)[:, 1],
    )
    steps = []
    for unit in np.unique(units):
        weighted = design.T * weights * (units != unit)
        hessian = (weighted * chances * (1 - chances)) @ design
        steps.append(np.linalg.solve(hessian, weighted @ (y - chances))[1])
    factor = 39 / 40 if "clusters" in given else 1
    assert_allclose(model.covariance_, factor * np.sum(np.square(steps)), rtol=1e-7)


def test_a_separating_target_is_nan_and_the_others_stand():
    X, y = binary()
    X[:, 8] = (y == 1) & (np.arange(len(y)) < 150)
    with pytest.warns(UserWarning, match="'x8': the logit separates"):
        model = LogisticDoubleSelection([0, 8]).fit(X, y)
    assert np.isnan(model.effects_[1])
    rest = X[:, 8] == 0
    model.selected_[0, 8] = False
    result = sm.Logit(y[rest], design_of(X, model)[rest]).fit(cov_type="HC0", disp=0)
    assert_allclose(model.effects_[0], result.params[1], rtol=1e-6)
    assert_allclose(model.std_errors_[0], result.bse[1], rtol=1e-6)


def test_complete_separation():
    X, _ = binary()
    y = X[:, 3] > 0
    with pytest.warns(UserWarning, match="'x0', 'x3': the logit separates"):
        assert np.isnan(LogisticDoubleSelection([0, 3]).fit(X, y).effects_).all()
    with pytest.warns(UserWarning, match="separate the classes"):
        model = RLassoClassifier().fit(X, y)
    assert_allclose(model.coef_, RLassoClassifier(post=False).fit(X, y).coef_)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.arange(30) / 7, "continuous"),
        ([1] * 30, "one class"),
        (["a", None, "b"] * 10, "10 rows"),
    ],
)
def test_bad_labels(y, message):
    with pytest.raises(ValueError, match=message):
        RLassoClassifier().fit(simulate(30)[0], y)
