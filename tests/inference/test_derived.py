"""Functions of the effects, and marginal effects."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from skhdm import (
    OLS,
    Estimates,
    Formula,
    LogisticDoubleSelection,
    PoissonDoubleSelection,
)
from skhdm.exceptions import InputWarning, NotEstimatedWarning, StandardErrorWarning
from tests.helpers import allows, assert_same_fit, draw_inputs, named, simulate_study

X, Y = simulate_study(1500, 6)
X = named(X)
LOGIT = LogisticDoubleSelection(["c0", "c3"], guard=True)
POISSON = PoissonDoubleSelection(["c0", "c3"], guard=True)
COUNTS = np.random.default_rng(0).poisson(np.exp(Y / 5))
CASES = {
    "logit": (LOGIT, 1 * (Y > 1), sm.Logit),
    "poisson": (POISSON, COUNTS, sm.Poisson),
}
pytestmark = allows("tail", "counts")


def two(a, b, errors=(0.1, 0.1), correlation=0.3):
    covariance = np.outer(errors, errors) * [[1, correlation], [correlation, 1]]
    return Estimates([a, b], covariance, names=["a", "b"], df=50)


@given(st.floats(1, 1e4), st.floats(1, 1e4), st.sampled_from([1e-9, 1.0, 1e9]))
def test_derive_is_the_analytic_delta_method(a, b, unit):
    a, b = a * unit, b * unit
    effects = two(a, b, (0.05 * unit, 0.02 * unit))
    derived = effects.derive(
        lambda e: {"ratio": e["a"] / e["b"], "product": e.prod(), "log": np.log(e["a"])}
    )
    slopes = np.array([[1 / b, -a / b**2], [b, a], [1 / a, 0]])
    expected = slopes @ effects.covariance_ @ slopes.T
    assert_allclose(derived.effects_, [a / b, a * b, np.log(a)])
    assert_allclose(derived.std_errors_, np.sqrt(expected.diagonal()), rtol=1e-6)
    scale = np.outer(derived.std_errors_, derived.std_errors_)
    assert_allclose(derived.covariance_ / scale, expected / scale, atol=1e-6)


@pytest.mark.parametrize(
    "params",
    [{}, {"cov_type": "floored"}, {"resampling": "bootstrap", "random_state": 0}],
)
def test_a_linear_function_is_a_combination(params):
    effects = Estimates.from_estimator(OLS(["c1", "c2"], **params).fit(X, Y))
    derived = effects.derive(lambda b: b["c1"] - 2 * b["c2"])
    assert_same_fit(derived, effects.combine({"derived": {"c1": 1, "c2": -2}}), 1e-6)
    assert "delta method" in repr(derived)


@pytest.mark.parametrize(
    "function",
    [lambda e: e["a"] / e["b"], lambda e: math.log(e["b"]), lambda e: e["b"] ** 4],
)
def test_a_function_that_is_far_from_linear_gets_a_warning(function):
    two(1, 2).derive(function)
    with pytest.warns(StandardErrorWarning, match="far from linear"):
        assert "far from linear" in repr(two(1, 0.25).derive(function))


def test_a_value_that_is_not_finite_is_nan_and_leaves_the_others():
    with pytest.warns(NotEstimatedWarning, match="'log', 'ratio': its value"):
        derived = two(-1, 0).derive(
            lambda e: {"log": np.log(e["a"]), "ratio": e["a"] / e["b"], "sum": e.sum()}
        )
    assert_allclose(derived.effects_, [np.nan, np.nan, -1])


def test_a_constant_function_is_exact():
    derived = two(1, 2).derive(lambda e: e["a"] / e.sum() + e["b"] / e.sum())
    assert derived.std_errors_[0] == 0 and np.isnan(derived.pvalues_[0])


def test_derive_refuses_permutation_and_what_is_no_number():
    with pytest.raises(TypeError, match="must return a number"):
        two(1, 2).derive(lambda e: "a")
    permuted = OLS(["c0"], resampling="permutation", n_resamples=99).fit(X, Y)
    with pytest.raises(ValueError, match="permutation"):
        Estimates.from_estimator(permuted).derive(np.exp)


def by_statsmodels(peer, y, x=X, rows=None, **options):
    fit = peer(y, sm.add_constant(x)).fit(disp=0, tol=1e-12, **options)
    if rows is not None:
        fit.model.exog = fit.model.exog[rows]
    margins = fit.get_margeff(dummy=True)
    return margins.margeff[[0, 3]], margins.margeff_cov[np.ix_([0, 3], [0, 3])]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize(
    "rows", [None, X["c0"].to_numpy() == 1], ids=["all", "treated"]
)
def test_marginal_effects_equal_statsmodels(case, is_clustered, rows):
    (model, y, peer), given = (
        CASES[case],
        draw_inputs("clusters", len(X)) if is_clustered else {},
    )
    options = {"cov_type": "HC0"}
    if is_clustered:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": given["clusters"]}}
    fit = pickle.loads(pickle.dumps(clone(model).fit(X, y, **given)))
    margins = fit.marginal_effects(X if rows is None else X[rows])
    if rows is not None:  # statsmodels takes a constant column for no dummy.
        fit_rows = np.append(np.flatnonzero(rows), np.argmin(rows))
        margins, rows = fit.marginal_effects(X.iloc[fit_rows]), fit_rows
    effects, covariance = by_statsmodels(peer, y, rows=rows, **options)
    assert_allclose(margins.effects_, effects, rtol=1e-7)
    assert_allclose(margins.covariance_, covariance, rtol=1e-5, atol=1e-11)


def test_classical_marginal_effects_equal_statsmodels():
    margins = (
        clone(LOGIT).set_params(cov_type="nonrobust").fit(X, Y > 1).marginal_effects(X)
    )
    assert_allclose(margins.covariance_, by_statsmodels(sm.Logit, Y > 1)[1], rtol=1e-5)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("cov_type", ["robust", "HC3", "floored", "nonrobust"])
@pytest.mark.parametrize(
    "kind", ["plain", "sampling", "frequency", "sampling+clusters", "two-way", "strata"]
)
def test_the_rows_twice_over_have_the_effects_of_the_rows(case, cov_type, kind):
    """The two come by different routes: from scores, and from the coefficients'."""
    (model, y, _), labels = CASES[case], np.indices((30, 50)).reshape(2, -1).T
    special = {"two-way": {"clusters": labels}, "strata": {"strata": labels[:, 0]}}
    given = special.get(kind) or draw_inputs(kind, len(X))
    if cov_type == "nonrobust":
        given = {k: v for k, v in given.items() if k == "sample_weight"}
    x = X.assign(c4=X["c4"] + 1e6)
    fit = clone(model).set_params(cov_type=cov_type).fit(x, y, **given)
    weights = np.tile(given.get("sample_weight", np.ones(len(X))), 2)
    twice = fit.marginal_effects(pd.concat([x, x]), weights)
    assert "3,000 given rows" in " ".join(repr(twice).split())
    assert_same_fit(twice, fit.marginal_effects(x.iloc[::-1]), 1e-6)


