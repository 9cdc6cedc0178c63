"""The guard beyond double selection, the balance of arms, and poor learners."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import KFold, cross_val_predict

from skhdm import (
    BalanceDisplay,
    DoubleSelection,
    PartiallingOut,
    RLassoIV,
    TreatmentEffect,
)
from tests.helpers import PLAIN_2SLS, draw_inputs, simulate_study, watched

pytestmark = pytest.mark.filterwarnings("ignore:.* cannot be trusted in the tail")


def masked(seed=0, n=1000, p=120):
    """The small gap between columns 2 and 3 confounds. Column 1 is an instrument."""
    rng = np.random.default_rng(seed)
    X, gap = rng.normal(size=(n, p)), rng.normal(size=n)
    X[:, 3] = X[:, 2] + gap / 20
    X[:, 1] = 0.7 * gap + X[:, 2] / 2 + rng.logistic(size=n) > 0
    X[:, 0] = 6 * X[:, 1] - 3 + rng.logistic(size=n) > 0
    return X, X[:, 0] + X[:, 2] + gap + rng.normal(size=n)


MODELS = {
    "partialling out": (PartiallingOut(0), 1),
    "cross-fitted": (PartiallingOut(0, cv=3, random_state=0), 1),
    "instruments": (RLassoIV(0, 1), []),
    "ate": (TreatmentEffect(0), 1),
    "att": (TreatmentEffect(0, estimand="att"), 1),
    "late": (TreatmentEffect(0, instrument=1), []),
    "latet": (
        TreatmentEffect(0, instrument=1, estimand="att", cv=3, random_state=0),
        [],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_guard_cures_what_its_check_finds(name):
    (model, unused), (X, y) = MODELS[name], masked()
    X = np.delete(X, unused, axis=1)
    unguarded, text = watched(lambda: clone(model).fit(X, y))
    assert "Pass guard=True" in text
    assert unguarded.effects_[0] - 1 > 4 * unguarded.std_errors_[0]
    guarded, text = watched(lambda: clone(model).set_params(guard=True).fit(X, y))
    assert "guard=True" not in text and "added" in str(guarded.summary())
    assert abs(guarded.effects_[0] - 1) < 2.5 * guarded.std_errors_[0]
    if name == "instruments":
        lower, upper = guarded.conf_set(0.99).to_numpy()[0]
        assert lower < 1 < upper < unguarded.effects_[0]


@pytest.mark.parametrize("model", [RLassoIV(0, 1), TreatmentEffect(0, instrument=1)])
def test_guarded_intervals_cover(model):
    model, covered = clone(model).set_params(guard=True, cov_type="HC3"), []
    for seed in range(60):
        X, y = masked(seed, 500, 40)
        lower, upper = watched(lambda: model.fit(X, y))[0].conf_int(0.9).iloc[0]  # noqa: B023
        covered.append(lower < 1 < upper)
    assert np.mean(covered) >= 0.8


@pytest.mark.parametrize("kind", ["plain", "sampling+clusters"])
def test_on_the_guards_controls_the_models_are_least_squares(kind):
    (X, y), inputs = masked(), draw_inputs(kind, 1000)
    options = {"guard": True, "cov_type": "HC3"}
    partialled = PartiallingOut(0, **options).fit(X, y, **inputs)
    selected = DoubleSelection(0, **options).fit(X, y, **inputs)
    assert_allclose(partialled.covariance_, selected.covariance_)

    model = RLassoIV(0, 1, **options).fit(X, y, **inputs)
    columns = np.union1d([0, 1], np.flatnonzero(model.selected_[0]))
    plain = RLassoIV(0, 1, cov_type="HC3", **PLAIN_2SLS).fit(X[:, columns], y, **inputs)
    assert len(columns) < 60
    assert_allclose(model.effects_, plain.effects_)
    assert_allclose(model.covariance_, plain.covariance_)
    assert_allclose(model.conf_set(), plain.conf_set())


@pytest.mark.parametrize("cv", [None, 3])
def test_columns_that_one_arm_lacks_leave_an_estimate(cv):
    X, y = masked(n=2000, p=20)
    for column, arm in (10, 0), (11, 1), (12, 1):
        X[:, column] = 0
        X[np.flatnonzero(X[:, 0] == arm)[column : 2 * column - 8], column] = 1
    model = TreatmentEffect(0, guard=True, cov_type="HC3", cv=cv, random_state=0)
    _, text = watched(lambda: model.fit(np.delete(X, 1, axis=1), y))
    assert model.selected_[0, 9:12].all() and "converge" not in text
    assert abs(model.effects_[0] - 1) < 3 * model.std_errors_[0] < 0.5


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_balance_is_that_of_the_weighted_means(estimand):
    X, y = simulate_study()
    w, d, controls = (
        draw_inputs("sampling", 400)["sample_weight"],
        X[:, 0] == 1,
        X[:, 2:],
    )
    X = np.delete(X, 1, axis=1)
    model = TreatmentEffect(0, estimand=estimand, guard=True)
    watched(lambda: model.fit(X, y, w))
    chance = model.predict_propensity(X)
    inverse = np.where(d, 1 / chance, 1 / (1 - chance)) * chance ** (estimand == "att")
    variances = [
        np.cov(controls[arm].T, aweights=w[arm], ddof=0).diagonal()
        * arm.sum()
        / (arm.sum() - 1)
        for arm in (d, ~d)
    ]
    spread = np.sqrt(variances[0] if estimand == "att" else np.mean(variances, axis=0))
    for column, weights in ("before", w), ("after", w * inverse):
        treated, others = (np.average(controls[a], 0, weights[a]) for a in (d, ~d))
        assert_allclose(model.balance_[column], (treated - others) / spread, atol=1e-9)
    assert "largest standardised difference" in str(model.summary())


def test_a_gap_that_remains_is_named_and_drawn():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(2000, 4)), columns=["d", "$w$", "a", "b"])
    X["d"] = rng.random(2000) < expit(X["$w$"])
    y = X["d"] + X["$w$"] + rng.normal(size=2000)
    timid = TreatmentEffect("d", classifier=LogisticRegression(C=1e-4), random_state=0)
    _, text = watched(lambda: timid.fit(X, y))
    assert "still differ in '$w$'" in text and "underfits 'd'" in text
    display = BalanceDisplay.from_estimator(timid)
    display.figure_.canvas.draw()
    assert len(display.ax_.get_yticklabels()) == 3
    assert TreatmentEffect("d").fit(X, y).balance_["after"].abs().max() < 0.1


def test_learner_scores_are_those_of_scikit_learn():
    X, y = simulate_study()
    folds, controls, d = KFold(3), X[:, 1:], X[:, 0]
    model = PartiallingOut(0, learner=LinearRegression(), cv=folds).fit(X, y)
    for name, response in ("y", y), ("x0", d):
        fit = cross_val_predict(LinearRegression(), controls, response, cv=folds)
        expected = mean_squared_error(response, fit), np.polyfit(fit, response, 1)[0]
        assert_allclose(model.learner_scores_.loc[name], expected)

    logit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10)
    model = TreatmentEffect(0, classifier=logit, cv=folds)
    watched(lambda: model.fit(X, y))
    fit = cross_val_predict(logit, controls, d, cv=folds, method="predict_proba")
    assert_allclose(model.learner_scores_.loc["x0", "loss"], log_loss(d, fit))


@pytest.mark.parametrize(("n_steps", "warns"), [(8, True), (80, False)])
def test_only_an_underfitted_learner_warns(n_steps, warns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 6))
    X[:, 0] += X[:, 1] + np.abs(X[:, 2])
    y = X[:, 0] + 2 * X[:, 1] + X[:, 2] ** 2 + rng.normal(size=1500)
    trees = HistGradientBoostingRegressor(max_iter=n_steps, max_depth=3)
    model = PartiallingOut(0, learner=trees, cv=3, random_state=0)
    assert ("underfits" in watched(lambda: model.fit(X, y))[1]) == warns


def test_a_rebuilt_interaction_warns():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(1.0 * (rng.random((600, 3)) < 0.5), columns=["d", "sex", "w"])
    X["d:sex"] = X["d"] * X["sex"]
    X.loc[0, "d:sex"] = 1 - X.loc[0, "d:sex"]
    model = PartiallingOut("d:sex", learner=RandomForestRegressor(10), random_state=0)
    _, text = watched(lambda: model.fit(X, rng.normal(size=600)))
    assert "'d:sex' so well that it has no variance left" in text


def test_the_clusters_own_dummies_do_not_blow_up_the_jackknife():
    (X, y), groups = simulate_study(2000), np.arange(2000) % 20
    X = np.column_stack([X, groups[:, None] == np.arange(1, 20)])
    robust, jackknife = (
        TreatmentEffect(0, guard=True, cov_type=cov_type).fit(X, y, clusters=groups)
        for cov_type in ("robust", "HC3")
    )
    assert 0.9 < jackknife.std_errors_ / robust.std_errors_ < 1.2
