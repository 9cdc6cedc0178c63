"""Absorbed fixed effects, against pyfixest and against their dummies."""

import json

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import splu
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skhdm
from skhdm import OLS, DoubleSelection, Formula, Holm, PartiallingOut, RLasso, RLassoIV
from skhdm._passes import level_solver
from tests.helpers import (
    REFERENCE,
    allows,
    assert_same_fit,
    draw_inputs,
    fit_to,
    named,
    panel,
)

CASES = json.loads((REFERENCE / "pyfixest.json").read_text())["cases"]
FOLDS = {"cv": 3, "random_state": 0}


def with_dummies(X, labels):
    return np.hstack([X, pd.get_dummies(labels.astype(str))])


@pytest.mark.parametrize("case", CASES, ids=lambda c: str(list(c.values())[:3]))
def test_least_squares_equals_pyfixest(case):
    X, y, labels = panel()
    given = draw_inputs("sampling" if case["is_weighted"] else "plain", len(y))
    for role, key in ("fixed_effects", "sets"), ("clusters", "clusters"):
        given[role] = labels[case[key]] if case[key] else None
    model = OLS([0, 4]).fit(X, y, **given)
    assert_allclose(model.effects_, case["coef"], rtol=0, atol=1e-8)
    # pyfixest counts a level too many where workers and firms are disconnected.
    is_disconnected = {"worker", "firm"} <= set(case["sets"])
    assert_allclose(model.std_errors_, case["se"], 1e-3 if is_disconnected else 1e-8)
    assert_allclose(model.pvalues_[1], case["pvalue"][1], atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "sets"),
    [
        ("plain", ["worker", "firm", "year"]),
        ("frequency", ["worker"]),
        ("sampling+clusters", ["year", "firm"]),
    ],
)
@pytest.mark.parametrize(
    "model",
    [
        DoubleSelection([0, 4]),
        DoubleSelection([0, 4], guard=True, cov_type="HC3"),
        DoubleSelection([0, 4], selector=Lasso(0.1, tol=1e-12), pool_controls=True),
        PartiallingOut([0, 4], cov_type="HC3"),
        PartiallingOut([0, 4], cov_type="HC3", **FOLDS),
        PartiallingOut(0, learner=Ridge(), **FOLDS),
        RLassoIV(0, 1, cov_type="HC3"),
        RLassoIV(0, 1, select_controls=False, select_instruments=False),
        RLassoIV(0, 1, cov_type="HC3", **FOLDS),
    ],
    ids=repr,
)
@allows("counts")
def test_every_estimator_equals_its_version_with_dummies(model, kind, sets):
    X, y, labels = panel(400)
    Y, given = np.column_stack([y, y - X[:, 3]]), draw_inputs(kind, 400)
    if "clusters" in given:
        given["clusters"] = np.arange(400) % 50
    wide = with_dummies(X, labels[sets])
    always = [7] * (kind == "frequency")
    absorbed = clone(model).set_params(always_include=always)
    absorbed.fit(X, Y, fixed_effects=labels[sets], **given)
    expected = clone(model).set_params(
        always_include=[*always, *range(8, wide.shape[1])]
    )
    expected.fit(wide, Y, **given)
    for name in "effects_", "covariance_", "pvalues_", "first_stage_f_":
        if hasattr(expected, name):
            assert_allclose(
                getattr(absorbed, name), getattr(expected, name), 1e-6, 1e-10
            )
    if hasattr(expected, "selected_"):
        assert_array_equal(absorbed.selected_, expected.selected_[:, :8])
        assert_allclose(absorbed.coef_, expected.coef_[:, :8], atol=1e-8)


@pytest.mark.parametrize("clusters", [None, "worker", "region", "firm", "year"])
@pytest.mark.parametrize("sets", [["worker"], ["worker", "year"], ["region", "worker"]])
def test_hc3_equals_that_of_the_dummies(sets, clusters):
    X, y, labels = panel()
    given = draw_inputs("sampling", len(y)) | {"clusters": labels.get(clusters)}
    model = OLS([0, 4], cov_type="HC3")
    expected = clone(model).fit(with_dummies(X, labels[sets]), y, **given)
    model.fit(X, y, fixed_effects=labels[sets], **given)
    assert_allclose(model.covariance_, expected.covariance_, 1e-6)


