"""The bootstrap, what both methods offer, and the level on real outcomes."""

import pickle
from functools import partial

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import clone

import skhdm
from benchmarks.common import repeat
from benchmarks.validity import placebo
from benchmarks.validity.experiments import PLACEBOS
from skhdm import OLS, DoubleSelection, Estimates, Holm, RomanoWolf
from tests.helpers import (
    EVERY_MODEL,
    allows,
    draw_inputs,
    fit_to,
    simulate,
    simulate_study,
)

pytestmark = pytest.mark.filterwarnings("ignore:The (estimates|lassos|propensities)")
BOOTSTRAP = {"resampling": "bootstrap", "n_resamples": 2000, "random_state": 0}
OF_EFFECTS = [model for model in EVERY_MODEL if hasattr(model, "conf_int")]
both_methods = pytest.mark.parametrize("method", ["bootstrap", "permutation"])


def widths(model, **options):
    return np.diff(model.conf_int(**options).to_numpy())[:, 0]


def experiment(n=200, n_outcomes=6):
    rng = np.random.default_rng(0)
    X = np.c_[np.arange(n) % 5 == 0, np.arange(n) % 5 == 1, rng.normal(size=n)]
    return X, rng.exponential(size=(n, n_outcomes)) + 0.4 * X[:, :1]


def test_it_equals_a_bootstrap_that_refits():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    y = 0.3 * x + rng.standard_t(5, size=150) * np.abs(x)

    def slope_and_error(x, y):
        x, y = (v - v.mean(axis=-1, keepdims=True) for v in (x, y))
        squares = (x * x).sum(axis=-1, keepdims=True)
        slope = (x * y).sum(axis=-1, keepdims=True) / squares
        scores = x * (y - slope * x) / squares
        return slope[..., 0], np.linalg.norm(scores, axis=-1)

    rows = rng.integers(0, 150, (20_000, 150))
    (slope, error), (slopes, errors) = (
        slope_and_error(x, y),
        slope_and_error(x[rows], y[rows]),
    )
    expected = 2 * error * np.quantile(np.abs(slopes - slope) / errors, 0.9)
    model = OLS(resampling="bootstrap", random_state=0).fit(x[:, None], y)
    assert_allclose(widths(model, level=0.9), expected, rtol=0.03)


@pytest.mark.parametrize("kind", ["plain", "frequency", "sampling+clusters"])
@pytest.mark.parametrize("model", OF_EFFECTS, ids=repr)
@allows("counts")
def test_on_tame_data_every_model_is_near_its_usual_reference(model, kind):
    (X, y), given = simulate_study(1500), draw_inputs(kind, 1500)
    usual = fit_to(model, X, y, **given)
    drawn = fit_to(clone(model).set_params(**BOOTSTRAP), X, y, **given)
    assert_allclose(drawn.covariance_, usual.covariance_)
    assert_allclose(widths(drawn, level=0.9), widths(usual, level=0.9), rtol=0.12)
    assert "bootstrap reference" in " ".join(str(drawn.summary()).split())


@pytest.mark.parametrize("kind", ["plain", "frequency", "sampling+clusters"])
@allows("counts")
def test_sparse_and_dask_give_the_same_draws(kind):
    (X, Y), given = experiment(), draw_inputs(kind, 200)
    Y[::9, 0] = np.nan
    model = DoubleSelection(
        [0, 1], cov_type="HC3", missing_outcomes="drop", **BOOTSTRAP
    )
    expected = widths(clone(model).fit(X, Y, **given), joint=True)
    for form in sparse.csr_array(X), da.from_array(X, chunks=(70, 3)):
        assert_allclose(widths(model.fit(form, Y, **given), joint=True), expected, 1e-4)


@allows("counts")
def test_frequency_weights_are_repeated_rows():
    (X, Y), copies = experiment(), np.random.default_rng(0).integers(0, 4, 200)
    model = OLS(0, cov_type="HC3", **BOOTSTRAP)
    expected = model.fit(X.repeat(copies, 0), Y.repeat(copies, 0)).conf_int()
    assert_allclose(model.fit(X, Y, sample_weight=copies).conf_int(), expected, 1e-4)


@pytest.mark.parametrize(
    "form", [np.asarray, partial(da.from_array, chunks=(9000, 12))]
)
@pytest.mark.parametrize("copies", [None, 3, 5000])
def test_many_rows_are_pooled(form, copies):
    X, y = simulate(200 if copies == 5000 else 20_000)
    given = {"sample_weight": None if copies is None else np.full(len(y), copies)}
    model = OLS([0, 1], weight_type="frequency", **BOOTSTRAP).fit(form(X), y, **given)
    assert_allclose(widths(model), 2 * 1.96 * model.std_errors_, rtol=0.06)
    assert "4,096 random pools" in " ".join(str(model.summary()).split())
    assert len(pickle.dumps(model)) < 200_000


