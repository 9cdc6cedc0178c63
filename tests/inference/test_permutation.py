"""Permutation tests, against SciPy and against refitting every assignment."""

import itertools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import skhdm
from skhdm import OLS, DoubleSelection, EffectsDisplay, Estimates, Holm, RomanoWolf
from skhdm._resampling.resampler import Plan
from skhdm._resampling.shuffles import Shuffles, random_shuffles
from tests.helpers import allows, grid, simulate_study

pytestmark = pytest.mark.filterwarnings("ignore:The estimates|There are only")
PERMUTING = {"resampling": "permutation", "random_state": 0}


def robust_t(y, design, weights, units):
    """Return the t-statistic of the first column, with no small-sample factor."""
    options = {"groups": units, "use_correction": False}
    fit = sm.WLS(y, design, weights).fit(cov_type="cluster", cov_kwds=options)
    return fit.tvalues[0]


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("null", [0, 0.7])
def test_all_assignments_equal_scipys(alternative, null):
    y = np.random.default_rng(0).exponential(size=12) + (np.arange(12) < 4)
    model = OLS(**PERMUTING).fit(1.0 * (np.arange(12) < 4)[:, None], y)

    def statistic(a, b, axis):
        variance = sum(x.var(axis) / x.shape[axis] for x in (a, b))
        t = (a.mean(axis) - b.mean(axis)) / np.sqrt(variance)
        return {"two-sided": abs(t), "greater": t, "less": -t}[alternative]

    expected = stats.permutation_test(
        (y[:4] - null, y[4:]), statistic, alternative="greater"
    )
    tests = Holm.from_estimator(model, alternative=alternative, null=null)
    assert_allclose(tests.pvalues_, expected.pvalue)
    assert "all 495 assignments; exact" in str(model.summary())


@pytest.mark.parametrize("has_controls", [False, True])
@pytest.mark.parametrize("size", [1, 3])
def test_blocks_weights_and_clusters_equal_a_refit_of_every_assignment(
    size, has_controls
):
    rng, unit = np.random.default_rng(0), np.arange(9).repeat(size)
    block, weights = unit // 5, rng.uniform(0.5, 2, len(unit))
    Y = rng.exponential(size=(len(unit), 3)) + rng.normal(size=(9, 1))[unit]
    controls = rng.normal(size=(9, int(has_controls)))[unit]
    assignments = [
        1.0 * np.isin(unit, [*first, *second])
        for first in itertools.combinations(range(5), 2)
        for second in itertools.combinations(range(5, 9), 2)
    ]
    Y[:, 0] += 3 * assignments[0]
    t = np.abs(
        [
            [
                robust_t(y, np.c_[d, controls, block, 1 - block], weights, unit)
                for y in Y.T
            ]
            for d in assignments
        ]
    )
    model = OLS(0, **PERMUTING).fit(
        np.c_[assignments[0], controls],
        Y,
        sample_weight=weights,
        clusters=unit if size > 1 else None,
        fixed_effects=block,
    )
    assert_allclose(model.pvalues_, (t >= t[0]).mean(axis=0))
    stepped = [(t[:, t[0] <= own].max(axis=1) >= own).mean() for own in t[0]]
    expected = [max(np.compress(t[0] >= own, stepped)) for own in t[0]]
    assert_allclose(RomanoWolf.from_estimator(model).pvalues_, expected)
    assert ("exact" in str(model.summary())) != has_controls


def test_random_draws_estimate_the_enumerated_pvalue():
    rng = np.random.default_rng(1)
    d, Y = 1.0 * (np.arange(16) % 4 == 0)[:, None], rng.exponential(size=(16, 5))
    exact = OLS(**PERMUTING).fit(d, Y).pvalues_
    drawn = OLS(n_resamples=1800, **PERMUTING).fit(d, Y).pvalues_
    assert (np.abs(drawn - exact) < 4 * np.sqrt(exact * (1 - exact) / 1800)).all()


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_shuffles_stay_within_blocks_and_within_present_units(seed, n_blocks):
    rng = np.random.default_rng(seed)
    blocks, present = (
        rng.integers(0, n_blocks, 20),
        np.flatnonzero(rng.random(20) < 0.6),
    )
    (shuffles,) = random_shuffles(blocks, Plan(50, seed, False), 20)
    own = Shuffles(shuffles).deal(np.arange(len(present)), present)
    assert (np.sort(own) == np.arange(len(present))).all()
    assert (blocks[present][own] == blocks[present]).all()


def test_restricted_shuffles_are_uniform():
    (shuffles,) = random_shuffles(np.zeros(6, dtype=int), Plan(6000, 0, False), 6)
    counts = np.unique(
        Shuffles(shuffles).deal(np.arange(3), np.array([0, 2, 5])),
        axis=0,
        return_counts=True,
    )[1]
    assert len(counts) == 6 and stats.chisquare(counts).pvalue > 0.001


@allows("counts")
def test_frequency_weights_are_repeated_rows():
    X, y = simulate_study(100)
    copies = np.random.default_rng(0).integers(0, 4, 100)
    model = OLS(0, n_resamples=500, **PERMUTING)
    expected = model.fit(X.repeat(copies, 0), y.repeat(copies)).conf_int()
    assert_allclose(model.fit(X, y, sample_weight=copies).conf_int(), expected)


def test_sparse_input_and_a_selection_give_the_same_draws():
    X, y = simulate_study()
    options = {"n_resamples": 500, **PERMUTING}
    expected = OLS([0, 4], **options).fit(X, y).conf_int(joint=True)
    model = DoubleSelection([0, 4], guard=True, **options).fit(sparse.csr_array(X), y)
    assert_allclose(model.conf_int(joint=True), expected)


