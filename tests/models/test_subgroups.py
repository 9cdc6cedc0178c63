"""Effects by subgroup and of several arms."""

import pickle

import doubleml
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit, softmax
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skhdm import (
    OLS,
    EffectsDisplay,
    Estimates,
    RLassoClassifier,
    RomanoWolf,
    TreatmentEffect,
)
from tests.helpers import allows, draw_inputs, watched

pytestmark = pytest.mark.filterwarnings("ignore:.* cannot be trusted in the tail")
EXACT = {
    "learner": LinearRegression(),
    "classifier": LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10),
}


def people(n=1500, seed=0):
    """Quitting gains 1, and 1 more for women. Returns X, y and labels."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 6)), columns=["quit", "female", *"wxyz"])
    X["female"] = 1.0 * (X["female"] > 0)
    X["quit"] = 1.0 * (rng.random(n) < expit(0.6 * X["w"] + X["female"] / 2 - 0.4))
    X["band"] = 1.0 * np.digitize(X["x"], [-0.5, 0.5])
    y = X["quit"] * (1 + X["female"]) + X["w"] + X["female"] + rng.normal(size=n)
    labels = {
        "sex": np.where(X["female"], "female", "male"),
        "age": pd.Categorical.from_codes(
            X["band"].astype(int), ["young", "mid", "old"]
        ),
    }
    return X, y, pd.DataFrame(labels)


def trial(n=1500, seed=0):
    """Arms a and b gain 1 and 2, and w confounds both."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 6)), columns=[*"abwxyz"])
    chances = softmax(np.outer(X["w"], [0, 0.4, -0.4]), axis=1)
    arm = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    X["a"], X["b"] = 1.0 * (arm == 1), 1.0 * (arm == 2)
    return X, arm + X["w"] + rng.normal(size=n), arm


def test_subgroups_equal_doubleml():
    X, y, labels = people()
    folds = list(KFold(3, shuffle=True, random_state=0).split(X))
    model = TreatmentEffect("quit", cv=folds, **EXACT).fit(
        X, y, subgroups=labels["sex"]
    )
    data = doubleml.DoubleMLData(X.assign(gain=y), "gain", "quit")
    peer = doubleml.DoubleMLIRM(data, *EXACT.values(), draw_sample_splitting=False)
    gate = peer.set_sample_splitting(folds).fit().gate(pd.get_dummies(labels["sex"]))
    assert_allclose(model.effects_, [*peer.coef, *gate.summary["coef"]], atol=1e-6)
    # Ours count the two means that each effect spends, and DoubleML's count none.
    errors = [*peer.se, *gate.summary["std err"]]
    assert_allclose(
        model.std_errors_, errors, rtol=2 / labels["sex"].value_counts().min()
    )


def test_arms_equal_doubleml():
    X, y, arm = trial()
    folds = list(KFold(3, shuffle=True, random_state=0).split(X))
    model = TreatmentEffect(["a", "b"], cv=folds, **EXACT).fit(X, y)
    table = X.drop(columns=["a", "b"]).assign(gain=y, arm=arm)
    peer = doubleml.DoubleMLAPOS(
        doubleml.DoubleMLData(table, "gain", "arm"),
        *EXACT.values(),
        treatment_levels=[0, 1, 2],
        draw_sample_splitting=False,
    )
    contrasts = peer.set_sample_splitting(folds).fit().causal_contrast(0)
    assert_allclose(model.effects_, contrasts.thetas, atol=1e-6)
    assert_allclose(model.std_errors_, contrasts.ses, rtol=2 / np.bincount(arm).min())


@pytest.mark.parametrize("kind", ["plain", "sampling", "frequency+clusters"])
@allows("counts")
def test_without_controls_arms_are_differences_in_means(kind):
    (X, y, _), inputs = trial(), draw_inputs(kind, 1500)
    arms = X[["a", "b"]]
    model = TreatmentEffect(["a", "b"], cov_type="HC3").fit(arms, y, **inputs)
    ols = OLS(cov_type="HC3").fit(arms, y, **inputs)
    assert_allclose(model.effects_, ols.effects_)
    assert_allclose(model.covariance_, ols.covariance_)
    assert_allclose(model.predict(arms), ols.predict(arms))


