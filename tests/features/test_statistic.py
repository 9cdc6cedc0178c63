"""FeatureTest's numbers: against other calculations, and under the null."""

import itertools
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from skhdm import FeatureTest, Holm, RomanoWolf
from skhdm._features import design, encoding, testing
from skhdm._features.reference import Moments, Overlap, correlation_by_bands
from tests.features.tables import by_name, customers, written_out
from tests.helpers import allows


def categories(n=150, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            c: rng.choice(list("pqrstu"[:k]), n)
            for c, k in zip("abc", (3, 5, 2), strict=True)
        }
    )
    return X, 0.4 * (X["a"] == "p") + rng.lognormal(size=n), rng


def wide(n=70, p=60, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, p)) + rng.normal(size=(n, 1))).add_prefix("g")
    X["site"] = rng.choice(list("abc"), n)
    return X, 3 * X["g0"] + rng.normal(size=n)


@pytest.mark.parametrize("is_conditional", [True, False])
@pytest.mark.parametrize("has_classes", [False, True])
@pytest.mark.parametrize("options", ["", "w", "c", "f", "wc", "wf"])
def test_the_formulas_written_out(is_conditional, has_classes, options):
    X, y, rng = categories()
    weights = rng.uniform(0.3, 3, len(y)) if "w" in options else None
    clusters = rng.integers(0, 40, len(y)) if "c" in options else None
    levels = rng.integers(0, 12, len(y)) if "f" in options else None
    y = pd.qcut(y, 3, list("xyz")) if has_classes else y
    model = FeatureTest(conditional=is_conditional).fit(X, y, weights, clusters, levels)

    outcome = (
        pd.get_dummies(y).to_numpy(float) if has_classes else y.to_numpy()[:, None]
    )
    for place, name in enumerate(X):
        others = X.drop(columns=name if is_conditional else X.columns)
        others["level"] = "all" if levels is None else levels.astype(str)
        own, controls = (pd.get_dummies(c).to_numpy(float) for c in (X[name], others))
        found = model.pvalues_[place], model.partial_r2_[place]
        assert_allclose(
            found, written_out(own, controls, outcome, weights, clusters), 1e-7
        )


def test_partial_r2_is_that_of_two_regressions():
    X, y, _ = categories()
    whole, without = (smf.ols(f, X.assign(y=y)).fit() for f in ("y ~ a+b+c", "y ~ a+c"))
    assert_allclose(FeatureTest("b").fit(X, y).partial_r2_, 1 - whole.ssr / without.ssr)


def test_the_cumulants_and_correlation_are_those_of_all_sign_flips():
    rng = np.random.default_rng(0)
    first = rng.normal(size=(9, 3)).astype(np.float32)
    second = first[:, :2] + rng.normal(size=(9, 2)).astype(np.float32)
    signs, ones = np.array([*itertools.product([-1, 1], repeat=9)]), np.ones(9)
    q = [np.square(signs @ scores).sum(axis=1) for scores in (first, second)]
    assert_allclose(
        Moments.of(first, ones).cumulants(), stats.moment(q[0], [2, 3]), 1e-5
    )
    assert_allclose(correlation_by_bands([first, second], ones), np.corrcoef(q), 1e-5)
    overlap = Overlap.of([first, second], ones)
    assert_allclose(overlap.correlation([3, 2]), np.corrcoef(q), 1e-5)


def test_with_many_rows_and_normal_errors_it_is_the_f_test():
    X, _, rng = categories(20_000)
    y = rng.normal(size=len(X))
    expected = (
        smf.ols("y ~ a + b + c", X.assign(y=y)).fit().wald_test_terms(scalar=True)
    )
    assert_allclose(
        FeatureTest().fit(X, y).pvalues_, expected.table["pvalue"][1:], atol=0.01
    )


@pytest.mark.parametrize("make", [customers, wide])
@pytest.mark.parametrize("has_classes", [False, True])
@given(seed=st.integers(0, 1000))
@settings(max_examples=4, deadline=None, derandomize=True)
def test_no_pvalue_depends_on_order_units_or_labels(make, has_classes, seed):
    (X, y), rng = make(seed=seed), np.random.default_rng(seed)
    other_y = 5 - 1e8 * y
    if has_classes:
        y, other_y = (
            pd.qcut(y, 3, names).astype(str)
            for names in (["a", "b", "c"], ["z", "x", "y"])
        )
    other = X.copy()
    for name, column in X.items():
        if column.dtype.kind == "f":
            other[name] = rng.choice([-1e-8, 1e8]) * (column + 3)
        elif column.dtype.kind == "O":
            other[name] = pd.Categorical(
                column.astype(object), rng.permutation(list(column.dropna().unique()))
            )
    rows, columns = rng.permutation(len(X)), rng.permutation(X.shape[1])
    first = FeatureTest().fit(X, y)
    second = FeatureTest().fit(other.iloc[rows, columns], other_y.iloc[rows])
    assert_allclose(by_name(second), by_name(first), rtol=1e-6)
    adjusted = (RomanoWolf.from_estimator(m, random_state=0) for m in (first, second))
    assert_allclose(*map(by_name, adjusted), atol=1e-3)


