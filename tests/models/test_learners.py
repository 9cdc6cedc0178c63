"""Other selectors and learners, and cross-fitting."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import ElasticNetCV, Lasso, LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skhdm import DoubleSelection, PartiallingOut, RLasso, TreatmentEffect
from tests.helpers import (
    EXPECTED,
    assert_same_fit,
    draw_inputs,
    reference_data,
    simulate,
)


@pytest.mark.parametrize(
    ("key", "learner"), [("ridge", Ridge()), ("neighbours", KNeighborsRegressor())]
)
@pytest.mark.filterwarnings("ignore:The learner underfits")
def test_cross_fitting_equals_doubleml(key, learner):
    model = PartiallingOut(["x0", "x3", "x7"], learner=learner, cv=KFold(5))
    model.fit(*reference_data("tall"))
    assert_allclose(
        model.effects_, EXPECTED["partially_linear"][key]["estimate"], rtol=1e-9
    )
    assert_allclose(
        model.std_errors_, EXPECTED["partially_linear"][key]["std_error"], rtol=1e-9
    )


def test_cross_fitted_average_effect_equals_doubleml():
    X, y = reference_data("treatment")
    classifier = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    model = TreatmentEffect("d", learner=Ridge(), classifier=classifier, cv=KFold(5))
    model.fit(X.drop(columns="z"), y)
    assert_allclose(model.effects_, EXPECTED["interactive"]["estimate"], rtol=1e-8)
    assert_allclose(model.std_errors_, EXPECTED["interactive"]["std_error"], rtol=1e-8)


@pytest.mark.parametrize(
    "selector", [ElasticNetCV(cv=3), make_pipeline(StandardScaler(), Lasso(0.1))]
)
def test_a_selectors_coefficients_choose_the_controls(selector):
    X, y = simulate()
    model = DoubleSelection([4], selector=selector).fit(X, y)
    others = np.delete(X, 4, axis=1)
    fits = [clone(selector).fit(others, z) for z in (X[:, 4], y)]
    first, second = (
        (fit[-1] if hasattr(fit, "steps") else fit).coef_ != 0 for fit in fits
    )
    assert_array_equal(np.delete(model.selected_[0], 4), first | second)


def test_a_selector_sees_always_included_columns_projected_out():
    X, y = simulate()
    wrapped = DoubleSelection(
        [0, 4], selector=make_pipeline(RLasso()), always_include=[5, 7]
    )
    assert_same_fit(
        wrapped.fit(X, y), DoubleSelection([0, 4], always_include=[5, 7]).fit(X, y)
    )
    with pytest.raises(ValueError, match="needs dense X"):
        wrapped.fit(sparse.csr_array(X), y)


@pytest.mark.parametrize("learner", [RLasso(), Ridge()])
def test_weighted_clustered_cross_fitting_equals_its_transcription(learner):
    X, y = simulate()
    given = draw_inputs("sampling+clusters", len(y))
    weights, clusters = (
        given["sample_weight"] / given["sample_weight"].mean(),
        given["clusters"],
    )
    model = PartiallingOut([0], learner=learner, cv=GroupKFold(3)).fit(X, y, **given)
    params = given if isinstance(learner, RLasso) else {"sample_weight": weights}
    v, r = (
        z
        - cross_val_predict(
            learner, X[:, 1:], z, cv=GroupKFold(3), groups=clusters, params=params
        )
        for z in (X[:, 0], y)
    )
    effect = weights @ (v * r) / (weights @ v**2)
    sums = np.bincount(clusters, weights * v * (r - effect * v)) / (weights @ v**2)
    assert_allclose(model.effects_, effect)
    assert_allclose(model.covariance_, 40 / 39 * 299 / 298 * sums @ sums)


@pytest.mark.filterwarnings("ignore:The learner underfits")
def test_folds_from_an_integer_keep_clusters_whole():
    # Each cluster is one row five times, so a split cluster would be fitted exactly.
    X, y = (values.repeat(5, axis=0) for values in simulate(150))
    model = PartiallingOut([0], learner=KNeighborsRegressor(1), random_state=0)
    assert model.fit(X, y, clusters=np.arange(750) // 5).std_errors_ > 0.05


def test_a_seed_fixes_the_folds_and_the_learner():
    X, y = simulate()
    model = PartiallingOut([0], learner=RandomForestRegressor(5), random_state=0)
    assert_same_fit(clone(model).fit(X, y), clone(model).fit(X, y))
    assert model.learner.random_state is None


def test_boosting_recovers_an_effect_that_lines_miss():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3))
    X[:, 0] += 2 * np.abs(X[:, 1])
    y = 0.5 * X[:, 0] + 2 * np.abs(X[:, 1]) + rng.normal(size=2000)
    learner = HistGradientBoostingRegressor(max_depth=3)
    model = PartiallingOut([0], learner=learner, cv=3, random_state=0).fit(X, y)
    assert abs(model.effects_[0] - 0.5) < 3 * model.std_errors_[0] < 0.1
    assert PartiallingOut([0]).fit(X, y).effects_[0] > 0.9
    assert_allclose(model.predict(X), clone(learner).fit(X, y).predict(X))


@pytest.mark.parametrize(
    ("model", "kind", "message"),
    [
        (
            PartiallingOut([0], learner=KNeighborsRegressor()),
            "sampling",
            "cannot take sample_weight",
        ),
        (
            PartiallingOut([0], learner=LogisticRegression()),
            "plain",
            "must be a regressor",
        ),
        (PartiallingOut([0], learner="lasso"), "plain", "learner must be an instance"),
        (DoubleSelection([0], selector=KNeighborsRegressor()), "plain", "coef_"),
        (PartiallingOut([0], cv=KFold(3)), "clusters", "splits a cluster"),
        (PartiallingOut([0], cv=ShuffleSplit(3)), "plain", "exactly one test set"),
        (PartiallingOut([0], cv=1), "plain", "cv must be an integer, at least 2"),
        (PartiallingOut([0], cv=50), "clusters", "there are 40"),
    ],
)
def test_unsuitable_learners_and_folds(model, kind, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*simulate(), **draw_inputs(kind, 300))
