"""Designs in which draws over all the rows, or over pools, make false findings."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from skhdm import OLS, Estimates
from skhdm.exceptions import StandardErrorWarning
from tests.inference.test_floor import arms, rare


def drawn(method, targets=0, n_resamples=500, **options):
    options |= {"resampling": method, "n_resamples": n_resamples, "random_state": 0}
    return OLS(targets, cov_type="HC3", **options)


def survey(n_rows, n_small):
    return np.r_[np.zeros(n_small, int), 1 + np.arange(n_rows - n_small) % 10]


def test_strata_of_weight_zero_leave_a_small_stratum_its_own_bootstrap():
    rng, strata = np.random.default_rng(0), survey(30_000, 60)
    X, Y = rng.normal(size=(30_000, 1)), rng.normal(size=(30_000, 20))
    model = drawn("bootstrap", n_resamples=2000)
    alone = model.fit(X[:60], Y[:60]).pvalues_
    model.fit(X, Y, sample_weight=1.5 * (strata == 0), strata=strata)
    assert np.abs(model.pvalues_ - alone).max() < 0.06


def test_an_undersampled_stratum_keeps_the_level():
    rng, strata = np.random.default_rng(0), survey(20_000, 40)
    X, Y = rng.normal(size=(20_000, 1)), rng.normal(size=(20_000, 200))
    weights = np.where(strata == 0, 500.5, 1)
    model = drawn("bootstrap").fit(X, Y, sample_weight=weights, strata=strata)
    assert np.mean(model.pvalues_ <= 0.01) <= 0.03


@pytest.mark.parametrize("form", [pd.DataFrame, sparse.csr_array])
def test_a_permutation_shuffles_an_arm_with_the_control_arm_alone(form):
    """The statistic is as large whenever the small arm has no event."""
    y = np.zeros(1050)
    y[:12] = y[550:750] = 1
    X = form(arms(500, 50, 500).to_numpy())
    found = drawn("permutation", n_resamples=4000).fit(X, y).pvalues_[0]
    assert found == pytest.approx(stats.hypergeom.pmf(0, 550, 12, 50), abs=0.03)


@pytest.mark.parametrize("method", ["bootstrap", "permutation"])
@pytest.mark.parametrize("n_controls", [0, 3])
def test_the_effect_of_another_arm_does_not_spoil_the_level(method, n_controls):
    Y = np.vstack([rare(550, 400), rare(500, 400, 1, chance=0.4)])
    controls = np.random.default_rng(2).normal(size=(1050, n_controls))
    model = drawn(method).fit(np.c_[arms(500, 50, 500), controls], Y)
    assert np.mean(model.pvalues_ <= 0.05) <= 0.065


@pytest.mark.parametrize("method", ["bootstrap", "permutation"])
def test_a_site_without_treatment_does_not_spoil_the_level(method):
    """The site is the reference level, so no dummy marks it."""
    Y = np.vstack([rare(550, 400), rare(500, 400, 1, chance=0.4)])
    X = np.c_[arms(500, 50, 500)["b"], np.arange(1050) < 550]
    assert np.mean(drawn(method).fit(X, Y).pvalues_ <= 0.05) <= 0.065


@pytest.mark.parametrize("n_others", [2000, 20_000])
def test_more_control_rows_make_no_finding(n_others):
    model = drawn("bootstrap").fit(arms(n_others, 50), rare(n_others + 50, 100))
    assert np.mean(model.pvalues_ <= 0.05) <= 0.05


@pytest.mark.parametrize("method", ["bootstrap", "permutation"])
def test_a_combination_heeds_the_floor_too(method):
    model = drawn(method, n_resamples=199).fit(arms(1000, 40), rare(1040, 60))
    sums = {k: {f"y{k}: b": 1, f"y{k + 30}: b": 1} for k in range(30)}
    assert (
        np.mean(Estimates.from_estimator(model).combine(sums).pvalues_ <= 0.05) <= 0.07
    )


def test_weights_that_follow_the_arm_are_not_called_exact():
    X, y = arms(9, 3), np.random.default_rng(1).normal(size=12)
    model = drawn("permutation", weight_type="sampling")
    with pytest.warns(StandardErrorWarning) as caught:
        model.fit(X, y, sample_weight=np.where(X["b"], 4, 4 / 3))
    assert any("differ between the arms" in str(w.message) for w in caught)
    assert "exact if" not in " ".join(str(model.summary()).split())


def test_weights_that_do_not_follow_the_arm_leave_the_test_exact():
    rng = np.random.default_rng(0)
    model = drawn("permutation")
    model.fit(
        arms(100, 100), rng.normal(size=200), sample_weight=rng.uniform(1, 2, 200)
    )
    assert "exact if" in " ".join(str(model.summary()).split())


@pytest.mark.filterwarnings("ignore:The estimates for .* handful of rows")
def test_an_irrelevant_control_does_not_break_ties_into_findings():
    rng = np.random.default_rng(29)
    X = np.c_[np.arange(1000) < 10, rng.normal(size=1000)]
    model = drawn("permutation").fit(X, 1.0 * (rng.random((1000, 60)) < 0.02))
    assert np.mean(model.pvalues_ <= 0.05) <= 0.05


def test_clusters_whose_sizes_follow_the_arm_are_not_called_exact():
    clusters = np.r_[np.arange(920), 920 + np.arange(10).repeat(8)]
    with pytest.warns(StandardErrorWarning, match="sizes differ between the arms"):
        model = drawn("permutation").fit(
            arms(920, 80), rare(1000, 100), clusters=clusters
        )
    assert np.mean(model.pvalues_ <= 0.05) <= 0.05