def test_names_counts_and_results():
    X, y, labels = people()
    model = TreatmentEffect("quit").fit(X, y, subgroups=labels)
    ages = ["age = young", "age = mid", "age = old"]
    names = ["everyone", "sex = female", "sex = male", *ages]
    assert list(model.target_names_) == names
    truth = [1.5, 2, 1, 1.5, 1.5, 1.5]
    assert np.all(np.abs(model.effects_ - truth) < 3.5 * model.std_errors_)

    table = RomanoWolf.from_estimator(model, random_state=0).summary().to_frame()
    assert table.loc["sex = female", "rows"] == X["female"].sum()
    assert table.loc["sex = female", "treated"] == X["female"] @ X["quit"]
    assert "treated" in str(model.summary())
    gap = {"gap": {"sex = female": 1, "sex = male": -1}}
    assert Estimates.from_estimator(model).combine(gap).pvalues_[0] < 1e-6
    assert len(EffectsDisplay.from_estimator(model).table) == 6
    assert model.selected_.shape == (6, X.shape[1])
    again = pickle.loads(pickle.dumps(model))
    assert_array_equal(again.predict(X), model.predict(X))
    assert str(again.summary()) == str(model.summary())


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from(["ate", "att"]), st.booleans())
def test_everyone_is_the_mean_of_a_variables_levels(seed, estimand, guard):
    X, y, labels = people(600, seed)
    weights = np.random.default_rng(seed).uniform(0.5, 2, 600)
    model = TreatmentEffect("quit", estimand=estimand, guard=guard)
    alone = watched(lambda: model.fit(X, y, weights))[0].effects_[0]
    watched(lambda: model.fit(X, y, weights, subgroups=labels))
    counted = weights * (X["quit"] if estimand == "att" else 1)
    shares = pd.Series(counted).groupby(labels["age"]).sum() / counted.sum()
    assert_allclose([model.effects_[0], shares @ model.effects_[3:]], alone)
    assert_allclose(model.covariance_[1, 2], 0, atol=1e-14)  # They share no row.
    assert np.all(model.covariance_[1, 3:] > 0)


def test_a_variable_that_is_no_control_becomes_one():
    X, y, labels = people(4000)
    X["quit"] = 1.0 * (np.random.default_rng(1).random(4000) < 0.3 + 0.4 * X["female"])
    y = X["quit"] + 3 * X["female"] + np.random.default_rng(2).normal(size=4000)
    X = X.drop(columns="female")
    model = TreatmentEffect("quit").fit(X, y, subgroups=labels["sex"])
    assert np.all(np.abs(model.effects_ - 1) < 3 * model.std_errors_)
    assert model.predict(X).shape == model.predict_propensity(X).shape == (4000,)


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("guard", [False, True])
def test_arms_by_subgroup_with_gaps_clusters_and_the_bootstrap(estimand, guard):
    X, y, _ = trial(3000)
    Y = pd.DataFrame({"u": y, "v": 2 * y.mask(np.arange(3000) % 7 == 0)})
    options = {
        "missing_outcomes": "drop",
        "resampling": "bootstrap",
        "n_resamples": 999,
    }
    model = TreatmentEffect(
        ["a", "b"], estimand=estimand, guard=guard, cv=2, n_repeats=2, **options
    ).set_params(random_state=0)
    inputs = draw_inputs("sampling+pairs", 3000)
    model.fit(X, Y, subgroups=(X["x"] > 0).rename("high"), **inputs)
    assert model.target_names_[10] == "v: b: high = False"
    lower, upper = model.conf_int(0.99, joint=True).to_numpy().T
    truth = np.repeat([1, 2, 2, 4], 3)
    assert np.all((lower < truth) & (truth < upper) & (upper - lower < 2))
    assert model.summary().to_frame()["rows"].iloc[[0, 6]].tolist() == [3000, 2571]


def test_compliers_by_subgroup_are_wald_ratios():
    X, y, labels = people()
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"offer": X["quit"], "took": X["quit"] * (rng.random(1500) < 0.7)})
    model = TreatmentEffect("took", instrument="offer", guard=True)
    model.fit(X, y, subgroups=labels["sex"])
    means = X.assign(y=y).groupby([labels["sex"], "offer"]).mean()
    gaps = means.xs(1, level="offer") - means.xs(0, level="offer")
    assert_allclose(model.effects_[1:], gaps["y"] / gaps["took"], rtol=1e-3)
    assert model.first_stage_f_[0] > model.first_stage_f_[1:].max() > 100


