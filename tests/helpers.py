"""Data and comparisons that several test modules use."""

import itertools
import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier

import skhdm
from skhdm import datasets

REFERENCE = Path(__file__).parent / "reference"
EXPECTED = {
    key: value
    for name in ("expected.json", "expected_real.json", "peers.json")
    for key, value in json.loads((REFERENCE / name).read_text()).items()
}
_WARNINGS = {
    "tail": ".*cannot be trusted in the tail",
    "handful": "The estimates for .* handful of",
    "few clusters": "There are only .* clusters",
    "weak": "The instruments are weak",
    "missed": "The lassos missed controls",
    "NaN": "NaN, and left out",
    "counts": "sample_weight holds whole",
    "Wald": "The Wald test|The covariance has rank",
    "two-way": "The two-way variance",
    "loadings": "With clusters the loadings",
    "clipped": "The propensities of",
    "balance": "After weighting",
    "predict": "predict leaves",
    "digits": "Other columns explain",
    "near copy": "A near copy",
    "underfits": "The learner underfits",
    "separated in pyfixest": ".*removed because of separation",
}
PLAIN_2SLS = {"select_controls": False, "select_instruments": False}


def allows(*names):
    """Let a test give these warnings. Any other is an error."""
    return pytest.mark.filterwarnings(*(f"ignore:{_WARNINGS[name]}" for name in names))


def cached(fetch):
    try:
        return fetch(download_if_missing=False)
    except FileNotFoundError:
        pytest.skip("hdm's data files are not cached; see SKHDM_DATA")


