"""Adjusters as selectors, and the habits of scikit-learn's users."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

import skhdm
from benchmarks.validity import features as benchmark
from skhdm import OLS, DoubleSelection, FeatureTest, Holm, RLasso, make_term_selector
from skhdm.exceptions import IdentificationWarning, InputWarning, NotEstimatedWarning
from tests.features.tables import customers
from tests.helpers import allows, named, simulate, watched


@pytest.mark.parametrize("is_routed", [False, True])
def test_a_raw_frame_goes_through_a_search_with_its_clusters(is_routed):
    X, y = customers()
    X = X.astype({"plan": "category"})
    pipe = make_pipeline(
        Holm(FeatureTest()), HistGradientBoostingRegressor(max_iter=20)
    )
    grid = {"holm__estimator__conditional": [True, False]}
    with sklearn.config_context(enable_metadata_routing=is_routed):
        given = {"clusters" if is_routed else "holm__clusters": np.arange(500) // 5}
        search = GridSearchCV(pipe, grid, cv=2, error_score="raise").fit(X, y, **given)
    assert search.best_score_ > 0.3
    assert "Clusters: 100" in str(Holm.from_estimator(search).summary())


def test_transform_takes_unseen_levels_and_new_gaps_and_keeps_types():
    X, y = customers()
    selector = Holm(FeatureTest()).fit(X, y)
    new = X[::-1].assign(
        plan="unseen", age=X["age"].mask(X.index < 9).astype("Float32")
    )
    pd.testing.assert_frame_equal(selector.transform(new), new[["age", "plan"]])
    assert selector.set_output(transform="polars").transform(X).columns == [
        "age",
        "plan",
    ]
    with pytest.raises(ValueError, match="same order"):
        selector.transform(X.iloc[:, ::-1])


@allows("NaN")
def test_untested_columns_pass_with_a_word_or_are_dropped():
    X, _ = simulate()
    with pytest.warns(NotEstimatedWarning, match="12 of 12.*untested='drop'"):
        assert Holm().fit_transform(X, np.ones(300)).shape[1] == 12
    assert (
        Holm(untested="drop", min_features=2).fit_transform(X, np.ones(300)).shape[1]
        == 2
    )
    X, y = customers()
    selector = Holm(FeatureTest(), untested="drop").fit(X.assign(one=1), y)
    assert list(selector.get_feature_names_out()) == ["age", "plan"]


def test_min_features_keeps_the_strongest():
    X, y = customers()
    selector = Holm(FeatureTest(), alpha=1e-200).fit(X, y)
    with pytest.warns(InputWarning, match="min_features=1"):
        assert selector.transform(X).shape == (500, 0)
    assert list(selector.set_params(min_features=2).transform(X)) == ["age", "plan"]
    X, y = simulate()
    selector = Holm(OLS(), alpha=1e-200, min_features=3).fit(
        X, np.c_[y, y + X[:, 7] / 9]
    )
    assert list(selector.get_support(indices=True)) == [0, 3, 5]


@pytest.mark.parametrize(
    ("model", "key"),
    [
        (Holm(), "estimator__selector__c"),
        (DoubleSelection(), "selector__c"),
        (skhdm.PartiallingOut(), "learner__c"),
        (skhdm.RLassoIV(0, 1), "learner__c"),
        (skhdm.TreatmentEffect(0), "classifier__c"),
    ],
)
def test_the_parameters_of_a_default_can_be_set(model, key):
    assert clone(clone(model).set_params(**{key: 2.0})).get_params()[key] == 2.0
    assert model.get_params()[key.partition("__")[0]] is None


def test_a_default_that_was_set_fits_as_the_estimator_itself():
    X, y = simulate()
    expected = Holm(DoubleSelection(selector=RLasso(c=2.0), guard=True)).fit(X, y)
    found = Holm().set_params(estimator__guard=True, estimator__selector__c=2.0)
    assert_allclose(found.fit(X, y).pvalues_, expected.pvalues_)


def test_hypotheses_take_the_names_of_a_pipeline_and_keep_the_old():
    X, y = simulate()
    pipe = make_pipeline(StandardScaler(), OLS([3, 0])).fit(named(X), y)
    assert list(Holm.from_estimator(pipe).target_names_) == ["c3", "c0"]
    assert list(Holm(pipe).fit(named(X), y).target_names_) == ["c3", "c0"]
    assert Holm.from_estimator(pipe).transform(X).shape == X.shape
    for name in "c0", "x0":
        adjuster = Holm.from_estimator(pipe, hypotheses=name, null={name: 1})
        assert list(adjuster.target_names_) == ["c0"]
        estimates = skhdm.Estimates.from_estimator(pipe)
        assert estimates.combine({"it": {name: 1}}).effects_ == estimates.effects_[1]
        assert list(estimates.rename({name: "it"}).target_names_) == ["c3", "it"]


def test_an_adjuster_in_the_middle_is_found_under_the_columns_names():
    X, y = customers()
    encoder = make_column_transformer(
        (OneHotEncoder(), ["plan"]),
        ("passthrough", ["age"]),
        verbose_feature_names_out=False,
    )
    pipe = make_pipeline(encoder, Holm(FeatureTest()), Ridge()).fit(X, y)
    names = list(skhdm.PValueDisplay.from_estimator(pipe, sort=False).table.index)
    assert names == [" + ".join(sorted(encoder.get_feature_names_out()[:3])), "age"]
    assert f"Near copies: {names[0]}" in str(Holm.from_estimator(pipe).summary())


def test_a_term_selector_reads_the_names_of_encoders():
    X, _ = customers()
    X = X.assign(age_at_entry=X["age"] - 3)
    encoder = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["town"]),
        (SplineTransformer(n_knots=2, degree=1), ["age"]),
        (PolynomialFeatures(include_bias=False), ["age_at_entry", "is new"]),
    ).set_output(transform="pandas")
    encoded = encoder.fit_transform(X)

    def picked(frame, variable, **options):
        names = make_term_selector(variable, **options)(frame)
        return [name.rpartition("__")[2] for name in names]

    assert picked(encoded, "town") == [f"town_{level}" for level in "ABCDEF"]
    assert picked(encoded, "age") == ["age_sp_0", "age_sp_1"]
    assert picked(encoded, "is new") == ["is new", "age_at_entry is new", "is new^2"]
    assert picked(encoded, "is new", interactions=False) == ["is new", "is new^2"]
    passed = pd.DataFrame(columns=["cat__law_a", "cat__law_b", "remainder__law_age"])
    assert picked(passed, "law") == ["law_a", "law_b"]
    with pytest.raises(ValueError, match="Cannot tell"):
        picked(passed.iloc[:, 1:], "law")
    plain = pd.DataFrame(columns=["age", "age_group", "old age", "sex", "age sex"])
    assert picked(plain, "age") == ["age", "age sex"]


def test_each_dead_end_names_the_way_out():
    X, y = simulate()
    dummies = np.eye(3)[np.arange(300) % 3]
    assert "drop='first'" in watched(lambda: OLS().fit(dummies, y))[1]
    logit, labels = skhdm.LogisticDoubleSelection(0), np.array(list("abc" * 100))
    assert "FeatureTest" in watched(lambda: logit.fit(X, X[:, 0] > 0))[1]
    for model, data in (OLS(), (X, labels)), (logit, (X, labels)), (OLS(), customers()):
        with pytest.raises(ValueError, match="FeatureTest"):
            model.fit(*data)


@pytest.mark.parametrize(
    "kind", [OLS, DoubleSelection, skhdm.PartiallingOut, skhdm.LogisticDoubleSelection]
)
def test_a_near_copy_that_hides_a_target_is_named(kind):
    X, y = simulate(600)
    X = named(X).assign(twin=X[:, 0] + np.random.default_rng(1).normal(0, 0.02, 600))
    y = y > 1 if kind is skhdm.LogisticDoubleSelection else y
    with pytest.warns(
        IdentificationWarning, match="'c0' \\(like 'twin'\\).*FeatureTest"
    ):
        kind(["c0", "c3"], cov_type="floored").fit(X, y)


def test_several_classes_are_each_fitted_against_the_rest():
    X, y = simulate(600)
    labels = np.array(["low", "middle", "high"])[np.digitize(y, [0.5, 2])]
    model = skhdm.RLassoClassifier().fit(X, labels)
    each = [skhdm.RLassoClassifier().fit(X, labels == c) for c in model.classes_]
    assert_allclose(model.coef_, [one.coef_[0] for one in each], atol=1e-10)
    chances = special.expit(model.decision_function(X))
    assert_allclose(
        model.predict_proba(X), chances / chances.sum(axis=1, keepdims=True)
    )
    assert model.score(X, labels) > 0.6 and model.summary().to_frame().shape[1] == 3


@allows("NaN")
@pytest.mark.parametrize("design", ["rows", "clusters", "weights"])
def test_shuffled_copies_in_a_real_table_are_not_found(design):
    rngs = map(np.random.default_rng, range(30))
    found = pd.DataFrame(
        benchmark.with_copies("attrition", design, rng) for rng in rngs
    )
    assert found["Romano-Wolf"].sum() <= 5 and found["Unadjusted"].mean() < 0.085
