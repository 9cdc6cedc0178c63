"""Adjusted p-values, joint intervals and the adjusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.stats.multitest import multipletests

from skhdm import (
    OLS,
    DoubleSelection,
    Holm,
    MultipleTestingAdjuster,
    RLasso,
    RomanoWolf,
    adjust_pvalues,
    compare_adjustments,
)
from skhdm._covariance.storage import WholeCovariance
from skhdm._data.family import Family
from skhdm._inference.classical import LABELS
from skhdm._inference.record import Inference
from skhdm._inference.simultaneous import adjust, joint_critical_values
from skhdm._resampling.step_down import count_exceeding, step_down
from tests.helpers import draw_inputs, named, simulate

STATSMODELS_NAMES = {
    "holm": "holm",
    "Bonferroni": "bonferroni",
    "hochberg": "simes-hochberg",
    "hommel": "hommel",
    "fdr": "fdr_bh",
    "by": "fdr_by",
}
pvalue_lists = st.lists(st.floats(0, 1) | st.sampled_from([0.01, 1e-40]), min_size=1)


@pytest.fixture(scope="module")
def fitted():
    X, y = simulate()
    return DoubleSelection().fit(named(X), y)


def record(tvalues, correlation=0.0, df=None):
    count = len(tvalues)
    covariance = correlation + (1 - correlation) * np.eye(count)
    return Inference(
        Family.named(map(str, range(count))),
        np.array(tvalues, float),
        WholeCovariance(covariance),
        df,
    )


@pytest.mark.parametrize("method", STATSMODELS_NAMES)
@given(pvalues=pvalue_lists)
def test_classical_methods_equal_statsmodels(method, pvalues):
    expected = multipletests(pvalues, method=STATSMODELS_NAMES[method])[1]
    assert_allclose(adjust_pvalues(pvalues, method), expected, rtol=1e-12, atol=1e-300)


def test_a_nan_stays_and_the_others_form_the_family():
    raw = pd.Series([0.01, np.nan, 0.02], index=list("abc"))
    expected = pd.Series([0.02, np.nan, 0.04], index=list("abc"))
    pd.testing.assert_series_equal(adjust_pvalues(raw, "bonferroni"), expected)
    assert adjust_pvalues([], "holm").shape == (0,)


@pytest.mark.parametrize(
    ("pvalues", "method", "message"),
    [
        ([0.1], "sidak", "'holm', 'benjamini-hochberg'"),
        ([0.1], "RW", "from_estimator"),
        ([0.1, 5], "holm", "between 0 and 1"),
        ([[0.1]], "holm", "one dimension"),
    ],
)
def test_bad_plain_pvalues(pvalues, method, message):
    with pytest.raises(ValueError, match=message):
        adjust_pvalues(pvalues, method)


@given(st.integers(0, 10_000), st.integers(1, 9))
def test_step_down_equals_the_papers_five_steps(seed, count):
    rng = np.random.default_rng(seed)
    t = np.abs(2 * rng.normal(size=count)).round(1)
    draws = np.abs(rng.normal(size=(200, count)) + rng.normal(size=(200, 1))).round(1)
    order = sorted(range(count), key=lambda k: -t[k])
    expected = []
    for rank, k in enumerate(order):
        maxima = [max(draw[j] for j in order[rank:]) for draw in draws]
        initial = (1 + sum(m >= t[k] for m in maxima)) / (1 + len(draws))
        expected.append(max([initial, *expected[-1:]]))
    ascending = order[::-1]
    batches = np.array_split(draws[:, ascending].T, 3, axis=1)
    n_exceeding = sum(
        count_exceeding(t[ascending], np.array_split(batch, min(count, 3)))
        for batch in batches
    )
    assert_allclose(step_down(n_exceeding, 200)[::-1], expected)


@pytest.mark.parametrize("df", [None, 7])
def test_independent_statistics_give_sidak(df):
    inference = record([3.1, -2.2, 0.4, 1.7, -2.6], df=df)
    expected = multipletests(inference.pvalues, method="holm-sidak")[1]
    assert_allclose(adjust(inference, "romano-wolf", 200_000, 0), expected, atol=0.004)
    sidak = (stats.t(df) if df else stats.norm).isf((1 - 0.8 ** (1 / 5)) / 2)
    assert joint_critical_values(inference, [0.2], 200_000, 0)[0] == pytest.approx(
        sidak, abs=0.01
    )


def test_identical_statistics_need_no_adjustment():
    inference = record([2.0] * 6, correlation=1.0)
    assert_allclose(
        adjust(inference, "romano-wolf", 200_000, 0), inference.pvalues, atol=2e-3
    )


@given(
    st.lists(st.floats(-14, 14), min_size=1, max_size=8),
    st.floats(0, 1),
    st.sampled_from([None, 3, 40]),
)
def test_romano_wolf_lies_between_raw_and_holm(tvalues, correlation, df):
    inference = record(tvalues, correlation, df)
    raw, adjusted = inference.pvalues, adjust(inference, "romano-wolf", 99, 0)
    assert np.all((raw <= adjusted) & (adjusted <= adjust_pvalues(raw, "holm")))
    assert np.all(adjusted > 0)
    assert np.all(
        np.diff(adjusted[np.argsort(-np.abs(tvalues), kind="stable")]) >= -1e-15
    )
    (critical,) = joint_critical_values(inference, [0.1], 99, 0)
    assert inference.critical_value(0.1) <= critical
    assert critical <= inference.critical_value(0.1 / len(raw))


@pytest.mark.parametrize("method", LABELS)
def test_one_hypothesis_keeps_its_raw_pvalue(method):
    X, y = simulate()
    adjuster = MultipleTestingAdjuster(method=method).fit(X[:, [1]], y)
    assert_array_equal(adjuster.pvalues_, adjuster.raw_pvalues_)


def test_a_pvalue_equal_to_alpha_rejects(fitted):
    pvalues = Holm.from_estimator(fitted).pvalues_
    for alpha in np.unique(pvalues[pvalues < 1]):
        assert_array_equal(
            Holm.from_estimator(fitted, alpha=alpha).rejected_, pvalues <= alpha
        )


def test_transform_drops_only_unsupported_targets():
    X, y = simulate()
    X = named(X).assign(constant=1.0)
    adjuster = Holm(
        DoubleSelection(["c8", "c0", "c7", "constant"]), hypotheses=[0, 1, 3]
    )
    with pytest.warns(UserWarning, match="'constant'"):
        adjuster.fit(X, y)
    assert list(adjuster.get_feature_names_out()) == [c for c in X if c != "c8"]
    assert_allclose(adjuster.pvalues_[1], 2 * adjuster.raw_pvalues_[1])


def test_one_outcomes_rejection_keeps_the_column():
    X, y = simulate()
    adjuster = Holm(OLS([7, 8])).fit(X, np.column_stack([y + X[:, 8], y]))
    assert adjuster.get_support()[[7, 8]].tolist() == [False, True]


def test_hypotheses_by_name_position_or_mask(fitted):
    expected = adjust_pvalues(fitted.pvalues_[[1, 4]], "holm")
    for hypotheses in ["c1", "c4"], [1, 4], np.isin(np.arange(12), [1, 4]):
        assert_array_equal(
            Holm.from_estimator(fitted, hypotheses=hypotheses).pvalues_, expected
        )
    with pytest.raises(ValueError, match="closest names are 'c1'"):
        Holm.from_estimator(fitted, hypotheses="C1")


def test_refitting_the_source_changes_nothing():
    X, y = simulate()
    model = DoubleSelection([0, 1]).fit(X, y)
    adjuster = RomanoWolf.from_estimator(model)
    before, effects = str(adjuster.summary()), model.effects_.copy()
    model.set_params(targets=[2]).fit(X, -y)
    assert str(adjuster.summary()) == before
    assert_array_equal(adjuster.estimator_.effects_, effects)


def test_wrong_sources_are_explained(fitted):
    X, y = simulate()
    with pytest.raises(TypeError, match=r"Holm\.from_estimator"):
        Holm().fit(fitted)
    with pytest.raises(NotFittedError):
        Holm.from_estimator(DoubleSelection())
    with pytest.raises(TypeError, match="RLasso has no standard errors"):
        Holm(RLasso()).fit(X, y)
    with pytest.raises(ValueError, match="between 0 and 1"):
        Holm.from_estimator(fitted, alpha=5)
    with pytest.raises(ValueError, match="between 0 and 1"):
        fitted.conf_int(level=95)


def test_selection_needs_the_same_columns():
    X, y = simulate()
    scaled = Holm(make_pipeline(StandardScaler(), OLS())).fit(X, y)
    assert_array_equal(scaled.get_support(), Holm(OLS()).fit(X, y).get_support())
    with pytest.raises(ValueError, match="other columns"):
        Holm(make_pipeline(PCA(), OLS())).fit(X, y).transform(X)


def test_statsmodels_results_bring_their_covariance_and_reference():
    X, y = simulate()
    clusters = draw_inputs("clusters", len(y))["clusters"]
    result = sm.OLS(y, sm.add_constant(X)).fit(
        cov_type="cluster", cov_kwds={"groups": clusters}, use_t=True
    )
    theirs = RomanoWolf.from_estimator(result, random_state=0)
    ours = RomanoWolf(OLS(), random_state=0).fit(X, y, clusters=clusters)
    assert_allclose(theirs.raw_pvalues_, result.pvalues[1:])
    assert_allclose(theirs.pvalues_, ours.pvalues_)

    logit = smf.logit("high ~ c0 + c1", named(X).assign(high=1 * (y > 1))).fit(disp=0)
    assert list(Holm.from_estimator(logit).target_names_) == ["c0", "c1"]
    with_intercept = Holm.from_estimator(logit, hypotheses=["Intercept", "c1"])
    assert_allclose(with_intercept.raw_pvalues_, logit.pvalues[["Intercept", "c1"]])


def test_compare_adjustments_counts_what_the_adjusters_reject(fitted):
    table = compare_adjustments(fitted, alphas=[0.05, 0.9], random_state=0)
    for method, label in LABELS.items():
        if label in table.index:
            adjuster = MultipleTestingAdjuster.from_estimator(
                fitted, method=method, alpha=0.9, random_state=0
            )
            assert table.loc[label, 0.9] == adjuster.rejected_.sum()
    joint = fitted.conf_int(0.1, joint=True, random_state=0)
    assert table.loc["Joint confidence region", 0.9] == (joint.prod(axis=1) > 0).sum()
    assert len(table) == 6