def test_an_encoder_of_any_rank_gives_the_same():
    X, y, _ = categories()
    expected = FeatureTest().fit(X, y).pvalues_
    for drop in None, "first":
        model = FeatureTest(encoder=OneHotEncoder(drop=drop)).fit(X, y)
        assert_allclose(model.pvalues_, expected)


@pytest.mark.parametrize("make", [customers, partial(wide, 200, 90)])
@pytest.mark.parametrize("labels", [None, "clusters", "fixed_effects"])
def test_frequency_weights_are_repeated_rows(make, labels):
    (X, y), rng = make(), np.random.default_rng(1)
    counts, groups = rng.integers(0, 3, len(y)), np.arange(len(y)) % 25
    rows = np.arange(len(y)).repeat(counts)
    model = FeatureTest(weight_type="frequency")
    weighted = model.fit(X, y, counts, **({labels: groups} if labels else {})).pvalues_
    model.fit(X.iloc[rows], y.iloc[rows], **({labels: groups[rows]} if labels else {}))
    assert_allclose(weighted, model.pvalues_, rtol=1e-6)


@pytest.mark.parametrize("is_conditional", [True, False])
def test_the_size_of_chunks_changes_nothing(monkeypatch, is_conditional):
    (X, y), rng = customers(), np.random.default_rng(1)
    given = (
        rng.uniform(1, 2, 500),
        rng.integers(0, 60, 500),
        rng.integers(0, 9, (500, 2)),
    )
    model = RomanoWolf(FeatureTest(conditional=is_conditional), random_state=0)
    expected = by_name(model.fit(X, y, *given))
    monkeypatch.setattr(design, "_CELLS_PER_CHUNK", 300)
    assert_allclose(by_name(model.fit(X, y, *given)), expected, rtol=1e-6, atol=2e-4)


@pytest.mark.parametrize("n_columns", [8, 90])
@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, "frame"])
def test_sparse_input_gives_the_dense_result(n_columns, kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, n_columns)) * (rng.random((150, n_columns)) < 0.2)
    X[:, 1] += 1e6
    X[3, 2] = np.nan
    y, levels = 2 * X[:, 0] + rng.normal(size=150), np.arange(150) % 4
    held = (
        pd.DataFrame(X).astype(pd.SparseDtype(float, 0)) if kind == "frame" else kind(X)
    )
    fits = (FeatureTest().fit(x, y, fixed_effects=levels).pvalues_ for x in (held, X))
    assert_allclose(*fits, rtol=1e-6)


def test_single_precision_changes_no_printed_digit(monkeypatch):
    X, y = customers()
    X = X.assign(total=X["age"] + X["visits"] * 9)
    expected = by_name(FeatureTest().fit(X, y, fixed_effects=X.index % 7))
    monkeypatch.setattr(encoding, "_MOST_IN_DOUBLE", 10)
    assert_allclose(
        by_name(FeatureTest().fit(X, y, fixed_effects=X.index % 7)), expected, 1e-4
    )


def test_workers_change_nothing():
    X, y = wide(p=300)
    with joblib.parallel_config("threading"):
        parallel = FeatureTest(n_jobs=2).fit(X, y)
    assert_allclose(parallel.pvalues_, FeatureTest().fit(X, y).pvalues_, rtol=1e-12)


def _small_arms(rng):
    X = np.column_stack([rng.permutation(4000) < k for k in (30, 40, 50, 60, 80)])
    return X, rng.random(4000) < 0.02, {}


def _spread_rare_levels(rng):
    levels = np.minimum(rng.zipf(1.7, (600, 5)), 20)
    y = rng.normal(size=600) * (1 + 2 * (levels > 8).sum(axis=1))
    return pd.DataFrame(levels).astype("category"), y, {}


def _traits_of_clusters(rng):
    units = rng.integers(0, 36, 700)
    y = rng.normal(size=36)[units] + rng.normal(size=700)
    return rng.normal(size=(36, 4))[units], y, {"clusters": units}


