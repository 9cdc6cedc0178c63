"""cov_type="floored": its formula, its level, and every option beside it."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Ridge

import skhdm
from benchmarks.validity import level_grid
from skhdm import OLS, Estimates, TreatmentEffect
from skhdm._covariance.influence import Influence
from skhdm.exceptions import StandardErrorWarning

FLOORED = {"cov_type": "floored"}


def rare(n_rows, n_outcomes, seed=0, chance=0.02):
    return 1.0 * (np.random.default_rng(seed).random((n_rows, n_outcomes)) < chance)


def skewed(n_rows, n_outcomes, seed=0):
    return np.random.default_rng(seed).lognormal(size=(n_rows, n_outcomes))


def arms(*sizes):
    """Return the dummies of all arms but the first."""
    arm = np.repeat(np.arange(len(sizes)), sizes)
    return pd.DataFrame(
        {name: 1.0 * (arm == k) for k, name in enumerate("abcd"[1 : len(sizes)], 1)}
    )


def by_hand(d, y):
    """Return the HC3 error, and that which pools the two arms' sample variances."""
    robust = sm.OLS(y, sm.add_constant(d)).fit(cov_type="HC3").bse[1]
    variance = sum(len(own) * own.var(ddof=1) for own in (y[d == 0], y[d == 1])) / len(
        y
    )
    return robust, np.sqrt(variance * (1 / d.sum() + 1 / (1 - d).sum()))


@given(st.integers(12, 60), st.integers(12, 400), st.integers(0, 1000))
def test_two_arms_have_the_larger_of_hc3_and_the_pooled_error(
    n_treated, n_others, seed
):
    d, y = arms(n_others, n_treated), skewed(n_others + n_treated, 1, seed)[:, 0]
    expected = max(by_hand(d["b"].to_numpy(), y))
    assert_allclose(OLS(**FLOORED).fit(d, y).std_errors_, expected)
    assert_allclose(TreatmentEffect("b", **FLOORED).fit(d, y).std_errors_, expected)


@pytest.mark.parametrize("model", [OLS, TreatmentEffect])
def test_a_third_arm_does_not_move_the_floor(model):
    X, Y = arms(500, 50, 900), rare(1450, 30)
    Y[550:] = rare(900, 30, 1, chance=0.4)
    alone = OLS(**FLOORED).fit(X[:550][["b"]], Y[:550])
    together = model(["b", "c"], **FLOORED).fit(X, Y)
    assert_allclose(together.std_errors_[::2], alone.std_errors_, rtol=1e-6)


@pytest.mark.parametrize("model", [OLS, TreatmentEffect])
@pytest.mark.parametrize("n_others", [500, 20_000])
def test_a_rare_outcome_in_a_small_arm_keeps_its_level(model, n_others):
    X, Y = arms(n_others, 50), rare(n_others + 50, 200)
    assert np.mean(model("b", **FLOORED).fit(X, Y).pvalues_ <= 0.05) <= 0.05
    with pytest.warns(StandardErrorWarning, match="cov_type='floored'"):
        assert np.mean(model("b", cov_type="HC3").fit(X, Y).pvalues_ <= 0.05) > 0.25


