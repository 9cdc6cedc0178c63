"""Small seeded versions of the calibration benchmark.

Each bound is the nominal rate with three Monte Carlo errors.
"""

from functools import partial

import numpy as np
import pytest

from benchmarks.common import repeat
from benchmarks.validity import across_fits, paper_simulation, readouts
from benchmarks.validity.calibration import family_trial, model_trial, weak_trial
from benchmarks.validity.designs import FAMILY_DESIGNS, MODELS, PANEL_DESIGNS


def margin(rate, count):
    return 3 * np.sqrt(rate * (1 - rate) / count)


@pytest.mark.parametrize("name", FAMILY_DESIGNS)
def test_family_wise_error_and_joint_coverage(name):
    rates = repeat(partial(family_trial, FAMILY_DESIGNS[name], only="HC3"), 60).mean()
    assert rates["HC3", "FWER"] <= 0.1 + margin(0.1, 60)
    assert rates["HC3", "Joint coverage"] >= 0.9 - margin(0.1, 60)
    assert rates["HC3", "Sup-score size"] <= 0.1 + margin(0.1, 60)
    assert rates["HC3", "Power"] > 0.5


@pytest.mark.parametrize("name", PANEL_DESIGNS)
def test_family_wise_error_in_panels(name):
    rates = repeat(partial(family_trial, PANEL_DESIGNS[name], only="HC3"), 30).mean()
    assert rates["HC3", "FWER"] <= 0.1 + margin(0.1, 30)
    assert rates["HC3", "Power"] > 0.5


def test_ignoring_clusters_fails():
    trial = partial(
        family_trial, FAMILY_DESIGNS["50 clusters of 20"], only="HC3, clusters ignored"
    )
    assert repeat(trial, 20).mean()["HC3, clusters ignored", "FWER"] > 0.5


@pytest.mark.parametrize(
    "name",
    [
        n
        for n in MODELS
        if "boosting" not in n and "Elastic" not in n and "repeats" not in n
    ],
)
def test_pointwise_coverage(name):
    is_covered = repeat(partial(model_trial, name), 25)
    assert is_covered.mean(axis=None) >= 0.95 - margin(0.05, is_covered.size)


@pytest.mark.parametrize(("n_clusters", "n_instruments"), [(0, 3), (50, 40)])
def test_the_confidence_set_covers_where_the_interval_does_not(
    n_clusters, n_instruments
):
    rates = repeat(partial(weak_trial, n_clusters, n_instruments, 1), 50).mean()
    assert rates["``conf_set``"] >= 0.95 - margin(0.05, 50)
    assert rates["``conf_int``, using all"] < 0.75


def test_the_papers_power():
    results = repeat(partial(paper_simulation.trial, 200), 40)
    for method, published in paper_simulation.PAPER.loc[0.1, 200, "Correct"].items():
        correct = results[0.1, "Correct", method]
        assert abs(correct.mean() - published) < 3 * correct.sem()


@pytest.mark.parametrize("name", ["JOBS II", "Doctor visits, 5% offered"])
def test_a_placebo_over_three_models(name):
    rates = repeat(across_fits.PLACEBOS[name], 40).mean()
    assert rates["Holm"] <= rates["Romano-Wolf"] <= 0.05 + margin(0.05, 40)


def test_marginal_effects_cover_on_a_real_table():
    rates = repeat(across_fits.MARGINS["Doctor visits, Poisson"], 25).mean()
    assert rates["Floored"] >= 0.9 - margin(0.9, 4 * 25)
    assert 1 <= rates["Floor's width"] < 1.3


def test_lifts_keep_their_level_beside_a_small_arm():
    rates = repeat(partial(readouts.lifts, 6000, [0.45, 0.45, 0.1]), 20).mean()
    assert rates["Error, floored"] <= 0.05 + margin(0.05, 20)
    assert rates["Joint coverage"] >= 0.9 - margin(0.9, 20)


@pytest.mark.parametrize("n_clusters", [0, 100])
def test_a_band_covers_the_whole_curve(n_clusters):
    rates = repeat(partial(readouts.curve, 1500, n_clusters), 40).mean()
    assert rates["Band"] >= 0.9 - margin(0.9, 40)
    assert rates["Pointwise"] < 0.98