def _one_large_cluster(rng):
    units = np.arange(41).repeat([400] + [8] * 40)
    X = rng.normal(size=(720, 4)) + rng.normal(size=(41, 4))[units]
    return X, rng.normal(size=41)[units] + rng.normal(size=720), {"clusters": units}


def _panel(rng):
    X, y, given = _traits_of_clusters(rng)
    years = rng.integers(0, 15, len(y))
    X[:, :2] += rng.normal(size=(len(y), 2)) + years[:, None]
    return X, y + years, given | {"fixed_effects": years}


def _pairs(rng):
    given = {"fixed_effects": np.arange(200) // 2}
    return rng.normal(size=(200, 5)), rng.normal(size=200), given


@pytest.mark.parametrize(
    "draw",
    [
        _small_arms,
        _spread_rare_levels,
        _traits_of_clusters,
        _one_large_cluster,
        _panel,
        _pairs,
    ],
)
def test_true_nulls_are_rejected_no_more_than_the_level(draw):
    samples = (draw(np.random.default_rng(seed)) for seed in range(100))
    pvalues = np.array([FeatureTest().fit(X, y, **g).pvalues_ for X, y, g in samples])
    assert (pvalues <= 0.05).sum() <= stats.binom.isf(0.005, pvalues.size, 0.05)


def test_an_outlier_in_a_level_of_one_row_is_no_finding():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(400) == 0, rng.normal(size=(400, 45))])
    y = rng.normal(size=400) + 200 * X[:, 0]
    assert FeatureTest(0).fit(X, y).pvalues_[0] > 0.3


def test_with_more_columns_than_rows_a_proxy_is_no_finding():
    X, y = wide(120, 200)
    X["proxy"] = X["g0"] + np.random.default_rng(1).normal(0, 0.8, 120)
    assert list(Holm(FeatureTest()).fit_transform(X, y)) == ["g0"]
    assert "proxy" in Holm(FeatureTest(conditional=False)).fit_transform(X, y)


@pytest.mark.parametrize("n_noise", [0, 60])
@pytest.mark.parametrize("cause", ["curve", "gaps"])
def test_what_another_features_curve_or_gaps_explain_is_no_finding(cause, n_noise):
    pvalues = []
    for rng in map(np.random.default_rng, range(30)):
        z, is_missing = rng.normal(size=300), rng.random(300) < 0.3
        shared = z**2 if cause == "curve" else 2 * is_missing
        z = z if cause == "curve" else np.where(is_missing, np.nan, z)
        X = np.c_[shared + rng.normal(size=300), z, rng.normal(size=(300, n_noise))]
        y = shared * (0.5 if cause == "curve" else 0.3) + rng.normal(size=300)
        pvalues.append(FeatureTest(0).fit(X, y).pvalues_[0])
    assert stats.kstest(pvalues, "uniform", alternative="greater").pvalue > 0.01


@allows("NaN")
@pytest.mark.parametrize("seed", range(3))
def test_ties_among_rare_counts_are_not_settled_by_order(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.poisson(np.arange(1, 151) ** -0.8, (80, 150))).add_prefix("w")
    y = rng.choice(list("abc"), 80)
    turned = FeatureTest().fit(X.iloc[::-1, ::-1], y[::-1])
    assert_allclose(by_name(turned), by_name(FeatureTest().fit(X, y)), rtol=1e-6)


def test_a_group_may_have_more_columns_than_there_are_rows():
    X, y = wide(120, 100)
    groups = {"all": list(X.columns[:100])}
    assert FeatureTest(feature_groups=groups).fit(X, y).pvalues_[0] < 0.01


def test_romano_wolf_gains_from_correlated_features_and_keeps_its_level(monkeypatch):
    test = FeatureTest(conditional=False, encoder=FunctionTransformer())
    holm, stepped = [], []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, 1)) + 0.25 * rng.normal(size=(200, 10))
        test.fit(X, rng.normal(size=200))
        holm.append(Holm.from_estimator(test).pvalues_.min())
        adjuster = RomanoWolf.from_estimator(test, n_resamples=1000, random_state=0)
        stepped.append(adjuster.pvalues_.min())
    assert np.mean(stepped) < 0.8 * np.mean(holm)
    assert np.sum(np.array(stepped) <= 0.1) <= stats.binom.isf(0.005, 150, 0.1)

    monkeypatch.setattr(testing, "_MOST_CORRELATED", 5)
    adjuster = RomanoWolf(test).fit(X, X[:, 0])
    assert_allclose(adjuster.pvalues_, Holm(test).fit(X, X[:, 0]).pvalues_)
    assert "too large for the correlation" in str(adjuster.summary())
