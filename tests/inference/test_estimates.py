"""Combinations, labels, Wald tests and one-sided tests."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import skhdm
from skhdm import OLS, Estimates, Holm, RomanoWolf
from tests.helpers import assert_same_fit, draw_inputs, named, simulate

DRAWS = {"n_resamples": 100_000, "random_state": 0}


def both_fits(kind):
    X, y = simulate()
    given = draw_inputs(kind, 300)
    options = {"cov_type": "HC1"}
    if given:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": given["clusters"]}}
    theirs = sm.OLS(y, sm.add_constant(named(X))).fit(use_t=True, **options)
    return Estimates.from_estimator(OLS().fit(named(X), y, **given)), theirs


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from(["plain", "clusters"]))
def test_combinations_and_wald_tests_equal_statsmodels(seed, count, kind):
    ours, theirs = both_fits(kind)
    rng = np.random.default_rng(seed)
    weights, null = rng.normal(size=(count, 12)), rng.normal(size=count)
    combined = ours.combine(pd.DataFrame(weights, columns=ours.target_names_))
    restriction = np.pad(weights, [(0, 0), (1, 0)])
    expected = theirs.t_test(restriction)
    assert_allclose(combined.conf_int(), expected.conf_int())
    assert_allclose(combined.pvalues_, np.ravel(expected.pvalue))
    shifted = Holm.from_estimator(combined, null=null)
    assert_allclose(
        shifted.raw_pvalues_, np.ravel(theirs.t_test((restriction, null)).pvalue)
    )
    test, expected = combined.wald_test(null), theirs.f_test((restriction, null))
    statistic, denominator = expected.fvalue, expected.df_denom
    if kind == "clusters":  # Hotelling's correction, as in Stata's svy.
        statistic, denominator = statistic * (40 - count) / 39, 40 - count
    assert_allclose(test.statistic, statistic)
    assert_allclose(test.pvalue, stats.f.sf(statistic, count, denominator))
    assert (test.df, test.df_denominator) == (count, denominator)


def test_the_normal_reference_gives_chi_squared():
    X, y = simulate()
    result = sm.Logit(y > 1, sm.add_constant(X[:, 6:10])).fit(disp=0)
    test, expected = (
        Estimates.from_estimator(result).wald_test(),
        result.wald_test(np.eye(5)[1:], scalar=True),
    )
    assert_allclose(
        [test.statistic, test.pvalue], [expected.statistic, expected.pvalue]
    )


def test_a_singular_covariance_gives_its_rank():
    some = Estimates.from_estimator(both_fits("plain")[0], ["c1", "c2", "c4", "c7"])
    pairs = some.combine("pairwise")
    assert list(pairs.target_names_[[0, -1]]) == ["c1 - c2", "c4 - c7"]
    test, expected = (
        pairs.wald_test(),
        Estimates.from_estimator(pairs, slice(3)).wald_test(),
    )
    assert test.df == 3
    assert test.pvalue == pytest.approx(expected.pvalue)
    with pytest.warns(UserWarning, match="rank 3"):
        pairs.wald_test(1)


def arms():
    rng = np.random.default_rng(0)
    means = [0, 0.45, -0.35, 0.2]
    samples = [
        rng.normal(mean, 1, size)
        for mean, size in zip(means, [60, 40, 50, 70], strict=True)
    ]
    X = pd.get_dummies(
        np.repeat(list("abcd"), list(map(len, samples))), drop_first=True
    )
    return samples, OLS(cov_type="nonrobust").fit(X, np.concatenate(samples))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_each_step_equals_dunnett_on_what_is_left(alternative):
    """Dunnett's test has one step. Moving a rejected arm's mean keeps the variance."""
    (control, *treated), model = arms()
    tests = RomanoWolf.from_estimator(model, alternative=alternative, **DRAWS)
    first = tests.raw_pvalues_.argmin()
    dunnett = stats.dunnett(
        *treated, control=control, alternative=alternative, random_state=0
    )
    assert tests.pvalues_[first] == pytest.approx(dunnett.pvalue[first], abs=0.003)
    assert (tests.pvalues_ <= dunnett.pvalue + 0.003).all()
    for place in np.argsort(tests.raw_pvalues_)[1:2]:
        left = np.flatnonzero(np.arange(3) != first)
        correlation = sm.stats.moment_helpers.cov2corr(
            model.covariance_[np.ix_(left, left)]
        )
        t = {"two-sided": abs, "greater": float, "less": np.negative}[alternative](
            model.tvalues_[place]
        )
        lower = [-t if alternative == "two-sided" else -np.inf] * 2
        inside = stats.multivariate_t(shape=correlation, df=216, seed=0).cdf(
            [t, t], lower_limit=lower
        )
        assert tests.pvalues_[place] == pytest.approx(
            max(1 - inside, tests.pvalues_[first]), abs=0.005
        )


def test_pairwise_comparisons_equal_tukey():
    samples, model = arms()
    weights = {f"{b} - a": {b: 1} for b in "bcd"}
    weights |= {f"{b} - {a}": {b: 1, a: -1} for a, b in ("bc", "bd", "cd")}
    pairs, tukey, upper = (
        Estimates.from_estimator(model).combine(weights),
        stats.tukey_hsd(*samples),
        np.triu_indices(4, 1),
    )
    interval = tukey.confidence_interval(0.9)
    expected = np.column_stack([interval.low.T[upper], interval.high.T[upper]])
    assert_allclose(pairs.conf_int(0.9, joint=True, **DRAWS), expected, atol=0.004)
    adjusted = RomanoWolf.from_estimator(pairs, **DRAWS).pvalues_
    assert adjusted.min() == pytest.approx(tukey.pvalue.min(), abs=0.003)
    assert (adjusted <= tukey.pvalue[upper] + 0.003).all()


@pytest.mark.parametrize(
    "kind",
    [
        Holm,
        RomanoWolf,
        skhdm.Bonferroni,
        skhdm.BenjaminiHochberg,
        skhdm.MultipleTestingAdjuster,
    ],
)
def test_every_adjuster_has_sides_and_nulls(kind):
    X, y = simulate()
    options = {"hypotheses": ["x3", "x0"], "random_state": 0}
    greater = kind(
        OLS(), alternative="greater", null={"x0": 0.5, "x3": 0}, **options
    ).fit(X, y)
    less = kind(OLS(), alternative="less", null=[0, -0.5], **options).fit(X, -y)
    model = greater.estimator_
    t = (model.effects_[[3, 0]] - [0, 0.5]) / model.std_errors_[[3, 0]]
    assert_allclose(greater.raw_pvalues_, stats.t.sf(t, 287))
    assert_allclose(greater.pvalues_, less.pvalues_)
    assert greater.rejected_.tolist() == [False, True]
    assert "is greater than its null" in str(greater.summary())
    assert_allclose(greater.summary().to_frame()[["null", "t"]], np.c_[[0, 0.5], t])
    assert_allclose(Holm.from_estimator(greater).raw_pvalues_, model.pvalues_[[3, 0]])
    for bad in (
        {"alternative": "larger"},
        {"null": [0, 1, 2]},
        {"null": np.nan},
        {"null": {"x0": 1}},
    ):
        with pytest.raises(ValueError, match=next(iter(bad))):
            kind.from_estimator(model, **options, **bad)


def test_it_gives_what_the_estimator_gives_and_cannot_change():
    model = skhdm.DoubleSelection([0, 4], guard=True).fit(*simulate())
    estimates = pickle.loads(pickle.dumps(Estimates.from_estimator(model)))
    assert str(estimates.summary()) == str(model.summary()) == repr(estimates)
    assert_array_equal(
        *(
            RomanoWolf.from_estimator(m, random_state=0).pvalues_
            for m in (model, estimates)
        )
    )
    assert skhdm.compare_adjustments(estimates).shape == (6, 3)
    with pytest.raises(AttributeError, match="immutable"):
        estimates.effects_ = 0
    with pytest.raises(ValueError, match="read-only"):
        estimates.covariance_[0, 0] = 1
    model.covariance_[0, 0] *= 1  # The estimator's own arrays stay as they were.


def test_plain_numbers_are_matched_by_label_and_copied():
    ours, theirs = both_fits("plain")
    effects, covariance = (
        theirs.params[1:].copy(),
        theirs.cov_params().iloc[:0:-1, :0:-1],
    )
    estimates = Estimates(effects, covariance, df=287)
    effects[:] = 0
    assert_same_fit(estimates, ours)
    assert_array_equal(estimates.target_names_, ours.target_names_)


def test_a_nan_gets_a_warning_and_reaches_only_its_users():
    with pytest.warns(UserWarning, match="NaN.*'b', 'd'"):
        estimates = Estimates(
            [1, np.nan, 2, 1], np.diag([1, 1, 1, 0]), names=list("abcd")
        )
    with pytest.warns(UserWarning, match="NaN.*'with b':"):
        combined = estimates.combine(
            {"sum": {"a": 1, "b": 0, "c": 1}, "with b": {"a": 1, "b": 1}}
        )
    assert_allclose(combined.std_errors_, [2**0.5, np.nan])
    assert_allclose(Holm.from_estimator(combined).pvalues_, combined.pvalues_)
    assert (estimates.wald_test().statistic, estimates.wald_test().df) == (5, 2)


def test_rename():
    estimates = Estimates([1, 2], np.eye(2))
    assert list(estimates.rename({"x1": "b"}).target_names_) == ["x0", "b"]
    assert list(estimates.rename(str.upper).conf_int().index) == ["X0", "X1"]
    assert list(estimates.target_names_) == ["x0", "x1"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.rename({"X1": "b"}), "closest names are 'x1'"),
        (lambda e: e.rename({"x1": "x0"}), "duplicate"),
        (lambda e: e.combine({"sum": {"X1": 1}}), "'sum' names 'X1'"),
        (lambda e: e.combine({"sum": {"x1": np.inf}}), "finite"),
        (lambda e: e.combine({"x0": 1, "x1": 1}), "dict of dicts"),
        (lambda e: Estimates([1, 2], [0.1, 0.2]), "numpy.diag"),
        (lambda e: Estimates([1, 2], [[1, 2], [2, 1]]), "correlations"),
        (lambda e: Estimates([1, 2], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda e: Estimates([1, 2], np.eye(2), names=["a"]), "1 names"),
        (lambda e: Estimates([1, 2], np.eye(2), df=0), "df"),
        (lambda e: Estimates(np.ones(1001), np.eye(1001)).combine("pairwise"), "limit"),
        (lambda e: Holm().fit(e), "from_estimator"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(Estimates([1, 2], np.eye(2)))