def test_an_exposure_gives_effects_on_counts():
    x = X.assign(time=np.random.default_rng(1).uniform(1, 5, len(X)))
    fit = clone(POISSON).set_params(exposure="time").fit(x, COUNTS)
    change = fit.predict(x.assign(c0=1)) - fit.predict(x.assign(c0=0))
    expected = [change.mean(), fit.effects_[1] * COUNTS.mean()]
    assert_allclose(fit.marginal_effects(x).effects_, expected)
    assert_same_fit(fit.marginal_effects(pd.concat([x, x])), fit.marginal_effects(x))


@pytest.mark.parametrize("guard", [False, True])
def test_separated_rows_have_no_effect(guard):
    rare = (np.arange(len(X)) < 150) & (Y < 1)
    model = LogisticDoubleSelection([0, 3], always_include=[1, 2, 4, 5], guard=guard)
    whole = clone(model).fit(x := X.assign(rare=rare), Y > 1).marginal_effects(x)
    rest = model.fit(X[~rare], Y[~rare] > 1).marginal_effects(X[~rare])
    assert_allclose(whole.effects_, rest.effects_ * np.mean(~rare), rtol=1e-6)
    assert_allclose(whole.tvalues_, rest.tvalues_, rtol=1e-6)


def test_a_level_is_compared_with_its_reference():
    raw = X.assign(g=np.array(list("abc"))[np.digitize(X["c4"], [-0.5, 0.5])])
    formula = Formula("c0 + c3 + c5 + g").set_output(transform="pandas").fit(raw)
    x = formula.transform(raw)
    fit = LogisticDoubleSelection([3, 4], guard=True).fit(x, Y > 1)
    a, b, c = (
        fit.predict_proba(formula.transform(raw.assign(g=g)))[:, 1].mean()
        for g in "abc"
    )
    assert_allclose(fit.marginal_effects(x).effects_, [b - a, c - a])
    with pytest.warns(InputWarning, match="never 1 together"):
        fit.fit(x.to_numpy(), Y > 1).marginal_effects(x.to_numpy())