@pytest.mark.parametrize(
    "options",
    [
        {"learner": LogisticRegression()},
        {"learner": RLassoClassifier()},
        {"learner": RLassoClassifier(), "guard": True, "cov_type": "HC3"},
    ],
    ids=repr,
)
def test_a_classifier_gives_differences_in_probability(options):
    X, _, labels = people(4000)
    chances = [expit(X["w"] - 1 + gain * (1 + X["female"])) for gain in (0, 1)]
    y = np.random.default_rng(1).random(4000) < np.where(X["quit"], *chances[::-1])
    model = TreatmentEffect("quit", random_state=0, **options)
    model.fit(X, y, subgroups=labels["sex"])
    truth = (chances[1] - chances[0]).groupby(labels["sex"]).mean()
    assert np.all(np.abs(model.effects_[1:] - truth) < 3 * model.std_errors_[1:])
    assert 0 < model.predict(X).min() < model.predict(X).max() < 1
    with pytest.raises(ValueError, match="must be binary"):
        model.fit(X, 2 * y)


@pytest.mark.filterwarnings("ignore:The propensities")
def test_a_thin_subgroup_is_nan_and_the_others_stand():
    X, y, _ = people()
    is_rare = (X["quit"].cumsum() < 3) | (np.arange(1500) > 1400) & (X["quit"] == 0)
    labels = pd.Series(np.where(is_rare, "rare", "usual"), name="kind")
    with pytest.warns(UserWarning, match="'kind = rare'.*fewer than 5") as caught:
        model = TreatmentEffect("quit").fit(X, y, subgroups=labels)
    assert sum("NaN" in str(one.message) for one in caught) == 1
    assert np.isnan(model.effects_).tolist() == [False, True, False]


def test_poor_overlap_in_one_subgroup_is_named():
    X, y, _ = people(3000)
    X["quit"] = 1.0 * (np.random.default_rng(1).random(3000) < expit(2.2 * X["w"]))
    labels = pd.Series(np.where(X["w"].abs() > 1.3, "far", "near"), name="w")
    _, text = watched(lambda: TreatmentEffect("quit").fit(X, y, subgroups=labels))
    assert "Overlap is poor in 'w = far'," in text


def test_bad_labels_and_arms_name_their_column():
    X, y, labels = people()
    labels.loc[3, "sex"] = None
    with pytest.raises(ValueError, match="'sex'"):
        TreatmentEffect("quit").fit(X, y, subgroups=labels)
    with pytest.raises(ValueError, match="subgroups"):
        TreatmentEffect("quit").fit(X, y, subgroups=labels["age"][:10])
    with pytest.raises(ValueError, match="'quit', 'female' overlap"):
        TreatmentEffect(["quit", "female"]).fit(X, y)


def test_every_form_and_route_gives_one_fit():
    X, y, labels = people()
    expected = TreatmentEffect(0).fit(X, y, subgroups=labels["sex"])
    sex, model = labels["sex"].to_numpy(str), TreatmentEffect(0)
    for features, own in (
        (sparse.csr_array(X.to_numpy()), sex),
        (pl.DataFrame(X.to_dict("list")), pl.DataFrame({"sex": sex})),
    ):
        model.fit(features, y.to_numpy(), subgroups=own)
        assert_allclose(model.covariance_, expected.covariance_, atol=1e-12)

    adjuster = RomanoWolf(TreatmentEffect(0), random_state=0)
    assert len(adjuster.fit(X, y, subgroups=sex).pvalues_) == 3
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), adjuster).fit(
            X, y, subgroups=sex
        )
    assert_allclose(pipeline[-1].estimator_.effects_, expected.effects_)


@pytest.mark.parametrize(
    "options",
    [
        {"guard": True},
        {"learner": LinearRegression(), "cv": 3},
        {"learner": make_pipeline(StandardScaler(), LinearRegression()), "cv": 3},
    ],
    ids=["lassos", "iterative if sparse", "never sparse"],
)
@pytest.mark.filterwarnings("ignore::skhdm.exceptions.SkhdmWarning")
def test_many_subgroups_equal_their_dummies_in_dense_columns(options):
    rng = np.random.default_rng(0)
    groups = rng.integers(60, size=2000)
    X = np.column_stack(
        [rng.random(2000) < 0.3 + groups % 2 * 0.4, rng.normal(5e4, 2e4, 2000)]
    )
    y = X[:, 0] + 5 * (groups % 2) + rng.normal(size=2000)
    model = TreatmentEffect(0, random_state=0, **options)
    coded = np.column_stack([X, np.eye(60)[groups, 1:]])
    added, given = (clone(model).fit(x, y, subgroups=groups) for x in (X, coded))
    assert_allclose(added.conf_int(), given.conf_int(), rtol=1e-6)
