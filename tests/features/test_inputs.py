"""What FeatureTest reads, which features it merges, and what it says."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, TargetEncoder

import skhdm
from skhdm import FeatureTest, Holm
from skhdm.exceptions import (
    IdentificationWarning,
    InputWarning,
    NotEstimatedWarning,
    StandardErrorWarning,
)
from tests.features.tables import by_name, customers
from tests.helpers import allows, watched


def groups_of(X, y, **params):
    return sorted(map(sorted, FeatureTest(**params).fit(X, y).feature_groups_.values()))


def test_it_finds_a_u_shape_and_a_missing_level_and_changes_no_input():
    X, y = customers()
    before = X.copy()
    assert list(Holm(FeatureTest()).fit_transform(X, y)) == ["age", "plan"]
    pd.testing.assert_frame_equal(X, before)


def test_a_u_shape_in_a_rating_counts():
    rng = np.random.default_rng(0)
    rating = rng.integers(1, 6, (300, 1))
    y = (rating[:, 0] - 3) ** 2 + rng.normal(size=300)
    assert FeatureTest().fit(rating, y).pvalues_[0] < 1e-10


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda X: pl.from_pandas(X).to_arrow(),
        lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
        lambda X: X.astype(object),
        lambda X: X.to_numpy(object),
        lambda X: X.assign(joined=X["joined"].dt.date),
        lambda X: X.assign(joined=X["joined"].dt.tz_localize("Asia/Tokyo")),
        lambda X: X.assign(joined=X["joined"].dt.to_period("D")),
        lambda X: X.assign(joined=X["joined"] - datetime.datetime(1999, 1, 1)),
    ],
)
def test_every_container_gives_the_same_and_comes_back_as_given(convert):
    X, y = customers()
    held = convert(X)
    selector = Holm(FeatureTest()).fit(held, y.to_numpy())
    assert_allclose(selector.raw_pvalues_, FeatureTest().fit(X, y).pvalues_, rtol=1e-6)
    kept = selector.transform(held)
    assert type(kept) is type(held) and kept.shape == (500, 2)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        pl.Series,
        pd.Categorical,
        lambda y: y[:, None],
        lambda y: pd.DataFrame({"y": y}).astype(str) + "!",
        lambda y: y.astype(float),
        lambda y: np.datetime64("2020-01-01") + y,
    ],
)
def test_classes_may_be_labels_of_any_type(convert):
    X, y = customers()
    codes = pd.qcut(y, 3, labels=False).to_numpy()
    expected = FeatureTest(outcome="classes").fit(X, codes).pvalues_
    assert_allclose(FeatureTest().fit(X, convert(codes)).pvalues_, expected, rtol=1e-7)
    assert "as a number" in str(FeatureTest(outcome="numeric").fit(X, codes).summary())


def test_ids_and_constants_are_nan_in_one_warning_and_leave_the_rest_alone():
    X, y = customers()
    messy = X.assign(key=[f"c{row}" for row in X.index], one=0.3, empty=np.nan)
    messy.loc[::2, "one"] = 0.1 + 0.2
    with pytest.warns(NotEstimatedWarning, match="'key'.*ID.*'one', 'empty'") as caught:
        model = FeatureTest().fit(messy, y)
    assert len(caught) == 1
    assert_allclose(model.pvalues_, [*FeatureTest().fit(X, y).pvalues_, *[np.nan] * 3])
    with pytest.warns(InputWarning, match="No test uses 'key'"):
        FeatureTest("age").fit(messy, y)


def test_slips_in_text_get_the_warnings_of_formula():
    X, y = customers()
    X["visits"] = X["visits"].astype(str).mask(X.index == 0, ".")
    X.loc[:5, "plan"] = "Basic "
    X["age"] = X["age"].astype(str)
    X["joined"] = X["joined"].dt.strftime("%Y-%m-01")

    _, text = watched(lambda: FeatureTest().fit(X, y))
    assert "'visits' is text that looks like numbers" in text and "'Basic '" in text
    assert "'joined' is text that looks like dates" in text
    assert "'age': the feature is text that looks like numbers" in text


def test_numbers_as_text_in_y_get_a_warning_and_lists_keep_their_numbers():
    X, y = customers()
    with pytest.warns(InputWarning, match="'spend' is text that looks like numbers"):
        FeatureTest().fit(X, (2 * y).round().astype(str))
    X = X[["age", "town"]]
    as_list = FeatureTest().fit(X.to_numpy().tolist(), y)
    assert_allclose(as_list.pvalues_, FeatureTest().fit(X, y).pvalues_)


def test_the_rarest_of_very_many_levels_count_as_one():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"shop": pd.Categorical(rng.integers(0, 90, 900) ** 2 // 90)})
    with pytest.warns(InputWarning, match="more than 50 levels"):
        FeatureTest(outcome="classes").fit(X, rng.integers(0, 40, 900))


def test_near_copies_are_tested_and_kept_as_one():
    X, y = customers()
    X["born"] = 2020 - X["age"] + np.random.default_rng(1).normal(0, 0.5, 500)
    X["tariff"] = X["plan"].map({"basic": "B", "plus": "P"})
    selector = Holm(FeatureTest()).fit(X, y)
    assert list(selector.transform(X)) == ["age", "plan", "born", "tariff"]
    assert "Near copies: age + born; plan + tariff" in str(selector.summary())
    apart, text = watched(lambda: FeatureTest(merge_above=None).fit(X, y))
    assert len(apart.pvalues_) == 9 and "other features determine it" in text
    assert len(FeatureTest(conditional=False).fit(X, y).pvalues_) == 9


def test_a_total_joins_its_parts_and_dummies_their_category():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 3)), columns=["a", "b", "c"])
    X["total"] = X["a"] + X["b"]
    X[["p", "q", "r"]] = np.eye(3)[rng.integers(0, 3, 400)]
    expected = [["a", "b", "total"], ["c"], ["p", "q", "r"]]
    assert groups_of(X, rng.normal(size=400)) == expected


@pytest.mark.parametrize("n", [60, 2000])
def test_a_chain_does_not_join_its_ends(n):
    steps = np.random.default_rng(0).normal(size=(n, 30))
    for column in range(1, 30):
        steps[:, column] = 0.98 * steps[:, column - 1] + 0.2 * steps[:, column]
    sizes = [len(group) for group in groups_of(steps, np.arange(n) % 2)]
    assert 1 < max(sizes) <= 8


@allows("NaN")
def test_a_postcode_does_not_swallow_the_places():
    rng = np.random.default_rng(0)
    code = rng.integers(0, 80, 2000)
    X = pd.DataFrame({"code": code, "region": code % 4, "urban": code < 30}).astype(
        "category"
    )
    X["latitude"] = code + rng.normal(size=2000)
    selector = Holm(FeatureTest()).fit(X, (code % 4 == 1) + rng.normal(size=2000))
    assert list(selector.target_names_) == list(X)
    assert list(selector.get_feature_names_out()) == ["region", "urban", "latitude"]


def test_what_hides_a_feature_and_cannot_merge_with_it_is_named():
    X, y = customers()
    with pytest.warns(IdentificationWarning, match="'age' \\(like 'years'\\)"):
        FeatureTest("age").fit(X.assign(years=X["age"].round()), y)
    X["income"] = X["income"].fillna(1).mask(X["plan"].isna())
    with pytest.warns(IdentificationWarning, match="'income', 'plan' are missing in"):
        FeatureTest().fit(X, y)
    together = FeatureTest(feature_groups={"both": ["income", "plan"]}).fit(X, y)
    assert by_name(together)["both"] < 1e-10


def test_roles():
    X, y = customers()
    whole = by_name(FeatureTest().fit(X, y))
    some = FeatureTest(["town", "age"], always_include="plan").fit(X, y)
    assert_allclose(some.pvalues_, whole[["town", "age"]])
    grouped = FeatureTest(feature_groups={"who": ["income", "age"]}).fit(X, y)
    assert list(grouped.target_names_[:2]) == ["who", "plan"]
    assert grouped.feature_groups_["who"] == ["income", "age"]
    alone = FeatureTest("age", conditional=False, always_include="plan").fit(X, y)
    assert_allclose(
        alone.pvalues_, FeatureTest("age").fit(X[["age", "plan"]], y).pvalues_
    )


def test_an_encoder_sees_one_column_at_a_time():
    X, y = customers()
    encoder = make_column_transformer(
        (SplineTransformer(), make_column_selector(dtype_include="number")),
        (OneHotEncoder(), make_column_selector(dtype_exclude="number")),
    )
    X = X[["age", "plan", "town"]].assign(years=X["age"].round())
    selector = Holm(FeatureTest(encoder=encoder)).fit(X, y)
    assert list(selector.target_names_[selector.rejected_]) == ["age + years", "plan"]


@pytest.mark.parametrize(
    ("params", "change", "match"),
    [
        ({}, lambda X, y: (X, y.mask(y > 4)), "y has missing"),
        ({}, lambda X, y: (X, [None, *"ab" * 249, "a"]), "y has missing"),
        ({}, lambda X, y: (X, y[::-1]), "misaligned"),
        ({}, lambda X, y: (X, y[:-1]), "Inconsistent"),
        ({}, lambda X, y: (X, y.astype(str)), "500 classes"),
        ({}, lambda X, y: (X, np.c_[y, y]), "one outcome"),
        ({}, lambda X, y: (X.assign(age=np.inf), y), "infinity.*'age'"),
        (
            {},
            lambda X, y: (X, y, None, np.c_[X.index % 30, X.index % 23]),
            "one column of",
        ),
        ({"outcome": "numeric"}, lambda X, y: (X, X["town"]), "needs numbers"),
        ({"features": "Age"}, None, "closest names are 'age'"),
        ({"features": "age", "always_include": "age"}, None, "one role"),
        ({"feature_groups": {"a": ["age"], "b": ["age"]}}, None, "one role"),
        ({"feature_groups": {"plan": ["age"]}}, None, "Name the group otherwise"),
        ({"merge_above": 95}, None, "between 0 and 1"),
        ({"encoder": TargetEncoder()}, None, "failed on 'age'.*no y"),
    ],
)
def test_bad_input_names_its_cause(params, change, match):
    model, data = FeatureTest(**params), customers()
    with pytest.raises(ValueError, match=match):
        model.fit(*(change(*data) if change else data))
    assert not hasattr(model, "pvalues_")


def test_what_cannot_be_tested_says_why():
    X, y = customers()
    assert "outcome is constant" in watched(lambda: FeatureTest().fit(X, 0 * y))[1]
    model, text = watched(lambda: FeatureTest().fit(X, y, fixed_effects=X["town"]))
    assert "'town': the feature is constant, or absorbed" in text
    model, text = watched(lambda: FeatureTest().fit(X, X["is new"]))
    assert "fitted exactly" in text and by_name(model)["is new"] < 1e-20
    with pytest.warns(StandardErrorWarning, match="only 12 clusters"):
        FeatureTest().fit(X, y, clusters=X.index % 12)


def test_the_summary_is_sorted_and_survives_a_pickle(capsys):
    X, y = customers()
    X = X.rename(columns={"town": "<b>$town_"})
    adjuster = skhdm.RomanoWolf(FeatureTest(verbose=True), random_state=0).fit(X, y)
    assert "Encoding" in capsys.readouterr().err
    summary = adjuster.summary()
    table = summary.to_frame()
    assert table["pvalue"].is_monotonic_increasing
    assert_array_equal(
        table["partial_r2"].sort_index(), by_name(adjuster.estimator_, "partial_r2_")
    )
    assert "&lt;b&gt;" in summary._repr_html_() and r"\$town\_" in summary.to_latex()
    assert b"_inference.features" not in (stored := pickle.dumps(adjuster))
    assert str(pickle.loads(stored).summary()) == str(summary)


def test_what_reads_pvalues_takes_it_and_what_needs_effects_does_not():
    model = FeatureTest().fit(*customers())
    display = skhdm.PValueDisplay.from_estimator(model, random_state=0)
    assert list(display.table.index) == list(model.summary().to_frame().index)
    assert (skhdm.compare_adjustments(model, 0.01, random_state=0) == 2).all(axis=None)
    for needs_effects in skhdm.Estimates, skhdm.EffectsDisplay, skhdm.SelectionDisplay:
        with pytest.raises(TypeError, match="no effects"):
            needs_effects.from_estimator(model)
    with pytest.raises(ValueError, match="no one effect"):
        Holm.from_estimator(model, alternative="greater")