def test_a_combination_of_outcomes_is_the_test_of_that_outcome():
    rng = np.random.default_rng(0)
    d, Y = 1.0 * (np.arange(60) < 12)[:, None], rng.exponential(size=(60, 2))
    model = OLS(n_resamples=500, **PERMUTING)
    gap = Estimates.from_estimator(model.fit(d, Y)).combine(
        {"gap": {"y0: x0": 1, "y1: x0": -1}}
    )
    model.fit(d, Y[:, 0] - Y[:, 1])
    assert_allclose(gap.pvalues_, model.pvalues_)
    assert_allclose(gap.conf_int(), model.conf_int())


def test_an_interval_leaves_out_zero_exactly_where_the_test_rejects():
    rng = np.random.default_rng(0)
    d = 1.0 * (np.arange(40) < 8)[:, None]
    Y = rng.exponential(size=(40, 200)) + d * np.linspace(0, 2, 200)
    model = OLS(n_resamples=999, **PERMUTING).fit(d, Y)
    lower, upper = model.conf_int(0.9).to_numpy().T
    assert_array_equal((lower > 0) | (upper < 0), model.pvalues_ <= 0.1)


def test_a_family_that_cannot_reject_says_so():
    d, Y = (
        1.0 * (np.arange(6) < 3)[:, None],
        np.random.default_rng(0).normal(size=(6, 2)),
    )
    model = OLS(**PERMUTING).fit(d, Y + 50 * d)
    assert_allclose(model.pvalues_, 0.1)
    with pytest.warns(UserWarning, match="cannot reject.*only 20 assignments"):
        assert "cannot reject" in str(RomanoWolf.from_estimator(model).summary())
    assert np.isinf(model.conf_int()).all(axis=None)
    with pytest.warns(UserWarning, match="9 draws are too few"):
        Holm(OLS(0, n_resamples=9, **PERMUTING)).fit(*simulate_study())


def test_what_it_refuses():
    X, y = simulate_study()
    frame, model = pd.DataFrame(X).add_prefix("c"), OLS(0, **PERMUTING)
    with pytest.raises(ValueError, match="'c0' varies within them"):
        model.fit(frame, y, clusters=np.arange(400) // 10)
    with pytest.raises(ValueError, match="two-way clusters"):
        model.fit(X, y, clusters=grid(20))
    with pytest.raises(TypeError, match="in memory"):
        model.fit(da.from_array(X), y)
    with pytest.raises(ValueError, match="cov_type='HC3'"):
        OLS(0, cov_type="nonrobust", **PERMUTING).fit(X, y)
    with pytest.raises(ValueError, match="resampling, if not None"):
        OLS(0, resampling="wild").fit(X, y)
    for other in (
        skhdm.PartiallingOut,
        skhdm.TreatmentEffect,
        skhdm.PoissonDoubleSelection,
    ):
        with pytest.raises(ValueError, match="Use resampling='bootstrap'"):
            other(0, **PERMUTING).fit(X, y)


@pytest.mark.parametrize("n_outcomes", [3, 1100])
def test_a_fit_and_its_reports_make_one_pass_of_draws(n_outcomes, monkeypatch):
    rng, passes = np.random.default_rng(0), []
    X, Y = np.arange(60)[:, None] % 2, rng.normal(size=(60, n_outcomes))

    def counted(*arguments):
        passes.append(1)
        return random_shuffles(*arguments)

    monkeypatch.setattr("skhdm._resampling.permutation.random_shuffles", counted)
    model = OLS(0, n_resamples=1000, **PERMUTING).fit(X, Y)
    adjusted, intervals = RomanoWolf.from_estimator(model), model.conf_int(joint=True)
    EffectsDisplay.from_estimator(adjusted, top=3)
    adjusted.summary(), model.summary()
    assert len(passes) == 1

    # A pickle leaves many draws out, and the seed gives them again.
    stored = pickle.dumps(model)
    assert len(stored) < 4e6
    assert_allclose(pickle.loads(stored).conf_int(joint=True), intervals, rtol=1e-5)
    assert (len(passes) > 1) == (n_outcomes > 1000)


@given(st.integers(0, 10**6), st.floats(0.1, 0.9))
def test_an_absent_units_value_is_passed_along_its_cycle(seed, share):
    rng = np.random.default_rng(seed)
    present = np.union1d(np.flatnonzero(rng.random(12) < share), [3])
    (shuffles,) = random_shuffles(np.zeros(12, dtype=int), Plan(9, seed, False), 12)

    def source(shuffle, unit):
        return (
            shuffle[unit]
            if shuffle[unit] in present
            else source(shuffle, shuffle[unit])
        )

    expected = [[source(shuffle, unit) for unit in present] for shuffle in shuffles]
    assert Shuffles(shuffles).deal(present, present).tolist() == expected


def test_a_difference_of_outcomes_has_the_exact_test_of_that_difference():
    rng, X = np.random.default_rng(1), pd.DataFrame({"d": np.arange(14) < 4})
    Y = pd.DataFrame(
        {"a": rng.lognormal(size=14) + 2 * X["d"], "b": rng.normal(size=14)}
    )
    effects = Estimates.from_estimator(OLS(**PERMUTING).fit(X, Y))
    combined = effects.combine({"gap": {"a: d": 1, "b: d": -1}})
    assert combined.pvalues_ == OLS(**PERMUTING).fit(X, Y["a"] - Y["b"]).pvalues_
