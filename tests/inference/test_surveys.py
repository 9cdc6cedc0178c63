"""Strata: against R's svyglm, by identities, and in simulation."""

import json
import os
import pickle
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import rdata
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skhdm
from benchmarks.validity.surveys_and_series import survey_trial
from skhdm import OLS, DoubleSelection, Estimates, RLassoIV, RomanoWolf, TreatmentEffect
from tests.helpers import (
    EVERY_MODEL,
    REFERENCE,
    allows,
    assert_same_fit,
    fit_to,
    simulate_study,
    watched,
)

SVYGLM = json.loads((REFERENCE / "survey.json").read_text())
PLAIN = {
    "": OLS(missing_outcomes="drop"),
    "_logit": skhdm.LogisticDoubleSelection(pool_controls=True),
    "_poisson": skhdm.PoissonDoubleSelection(
        pool_controls=True, missing_outcomes="drop"
    ),
}
PAIRS = {"strata": np.arange(400) // 20, "clusters": np.arange(400) // 10 % 2}


@cache
def nhanes2():
    file = distribution("samplics").locate_file("samplics/datasets/data/nhanes2.csv")
    people = pd.read_csv(file)
    return people.assign(black=people["race"] == 2, other=people["race"] == 3)


def fit_nhanes2(model, people, y="zinc", columns=("black", "other", "highbp"), **given):
    design = {"clusters": people["psuid"], "strata": people["stratid"]}
    design |= {"sample_weight": people["finalwgt"]}
    return sklearn.clone(model).fit(people[list(columns)], people[y], **design | given)


def survey_table(file, name):
    if "SKHDM_SURVEY_DATA" not in os.environ:
        pytest.skip("SKHDM_SURVEY_DATA does not name the data of R's survey")
    return rdata.read_rda(Path(os.environ["SKHDM_SURVEY_DATA"]) / file)[name]


def assert_is_svyglm(model, name):
    assert_allclose(model.effects_, SVYGLM[name]["effects"], rtol=1e-7)
    assert_allclose(model.covariance_, np.atleast_2d(SVYGLM[name]["covariance"]), 1e-6)


@pytest.mark.parametrize("kind", PLAIN)
@allows("tail")
def test_nhanes_ii_with_its_missing_outcomes(kind):
    people, y = nhanes2(), "diabetes" if kind == "_logit" else "zinc"
    if kind == "_logit":  # It has one outcome, and no missing_outcomes.
        weights = people["finalwgt"] * people[y].notna()
        people = people.fillna(0).assign(finalwgt=weights)
    model = fit_nhanes2(PLAIN[kind], people, y)
    assert_is_svyglm(model, f"nhanes2{kind}")
    assert "31, with 62 units and 31 degrees of freedom" in str(model.summary())
    assert_allclose(model.pvalues_, 2 * stats.t.sf(abs(model.tvalues_), 31))


@allows("tail")
def test_a_subpopulation_keeps_the_units_that_it_lacks():
    people = nhanes2()
    weights = people["finalwgt"] * people["other"]
    columns = ["highbp"]
    model = fit_nhanes2(PLAIN[""], people, columns=columns, sample_weight=weights)
    assert_is_svyglm(model, "nhanes2_subpopulation")
    n_strata = people.query("other").dropna(subset="zinc")["stratid"].nunique()
    assert n_strata < 31 and f"t({n_strata}) reference" in str(model.summary())


def test_a_lone_unit_is_centred_at_the_grand_mean_and_named():
    people = nhanes2().query("not (stratid == 1 and psuid == 2)")
    model, warnings = watched(lambda: fit_nhanes2(PLAIN[""], people))
    assert "only one unit: '1'" in warnings
    assert_is_svyglm(model, "nhanes2_lonely")


def test_rows_are_the_units_without_clusters():
    model = fit_nhanes2(PLAIN[""], nhanes2(), clusters=None)
    assert_is_svyglm(model, "nhanes2_rows")


@pytest.mark.parametrize("kind", ["", "_logit"])
def test_the_tables_of_the_survey_package(kind):
    people, schools = (
        survey_table("nhanes.rda", "nhanes"),
        survey_table("api.rda", "apistrat"),
    )
    X = np.c_[people["RIAGENDR"], people["race"] == 2, people["agecat"].cat.codes]
    weights = people["WTMEC2YR"] * people["HI_CHOL"].notna()
    design = weights, people["SDMVPSU"], None, people["SDMVSTRA"]
    model = sklearn.clone(PLAIN[kind]).fit(X, people["HI_CHOL"].fillna(0), *design)
    assert_is_svyglm(model, f"nhanes{kind}")
    assert "t(16) reference" in str(model.summary())

    X = schools[["ell", "meals", "mobility"]]
    y = schools["sch.wide"] == "Yes" if kind else schools["api00"]
    model.fit(X, y, schools["pw"], strata=schools["stype"])
    assert_is_svyglm(model, f"apistrat{kind}")
    if not kind:
        model.fit(X, y, schools["pw"], schools["dnum"], strata=schools["stype"])
        assert_is_svyglm(model, "apistrat_districts")


@pytest.mark.parametrize(
    "model", [m for m in EVERY_MODEL if hasattr(m, "cov_type")], ids=str
)
@settings(max_examples=1)
@given(seed=st.integers(0, 10**6))
def test_strata_change_only_errors_and_no_order_or_label_matters(model, seed):
    (X, y), order = (
        simulate_study(seed=seed % 5),
        np.random.default_rng(seed).permutation(400),
    )
    fitted = fit_to(model, X, y, **PAIRS)
    clustered = fit_to(model, X, y, clusters=np.arange(400) // 10)
    assert_allclose(fitted.effects_, clustered.effects_)
    assert min(ratios := fitted.std_errors_ / clustered.std_errors_) > 0.5
    assert max(ratios) < 1.5 and not np.allclose(ratios, 1)

    distinct = {"strata": PAIRS["strata"], "clusters": np.arange(400) // 10}
    shuffled = {role: labels[order] for role, labels in distinct.items()}
    assert_same_fit(fit_to(model, X[order], y[order], **shuffled), fitted, 1e-6)


@pytest.mark.parametrize("clusters", ["unit", None])
def test_dask_gives_the_same(clusters):
    X, y = simulate_study()
    table = pd.DataFrame(X).add_prefix("x").assign(y=y, unit=PAIRS["clusters"])
    table = table.assign(stratum=PAIRS["strata"].astype(str))
    model = DoubleSelection([0, 4], resampling="bootstrap", random_state=0)
    fits = [
        sklearn.clone(model).fit(
            t[list(table)[:12]],
            t["y"],
            clusters=clusters and t[clusters],
            strata=t["stratum"],
        )
        for t in (dd.from_pandas(table, npartitions=3), table)
    ]
    assert_same_fit(*fits, rtol=1e-3)


@pytest.mark.parametrize("is_routed", [False, True])
def test_strata_travel_as_clusters_do(is_routed):
    X, y = simulate_study()
    pipeline = make_pipeline(StandardScaler(), OLS([0, 4]))
    with sklearn.config_context(enable_metadata_routing=is_routed):
        adjuster = RomanoWolf(pipeline).fit(X, y, **PAIRS)
    assert_allclose(adjuster.raw_pvalues_, OLS([0, 4]).fit(X, y, **PAIRS).pvalues_)


@allows("few clusters")
def test_a_subgroup_has_the_freedom_of_its_own_strata():
    X, y = simulate_study()
    model = TreatmentEffect(0).fit(X, y, subgroups=PAIRS["strata"] < 6, **PAIRS)
    assert_allclose(model.pvalues_, 2 * stats.t.sf(abs(model.tvalues_), [20, 14, 6]))


def test_the_wald_test_is_korn_and_graubards():
    model = OLS([1, 2, 4]).fit(*simulate_study(), **PAIRS)
    wald = model.effects_ @ np.linalg.solve(model.covariance_, model.effects_)
    test = Estimates.from_estimator(model).wald_test()
    assert test.pvalue == pytest.approx(stats.f.sf(wald * 18 / 60, 3, 18))


def test_the_confidence_set_ends_where_the_reduced_form_is_just_significant():
    X, y = simulate_study()
    model = RLassoIV(0, 1).fit(X[:, :2], y, **PAIRS)
    for edge in model.conf_set().to_numpy().ravel():
        z, e = X[:, 1] - X[:, 1].mean(), y - edge * X[:, 0]
        scores = (z * (e - e.mean())).reshape(20, 2, 10).sum(axis=2)
        t = scores.sum() / np.linalg.norm(np.diff(scores))
        assert abs(t) == pytest.approx(stats.t.ppf(0.975, 20))


@pytest.mark.parametrize(("n_strata", "size"), [(200, 2), (100, 5), (3, 3000)])
def test_the_bootstrap_has_the_variance_of_the_design(n_strata, size):
    rng, strata = np.random.default_rng(0), np.arange(n_strata).repeat(size)
    X = rng.choice([-1.0, 1.0], size=(len(strata), 2))
    slopes = 3 * np.where(strata % 2, 1, -1)
    y = X[:, 0] * slopes + rng.normal(size=len(X))
    analytic = OLS().fit(X, y, strata=strata)
    assert analytic.std_errors_[0] < 0.5 * OLS().fit(X, y).std_errors_[0]
    model = OLS(resampling="bootstrap", random_state=0).fit(X, y, strata=strata)
    model = pickle.loads(pickle.dumps(model))

    def widths(fit):
        both = Estimates.from_estimator(fit).combine(
            {"a": {"x0": 1}, "b": {"x0": 1, "x1": 1}}
        )
        return np.diff(both.conf_int(0.9))

    assert_allclose(widths(model), widths(analytic), rtol=0.06)


def test_joint_intervals_cover():
    rng = np.random.default_rng(0)
    trials = pd.DataFrame(
        [survey_trial(OLS(slice(5), cov_type="HC3"), rng) for _ in range(200)]
    )
    assert 0.84 < trials["Coverage"].mean() < 0.96


@pytest.mark.parametrize("units", [PAIRS["clusters"] + 1, np.arange(400) // 20])
def test_a_design_passed_as_two_way_clusters_is_pointed_to_strata(units):
    labels = pd.DataFrame({"psu": units, "layer": np.arange(400) // 40})
    _, warnings = watched(lambda: OLS(0).fit(*simulate_study(), clusters=labels))
    assert "'layer' holds a survey's strata" in warnings


def test_blocks_passed_as_strata_are_not_passed_over():
    X, y = simulate_study()
    blocks = np.arange(400) // 2
    _, warnings = watched(lambda: OLS(0).fit(X, y, fixed_effects=blocks, strata=blocks))
    assert "blocks of an experiment" in warnings


@pytest.mark.parametrize(
    ("options", "given", "cause"),
    [
        ({"cov_type": "nonrobust"}, {"clusters": None}, "ignore strata"),
        ({"cov_type": "HAC"}, {}, "ignore strata"),
        ({"resampling": "permutation"}, {}, "how a survey was drawn"),
        ({}, {"clusters": np.ones((400, 2))}, "two-way"),
        ({}, {"clusters": PAIRS["strata"]}, "only one unit"),
        ({}, {"strata": np.ones((400, 2))}, "one column"),
        ({}, {"strata": np.r_[np.nan, np.ones(399)]}, "strata has missing"),
        ({}, {"strata": np.ones(3)}, "strata has 3"),
        (
            {"weight_type": "frequency"},
            {"clusters": None, "sample_weight": np.full(400, 2)},
            "one unit",
        ),
    ],
)
def test_errors_name_their_cause(options, given, cause):
    with pytest.raises(ValueError, match=cause):
        OLS(0, **options).fit(*simulate_study(), **PAIRS | given)
