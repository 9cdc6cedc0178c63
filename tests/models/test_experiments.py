"""An experiment's readout: arms, means, lifts, baselines and subgroups."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import tea_tasting as tt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from statsmodels.stats.multitest import multipletests

from skhdm import (
    OLS,
    DoubleSelection,
    EffectsDisplay,
    Estimates,
    Formula,
    Holm,
    MultipleTestingAdjuster,
    RomanoWolf,
    TreatmentEffect,
    adjust_pvalues,
)
from skhdm._covariance import pieces
from skhdm._models.treatment import projection
from skhdm.exceptions import InputWarning, NotEstimatedWarning, StandardErrorWarning
from tests.helpers import allows, assert_same_fit, draw_inputs

N, RNG = 3000, np.random.default_rng(3)
ARM = pd.Series(RNG.choice(list("ABC"), N, p=[0.5, 0.35, 0.15]), name="variant")
KEEN = RNG.gamma(2, 1, N)
SESSIONS = RNG.poisson(KEEN * np.where(ARM == "B", 1.2, 1))
Y = pd.DataFrame(
    {
        "sessions": SESSIONS,
        "clicks": RNG.binomial(SESSIONS, 0.3),
        "bought": RNG.random(N) < 0.1 * KEEN / 2 + 0.05,
    }
).astype(float)
BEFORE = pd.DataFrame(
    {"sessions0": RNG.poisson(KEEN), "clicks0": RNG.poisson(0.3 * KEEN)}
)
X = BEFORE.assign(variant=ARM)
CODED = BEFORE.assign(B=ARM == "B", C=ARM == "C").astype(float)
SEGMENTS = pd.DataFrame(
    {"os": RNG.choice(["ios", "web"], N), "age": RNG.integers(0, 3, N)}
)
GAPS = Y.mask(RNG.random(Y.shape) < [0, 0, 0.2])
CTR = {"ctr": ("clicks", "sessions")}
pytestmark = allows("tail", "counts", "missed")


def experiment(**params):
    return TreatmentEffect("variant", **{"control": "A", "guard": True} | params)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x[["variant", *BEFORE]].astype({"variant": "category"}),
        lambda x: pl.from_pandas(x),
    ],
)
def test_a_column_of_labels_is_its_dummies(form):
    expected = TreatmentEffect(["B", "C"], guard=True).fit(CODED, Y)
    fit = pickle.loads(pickle.dumps(experiment().fit(form(X), Y)))
    assert_allclose(fit.covariance_, expected.covariance_)
    assert list(fit.target_names_[:2]) == [
        "sessions: variant = B",
        "sessions: variant = C",
    ]
    assert_allclose(fit.predict(form(X)), expected.predict(CODED))
    assert_allclose(fit.predict_propensity(form(X)), expected.predict_propensity(CODED))
    assert fit.selected_.shape == (6, 3)
    assert Holm.from_estimator(fit).transform(form(X)).shape == (N, 3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_numbers_label_arms_in_any_matrix(form):
    x = np.column_stack([ARM.map({"A": 7, "B": 0, "C": 2}), BEFORE])
    fit = TreatmentEffect(0, control=7, guard=True).fit(form(x), Y)
    assert_allclose(fit.effects_, experiment().fit(X, Y).effects_)


def test_a_wrong_arm_lists_the_arms():
    with pytest.raises(ValueError, match=r"'a' is no arm.*'A', 'B', 'C'"):
        experiment(control="a").fit(X, Y)
    with pytest.raises(ValueError, match="with control, which is one of"):
        TreatmentEffect("variant").fit(X, Y)
    with pytest.raises(ValueError, match="unknown arms 'D'"):
        experiment().fit(X, Y).predict(X.assign(variant="D"))


def by_tea_tasting(**metrics):
    data = pd.concat([X, Y], axis=1)
    results = tt.Experiment(metrics).analyze(data, "A", all_variants=True)
    tables = [results["A", arm].to_pandas().set_index("metric") for arm in "BC"]
    return pd.concat(tables).loc[list(metrics)]


def log_errors(lower, upper):
    return np.log((1 + upper) / (1 + lower)) / (2 * 1.959963984540054)


def test_lifts_equal_tea_tasting_but_for_its_n_less_one():
    metrics = {y: tt.Mean(y, use_t=False) for y in Y}
    peer = by_tea_tasting(**metrics, ctr=tt.RatioOfMeans(*CTR["ctr"], use_t=False))
    errors = log_errors(
        peer["rel_effect_size_ci_lower"], peer["rel_effect_size_ci_upper"]
    )
    fits = [
        experiment(guard=False, cov_type=c).fit(X[["variant"]], Y)
        for c in ("robust", "HC3")
    ]
    lifts = [fit.lift(CTR) for fit in fits]
    assert_allclose(lifts[0].effects_, 100 * peer["rel_effect_size"], rtol=1e-9)
    low, high = (log_errors(*one.conf_int().to_numpy().T / 100) for one in lifts)
    # An arm's variance has the divisor n, n - 1 or (n - 1)² / n.
    assert_allclose(np.sqrt(low * high), errors, rtol=1e-6)
    means = fits[0].means()
    assert_allclose(means.effects_, Y.groupby(ARM).mean().T.to_numpy().ravel())
    assert_allclose(means.std_errors_, Y.groupby(ARM).sem(ddof=0).T.to_numpy().ravel())


def test_earlier_columns_do_what_cuped_does():
    peer = by_tea_tasting(
        sessions=tt.Mean("sessions", "sessions0"),
        ctr=tt.RatioOfMeans(*CTR["ctr"], "clicks0", "sessions0"),
    )
    errors = log_errors(
        peer["rel_effect_size_ci_lower"], peer["rel_effect_size_ci_upper"]
    )
    lift = experiment(cov_type="HC3").fit(X, Y).lift(CTR)
    own = Estimates.from_estimator(lift, ["sessions", "ctr"]).conf_int() / 100
    assert_allclose(log_errors(own["lower"], own["upper"]), errors, rtol=0.05)


@pytest.mark.parametrize("kind", ["plain", "sampling+clusters", "frequency"])
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"estimand": "att"},
        {"cv": 2, "random_state": 0},
        {"resampling": "bootstrap", "n_resamples": 200},
    ],
    ids=str,
)
def test_lifts_are_the_delta_method_on_the_means(kind, params):
    model = experiment(missing_outcomes="drop", keep_scores=True, **params)
    fit = model.fit(X, GAPS, subgroups=SEGMENTS["os"], **draw_inputs(kind, N))
    means, lift = fit.means(), fit.lift(CTR)

    def arms(values):
        by_arm = values.to_numpy().reshape(3, -1, 3)
        return by_arm[:, -2:], by_arm[:, :-2]

    def lifts(values):
        ratios = np.divide(*arms(values))
        return pd.Series(100 * (np.append(ratios, ratios[1] / ratios[0]) - 1))

    gaps = means.derive(lambda values: pd.Series(np.subtract(*arms(values)).ravel()))
    assert_allclose(gaps.effects_, fit.effects_, atol=1e-12)
    assert_allclose(gaps.std_errors_, fit.std_errors_, rtol=1e-6)
    expected = means.derive(lifts)
    assert_allclose(lift.effects_, expected.effects_)
    assert_allclose(lift.covariance_, expected.covariance_, rtol=1e-5, atol=1e-6)
    assert_allclose(lift.scores_.T @ lift.scores_, lift.covariance_, atol=1e-8)
    assert lift.target_names_[-1] == "ctr: variant = C: os = web"


def test_a_lifts_tests_agree_with_its_interval_in_a_stack_too():
    fit = experiment(cov_type="floored", keep_scores=True).fit(X, Y)
    lift = pickle.loads(pickle.dumps(fit)).lift()
    assert (np.abs(lift.tvalues_) <= np.abs(fit.tvalues_) * (1 + 1e-9)).all()
    stack = Estimates.stack({"lift": lift, "gap": fit})
    assert_allclose(stack.conf_int()[:6], lift.conf_int())
    for end in stack.conf_int(0.9).to_numpy().T:
        assert_allclose(Holm.from_estimator(stack, null=end).raw_pvalues_, 0.1)


def test_a_control_mean_near_zero_gives_no_sure_lift():
    noise = np.random.default_rng(0).normal(size=N)
    noise -= noise[ARM == "A"].mean()
    y = pd.DataFrame({"zero": noise + 0.01, "near": noise + 0.08, "far": noise + 1})
    y = y.add(ARM != "A", axis=0).assign(none=Y["bought"] * (ARM != "A"))
    fit = experiment().fit(X[["variant"]], y)
    with (
        pytest.warns(NotEstimatedWarning),
        pytest.warns(StandardErrorWarning, match="'near: "),
    ):
        assert list(np.isnan(fit.lift().effects_[::2])) == [True, False, False, True]
    assert fit.means().effects_[-3] == 0


def test_the_floor_under_a_mean_pools_its_two_arms_alone():
    y = pd.DataFrame(
        {"rare": Y["bought"] * (ARM != "C"), "wide": KEEN * np.where(ARM == "B", 30, 1)}
    )
    table = (
        experiment(cov_type="floored")
        .fit(X[["variant"]], y)
        .means()
        .summary()
        .to_frame()
    )
    sizes, pooled = ARM.value_counts(), y["rare"][ARM != "B"].var()
    assert_allclose(table["std_error"].iloc[2], np.sqrt(pooled / sizes["C"]), rtol=0.02)
    assert_allclose(
        table["std_error"].iloc[3], KEEN.std() / np.sqrt(sizes["A"]), rtol=0.05
    )


def test_a_segment_without_events_is_nan():
    y = Y["bought"] * (SEGMENTS["os"] == "web")
    with pytest.warns(NotEstimatedWarning, match="'variant = B: os = ios'"):
        fit = experiment().fit(X, y, subgroups=SEGMENTS["os"])
    assert list(np.isnan(fit.means().effects_)) == [False, True, False] * 3


def test_a_ratio_needs_its_outcomes_in_the_same_rows():
    fit = experiment(missing_outcomes="drop").fit(X, GAPS)
    with pytest.raises(ValueError, match="missing in different rows"):
        fit.lift({"rate": ("bought", "sessions")})
    with pytest.raises(ValueError, match="variant = C"):
        experiment().fit(X, Y, sample_weight=0.5 * (ARM != "C"))


def test_what_has_no_means_says_why():
    with pytest.raises(ValueError, match="without an instrument"):
        TreatmentEffect("B", instrument="z").fit(
            CODED.assign(z=CODED["B"] + CODED["C"] * Y["bought"]).drop(columns="C"),
            Y["clicks"],
        ).lift()
    with pytest.raises(ValueError, match="closest names are 'clicks'"):
        experiment().fit(X, Y).lift({"ctr": ("click", "sessions")})


@pytest.mark.parametrize("kind", ["plain", "sampling+clusters", "frequency"])
@pytest.mark.parametrize(
    "params", [{"cov_type": "floored"}, {"resampling": "bootstrap", "random_state": 0}]
)
def test_subgroups_in_passes_of_their_own_are_the_same(monkeypatch, kind, params):
    model = experiment(n_resamples=200, **params)
    given = draw_inputs(kind, N) | {"subgroups": SEGMENTS}
    monkeypatch.setattr(projection, "_CELLS_PER_PASS", np.inf)
    together = clone(model).fit(X, Y, **given)
    monkeypatch.setattr(projection, "_CELLS_PER_PASS", 1)
    monkeypatch.setattr(pieces, "_CELLS_AT_ONCE", 1)
    apart = clone(model).fit(X, Y, **given)
    assert_allclose(
        apart._inference.robust_covariance.matrix,
        together._inference.robust_covariance.matrix,
        atol=1e-12,
    )
    if "clusters" not in kind:  # A cluster's size is then that of its part.
        assert_same_fit(apart, together)
        assert_same_fit(apart.lift(), together.lift())
        # A ratio's floor weighs its two outcomes by their mean spreads in a pass.
        assert_allclose(
            apart.lift(CTR).std_errors_, together.lift(CTR).std_errors_, rtol=0.03
        )


@pytest.mark.parametrize(
    "model", [OLS(["B", "C"]), DoubleSelection(["B", "C"], guard=True)], ids=repr
)
@pytest.mark.parametrize(
    "form", [pd.DataFrame, lambda x: x.astype(pd.SparseDtype(float, 0))]
)
def test_own_baselines_and_subgroups_are_separate_regressions(model, form):
    own = {"sessions": ["sessions0"], "clicks": ["clicks0"], "bought": []}
    blocks, weights = np.arange(N) % 20, draw_inputs("sampling", N)["sample_weight"]
    model = clone(model).set_params(
        outcome_controls=own, missing_outcomes="drop", cov_type="HC3"
    )
    fit = model.fit(
        form(CODED), GAPS, weights, fixed_effects=blocks, subgroups=SEGMENTS["os"]
    )
    table = fit.summary().to_frame(split=True)
    assert table.index.names == ["outcome", "target", "subgroup"]
    for y, columns in own.items():
        design = CODED[["B", "C", *columns]].join(pd.get_dummies(blocks, dtype=float))
        for group in "everyone", "os = ios", "os = web":
            rows = GAPS[y].notna() & (
                (group == "everyone") | (SEGMENTS["os"] == group[-3:])
            )
            peer = sm.WLS(GAPS[y][rows], design[rows], weights[rows]).fit(
                cov_type="HC3"
            )
            found = table.xs((y, group), level=["outcome", "subgroup"])
            assert_allclose(
                found[["effect", "std_error"]].T, [peer.params[:2], peer.bse[:2]]
            )
            assert set(found["rows"]) == {rows.sum()}


@pytest.mark.parametrize("kind", ["plain", "clusters"])
@pytest.mark.parametrize(
    "params",
    [
        {"cov_type": "floored"},
        {"resampling": "bootstrap"},
        {"resampling": "permutation"},
    ],
)
def test_subgroups_of_a_regression_are_a_stack(kind, params):
    given, model = (
        draw_inputs(kind, N),
        OLS(["B"], n_resamples=300, random_state=0, **params),
    )
    if given and params.get("resampling") == "permutation":
        given = {"clusters": given["clusters"] * 3 + ARM.map(ord)}
    fit = clone(model).fit(CODED, Y["clicks"], subgroups=SEGMENTS["os"], **given)
    parts = {
        name: clone(model)
        .set_params(keep_scores=True)
        .fit(CODED, Y["clicks"], 1.0 * rows, **given)
        for name, rows in [
            ("all", ARM.notna()),
            *((k, SEGMENTS["os"] == k) for k in ("ios", "web")),
        ]
    }
    stack = Estimates.stack(parts)
    assert_allclose(fit.covariance_, stack.covariance_, atol=1e-14)
    assert_allclose(
        fit.pvalues_, stack.pvalues_, atol=0.08 * ("resampling" in params) + 1e-9
    )


def test_a_subgroup_too_small_for_a_regression_is_nan():
    with pytest.warns(NotEstimatedWarning, match="'group = True'"):
        fit = OLS(["B"]).fit(CODED, Y["clicks"], subgroups=np.arange(N) == 0)
    assert list(np.isnan(fit.effects_)) == [False, False, True]


def test_own_controls_that_make_no_sense_are_refused():
    with pytest.raises(ValueError, match="closest names are 'clicks'"):
        OLS(["B"], outcome_controls={"click": "clicks0"}).fit(CODED, Y)
    with pytest.raises(ValueError, match="in both targets and outcome_controls"):
        OLS(["B"], outcome_controls={"clicks": "B"}).fit(CODED, Y)


def test_arms_are_compared_within_outcomes_and_families_picked_by_them():
    fit = OLS(["B", "C"]).fit(CODED, Y, subgroups=SEGMENTS["os"])
    gaps = Estimates.from_estimator(fit).combine(
        "pairwise", within=["outcome", "subgroup"]
    )
    assert gaps.target_names_[1] == "sessions: B - C: os = ios"
    assert_allclose(
        gaps.effects_, -np.diff(fit.effects_.reshape(3, 2, 3), axis=1).ravel()
    )
    assert gaps.summary().to_frame(split=True).index[1] == (
        "sessions",
        "B - C",
        "os = ios",
    )
    everyone = Estimates.from_estimator(fit, "everyone").combine("pairwise", "outcome")
    assert_allclose(everyone.effects_, gaps.effects_[::3])
    assert_array_equal(
        RomanoWolf.from_estimator(fit, hypotheses="clicks").target_names_,
        fit.target_names_[6:12],
    )


@given(
    st.lists(
        st.sampled_from([0.0, 1e-40, 0.011, 1.0]) | st.floats(0, 0.2) | st.floats(0, 1),
        min_size=2,
        max_size=40,
    )
)
def test_two_stages_and_hommel_agree_with_statsmodels(pvalues):
    sharpened = adjust_pvalues(pvalues, "sharpened")
    for level in np.linspace(0.00137, 0.9, 60):
        assert_array_equal(
            sharpened <= level, multipletests(pvalues, level, "fdr_tsbky")[0]
        )
    hommel = multipletests(pvalues, method="hommel")[1]
    assert_allclose(adjust_pvalues(pvalues, "hommel"), hommel, rtol=1e-9, atol=1e-300)


def test_a_wide_table_has_the_control_arms_plain_means():
    expected = GAPS[ARM == "A"].mean()
    for fit in (
        OLS([0], missing_outcomes="drop").fit(
            Formula("variant").fit_transform(X), GAPS
        ),
        experiment(missing_outcomes="drop").fit(X, GAPS).lift(),
    ):
        summary = MultipleTestingAdjuster.from_estimator(
            fit, method="two-stage"
        ).summary()
        assert_allclose(
            summary.to_frame(wide=True, control_mean=True).loc["Control mean", ""],
            expected,
        )
        assert f"Control mean & {expected.iloc[0]:.4f} & " in summary.to_latex(
            wide=True, control_mean=True
        )
    with pytest.warns(InputWarning, match="includes the rows of 'C'"):
        OLS(["B"]).fit(CODED, Y).summary().to_frame(wide=True, control_mean=True)
    with pytest.raises(ValueError, match="0/1 columns"):
        OLS(["clicks0"]).fit(CODED, Y).summary().to_frame(wide=True, control_mean=True)


def test_the_guard_of_several_outcomes_is_one_sentence():
    own = {"sessions": ["sessions0", "clicks0"], "clicks": ["clicks0"]}
    fit = DoubleSelection(["B", "C"], guard=True, outcome_controls=own).fit(CODED, Y)
    assert "Guard:      added all 1 to 3 controls; no selection was needed\n" in repr(
        fit.summary()
    )


def test_arms_stand_side_by_side_in_standard_deviations():
    fit = experiment().fit(X, Y)
    display = EffectsDisplay.from_estimator(fit, by="outcome", standardize=True)
    spreads = Y[ARM == "A"].std().repeat(2).to_numpy()
    assert_allclose(display.table["effect"], fit.effects_ / spreads)
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == list(Y)
    strongest = EffectsDisplay.from_estimator(fit, top=1).table
    assert list(strongest.index) == ["sessions: variant = B"]
    with pytest.raises(ValueError, match="one scale already"):
        EffectsDisplay.from_estimator(fit.lift(), standardize=True)


def test_scores_in_single_precision_keep_six_digits(monkeypatch):
    model = experiment(cov_type="floored")
    double = clone(model).fit(X, Y + 1e6, subgroups=SEGMENTS)
    monkeypatch.setattr(projection, "_MOST_IN_DOUBLE", 1)
    single = model.fit(X, Y + 1e6, subgroups=SEGMENTS)
    assert_array_equal(single.effects_, double.effects_)
    assert 0 < np.abs(single.std_errors_ / double.std_errors_ - 1).max() < 1e-6
    assert_allclose(single.means().std_errors_, double.means().std_errors_, rtol=1e-6)


@pytest.mark.parametrize("guard", [False, True])
def test_a_mistyped_label_is_named_as_an_arm_that_is_too_small(guard):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"arm": ["A", "B"] * 50 + ["V"], "before": rng.normal(size=101)})
    with pytest.raises(ValueError, match="Too few rows or clusters have 'arm = V'"):
        TreatmentEffect("arm", control="A", guard=guard).fit(X, rng.normal(size=101))
