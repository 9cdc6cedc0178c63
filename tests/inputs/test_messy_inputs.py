"""Degenerate and wrong inputs: a result, NaN with a warning, or a clear error."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_selector
from sklearn.exceptions import NotFittedError

from skhdm import OLS, DoubleSelection, Holm, PartiallingOut, RLassoIV, RomanoWolf
from skhdm.datasets import make_toeplitz_regression
from tests.helpers import (
    EVERY_MODEL,
    assert_same_fit,
    draw_inputs,
    fit_to,
    is_poisson,
    named,
    simulate,
    simulate_study,
)

WITH_EFFECTS = [model for model in EVERY_MODEL if hasattr(model, "conf_int")]
every_model = pytest.mark.parametrize("model", EVERY_MODEL, ids=repr)
with_effects = pytest.mark.parametrize("model", WITH_EFFECTS, ids=repr)
linear = pytest.mark.parametrize("estimator", [OLS, DoubleSelection, PartiallingOut])


@linear
def test_no_controls_give_the_simple_regression(estimator):
    X, y = simulate()
    result = sm.OLS(y, sm.add_constant(X[:, 0])).fit()
    model = estimator(cov_type="nonrobust").fit(X[:, :1], y)
    assert_allclose(
        [*model.effects_, *model.std_errors_], [result.params[1], result.bse[1]]
    )


@pytest.mark.filterwarnings("ignore:The lassos missed")
@pytest.mark.filterwarnings("ignore:.* cannot be trusted in the tail")
def test_more_targets_than_rows():
    X, y = make_toeplitz_regression(
        80, 700, n_informative=2, correlation=0.3, random_state=0
    )
    adjuster = RomanoWolf(
        DoubleSelection(cov_type="HC3"), n_resamples=500, random_state=0
    )
    assert np.isfinite(adjuster.fit(X, y).pvalues_).all()
    assert np.flatnonzero(adjuster.rejected_).tolist() == [0, 1]
    assert adjuster.estimator_.score(X, y) < 0.999  # The post-lasso, not an exact fit.


@every_model
def test_constant_columns_change_nothing(model):
    X, y = simulate_study()
    constants = np.tile([0, 0.1, 1e9 + 0.3], (len(y), 1))
    constants[::2, 1] = 0.3 - 0.2
    wider, expected = fit_to(model, np.hstack([X, constants]), y), fit_to(model, X, y)
    assert_allclose(wider.predict(np.hstack([X, constants])), expected.predict(X))
    for name in "lambda0_", "effects_", "covariance_":
        assert_allclose(getattr(wider, name, 0), getattr(expected, name, 0))


@with_effects
def test_collinear_controls(model):
    X, y = simulate_study()
    extra = [X[:, 5], X[:, 3] + X[:, 6], *np.eye(4)[np.arange(len(y)) % 4].T]
    wider, expected = (
        fit_to(model, np.column_stack([X, *extra]), y),
        fit_to(model, X, y),
    )
    assert np.all(np.abs(wider.effects_ - expected.effects_) < expected.std_errors_)
    assert_allclose(wider.std_errors_, expected.std_errors_, rtol=0.15)


@pytest.mark.parametrize("cov_type", ["robust", "HC3"])
def test_four_clusters_and_nine_targets(cov_type):
    X, y = simulate()
    with pytest.warns(UserWarning, match="only 4 clusters"):
        model = DoubleSelection(slice(9), cov_type=cov_type).fit(
            X, y, clusters=np.arange(300) % 4
        )
    assert np.isfinite(model.conf_int(joint=True)).all(axis=None)


def spoil_first_column(X, how):
    if how == "constant":
        X[:, 0] = 1
    elif how == "copy":
        X[:, 8] = X[:, 0]
    elif how == "sum":
        X[:, 8] = X[:, 0] - X[:, 7]
    else:
        # The other levels of its category, most too rare for a lasso to select.
        levels = np.where(X[:, 0] == 1, -1, np.arange(len(X)) % 40)
        X = np.column_stack([X, *(levels == level for level in range(40))])
    return X


@with_effects
@pytest.mark.parametrize("how", ["constant", "copy", "sum", "dummies"])
def test_an_unidentified_target_is_nan_and_leaves_the_family(model, how):
    X, y = simulate_study()
    with pytest.warns(UserWarning, match="NaN.*'x0': the target") as caught:
        fitted = fit_to(model, spoil_first_column(X, how), y)
    assert len(caught) == 1
    assert np.isnan(
        [fitted.effects_[0], fitted.std_errors_[0], fitted.pvalues_[0]]
    ).all()
    assert np.isfinite(fitted.covariance_[1:, 1:]).all()
    adjuster = RomanoWolf.from_estimator(fitted)
    assert_array_equal(adjuster.pvalues_, fitted.pvalues_)
    assert not adjuster.rejected_[0]
    pd.testing.assert_frame_equal(fitted.conf_int(joint=True), fitted.conf_int())


@with_effects
@pytest.mark.parametrize("how", ["constant", "exact"])
def test_a_degenerate_outcome_is_nan(model, how):
    X, _ = simulate_study()
    y = np.full(len(X), 0.7) if how == "constant" else 2 * X[:, 3] + X[:, 5]
    y = np.exp(y) if is_poisson(model) else y
    cause = "separates" if is_classifier(model) and how == "exact" else how
    with pytest.warns(UserWarning, match=f"'x0'.*{cause}"):
        assert np.isnan(fit_to(model, X, y).effects_).all()


@linear
def test_no_degrees_of_freedom(estimator):
    X, y = simulate(8, 7)
    options = {} if estimator is OLS else {"always_include": slice(1, None)}
    with pytest.warns(UserWarning, match="'x0': the regression has no degrees"):
        assert np.isnan(estimator(0, **options).fit(X, y).effects_).all()


@with_effects
@pytest.mark.filterwarnings("ignore:The (propensities|instruments)")
def test_a_dummy_with_three_ones_warns(model):
    X, y = simulate_study()
    rare = np.isin(np.arange(len(y)), [*np.flatnonzero(y > 0)[:2], np.argmin(y)])
    X[:, 0] = X[:, 1] = rare
    if not (hasattr(model, "instruments") or getattr(model, "instrument", None)):
        X[:, 1] = X[::-1, 2]
    if hasattr(model, "instruments"):
        model = RLassoIV(0, 1, select_instruments=False)
    with pytest.warns(UserWarning, match="'x0' rest on a handful of rows"):
        fit_to(model, X, y)


def test_more_village_traits_than_villages():
    villages, _ = simulate(60, 90)
    clusters = np.arange(60).repeat(20)
    X = villages[clusters]
    y = X[:, 0] + 2 * X[:, 40] + np.random.default_rng(0).normal(size=1200)
    model = DoubleSelection(0).fit(X, y, clusters=clusters)
    assert abs(model.effects_[0] - 1) < 3 * model.std_errors_[0] < 0.2


def test_a_treatment_of_two_clusters_warns():
    X, y = simulate(1200)
    clusters = np.arange(1200) % 40
    X[:, 1] = clusters < 2
    with pytest.warns(UserWarning, match="'x1' rest on a handful of clusters"):
        DoubleSelection([0, 1]).fit(X, y, clusters=clusters)


@pytest.mark.filterwarnings("ignore:There are only 2 clusters")
def test_scores_that_cancel_in_each_cluster_give_nan():
    X, y = simulate()
    with pytest.warns(UserWarning, match="'x0': its scores cancel"):
        assert np.isnan(OLS().fit(X[:, [2]], y, clusters=X[:, 2]).std_errors_).all()


def test_nearly_collinear_powers_warn():
    year = np.arange(2000.0, 2040).repeat(5)
    X, y = simulate(200)
    with pytest.warns(UserWarning, match="Centre variables"):
        OLS(0).fit(np.column_stack([X, year, year**2, year**3]), y)


@every_model
def test_survey_sized_whole_weights_warn(model):
    X, y = simulate_study()
    weights = 1000 * draw_inputs("frequency", len(y))["sample_weight"]
    with pytest.warns(UserWarning, match="weight_type='sampling'"):
        fit_to(model, X, y, sample_weight=weights)
    declared = clone(model).set_params(weight_type="sampling")
    assert_same_fit(
        fit_to(declared, X, y, sample_weight=weights),
        fit_to(model, X, y, sample_weight=weights / 777),
    )


def with_gaps(values, gap=np.nan):
    values = pd.Series(values, dtype=object if gap is None else float, copy=True)
    values.iloc[[3, 9]] = gap
    return values


BAD_INPUTS = [
    (
        lambda X: {"X": X.assign(c3=with_gaps(X["c3"]), c7=with_gaps(X["c7"], np.inf))},
        "2 rows, in 'c3', 'c7'",
    ),
    (
        lambda X: {"X": X.assign(c3=with_gaps(X["c3"]).astype("Float64"))},
        "2 rows, in 'c3'",
    ),
    (
        lambda X: {"X": pl.from_pandas(X.assign(c3=with_gaps(X["c3"])))},
        "2 rows, in 'c3'",
    ),
    (
        lambda X: {"X": sparse.csc_array(X.assign(c3=with_gaps(X["c3"])))},
        "2 rows, in 'x3'",
    ),
    (lambda X: {"X": np.ma.masked_equal(X.to_numpy(), X["c3"][0])}, "1 row, in 'x3'"),
    (lambda X: {"y": with_gaps(X["c0"])}, "y has missing .* 2 rows"),
    (lambda X: {"y": X["c0"][1:]}, "X has 400 rows and y has 399"),
    (
        lambda X: {"sample_weight": with_gaps(X["c0"])},
        "sample_weight has missing .* 2 rows",
    ),
    (
        lambda X: {"clusters": with_gaps(X["c3"].astype(str), None)},
        "clusters has .* 2 rows",
    ),
    (lambda X: {"clusters": ["a", "b", "c", np.nan] * 100}, "clusters has .* 100 rows"),
    (lambda X: {"X": X.assign(c6="1,5", c7=pd.Timestamp(0))}, "'c6', 'c7'.*Formula"),
    (lambda X: {"X": X.astype({"c2": "category"})}, "'c2'.*Formula"),
    (lambda X: {"X": pl.from_pandas(X.assign(c6="a"))}, "'c6'.*Formula"),
    (
        lambda X: {"X": X.astype(object).assign(c6="1.5").to_numpy()},
        "column 6.*Formula",
    ),
    (lambda X: {"y": X["c0"][::-1]}, "y is misaligned"),
    (lambda X: {"sample_weight": X["c0"][::-1]}, "sample_weight is misaligned"),
    (lambda X: {"clusters": X["c3"][::-1]}, "clusters is misaligned"),
    (lambda X: {"X": X.rename(columns={"c6": "c7"})}, "duplicate column names: 'c7'"),
    (lambda X: {"sample_weight": np.r_[-1, np.ones(399)]}, "negative in 1 row"),
    (lambda X: {"sample_weight": np.zeros(400)}, "every sample_weight is zero"),
    (lambda X: {"sample_weight": np.arange(400) < 2}, "Too few rows"),
    (lambda X: {"clusters": np.ones(400)}, "only one cluster"),
    (lambda X: {"clusters": "c3"}, "labels themselves"),
    (lambda X: {"X": X.assign(c6=X["c6"] * 1e200)}, "too large"),
]


@every_model
def test_bad_input_is_named_and_changes_nothing(model):
    X, y = simulate_study()
    X, y = named(X), 1.0 * (y > 0)
    fitted = clone(model).fit(X, y)
    before = dict(vars(fitted))
    for spoil, message in BAD_INPUTS:
        fresh = clone(model)
        for estimator in fresh, fitted:
            with pytest.raises(ValueError, match=message):
                estimator.fit(**({"X": X, "y": y} | spoil(X)))
        assert vars(fitted).keys() == before.keys()
        assert all(vars(fitted)[name] is value for name, value in before.items())
        with pytest.raises(NotFittedError):
            fresh.predict(X)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("c3", [3]),
        (-1, [11]),
        (["c5", 1], [5, 1]),
        (np.array([4, 0]), [4, 0]),
        (pd.Index(["c2", "c0"]), [2, 0]),
        (slice("c1", "c3"), [1, 2, 3]),
        (slice(1, 3), [1, 2]),
        (np.arange(12) % 6 == 1, [1, 7]),
        (make_column_selector("^c1"), [1, 10, 11]),
        (lambda X: list(X.columns[:2]), [0, 1]),
    ],
)
@pytest.mark.parametrize("convert", [named, lambda X: pl.from_pandas(named(X))])
def test_column_specs(spec, expected, convert):
    X, y = simulate()
    model = OLS(spec).fit(convert(X), y)
    assert model.target_indices_.tolist() == expected
    assert list(model.target_names_) == [f"c{j}" for j in expected]


def test_integer_labels_are_shown_and_picked_as_typed():
    X, y = simulate()
    X = pd.DataFrame(X, columns=np.arange(12)[::-1] * 10)
    assert list(OLS(["20", 1]).fit(X, y).conf_int().index) == ["20", "100"]
    with pytest.warns(UserWarning, match="0 is read as a position, '110'"):
        OLS(0).fit(X, y)
    with pytest.raises(ValueError, match="pass the text '20'"):
        OLS(20).fit(X, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": "C1"}, "closest names are 'c1'"),
        ({"targets": make_column_selector("C1")}, "matches no column.*'c1'"),
        ({"targets": []}, "matches no column"),
        ({"targets": [1, "c1"]}, "'c1' more than once"),
        ({"targets": [True, False]}, "mask of length 2"),
        ({"targets": [1.5]}, "names, positions"),
        (
            {"targets": [1], "always_include": ["c1"]},
            "'c1' is in both targets and always",
        ),
        ({"always_include": slice(None)}, "No column is left"),
        ({"cov_type": "HC1"}, "'robust', 'HC3', 'floored', 'nonrobust'"),
        ({"cov_type": "nonrobust"}, "would ignore clusters"),
        ({"weight_type": "frequency"}, "needs whole numbers"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_parameters(options, message):
    X, y = simulate()
    with pytest.raises((ValueError, TypeError), match=message):
        DoubleSelection(**options).fit(
            named(X), y, **draw_inputs("sampling+clusters", 300)
        )


@pytest.mark.parametrize("spec", ["c1", make_column_selector("c1")])
def test_a_name_with_an_unnamed_array(spec):
    with pytest.raises(ValueError, match="set_output"):
        DoubleSelection(spec).fit(*simulate())


@pytest.mark.parametrize("model", [*EVERY_MODEL, Holm(OLS())], ids=repr)
@pytest.mark.parametrize("convert", [named, pd.DataFrame])
def test_reordered_columns_at_predict(model, convert):
    X, y = simulate_study()
    X = convert(X)
    fitted = fit_to(model, X, y)
    with pytest.raises(ValueError, match=r"where they were in fit: 'c?11', 'c?10'"):
        getattr(fitted, "transform" if isinstance(model, Holm) else "predict")(
            X.iloc[:, [*range(10), 11, 10]]
        )


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_too_many_hypotheses_are_refused_before_x_is_copied():
    X, y = np.broadcast_to(np.float32(1), (10**5, 10_001)), np.ones((10**5, 2))

    def refuse():
        with pytest.raises(ValueError, match=r"20,002 hypotheses.*20,000"):
            DoubleSelection().fit(X, y)

    # The limit depends on the rows, so they are counted first. X would take 8 GB.
    assert peak_bytes(refuse) < 4 * y.nbytes


@pytest.mark.parametrize("kind", ["plain", "sampling+pairs"])
@pytest.mark.parametrize("cov_type", ["robust", "HC3"])
def test_memory_stays_below_a_copy_of_x(kind, cov_type):
    X, y = simulate(40_000, 100)
    model, given = (
        DoubleSelection(slice(20), cov_type=cov_type),
        draw_inputs(kind, len(y)),
    )
    assert peak_bytes(lambda: model.fit(X, y, **given)) < X.nbytes


def test_sparse_x_is_never_made_dense():
    rng = np.random.default_rng(0)
    n, p = 50_000, 20_000
    cells = (
        np.arange(n).repeat(5),
        np.c_[rng.integers(0, 8, n), rng.integers(8, p, (n, 4))].ravel(),
    )
    X = sparse.csr_array((rng.normal(size=5 * n), cells), shape=(n, p))
    y = X @ (np.arange(p) < 4) + rng.normal(size=n)
    model = DoubleSelection([0, 6], cov_type="HC3")
    assert (
        peak_bytes(lambda: model.fit(X, y, clusters=np.arange(n) // 5))
        < 8 * n * p / 100
    )
    assert_allclose(model.effects_, [1, 0], atol=0.05)