@both_methods
@pytest.mark.filterwarnings("ignore:.*cannot be trusted in the tail")
def test_one_choice_sets_every_result(method):
    model = OLS([0, 1], **BOOTSTRAP | {"resampling": method}).fit(*experiment())
    assert (
        np.abs(model.pvalues_ - OLS([0, 1]).fit(*experiment()).pvalues_).max() > 0.005
    )
    assert_allclose(
        Holm.from_estimator(model).pvalues_,
        skhdm.adjust_pvalues(model.pvalues_, "holm"),
    )

    tests = RomanoWolf.from_estimator(model)
    assert "2,000 draws" in str(tests.summary())
    assert (tests.pvalues_ >= model.pvalues_).all()
    joint = model.conf_int(joint=True)
    assert tests.rejected_[joint["lower"] > 0].all() and (joint["lower"] > 0).any()
    table = skhdm.EffectsDisplay.from_estimator(model).table
    assert_allclose(table[["joint_lower", "joint_upper"]], joint)
    assert_allclose(table[["lower", "upper"]], model.conf_int())

    sides = [
        Holm.from_estimator(model, alternative=side).raw_pvalues_
        for side in ("less", "greater")
    ]
    # A skewed reference has its median off zero, so an effect near zero has no side.
    has_side = np.abs(model.effects_) > model.std_errors_ / 4
    assert_array_equal(np.argmin(sides, axis=0)[has_side], model.effects_[has_side] > 0)
    assert np.abs(np.sum(sides, axis=0) - 1).max() < 0.05

    some = Estimates.from_estimator(model, [0, 3])
    assert_array_equal(some.pvalues_, model.pvalues_[[0, 3]])
    alone = some.combine({"twice": {"y0: x0": 2}})
    assert_allclose(
        alone.conf_int(), 2 * Estimates.from_estimator(model, 0).conf_int(), 1e-4
    )


@both_methods
def test_a_difference_of_arms_is_near_the_fit_with_that_reference_arm(method):
    (X, Y), options = experiment(400, 1), BOOTSTRAP | {"resampling": method}
    gap = Estimates.from_estimator(OLS([0, 1], **options).fit(X, Y)).combine("pairwise")
    X[:, 1] += X[:, 0]
    assert_allclose(widths(gap), widths(OLS(0, **options).fit(X, Y)), rtol=0.06)


@both_methods
def test_seeds_pickles_and_batches(method, monkeypatch):
    (X, Y), options = experiment(), BOOTSTRAP | {"resampling": method}
    model = DoubleSelection([0, 1], **options).fit(X, Y)
    expected = model.conf_int(joint=True)
    assert_array_equal(pickle.loads(pickle.dumps(model)).conf_int(joint=True), expected)
    assert (
        clone(model).set_params(random_state=1).fit(X, Y).pvalues_ != model.pvalues_
    ).any()

    monkeypatch.setattr("skhdm._resampling.resampler._MOST_KEPT", 0)
    monkeypatch.setattr("skhdm._resampling.resampler._CELLS_PER_BATCH", 1)
    again = clone(model).set_params(n_jobs=2).fit(X, Y)
    assert_allclose(again.conf_int(joint=True), expected, rtol=1e-4)
    assert_allclose(again.conf_int(), model.conf_int(), rtol=1e-4)
    assert_allclose(again.pvalues_, model.pvalues_, atol=1e-3)


@both_methods
def test_near_copies_with_gaps_cost_almost_nothing(method):
    X, Y = experiment(400, 1)
    Y = Y + 0.01 * np.random.default_rng(1).normal(size=(400, 6))
    Y[np.arange(5), np.arange(5)] = np.nan
    Y[:, 5] = 1
    options = BOOTSTRAP | {"resampling": method, "missing_outcomes": "drop"}
    with pytest.warns(UserWarning, match="NaN.*'y5: x0'"):
        model = OLS(0, **options).fit(X, Y)
    assert (widths(model, joint=True)[:5] < 1.07 * widths(model)[:5]).all()
    assert np.isnan(RomanoWolf.from_estimator(model).pvalues_).tolist() == [
        False
    ] * 5 + [True]


@both_methods
def test_holm_rejects_in_a_family_larger_than_the_draws(method):
    X, Y = experiment(100, 400)
    Y[:, 0] += 8 * X[:, 0]
    model = OLS(0, **BOOTSTRAP | {"resampling": method, "n_resamples": 199}).fit(X, Y)
    assert Holm.from_estimator(model).rejected_[0] and model.pvalues_[0] > 0


def test_repeats_are_bootstrapped_at_their_median_variance():
    model = skhdm.PartiallingOut([0, 4], n_repeats=3, random_state=0)
    usual = clone(model).fit(*simulate(800))
    drawn = model.set_params(**BOOTSTRAP).fit(*simulate(800))
    assert_allclose(widths(drawn), widths(usual), rtol=0.08)


def test_draws_show_progress(capsys):
    OLS(0, verbose=True, **BOOTSTRAP).fit(*experiment())
    assert "Draws" in capsys.readouterr().err


@pytest.mark.parametrize("design", ["Genes, 8", "Spending, 200"])
def test_a_placebo_finds_nothing(design):
    counts = repeat(partial(placebo.trial, PLACEBOS[design]), 60).sum()
    most = stats.binom.isf(0.002, 60, 0.05)
    assert counts["Normal or t", "silent"] <= most
    for reference in "Floor", "Bootstrap", "Permutation":
        for method in "Romano-Wolf", "Holm", "BH":
            assert counts[reference, method] <= most
    if design == "Genes, 8":
        assert counts["Normal or t", "Romano-Wolf"] > 2 * most


@pytest.mark.parametrize(
    ("design", "cause"), [("Genes, 8", "an arm is small"), ("Spending, 200", "skewed")]
)
def test_a_doubtful_tail_gets_a_warning(design, cause):
    with pytest.warns(UserWarning, match=f"{cause}.*Pass cov_type='floored'"):
        model = PLACEBOS[design](np.random.default_rng(0)).fit()
    assert "cannot be trusted" in " ".join(
        str(RomanoWolf.from_estimator(model).summary()).split()
    )


@pytest.mark.parametrize("design", ["Genes, 32 of 64", "Spending, 500 of 1,000"])
def test_a_balanced_design_gets_none(design):
    assert not PLACEBOS[design](np.random.default_rng(0)).fit()._cautions