def test_trees_equal_their_version_with_dummies():
    X, y, labels = panel(400)
    model = PartiallingOut(
        0, learner=HistGradientBoostingRegressor(max_iter=20), **FOLDS
    )
    expected = clone(model).set_params(always_include=slice(8, None))
    expected.fit(with_dummies(X, labels[["firm"]]), y)
    assert_same_fit(model.fit(X, y, fixed_effects=labels["firm"]), expected, 1e-6)


def test_lasso_and_sup_score_are_those_of_the_demeaned_columns():
    X, y, labels = panel()
    table = pd.DataFrame(np.column_stack([X, y]))
    within = (table - table.groupby(labels["firm"]).transform("mean")).to_numpy()
    lasso = RLasso().fit(X, y, fixed_effects=labels["firm"])
    assert_allclose(lasso.coef_, RLasso().fit(within[:, :-1], within[:, -1]).coef_)
    test = skhdm.sup_score_test(X, y, fixed_effects=labels["firm"])
    expected = skhdm.sup_score_test(within[:, :-1], within[:, -1])
    assert test.statistic == pytest.approx(expected.statistic)
    assert f"{test.statistic:.2f}" in str(
        lasso.summary(X, y, fixed_effects=labels["firm"])
    )


@pytest.mark.parametrize("p", [8, 520])
@pytest.mark.parametrize("cov_type", ["robust", "HC3"])
def test_every_form_of_input(p, cov_type):
    X, y, labels = panel(500)
    X = np.hstack([X, sparse.random(500, p - 8, 0.3, random_state=0).toarray()])
    X[:, 6] += 1e6
    sets, given = labels[["worker", "year"]], draw_inputs("sampling+clusters", 500)
    model = DoubleSelection([0, 4], always_include=7, guard=True, cov_type=cov_type)
    expected = clone(model).fit(X, y, fixed_effects=sets, **given)
    lazy = dd.from_pandas(named(X).join(sets), npartitions=2)
    for form, effects in [
        (sparse.csr_array(X), sets.to_numpy()),
        (np.asfortranarray(X), sets.astype(str).astype("category").iloc[:, ::-1]),
        (X, pl.DataFrame(sets.to_dict("list"))),
        (X, sets.to_numpy().tolist()),
        (da.from_array(X, chunks=(300, p)), sets.to_numpy()),
        (lazy[list(named(X))], lazy[list(sets)]),
    ]:
        assert_same_fit(
            model.fit(form, y, fixed_effects=effects, **given), expected, 1e-7
        )


def test_rows_of_weight_zero_are_absent():
    X, y, labels = panel()
    kept, sets = (labels["firm"] > 1).to_numpy(), labels[["worker", "firm"]]
    model = OLS(0, cov_type="HC3", weight_type="frequency")
    expected = clone(model).fit(X[kept], y[kept], fixed_effects=sets[kept])
    assert_same_fit(model.fit(X, y, kept * 1, fixed_effects=sets), expected)
    assert "firm (22 levels)" in str(model.summary())