def watched(step):
    """Return the result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = step()
    return result, " ".join(str(one.message) for one in caught)


def grid(size):
    firm, year = np.indices((size, size)).reshape(2, -1)
    return pd.DataFrame({"firm": firm, "year": year})


def with_products(frame):
    pairs = itertools.combinations(frame.columns, 2)
    products = pd.DataFrame({f"{a}:{b}": frame[a] * frame[b] for a, b in pairs})
    return pd.concat([frame, products], axis=1)


@cache
def reference_data(name):
    if name == "growth":
        growth = cached(datasets.fetch_growth)
        return growth.data, growth.target
    if name == "cps2012":
        frame = cached(datasets.fetch_cps2012).frame
        columns = EXPECTED[name]["columns"]
        X = pd.DataFrame({c: frame[c.split(":")].prod(axis=1) for c in columns})
        return X, frame["lnw"]
    frame = pd.read_csv(REFERENCE / f"{name}.csv")
    return frame.drop(columns="y"), frame["y"]


def simulate(n=300, p=12, seed=0):
    """Correlated columns, a third of them dummies, and heteroscedastic errors."""
    rng = np.random.default_rng(seed)
    X, _ = datasets.make_toeplitz_regression(n, p, correlation=0.6, random_state=rng)
    X[:, 2::3] = X[:, 2::3] > 0.4
    noise = rng.normal(size=n) * (0.7 + 0.4 * np.abs(X[:, 0]))
    return X, 1 + X[:, 0] - 0.8 * X[:, 3] + 1.5 * X[:, 5] + 0.1 * X[:, 1] + noise


def named(X):
    return pd.DataFrame(X, columns=[f"c{j}" for j in range(X.shape[1])])


def draw_inputs(kind, n, seed=1):
    """Fit parameters of a kind such as "sampling+clusters"."""
    rng = np.random.default_rng(seed)
    drawn = {
        "frequency": ("sample_weight", rng.integers(1, 4, n)),
        "sampling": ("sample_weight", rng.uniform(0.4, 2.5, n)),
        "clusters": ("clusters", rng.integers(0, 40, n)),
        "pairs": ("clusters", rng.integers(0, n // 2, n)),
    }
    return dict(drawn[part] for part in kind.split("+") if part != "plain")


def assert_same_fit(actual, expected, rtol=1e-8):
    if hasattr(expected, "effects_"):
        assert_allclose(actual.effects_, expected.effects_, rtol=rtol, atol=1e-12)
        scale = np.outer(expected.std_errors_, expected.std_errors_)
        assert_allclose(
            actual.covariance_ / scale, expected.covariance_ / scale, atol=rtol
        )
        assert_allclose(actual.pvalues_, expected.pvalues_, atol=rtol)
    if isinstance(expected, skhdm.RLassoIV) and np.ndim(expected.targets) == 0:
        assert_allclose(
            actual.conf_set(0.999), expected.conf_set(0.999), rtol=10 * rtol
        )
    for name in "selected_", "support_":
        if hasattr(expected, name):
            assert_array_equal(getattr(actual, name), getattr(expected, name))
    for name in "coef_", "intercept_", "loadings_", "sigma_":
        if hasattr(expected, name):
            assert_allclose(
                getattr(actual, name), getattr(expected, name), rtol=rtol, atol=rtol
            )


def simulate_study(n=400, p=12, seed=0):
    """Column 0 is a binary treatment, and column 1 a binary instrument for it."""
    X, _ = simulate(n, p, seed)
    rng = np.random.default_rng(seed + 100)
    X[:, 1] = 0.5 * X[:, 4] + rng.logistic(size=n) > 0
    X[:, 0] = 2.5 * X[:, 1] - 1.25 + 0.3 * X[:, 3] + rng.logistic(size=n) > 0
    return X, X[:, 0] - 0.8 * X[:, 3] + 1.5 * X[:, 5] + rng.logistic(size=n)


# One of each kind, with roles that suit simulate_study.
EVERY_MODEL = [
    skhdm.RLasso(),
    skhdm.RLasso(always_include=[4]),
    skhdm.RLassoClassifier(),
    skhdm.OLS([0, 4]),
    skhdm.DoubleSelection([0, 4]),
    skhdm.DoubleSelection([0, 4], always_include=[2], cov_type="HC3"),
    skhdm.DoubleSelection([0, 4], guard=True),
    skhdm.PartiallingOut([0, 4], cov_type="HC3"),
    skhdm.PartiallingOut([0, 4], cv=3, random_state=0),
    skhdm.LogisticDoubleSelection([0, 4], cov_type="HC3"),
    skhdm.PoissonDoubleSelection([0, 4], cov_type="HC3"),
    skhdm.PoissonDoubleSelection([0, 4], always_include=[2], guard=True),
    skhdm.RLassoIV(0, [1, 4]),
    skhdm.RLassoIV(0, [1, 4], select_instruments=False, cov_type="HC3"),
    skhdm.RLassoIV(0, [1, 4], guard=True),
    skhdm.TreatmentEffect(0),
    skhdm.TreatmentEffect(0, guard=True, cov_type="HC3"),
    skhdm.TreatmentEffect(0, instrument=1, estimand="att", cov_type="HC3"),
]


def is_poisson(model):
    return isinstance(model, skhdm.PoissonDoubleSelection)


def outcome_for(model, y):
    """A classifier gets the sign of y, and a Poisson regression its positive part."""
    if is_poisson(model):
        return np.maximum(y, 0)
    return y > 0 if is_classifier(model) else y


def fit_to(model, X, y, **given):
    return clone(model).fit(X, outcome_for(model, y), **given)


def confounded(n=300):
    """The effect of a is 0.5, and h confounds it."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 8)), columns=list("abcdefgh"))
    X["a"] += 2 * X["h"]
    return X, (0.5 * X["a"] + 3 * X["h"] + rng.normal(size=n)).rename("y")


def dummies(labels, reference=0):
    return pd.get_dummies(labels).drop(columns=reference).add_prefix("g")


def panel(n=900, seed=0):
    """An unbalanced panel with singletons, in two groups of firms that share no worker.

    Returns X, y and the labels. Column 0 is a treatment, and column 1 its instrument.
    """
    rng = np.random.default_rng(seed)
    worker = rng.integers(0, n // 4, n)
    firm = 12 * (worker % 2) + (worker + rng.integers(0, 4, n)) // 2 % 12
    labels = pd.DataFrame(
        {"worker": worker, "firm": firm, "year": rng.integers(0, 21, n)}
    )
    labels["region"] = worker % 30

    def levels():
        return sum(
            rng.normal(size=n)[labels[name]] for name in ("worker", "firm", "year")
        )

    shared, X = levels(), rng.normal(size=(n, 8))
    X[:, 2::3] = X[:, 2::3] > 0.4
    X[:, 3] += 0.5 * shared
    X[:, 0] += X[:, 1] + X[:, 3] + shared
    noise = rng.normal(size=n) * (0.7 + 0.4 * np.abs(X[:, 4]))
    return X, X[:, 0] + X[:, 3] - X[:, 5] + shared + levels() + noise, labels
