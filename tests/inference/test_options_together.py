"""Every estimator under every pair of options gives a covariance, in any order."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone

import skhdm
from tests.helpers import allows, outcome_for, simulate_study

N = 360
OPTIONS = [
    "clusters",
    "two-way",
    "weights",
    "fixed effects",
    "gaps",
    "repeats",
    "sparse",
]
# Each takes the places of the columns 0 to 3.
MODELS = {
    "OLS": lambda at: skhdm.OLS(at[[0, 2, 3]]),
    "DoubleSelection": lambda at: skhdm.DoubleSelection(at[[0, 2, 3]]),
    "PartiallingOut": lambda at: skhdm.PartiallingOut(at[[0, 2, 3]]),
    "Logistic": lambda at: skhdm.LogisticDoubleSelection(at[[0, 2, 3]]),
    "Poisson": lambda at: skhdm.PoissonDoubleSelection(at[[0, 2, 3]]),
    "RLassoIV": lambda at: skhdm.RLassoIV(at[0], at[1:3], select_instruments=False),
    "TreatmentEffect": lambda at: skhdm.TreatmentEffect(at[0]),
}


def takes(name, option):
    model = MODELS[name](np.arange(4))
    needs = {"gaps": "missing_outcomes", "repeats": "n_repeats"}.get(option, "cov_type")
    absorbs = option != "fixed effects" or model._absorbs_fixed_effects
    return absorbs and needs in model.get_params()


CASES = [
    pytest.param(name, pair, id=f"{name}, {' and '.join(pair)}")
    for name in MODELS
    for pair in itertools.combinations(OPTIONS, 2)
    if all(takes(name, option) for option in pair) and pair != ("clusters", "two-way")
]


def halves(labels, seed):
    """Return the folds of one partition, which split no cluster in any way."""
    side = np.random.default_rng(seed).permutation(N) % 2
    sides = side[labels] if labels.shape[1] == 1 else (labels + seed) // (1 + seed) % 2
    return [
        ((sides != cell).all(axis=1), (sides == cell).all(axis=1))
        for cell in itertools.product([0, 1], repeat=labels.shape[1])
    ]


def fit(name, options, cov_type, seed, rows, columns, gaps=0.1):
    rng, (X, y) = np.random.default_rng(seed), simulate_study(N, seed=seed)
    model = MODELS[name](columns.argsort()).set_params(cov_type=cov_type)
    Y = y[:, None] + rng.normal(size=(N, 3))
    Y, ways = 1.0 * outcome_for(model, Y), rng.integers(0, 24, (N, 2))
    inputs = {
        "clusters": ("clusters", ways[:, :1]),
        "two-way": ("clusters", ways),
        "weights": ("sample_weight", rng.uniform(0.5, 2, N)),
        "fixed effects": ("fixed_effects", np.c_[ways[:, 0], np.arange(N) % 5]),
    }
    given = dict(inputs[option] for option in options if option in inputs)
    if "gaps" in options:
        model.set_params(missing_outcomes="drop")
        Y[rng.random(Y.shape) < gaps] = np.nan
    if "repeats" in options:
        labels = given.get("clusters", np.arange(N)[:, None])
        folds = [(a[rows], b[rows]) for k in range(3) for a, b in halves(labels, k)]
        model.set_params(cv=folds, n_repeats=3)
    X = X[rows][:, columns]
    X = sparse.csr_array(X) if "sparse" in options else X
    return clone(model).fit(X, Y[rows], **{k: v[rows] for k, v in given.items()})


def correlation(model):
    return model.covariance_ / np.outer(model.std_errors_, model.std_errors_)


@pytest.mark.parametrize(("name", "options"), CASES)
@allows("missed", "tail", "two-way", "clipped")
def test_a_valid_covariance_in_any_order(name, options):
    assert_valid_in_any_order(
        name, options, seed=[case.values for case in CASES].index((name, options))
    )


@settings(max_examples=15)
@given(case=st.sampled_from(CASES), seed=st.integers(0, 10**6))
@allows("missed", "tail", "two-way", "clipped", "weak", "handful", "balance")
def test_the_same_holds_with_any_seed(case, seed):
    assert_valid_in_any_order(*case.values, seed)


def assert_valid_in_any_order(name, options, seed):
    rng = np.random.default_rng(seed + 1)
    settled = name, options, ["robust", "HC3"][seed % 2], seed
    model = fit(*settled, np.arange(N), np.arange(12))
    assert_allclose(model.covariance_, model.covariance_.T)
    assert np.linalg.eigvalsh(correlation(model)).min() > -1e-10

    shuffled = fit(*settled, rng.permutation(N), rng.permutation(12))
    assert_allclose(shuffled.conf_int(), model.conf_int(), rtol=1e-6, atol=1e-8)
    assert_allclose(correlation(shuffled), correlation(model), atol=1e-6)
    if name == "RLassoIV":
        assert_allclose(shuffled.first_stage_f_, model.first_stage_f_, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["robust", "HC3"])
@pytest.mark.parametrize(
    ("name", "options"), [case for case in CASES if "gaps" in case.values[1]]
)
@allows("tail")
def test_outcomes_fitted_apart_join_to_the_same_covariance(
    name, options, cov_type, monkeypatch
):
    """So a missing cell moves the covariance only by its own influence."""
    settled = name, options, cov_type, 0, np.arange(N), np.arange(12)
    complete = fit(*settled, gaps=0)
    # Every outcome gets a pattern of its own.
    monkeypatch.setattr(
        "skhdm._data.reading.find_patterns",
        lambda partitions: [(np.array([outcome]), N) for outcome in range(3)],
    )
    assert_allclose(fit(*settled, gaps=0).covariance_, complete.covariance_, atol=1e-9)
