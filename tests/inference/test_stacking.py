"""One family across fits."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skhdm
from skhdm import (
    OLS,
    DoubleSelection,
    Estimates,
    Holm,
    LogisticDoubleSelection,
    PartiallingOut,
    RLassoIV,
    RomanoWolf,
    TreatmentEffect,
    adjust_pvalues,
)
from skhdm.exceptions import InputWarning
from tests.helpers import (
    EVERY_MODEL,
    PLAIN_2SLS,
    allows,
    assert_same_fit,
    fit_to,
    named,
    outcome_for,
    simulate_study,
)

N = 600
RNG = np.random.default_rng(5)
X, Y = simulate_study(N)
X = named(X).set_axis(pd.Index([f"p{k}" for k in RNG.permutation(N)], name="id"))
Y = pd.DataFrame(
    {"a": Y, "b": Y + 2 * RNG.normal(size=N), "c": RNG.normal(size=N)}, X.index
)
GAPS = Y.mask(RNG.random(Y.shape) < [0, 0.2, 0.3])
SCHOOL = pd.Series(RNG.integers(0, 60, N), X.index, name="school")
YEAR = pd.Series(RNG.integers(0, 30, N), X.index, name="year")
DESIGNS = {
    "rows": {},
    "clusters": {"clusters": SCHOOL},
    "two-way": {"clusters": pd.concat([SCHOOL, YEAR], axis=1)},
    "weights": {"sample_weight": pd.Series(RNG.uniform(0.5, 2, N), X.index)},
    "copies": {"sample_weight": pd.Series(RNG.integers(0, 4, N), X.index)},
    "strata": {"strata": YEAR % 5},
    "survey": {"strata": SCHOOL % 5, "clusters": SCHOOL // 5},
}
OF_EFFECTS = [model for model in EVERY_MODEL if hasattr(model, "keep_scores")]
pytestmark = allows("counts", "tail", "missed", "clipped", "balance", "handful", "weak")


def kept(model, **params):
    return clone(model).set_params(keep_scores=True, **params)


def ols(y="a", rows=slice(None), x=X, params=None, **given):
    given = {role: values[rows] for role, values in given.items()}
    return kept(OLS(["c0"]), **params or {}).fit(x[rows], Y[y][rows], **given)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("model", OF_EFFECTS, ids=repr)
def test_single_outcomes_stack_to_the_fit_of_all(model, design):
    y = outcome_for(model, Y).astype(float).mask(GAPS.isna())
    model, given = kept(model, missing_outcomes="drop"), DESIGNS[design]
    whole = clone(model).set_params(keep_scores=False).fit(X, y, **given)
    stack = Estimates.stack([clone(model).fit(X, y[c], **given) for c in y])
    assert_array_equal(stack.target_names_, whole.target_names_)
    assert_allclose(stack.effects_, whole.effects_, rtol=1e-8)
    assert_allclose(stack.covariance_, whole.covariance_, rtol=1e-7, atol=1e-12)
    assert_allclose(stack.pvalues_, whole.pvalues_, atol=1e-8)


@pytest.mark.parametrize("design", ["rows", "clusters", "two-way", "weights", "copies"])
@pytest.mark.parametrize("cov_type", ["robust", "HC3", "floored"])
def test_rows_that_were_dropped_and_shuffled_are_gaps(design, cov_type):
    model, given = OLS([0, 4], cov_type=cov_type), DESIGNS[design]
    whole = clone(model).set_params(missing_outcomes="drop").fit(X, GAPS, **given)
    fits = {}
    for seed, name in enumerate(GAPS):
        y = GAPS[name].dropna().sample(frac=1, random_state=seed)
        own = {role: values.loc[y.index] for role, values in given.items()}
        fits[name] = kept(model).fit(X.loc[y.index], y, **own)
    stack = Estimates.stack(fits)
    assert_same_fit(stack, Estimates.from_estimator(whole))
    within = {"gap": {"b: c0": 1, "b: c4": -1}}
    assert_same_fit(
        stack.combine(within), Estimates.from_estimator(whole).combine(within), 1e-2
    )


@pytest.mark.parametrize(
    ("params", "design"),
    [
        ({"cov_type": "nonrobust"}, "rows"),
        ({"cov_type": "HAC", "max_lag": 4}, "rows"),
        *(({"resampling": "bootstrap"}, d) for d in DESIGNS if d != "two-way"),
    ],
)
def test_other_covariances_and_the_bootstrap_stack_too(params, design):
    model = OLS([0, 4], random_state=0, n_resamples=500, **params)
    whole = clone(model).fit(X, Y, **DESIGNS[design])
    stack = Estimates.stack([kept(model).fit(X, Y[c], **DESIGNS[design]) for c in Y])
    assert_allclose(stack.covariance_, whole.covariance_, rtol=1e-8, atol=1e-14)
    adjusted = (
        RomanoWolf.from_estimator(one, random_state=0) for one in (stack, whole)
    )
    assert_allclose(*(one.pvalues_ for one in adjusted), atol=0.003)
    assert "a: x0" not in repr(stack) and "a: c0" in repr(stack)


def test_a_bootstrap_of_very_many_rows_has_the_pools_of_one_fit():
    x, y = simulate_study(5000)
    y = np.column_stack([y - x[:, 0], np.random.default_rng(0).normal(size=5000)])
    model = OLS([0], resampling="bootstrap", n_resamples=500, random_state=0)
    stack = Estimates.stack([kept(model).fit(x, own) for own in y.T])
    assert_allclose(stack.pvalues_, model.fit(x, y).pvalues_, atol=0.003)


@pytest.mark.parametrize("is_clustered", [False, True])
def test_a_linear_model_and_a_logit_have_the_stacked_sandwich(is_clustered):
    given, rows = {"clusters": SCHOOL} if is_clustered else {}, X["c7"] > -0.5
    logit = kept(LogisticDoubleSelection(["c0"], guard=True)).fit(
        X, Y["b"] > 0, **given
    )
    stack = Estimates.stack({"linear": ols(rows=rows, **given), "logit": logit})

    design = sm.add_constant(X)
    first = sm.OLS(Y["a"][rows], design[rows]).fit()
    second = sm.Logit(Y["b"] > 0, design).fit(disp=0, tol=1e-12)
    scores = pd.concat(
        [
            design[rows].mul(first.resid, axis=0) @ first.normalized_cov_params["c0"],
            design.mul(second.resid_response, axis=0) @ second.cov_params()["c0"],
        ],
        axis=1,
    ).fillna(0)
    scores = scores.groupby(SCHOOL).sum() if is_clustered else scores
    sizes, k = np.array([rows.sum(), N]), design.shape[1]
    factors = (
        60 / 59 * (sizes - 1) / (sizes - k)
        if is_clustered
        else [sizes[0] / (sizes[0] - k), 1]
    )
    scores = scores * np.sqrt(factors)
    assert_allclose(stack.covariance_, scores.T @ scores, rtol=1e-7)
    assert_allclose(stack.scores_.loc[scores.index], scores, atol=1e-9)
    assert_allclose(stack.pvalues_[1], logit.pvalues_[0])


def test_a_coefficient_is_compared_across_specifications():
    """The change from adding a control is the product of two coefficients."""
    short, long = ols(x=X[["c0"]]), ols(x=X[["c0", "c3"]])
    change = Estimates.stack({"short": short, "long": long}).combine("pairwise")
    factors = [
        kept(OLS(["c3"])).fit(X[["c0", "c3"]], Y["a"]),
        kept(OLS(["c0"])).fit(X[["c0"]], X["c3"]),
    ]
    product = Estimates.stack(factors).derive(lambda b: b.prod())
    assert_allclose(change.effects_, product.effects_)
    assert_allclose(change.std_errors_, product.std_errors_, rtol=0.05)
    assert_allclose(Estimates.stack([short, long]).wald_test().df, 2)
    assert_allclose(change.wald_test().pvalue, change.pvalues_[0])


@pytest.mark.parametrize("model", OF_EFFECTS, ids=repr)
@pytest.mark.parametrize("design", ["rows", "clusters", "copies"])
def test_scores_have_the_labels_and_give_the_covariance(model, design):
    fit = fit_to(kept(model), X, Y["a"], **DESIGNS[design])
    plain = fit_to(model, X, Y["a"], **DESIGNS[design])
    assert_same_fit(fit, plain)
    scores = pickle.loads(pickle.dumps(fit)).scores_
    assert list(scores.index) == list(range(60) if design == "clusters" else X.index)
    assert list(scores.columns) == list(fit.target_names_)
    assert_allclose(scores.T @ scores, fit.covariance_, rtol=1e-9)
    assert "scores_" in dir(fit) and "scores_" not in dir(plain)
    assert not hasattr(plain, "scores_") and not hasattr(plain, "predictions_")


def test_out_of_fold_predictions_rebuild_the_scores():
    learner = HistGradientBoostingRegressor(max_iter=20)
    model = kept(PartiallingOut(["c0"], learner=learner, cv=2, random_state=0))
    fit = model.fit(X, Y["a"])
    v, r = X["c0"] - fit.predictions_["c0"], Y["a"] - fit.predictions_["a"]
    assert_allclose(fit.scores_["c0"], v * (r - fit.effects_[0] * v) / (v @ v))


@pytest.mark.parametrize(
    "model", [PartiallingOut([0]), TreatmentEffect(0), RLassoIV(0, [1, 4])], ids=repr
)
def test_repeats_keep_their_own_covariance_in_a_stack(model):
    model = kept(model, cv=2, n_repeats=3, random_state=0, missing_outcomes="drop")
    fit = model.fit(X, GAPS)
    assert_allclose(Estimates.stack([fit, ols()]).covariance_[:3, :3], fit.covariance_)
    assert fit.predictions_.shape == (N, 3 * len(fit.learner_scores_))
    assert set(fit.predictions_.isna().sum()) == set(GAPS.isna().sum())


@given(st.lists(st.floats(-3, 3), min_size=2, max_size=2), st.booleans())
def test_combining_and_stacking_commute(weights, is_nested):
    two, other = kept(OLS([0, 4])).fit(X, Y["a"]), ols("b", X["c7"] > 0)
    own = dict(zip(["c0", "c4"], [weights[0], 1 + weights[1] ** 2], strict=True))
    before = Estimates.stack([Estimates.from_estimator(two).combine({"s": own}), other])
    if is_nested:
        before = Estimates.stack({"all": Estimates.stack([before]), "again": other})
    after = Estimates.stack([two, other]).combine(
        {"s": {f"a: {k}": w for k, w in own.items()}, "b": {"b: c0": 1}}
    )
    assert_allclose(before.covariance_[:2, :2], after.covariance_, atol=1e-12)


def test_more_hypotheses_than_rows_stack_as_a_factor():
    y = np.random.default_rng(0).normal(size=(40, 300))
    x = X[["c0", "c4"]][:40]
    stack = Estimates.stack([kept(OLS([0])).fit(x, own) for own in np.hsplit(y, 2)])
    assert "covariance_" not in vars(stack)
    assert_allclose(stack.covariance_, OLS([0]).fit(x, y).covariance_, atol=1e-12)


def test_labels_reach_the_fit_through_a_pipeline_and_dask_has_positions():
    rows, model = (
        X["c7"] > 0,
        make_pipeline(StandardScaler(with_std=False), kept(OLS([0]))),
    )
    piped = Estimates.stack([ols(), model.fit(X[rows], Y["b"][rows])])
    assert_same_fit(piped, Estimates.stack([ols(), ols("b", rows)]))
    lazy = [da.from_array(one.to_numpy(), 170) for one in (X, Y["b"])]
    fits = (
        kept(OLS([0])).fit(X.to_numpy(), Y["a"].to_numpy()),
        kept(OLS([0])).fit(*lazy),
    )
    assert_allclose(
        Estimates.stack(fits).covariance_, OLS([0]).fit(X, Y[["a", "b"]]).covariance_
    )


def positional(y, rows=slice(None), **given):
    x, y = (one[rows].reset_index(drop=True) for one in (X, Y[y]))
    return kept(OLS(["c0"])).fit(x, y, **given)


@pytest.mark.parametrize(
    ("fits", "cause"),
    [
        (lambda: [ols(), OLS([0]).fit(X, Y["b"])], "no scores in 'b'.*keep_scores"),
        (lambda: [ols(), ols("b", clusters=SCHOOL)], "different clusters or kinds"),
        (lambda: [ols(), ols("b", strata=YEAR)], "kinds of dependence"),
        (
            lambda: [ols(), ols("b", params={"cov_type": "nonrobust"})],
            "kinds of dependence",
        ),
        (
            lambda: [ols(clusters=SCHOOL), ols("b", clusters=YEAR.rename("school"))],
            "different clusters",
        ),
        (
            lambda: [
                ols(clusters=SCHOOL),
                positional("b", slice(500), clusters=YEAR[:500].reset_index(drop=True)),
            ],
            "'year' in 'b'",
        ),
        (
            lambda: [ols(clusters=SCHOOL), ols("b", clusters=SCHOOL.astype(str))],
            "differ in type",
        ),
        (lambda: [ols(strata=YEAR % 2), ols("b", strata=YEAR % 3)], "different strata"),
        (lambda: [ols(), ols("b", **DESIGNS["copies"])], "different frequency weights"),
        (lambda: [positional("a"), positional("b", X["c7"] > 0)], "reset_index"),
        (lambda: [ols(), positional("b")], "'b' have no labels"),
        (
            lambda: [
                ols(),
                kept(OLS([0])).fit(X.set_axis(SCHOOL), Y["b"].set_axis(SCHOOL)),
            ],
            "duplicate row labels",
        ),
        (
            lambda: [ols(params={"cov_type": "HAC", "max_lag": lag}) for lag in (2, 3)],
            "max_lag",
        ),
    ],
)
def test_what_cannot_be_matched_is_refused_but_holm_takes_it(fits, cause):
    fits = fits()
    for needs_correlation in Estimates.stack, RomanoWolf.from_estimator:
        with pytest.raises(ValueError, match=f"{cause}.*independent=True"):
            needs_correlation(fits)
    raw = np.concatenate([fit.pvalues_ for fit in fits])
    assert_allclose(Holm.from_estimator(fits).pvalues_, adjust_pvalues(raw, "holm"))
    apart = Estimates.stack(fits, independent=True)
    assert_allclose(apart.covariance_, block_diag(*(fit.covariance_ for fit in fits)))
    assert apart.wald_test().df == 2


def test_rows_that_were_numbered_anew_are_not_matched_in_silence():
    with pytest.warns(InputWarning, match="they differ in 'c0'"):
        Estimates.stack(
            [positional("a", slice(300)), positional("b", slice(300, None))]
        )
    x = X[X["c7"] > -1].reset_index(drop=True).query("c6 > 0")
    with pytest.warns(InputWarning, match="they differ in 'c0'"):
        Estimates.stack([positional("a"), kept(OLS([0])).fit(x, x["c3"] ** 2)])
    halves = np.split(np.column_stack([Y["a"], X]), 2)
    with pytest.warns(InputWarning, match="no column is the same"):
        Estimates.stack([kept(OLS([0])).fit(t[:, 1:], t[:, 0]) for t in halves])


def test_each_fit_keeps_its_own_draws_and_library():
    permuted = ols("c", params={"resampling": "permutation", "random_state": 0})
    other = sm.OLS(Y["b"], sm.add_constant(X[["c0"]])).fit()
    holm = Holm.from_estimator([permuted, other], alternative="less")
    alone = Holm.from_estimator(permuted, alternative="less")
    assert_allclose(holm.raw_pvalues_, [*alone.pvalues_, 1 - other.pvalues["c0"] / 2])
    stack = Estimates.stack([permuted, ols("b")])
    assert_allclose(stack.conf_int()[:1], permuted.conf_int())
    assert RomanoWolf.from_estimator(stack).raw_pvalues_[0] == permuted.pvalues_[0]
    with pytest.raises(ValueError, match="no draws in common"):
        stack.combine("pairwise")


def three_models():
    rows = X["c7"] > -1
    return {
        "Offer": kept(DoubleSelection(["c0"], guard=True, cov_type="floored")).fit(
            X, Y[["a", "c"]]
        ),
        "Works": kept(LogisticDoubleSelection(["c0"])).fit(X[rows], Y["b"][rows] > 0),
        "Take-up": kept(RLassoIV("c0", "c1", **PLAIN_2SLS)).fit(X, Y["a"]),
    }


def test_wide_tables_put_the_fits_in_columns():
    fits = three_models()
    adjuster = pickle.loads(pickle.dumps(RomanoWolf.from_estimator(fits)))
    summary = adjuster.summary()
    wide = summary.to_frame(wide=True)
    assert list(wide) == ["Offer: a", "Offer: c", "Works", "Take-up"]
    assert list(wide.loc["Rows", ""]) == [N, N, (X["c7"] > -1).sum(), N]
    assert wide.loc["c0", "effect"]["Works"] == fits["Works"].effects_[0]
    assert "First-stage F &  &  &  & " in summary.to_latex(wide=True)
    assert "log odds of the label True" in " ".join(repr(summary).split())
    renamed = Estimates.stack(fits).rename(
        {"c0": "Treated", "Works": "Job", "a": "Pay"}
    )
    assert list(renamed.summary().to_frame(wide=True))[::2] == ["Offer: Pay", "Job"]
    assert renamed.target_names_[0] == "Offer: Pay: Treated"
    assert len(pickle.dumps(summary)) < 30_000
    upper = Estimates.stack(fits).rename(str.upper).summary().to_frame(wide=True)
    assert list(upper) == [name.upper() for name in wide] and len(upper) == 7


def test_every_display_takes_a_dict():
    fits = three_models()
    assert len(skhdm.EffectsDisplay.from_estimator(fits).table) == 4
    assert len(skhdm.PValueDisplay.from_estimator(fits).table) == 4
    assert skhdm.compare_adjustments(fits).shape == (6, 3)
    del fits["Take-up"]
    assert len(skhdm.SelectionDisplay.from_estimator(fits).table) == 3
    arms = {name: TreatmentEffect("c0").fit(X, Y[name]) for name in "ab"}
    assert len(skhdm.BalanceDisplay.from_estimator(arms).table) == 22
    with pytest.warns(InputWarning, match="Bonferroni"):
        table = skhdm.EffectsDisplay.from_estimator(arms).table
    assert_allclose(table["joint_upper"][:1], arms["a"].conf_int(0.975)["upper"])
