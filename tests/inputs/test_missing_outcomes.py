"""Outcomes that are observed on different rows."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score

from skhdm import (
    OLS,
    DoubleSelection,
    PartiallingOut,
    RLassoIV,
    RomanoWolf,
    TreatmentEffect,
)
from tests.helpers import allows, assert_same_fit, draw_inputs, simulate_study

DROP = {"missing_outcomes": "drop"}


def attrition():
    """Outcomes a and c have the same rows, b has others, and d has all."""
    X, y = simulate_study(600)
    rng = np.random.default_rng(1)
    Y = pd.DataFrame(y[:, None] + rng.normal(size=(600, 4)), columns=list("abcd"))
    Y.loc[rng.random(600) < 0.3, ["a", "c"]] = np.nan
    Y.loc[rng.random(600) < 0.2, "b"] = np.nan
    return X, Y


def inputs(kind):
    rng = np.random.default_rng(2)
    if kind == "panel":
        ways = rng.integers(0, 30, (600, 2))
        return {"clusters": ways, "fixed_effects": ways}
    return draw_inputs(kind, 600)


@pytest.mark.parametrize("kind", ["plain", "frequency", "sampling+clusters", "panel"])
@pytest.mark.parametrize(
    "model",
    [
        OLS([0, 4], cov_type="HC3"),
        DoubleSelection(0, guard=True),
        DoubleSelection([0, 4], pool_controls=True),
        PartiallingOut(0, learner=Ridge(), cv=3, random_state=0),
        RLassoIV(0, 1),
        TreatmentEffect(0, instrument=1),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:predict leaves")
@allows("counts")
def test_each_hypothesis_is_the_fit_on_its_own_rows(model, kind):
    (X, Y), given = attrition(), inputs(kind)
    if kind == "panel":
        Y = Y[["a", "b"]]
        if isinstance(model, TreatmentEffect):
            del given["fixed_effects"]
    joint = clone(model).set_params(**DROP).fit(X, Y, **given)
    for k, (name, y) in enumerate(Y.items()):
        rows = y.notna().to_numpy()
        alone = clone(model).fit(
            X[rows], y[rows], **{r: v[rows] for r, v in given.items()}
        )
        own = np.array([label.startswith(f"{name}:") for label in joint.target_names_])
        for attribute in "effects_", "std_errors_", "pvalues_", "first_stage_f_":
            if hasattr(alone, attribute):
                assert_allclose(
                    getattr(joint, attribute)[own], getattr(alone, attribute)
                )
        if isinstance(model, DoubleSelection | TreatmentEffect):
            assert_array_equal(joint.selected_[own], alone.selected_)
        assert_allclose(joint.conf_int()[own], alone.conf_int())
        assert_allclose(joint.predict(X)[:, k], alone.predict(X))


@pytest.mark.parametrize("kind", ["plain", "sampling", "clusters", "sampling+pairs"])
def test_the_covariance_across_outcomes_is_that_of_a_stacked_regression(kind):
    (X, Y), given = attrition(), inputs(kind)
    model = OLS([0, 4], **DROP).fit(X, Y, **given)
    observed = Y.notna().to_numpy().T.ravel()
    design = np.kron(np.eye(4), sm.add_constant(X))[observed]
    weights = np.tile(given.get("sample_weight", np.ones(600)), 4)[observed]
    units = np.tile(given.get("clusters", np.arange(600)), 4)[observed]
    stacked = sm.WLS(Y.to_numpy().T.ravel()[observed], design, weights)
    covariance = stacked.fit(
        cov_type="cluster", cov_kwds={"groups": units}
    ).cov_params()
    places = (13 * np.arange(4)[:, None] + [1, 5]).ravel()
    expected = sm.stats.moment_helpers.cov2corr(covariance[np.ix_(places, places)])
    assert_allclose(model.covariance_ / np.outer(*[model.std_errors_] * 2), expected)


@pytest.mark.parametrize(
    ("cov_type", "kind"),
    [
        ("nonrobust", "frequency"),
        ("HC3", "frequency"),
        ("HC3", "clusters"),
        ("robust", "panel"),
    ],
)
def test_a_gap_in_a_row_without_influence_leaves_the_covariance(cov_type, kind):
    X, Y = attrition()
    Y, given = Y.fillna(0)[["a", "b"]], inputs(kind)
    given["sample_weight"] = np.append(
        1e-9, given.get("sample_weight", np.ones(600))[1:]
    )
    model = OLS(0, cov_type=cov_type, **DROP)
    complete = clone(model).fit(X, Y, **given)
    Y.loc[0, "a"] = np.nan
    # The row still counted as one of 600.
    assert_allclose(model.fit(X, Y, **given).covariance_, complete.covariance_, 2 / 600)


@pytest.mark.parametrize("kind", ["plain", "sampling+clusters", "panel"])
def test_sparse_and_dask(kind):
    (X, Y), given = attrition(), inputs(kind)
    model = DoubleSelection([0, 4], cov_type="HC3", guard=True, **DROP)
    expected = clone(model).fit(X, Y, **given)
    for form in sparse.csr_array(X), da.from_array(X, chunks=(250, 12)):
        assert_same_fit(model.fit(form, Y.to_numpy(), **given), expected)


def test_the_summary_counts_the_rows():
    X, Y = attrition()
    tests = RomanoWolf(OLS(0, **DROP), random_state=0).fit(X, Y)
    counts = ", ".join(f"{name} {count}" for name, count in Y.count().items())
    assert counts in str(tests.summary())
    assert f"a {Y['a'].count()}" in str(OLS(0, **DROP).fit(X, Y["a"]).summary())
    assert cross_val_score(OLS(0, **DROP), X, Y, error_score="raise").min() > 0


def test_an_outcome_that_fails_leaves_the_others():
    X, Y = attrition()
    Y["b"] = Y["b"] * 0
    with pytest.warns(UserWarning, match="'b: x0': the outcome is constant"):
        model = TreatmentEffect(0, **DROP).fit(X, Y)
    assert np.isnan(model.effects_).tolist() == [False, True, False, False]
    assert model.selected_.shape == (4, 12)


def test_what_is_still_an_error():
    X, Y = attrition()
    with pytest.raises(ValueError, match="y has missing"):
        OLS(0).fit(X, Y)
    with pytest.raises(ValueError, match=r"infinity .* 'd'"):
        OLS(0, **DROP).fit(X, Y.assign(d=np.inf))
    with pytest.raises(ValueError, match=r"No outcome can be estimated. For 'd'"):
        OLS(0, **DROP).fit(X, Y.assign(d=np.nan)["d"])
    with pytest.raises(ValueError, match="X has missing"):
        OLS(0, **DROP).fit(np.where(X > 3, np.nan, X), Y)
    with pytest.raises(ValueError, match="missing_outcomes"):
        OLS(0, missing_outcomes="omit").fit(X, Y)
