"""Tests that ask more of the clusters than they hold, and counts of what a fit used."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skhdm import (
    OLS,
    Estimates,
    LogisticDoubleSelection,
    PoissonDoubleSelection,
    RLassoIV,
)
from tests.helpers import PLAIN_2SLS, allows, grid, simulate, watched


def silent_wald_rejections(clusters, count, cov_type, draws=150):
    """Return how often a true null is rejected at 5% with no warning."""

    def wald_test(X, y):
        model = OLS(cov_type=cov_type).fit(X, y, clusters=clusters)
        return Estimates.from_estimator(model).wald_test()

    hits = 0
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(len(clusters), count)), rng.normal(size=len(clusters))
        test, said = watched(partial(wald_test, X, y))
        hits += test.pvalue < 0.05 and not said
    return hits / draws


def test_wald_with_20_restrictions_and_50_clusters_keeps_its_size_or_warns():
    assert silent_wald_rejections(np.repeat(np.arange(50), 20), 20, "HC3") < 0.12


def test_irrelevant_instruments_that_are_the_clusters_get_a_warning():
    rng = np.random.default_rng(0)
    judge = rng.integers(0, 50, 2000)
    dummies = (judge[:, None] == np.arange(1, 50)) * 1.0
    u, x = rng.normal(size=2000), rng.normal(size=(2000, 3))
    d = u + x[:, 0] + 0.3 * rng.normal(size=2000)  # The judges do nothing.
    y = u + rng.normal(size=2000)  # The effect is zero.
    model = RLassoIV(0, list(range(1, 50)), **PLAIN_2SLS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(np.c_[d, dummies, x], y, clusters=judge)
    assert not model.first_stage_f_[0] > 10
    assert caught


def test_poisson_does_not_count_clusters_that_separation_took_out():
    rng = np.random.default_rng(1)
    firm = np.repeat(np.arange(40), 30)
    x = rng.normal(size=len(firm))
    is_live = firm < 7
    y = rng.poisson(np.exp(1 + 0.1 * x)) * is_live

    def width(rows):
        X = pd.get_dummies(firm[rows], prefix="f", drop_first=True, dtype=float)
        model = PoissonDoubleSelection("x", always_include=list(X), guard=True)
        model.fit(X.assign(x=x[rows]), y[rows], clusters=firm[rows])
        return np.diff(model.conf_int().to_numpy()).item()

    whole, said = watched(lambda: width(firm >= 0))
    live, said_of_live = watched(lambda: width(is_live))
    assert "only 7 clusters" in said_of_live
    assert "clusters" in said or whole > 0.95 * live, (whole, live)


def test_table_counts_the_clusters_that_have_the_outcome():
    rng = np.random.default_rng(0)
    school, y = np.arange(400) // 10, rng.normal(size=400)
    y[school >= 30] = np.nan
    model = OLS(missing_outcomes="drop")
    model.fit(rng.normal(size=(400, 1)), y, clusters=school)
    assert "30" in str(model.__maketables_stat__("n_clusters"))


def test_a_two_way_wald_test_keeps_its_size():
    assert silent_wald_rejections(grid(25), 5, "robust", draws=100) < 0.1


def test_a_wald_test_on_uneven_clusters_warns():
    clusters = np.repeat(np.arange(50), np.geomspace(2, 100, 50).astype(int))
    assert silent_wald_rejections(clusters, 10, "robust", draws=40) == 0


@pytest.mark.parametrize("cov_type", ["robust", "HC3"])
def test_a_wald_test_of_more_hypotheses_than_clusters_is_nan(cov_type):
    model = OLS(cov_type=cov_type).fit(*simulate(400, 30), clusters=np.arange(400) % 25)
    with pytest.warns(UserWarning, match="too little for 30 hypotheses"):
        assert np.isnan(Estimates.from_estimator(model).wald_test().pvalue)


@allows("tail")
def test_selected_judges_get_no_first_stage_f_either():
    rng = np.random.default_rng(0)
    judge = rng.integers(0, 30, 3000)
    d = 3 * (judge < 3) + rng.normal(size=3000)
    X = np.c_[d, judge[:, None] == np.arange(3), rng.normal(size=3000)]
    with pytest.warns(UserWarning, match="fit the clusters' own means"):
        model = RLassoIV(0, [1, 2, 3], select_instruments=False).fit(
            X, d + rng.normal(size=3000), clusters=judge
        )
    assert np.isnan(model.first_stage_f_).all()


@pytest.mark.parametrize("cov_type", ["robust", "HC3", "nonrobust"])
@pytest.mark.parametrize("kind", [LogisticDoubleSelection, PoissonDoubleSelection])
def test_separated_rows_are_as_if_absent(kind, cov_type):
    rng = np.random.default_rng(0)
    firm, x = np.repeat(np.arange(30), 30), rng.normal(size=900)
    y = (0.5 * x + rng.logistic(size=900) > 0) * (firm < 22)
    X = np.c_[x, firm[:, None] == np.arange(1, 30)]
    model = kind(0, always_include=slice(1, None), cov_type=cov_type)
    whole, live = (
        clone(model).fit(
            X[rows], y[rows], clusters=None if cov_type == "nonrobust" else firm[rows]
        )
        for rows in (firm < 30, firm < 22)
    )
    assert_allclose(whole.conf_int(), live.conf_int(), rtol=1e-5)
    assert whole.__maketables_stat__("N") == 660
    assert "900; not separated: 660" in str(whole.summary())


def test_the_warning_names_the_outcome_that_has_few_clusters():
    X, y = simulate(400)
    school = np.arange(400) // 10
    Y = pd.DataFrame({"whole": y, "patchy": np.where(school < 12, y, np.nan)})
    with pytest.warns(UserWarning, match="only 12 clusters for 'patchy: x0'"):
        model = OLS(0, missing_outcomes="drop").fit(X, Y, clusters=school)
    assert "40; with the outcome: whole 40, patchy 12" in str(model.summary())
    assert Estimates.from_estimator(model, 1).__maketables_stat__("n_clusters") == 12
