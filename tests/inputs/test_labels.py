"""Labels and names, in the containers and spellings that users bring."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from skhdm import OLS, Estimates, Formula, make_term_selector
from tests.helpers import assert_same_fit, grid, simulate, watched


def test_a_panels_multiindex_as_clusters_is_two_way_or_refused():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(40), range(30)], names=["firm", "year"])
    values = rng.normal(size=(40, 2))[index.codes[0]] + rng.normal(size=(1200, 2))
    panel = pd.DataFrame(values, index=index, columns=["x", "y"])
    right = OLS().fit(panel[["x"]], panel["y"], clusters=index.to_frame()).std_errors_
    try:
        model, said = watched(
            lambda: OLS().fit(panel[["x"]], panel["y"], clusters=index)
        )
    except (TypeError, ValueError):
        return
    assert said or np.allclose(model.std_errors_, right), (model.std_errors_, right)


def test_labelled_covariance_is_matched_to_names_or_refused():
    covariance = pd.DataFrame(np.diag([100.0, 1.0]), ["b", "a"], ["b", "a"])
    try:
        estimates = Estimates([1.0, 2.0], covariance, names=["a", "b"])
    except ValueError:
        return
    np.testing.assert_allclose(estimates.std_errors_, [1, 10])


def test_cluster_labels_that_differ_in_case_get_a_warning():
    rng = np.random.default_rng(0)
    state = [f"State {k}" for k in rng.integers(30, size=600)]
    state[:100] = [label.upper() + " " for label in state[:100]]
    X, y = rng.normal(size=(600, 1)), rng.normal(size=600)
    assert "state" in watched(lambda: OLS().fit(X, y, clusters=state))[1].lower()


def test_term_selector_with_spaces_around_names():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({" sex": rng.choice([" f", " m"], 99), " age": rng.random(99)})
    X = Formula("` sex` * ` age`").fit_transform(data)
    assert len(OLS(make_term_selector(" sex")).fit(X, rng.random(99)).effects_) == 2


WAYS = grid(20).sample(frac=1, random_state=0).reset_index(drop=True)
CONTAINERS = {
    "MultiIndex": pd.MultiIndex.from_frame(WAYS),
    "Arrow": pa.table(WAYS),
    "record batch": pa.record_batch(WAYS),
    "polars": pl.from_pandas(WAYS),
    "records": WAYS.to_records(index=False),
    "dict": WAYS.to_dict("list"),
    "bytes": WAYS.to_numpy().astype("S"),
    "tuples": list(WAYS.itertuples(index=False)),
}


@pytest.mark.parametrize("role", ["clusters", "fixed_effects"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_column_of_labels_counts(container, role):
    X, y = simulate(400)
    expected = OLS([0, 4]).fit(X, y, **{role: WAYS})
    assert_same_fit(OLS([0, 4]).fit(X, y, **{role: CONTAINERS[container]}), expected)


def test_one_column_of_bytes():
    (X, y), firms = simulate(400), WAYS["firm"].to_numpy()
    expected = OLS(0).fit(X, y, clusters=firms)
    assert_same_fit(OLS(0).fit(X, y, clusters=firms.astype("S")), expected)


@pytest.mark.parametrize("role", ["clusters", "fixed_effects"])
def test_alike_labels_are_named_in_the_summary(role):
    labels = WAYS.assign(year=[f"y{year}" for year in WAYS["year"]])
    labels.loc[0, "year"] = "Y3 "
    with pytest.warns(UserWarning, match=f"'year' in {role} .* 'Y3 '"):
        model = OLS(0).fit(*simulate(400), **{role: labels})
    assert "differ only in case" in str(model.summary())


def test_a_covariance_whose_axes_disagree_is_matched_by_its_labels():
    covariance = pd.DataFrame([[0.5, 1], [100, 0.5]], ["a", "b"], ["b", "a"])
    assert_allclose(Estimates([1.0, 2.0], covariance).std_errors_, [1, 10])
    with pytest.raises(ValueError, match="labelled otherwise"):
        Estimates([1.0, 2.0], covariance, names=["a", "c"])
    with pytest.raises(ValueError, match="another order"):
        Estimates(pd.Series({"a": 1.0, "b": 2.0}), covariance, names=["b", "a"])