@pytest.mark.parametrize(
    "column",
    [
        {"I(c3 ** 2)": X["c3"].abs()},
        {"c0:other": X["c1"] * X["c2"]},
        {"square": ((X["c3"] - 2) ** 2 / 3).round(2)},
        {"cube": X["c3"] ** 3},
        {"centred": X["c0"] * (X["c4"] - 1) + 5},
        {
            "first": X["c0"] + (1 - X["c0"]) * X["c2"],
            "second": X["c0"] + (1 - X["c0"]) * (1 - X["c2"]) * X["c5"],
        },
        {"product": (X["c0"] * X["c4"]).astype(np.float32)},
    ],
)
def test_a_variable_in_several_columns_is_refused(column):
    x = X.assign(**column)
    with pytest.raises(ValueError, match="cannot change alone"):
        clone(LOGIT).fit(x, Y > 1).marginal_effects(x)


def test_what_has_no_marginal_effects_says_why():
    with pytest.raises(ValueError, match="fixed effects"):
        clone(POISSON).fit(
            X, COUNTS, fixed_effects=np.arange(1500) % 9
        ).marginal_effects(X)
    with pytest.raises(ValueError, match="sample_weight"):
        clone(LOGIT).fit(X, Y > 1, **draw_inputs("sampling", 1500)).marginal_effects(
            X[:99]
        )
    with pytest.raises(ValueError, match="one outcome"):
        clone(LOGIT).fit(X, np.column_stack([Y > 1, Y > 0])).marginal_effects(X[:99])


def test_the_floor_holds_for_a_small_arm_with_one_event():
    arm = np.arange(1500) < 25
    y = np.where(arm, np.arange(1500) == 0, np.arange(1500) % 8 == 0)
    model, x = LogisticDoubleSelection([0], cov_type="floored"), 1.0 * arm[:, None]
    margins, linear = (
        model.fit(x, y).marginal_effects(x),
        OLS(cov_type="floored").fit(x, y),
    )
    # A logit pools the squares of left-out residuals, which are larger by 1 / (1 - h).
    assert 1 < (margins.std_errors_[0] / linear.std_errors_[0]) ** 2 < 1 + 2 / 1500
    assert margins.pvalues_[0] > 0.1


def test_several_logits_are_each_outcome_alone():
    y = pd.DataFrame({"job": np.where(Y > 1, "yes", "no"), "move": Y < 0})
    y["job"] = y["job"].mask(X["c2"].astype(bool) & (X["c4"] > 1))
    model = clone(LOGIT).set_params(missing_outcomes="drop", keep_scores=True)
    both, alone = clone(model).fit(X, y), [clone(model).fit(X, y[c]) for c in y]
    assert_same_fit(Estimates.from_estimator(both), Estimates.stack(alone))
    margins = Estimates.stack([fit.marginal_effects(X) for fit in alone])
    assert_same_fit(both.marginal_effects(X), margins)
    for place, fit in enumerate(alone):
        assert_array_equal(both.predict(X)[:, place], fit.predict(X))
        assert_allclose(both.predict_proba(X)[place], fit.predict_proba(X))
    assert both.score(X, y) == pytest.approx(
        np.mean([f.score(X, y[c]) for f, c in zip(alone, y, strict=True)])
    )
    with pytest.raises(ValueError, match="job has"):
        clone(LOGIT).fit(X, y)


def test_sparse_columns_give_the_same_marginal_effects():
    model, x = LogisticDoubleSelection([0, 3]), sparse.csr_array(X.to_numpy())
    dense = clone(model).fit(x.toarray(), Y > 1)
    for rows in slice(None), slice(700):
        own = model.fit(x, Y > 1).marginal_effects(x[rows])
        assert_same_fit(own, dense.marginal_effects(x[rows].toarray()))


@pytest.mark.parametrize("n_targets", [19, 20])
@pytest.mark.filterwarnings("ignore::skhdm.exceptions.SkhdmWarning")
def test_many_targets_in_an_array_are_refused_only_if_they_interact(n_targets):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(600, 22)), rng.random(600) < 0.5
    model = LogisticDoubleSelection(slice(n_targets))
    assert np.isfinite(model.fit(X, y).marginal_effects(X).effects_).all()
    X[:, 5] = X[:, 0] * X[:, 21]
    with pytest.raises(ValueError, match="'x0' cannot change alone"):
        model.fit(X, y).marginal_effects(X)