def study(n=600):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(n, 4))).add_prefix("x")
    X.insert(0, "d", 1.0 * (np.arange(n) // 5 % 6 == 0))
    X["z"] = X["d"] + 0.1 * rng.normal(size=n)
    return X, np.floor(3 * skewed(n, 6) * np.exp(0.2 * X[["x0"]].to_numpy()))


MODELS = {
    "least squares": lambda **options: OLS("d", **options),
    "selection": lambda **options: skhdm.DoubleSelection("d", guard=True, **options),
    "repeats": lambda **options: skhdm.PartiallingOut(
        "d", learner=Ridge(), n_repeats=3, random_state=0, **options
    ),
    "counts": lambda **options: skhdm.PoissonDoubleSelection(
        "d", guard=True, **options
    ),
    "instrument": lambda **options: skhdm.RLassoIV("d", "z", guard=True, **options),
    "average": lambda **options: TreatmentEffect("d", guard=True, **options),
}
LABELS = {
    "rows": {},
    "clusters": {"clusters": np.arange(600) // 5},
    "two ways": {"clusters": np.c_[np.arange(600) // 5, np.arange(600) % 41]},
    "weights": {"sample_weight": np.linspace(0.5, 3, 600)},
    "strata": {"strata": np.arange(600) // 100, "clusters": np.arange(600) // 5},
    "levels": {"fixed_effects": np.arange(600) // 60},
}


@pytest.mark.filterwarnings("ignore:.*cannot be trusted in the tail")
@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("name", MODELS)
def test_it_raises_some_errors_a_little_and_changes_nothing_else(name, labels):
    if (name, labels) == ("average", "levels"):
        pytest.skip("TreatmentEffect absorbs no fixed effects")
    X, Y = study()
    X = X if name == "instrument" else X.drop(columns="z")
    Y[::9, 1] = np.nan
    floored, robust = (
        MODELS[name](cov_type=kind, missing_outcomes="drop").fit(X, Y, **LABELS[labels])
        for kind in ("floored", "HC3")
    )
    factors = floored.std_errors_ / robust.std_errors_
    assert_allclose(floored.effects_, robust.effects_)
    assert_allclose(
        floored.covariance_, robust.covariance_ * np.outer(factors, factors)
    )
    assert factors.min() > 1 - 1e-9 and 1.01 < factors.max() < 2.5
    assert f"holds for {np.sum(factors > 1 + 1e-9)} of 6" in str(floored.summary())


def test_a_logit_has_a_floor_near_its_information():
    X, y = study()[0].drop(columns="z"), rare(600, 1, chance=0.3)[:, 0]
    errors = [
        skhdm.LogisticDoubleSelection("d", cov_type=kind).fit(X, y).std_errors_[0]
        for kind in ("floored", "HC3", "nonrobust")
    ]
    assert errors[0] >= errors[1]
    assert errors[0] == pytest.approx(max(errors[1:]), rel=0.02)


@pytest.mark.parametrize("labels", ["rows", "clusters", "weights", "levels"])
@pytest.mark.parametrize("form", ["sparse", "dask", "shuffled", "units", "gaps"])
def test_the_form_of_the_rows_does_not_matter(form, labels):
    (X, Y), given = study(), LABELS[labels]
    X, model = (
        X.drop(columns="z").to_numpy(),
        OLS([0, 1], missing_outcomes="drop", **FLOORED),
    )
    expected = model.fit(X, Y, **given).tvalues_
    if form == "shuffled":
        order = np.random.default_rng(0).permutation(600)
        X, Y, given = X[order], Y[order], {k: v[order] for k, v in given.items()}
    elif form == "gaps":
        Y = np.c_[Y, np.where(np.arange(600) % 7, Y[:, 0], np.nan)]
    else:
        X = {"sparse": sparse.csr_array(X), "dask": da.from_array(X, (173, -1))}.get(
            form, 1e8 * X
        )
    assert_allclose(model.fit(X, Y, **given).tvalues_[:12], expected, rtol=1e-6)


def test_frequency_weights_are_repeated_rows():
    (X, Y), counts = study(), np.arange(600) % 3
    model = OLS("d", weight_type="frequency", **FLOORED)
    expected = model.fit(X.loc[X.index.repeat(counts)], Y.repeat(counts, 0)).std_errors_
    assert_allclose(model.fit(X, Y, sample_weight=counts).std_errors_, expected)


def test_a_subgroup_has_the_floor_of_its_own_rows():
    X, Y, is_old = arms(800, 80), skewed(880, 5), np.arange(880) % 2 == 1
    model = TreatmentEffect("b", always_include="old", **FLOORED)
    with_age = X.assign(old=1.0 * is_old)
    errors = model.fit(with_age, Y, subgroups=is_old).std_errors_[2::3]
    alone = OLS(**FLOORED).fit(X[is_old], Y[is_old]).std_errors_
    assert_allclose(errors, alone, rtol=0.02)


def combined(model, weights):
    return Estimates.from_estimator(model).combine({"sum": weights})


def test_a_difference_of_outcomes_has_the_floor_of_that_outcome():
    X, (before, change) = arms(2000, 40), skewed(2040, 2).T
    change[2000:] = np.minimum(change[2000:], 1)
    Y = pd.DataFrame({"before": 5 * before, "after": 5 * before + change})
    found = combined(OLS(**FLOORED).fit(X, Y), {"after: b": 1, "before: b": -1})
    robust, pooled = by_hand(X["b"].to_numpy(), change)
    assert pooled > 3 * robust
    # The errors' correlation has no correction for leverage, which is 1/2000 here.
    assert_allclose(found.std_errors_, pooled, rtol=1 / 2000)


def test_two_small_arms_without_events_do_not_differ():
    X, y = arms(2000, 40, 40), rare(2080, 1)[:, 0]
    y[2000:] = 0
    found = Estimates.from_estimator(OLS(**FLOORED).fit(X, y)).combine("pairwise")
    assert_allclose(found.std_errors_, np.sqrt(y.var() * 2 / 40), rtol=0.02)
    assert_allclose(found.pvalues_, 1)


def test_terms_that_nearly_cancel_get_no_inflated_floor():
    rng = np.random.default_rng(0)
    age = rng.uniform(40, 60, 2000)
    X = pd.DataFrame({f"power {k}": age**k for k in (1, 2, 3)})
    y = rng.normal(size=2000) * (1 + (age - 40) / 40)
    step = {name: 51.0**k - 49.0**k for k, name in enumerate(X, 1)}
    floored, robust = (OLS(cov_type=c).fit(X, y) for c in ("floored", "HC3"))
    ratio = combined(floored, step).std_errors_ / combined(robust, step).std_errors_
    assert 1 <= ratio[0] < 1.1
    tests = [Estimates.from_estimator(one).wald_test() for one in (floored, robust)]
    assert 0.8 < tests[0].statistic / tests[1].statistic <= 1


def test_neighbours_in_an_event_study_keep_their_small_difference():
    rng = np.random.default_rng(0)
    unit, year = np.indices((100, 10)).reshape(2, -1)
    X = pd.DataFrame({str(t): 1.0 * (unit < 40) * (year == t) for t in range(1, 10)})
    y = rng.normal(size=(100, 10)).cumsum(axis=1).ravel()
    labels = {"clusters": unit, "fixed_effects": np.c_[unit, year]}
    floored, robust = (
        combined(OLS(cov_type=kind).fit(X, y, **labels), {"9": 1, "8": -1})
        for kind in ("floored", "HC3")
    )
    assert 1 <= floored.std_errors_[0] / robust.std_errors_[0] < 1.1


def test_combining_twice_or_after_storing_is_combining_once():
    model = OLS(**FLOORED).fit(arms(500, 40, 40), skewed(580, 2))
    once = combined(model, {"y0: b": 2, "y1: c": -2})
    half = combined(pickle.loads(pickle.dumps(model)), {"y0: b": 1, "y1: c": -1})
    assert_allclose(half.combine({"all": {"sum": 2}}).std_errors_, once.std_errors_)
    assert_allclose(combined(model, {"y1: b": 1}).std_errors_, model.std_errors_[2])


def test_a_wald_test_of_small_arms_keeps_its_level():
    model = OLS(**FLOORED).fit(arms(3000, 40, 40, 40), rare(3120, 150))
    tests = [
        Estimates.from_estimator(model, slice(start, start + 3)).wald_test()
        for start in range(0, 450, 3)
    ]
    assert np.mean([test.pvalue <= 0.05 for test in tests]) <= 0.05
    one = Estimates.from_estimator(model, [0]).wald_test()
    assert one.pvalue == pytest.approx(model.pvalues_[0])


def test_a_large_family_has_the_floor_of_a_small_one(monkeypatch):
    X, Y, weights = arms(50, 14), skewed(64, 150), {"y3: b": 1, "y7: b": -1}
    factored = OLS(**FLOORED).fit(X, Y)
    assert "covariance_" not in vars(factored)
    few = OLS(**FLOORED).fit(X, Y[:, :8])
    assert_allclose(factored.std_errors_[:8], few.std_errors_)
    assert_allclose(*(combined(one, weights).std_errors_ for one in (factored, few)))
    monkeypatch.setattr(Influence, "factor", lambda self: None)
    assert_allclose(
        OLS(**FLOORED).fit(X, Y).covariance_, factored.covariance_, atol=1e-12
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"resampling": "bootstrap"}, "Choose one"), ({"max_lag": 2}, "needs cov_type")],
)
def test_options_that_cannot_go_with_it_say_why(options, cause):
    with pytest.raises(ValueError, match=cause):
        OLS(**FLOORED, **options).fit(*study())


def test_no_cell_of_a_small_grid_rejects_too_often_in_silence():
    rng, found = np.random.default_rng(0), []
    while len(found) < 24:
        cell = level_grid.draw_cell(rng, most_rows=2000)
        if cell.estimator not in (
            "Poisson",
            "Logit",
            "RLassoIV",
        ):  # Those take seconds.
            found.append(level_grid.measure(cell, 400, rng))
    assert not level_grid.exceeds_limit(pd.DataFrame(found)).any()


@pytest.mark.parametrize("weight", [3, 10, 40])
def test_weights_that_follow_the_arm_do_not_lower_the_floor(weight):
    X, Y = arms(2000, 50), rare(2050, 200)
    model = OLS(weight_type="sampling", **FLOORED)
    model.fit(X, Y, sample_weight=np.where(X["b"], weight, 1))
    assert np.mean(model.pvalues_ <= 0.05) <= 0.05


def test_groups_against_individuals_keep_the_level():
    clusters = np.r_[np.arange(1000), 1000 + np.arange(12).repeat(20)]
    model = OLS(**FLOORED).fit(
        arms(1000, 240), skewed(1012, 300)[clusters], clusters=clusters
    )
    assert np.mean(model.pvalues_ <= 0.05) <= 0.05


def test_one_arm_without_events_and_one_with_two_are_no_joint_finding():
    y = np.zeros(2000)
    y[:1950:50] = y[-2:] = 1
    model = OLS(**FLOORED).fit(arms(1960, 20, 20), y)
    assert Estimates.from_estimator(model).wald_test().pvalue > 0.3