@pytest.mark.parametrize("reach", [2, 40, 3000])
def test_large_sets_equal_a_direct_solve(reach):
    """Workers move among neighbouring firms, so a short reach connects them poorly."""
    rng, n = np.random.default_rng(0), 24_000
    worker = np.arange(n) // 4
    firm = (worker // 4 + rng.integers(0, reach, n)) % 1500
    X = rng.normal(size=(n, 2)) + np.sin(firm / 100)[:, None]
    y = X[:, 0] + np.sin(firm / 100) + rng.normal(size=n)
    D = sparse.hstack(
        [sparse.eye(6000).tocsr()[worker], sparse.eye(1500).tocsr()[firm]]
    )
    solver, columns = (
        splu((D.T @ D + 1e-9 * sparse.eye(7500)).tocsc(), "MMD_AT_PLUS_A", 0),
        np.c_[X, y],
    )
    for _ in range(3):
        columns = columns - D @ solver.solve(D.T @ columns)
    model = OLS().fit(X, y, fixed_effects=np.c_[worker, firm])
    assert_allclose(
        model.effects_, np.linalg.lstsq(columns[:, :2], columns[:, 2])[0], 1e-9
    )


def test_a_solve_that_does_not_converge_is_an_error(monkeypatch):
    X, y, labels = panel()
    for name, value in ("DENSE_LEVELS", 1), ("NEIGHBOURS", 0), ("ITERATIONS", 2):
        monkeypatch.setattr(level_solver, f"_MOST_{name}", value)
    with pytest.raises(ValueError, match="did not converge"):
        OLS(0).fit(X, y, fixed_effects=labels[["worker", "firm", "year"]])


def test_leverage_that_costs_too_much_is_an_error():
    rng = np.random.default_rng(0)
    X, sets = rng.normal(size=(20_000, 2)), rng.integers(0, 2500, (20_000, 2))
    with pytest.raises(ValueError, match=r"leverage.*cov_type='robust'"):
        OLS(0, cov_type="HC3").fit(
            X, X[:, 0] + rng.normal(size=20_000), fixed_effects=sets
        )


def test_a_target_that_they_absorb():
    X, y, labels = panel()
    X[:, 4] = np.sin(labels["worker"]) + np.cos(labels["firm"])
    with pytest.warns(UserWarning, match="'x4'.*absorbed by .*fixed_effects"):
        model = DoubleSelection([0, 4]).fit(
            X, y, fixed_effects=labels[["worker", "firm"]]
        )
    assert np.isnan(model.effects_).tolist() == [False, True]


def test_summary_and_predict():
    X, y, labels = panel()
    model = OLS(0).fit(X, y, fixed_effects=labels[["year", "worker"]])
    sizes = labels["worker"].value_counts()
    counts = f"({len(sizes)} levels, {(sizes == 1).sum()} singletons), year (21 levels)"
    assert counts in " ".join(str(model.summary()).split())
    with pytest.warns(UserWarning, match="leaves the fixed effects out"):
        assert_allclose(model.predict(X), (X - X.mean(axis=0)) @ model.coef_ + y.mean())


def test_bad_labels():
    X, y, labels = panel()
    with pytest.raises(
        ValueError, match=r"fixed_effects has missing .* 1 row, in 'year'"
    ):
        OLS(0).fit(X, y, fixed_effects=labels.assign(year=labels["year"].shift()))
    with pytest.raises(ValueError, match="fixed_effects is misaligned"):
        OLS(0).fit(named(X), y, fixed_effects=labels[::-1])
    for names in "firm", ["firm", "year"], [labels["firm"], labels["year"]]:
        with pytest.raises((TypeError, ValueError), match="labels themselves"):
            OLS(0).fit(X, y, fixed_effects=names)


@pytest.mark.parametrize(
    "model",
    [
        skhdm.LogisticDoubleSelection(0),
        skhdm.RLassoClassifier(),
        skhdm.TreatmentEffect(2),
    ],
)
def test_other_models_name_always_include(model):
    X, y, labels = panel()
    with pytest.raises(ValueError, match=r"fixed_effects.*always_include"):
        fit_to(model, X, y, fixed_effects=labels["firm"])


@pytest.mark.parametrize("routing", [False, True])
def test_they_arrive_everywhere(routing):
    X, y, labels = panel()
    X, model = named(X), DoubleSelection(["c0", "c4"], guard=True)
    given = {
        "fixed_effects": labels[["firm", "year"]],
        "clusters": labels[["worker", "year"]],
    }
    expected = clone(model).fit(X, y, **given)
    with sklearn.config_context(enable_metadata_routing=routing):
        pipe = make_pipeline(Formula("."), clone(model))
        search = GridSearchCV(
            model, {"pool_controls": [False]}, cv=2, error_score="raise"
        )
        prefix = "" if routing else "doubleselection__"
        for fitted in [
            pipe.fit(X, y, **{prefix + k: v for k, v in given.items()})[-1],
            search.fit(X, y, **given).best_estimator_,
            Holm(pipe).fit(X, y, **given).estimator_[-1],
            Holm(search).fit(X, y, **given).estimator_.best_estimator_,
        ]:
            assert_same_fit(fitted, expected)


@given(st.integers(0, 10**6), st.lists(st.integers(1, 12), min_size=1, max_size=4))
@allows("tail", "handful")
def test_any_sets_equal_their_dummies(seed, counts):
    """So few rows leave sets disconnected, nested and redundant."""
    rng = np.random.default_rng(seed)
    labels = pd.DataFrame(
        rng.integers(0, counts, (20, len(counts)))[np.arange(45) % 20]
    )
    X, y, weights = rng.normal(size=(45, 2)), rng.normal(size=45), rng.uniform(1, 9, 45)
    for cov_type in "nonrobust", "HC3":
        model = OLS([0, 1], cov_type=cov_type)
        expected = clone(model).fit(with_dummies(X, labels), y, weights)
        model.fit(X, y, weights, fixed_effects=labels)
        assert_allclose(model.conf_int(), expected.conf_int(), 1e-6)
