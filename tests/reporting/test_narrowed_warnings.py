"""Some of a fit's hypotheses carry their own warnings, and those of the whole fit."""

import numpy as np
import pandas as pd
import pytest

from skhdm import OLS, DoubleSelection, Estimates, Holm, RLassoIV, TreatmentEffect
from tests.helpers import watched


def notes(result):
    return " ".join(str(result.summary()).rpartition("-----\n")[2].split())


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 2)), columns=["a", "b"])
    X = X.assign(rare=X.index < 3, scarce=X.index > 396, flat=1)
    return X, pd.DataFrame(rng.normal(size=(400, 2)), columns=["u", "v"])


@pytest.mark.parametrize("outcomes", ["u", ["u", "v"]])
def test_only_the_chosen_are_named(table, outcomes):
    X, Y = table
    model = watched(lambda: OLS().fit(X, Y[outcomes], np.arange(400) % 2 + 1))[0]
    assert all(f"{name}'" in notes(model) for name in ("rare", "scarce", "flat"))
    for pick in Estimates.from_estimator, Holm.from_estimator:
        text = notes(pick(model, hypotheses=["a", "rare"]))
        assert "rare'" in text and "scarce" not in text and "flat" not in text
        text = notes(pick(model, hypotheses=["a", "b"]))
        assert "handful" not in text and "NaN" not in text and "frequenc" in text
    narrowed = Holm.from_estimator(model, hypotheses="a")
    assert "flat'" in notes(Estimates.from_estimator(narrowed, "flat"))


def test_a_combination_carries_those_of_its_terms(table):
    effects = Estimates.from_estimator(
        watched(lambda: OLS().fit(table[0], table[1]["u"]))[0]
    )
    text = notes(effects.combine({"sum": {"a": 1, "rare": 1}}))
    assert "'rare'" in text and "scarce" not in text


def test_those_of_another_fit_or_subgroup_are_left_out(table):
    X, Y = table
    fits = {
        "thin": watched(lambda: OLS("a").fit(X, Y["u"], clusters=X.index % 8))[0],
        "fine": OLS("a").fit(X, Y["v"]),
    }
    stack = Estimates.stack(fits, independent=True)
    assert "only 8 clusters" in notes(Estimates.from_estimator(stack, "thin"))
    assert "clusters" not in notes(Estimates.from_estimator(stack, "fine"))

    halves = pd.Series(np.where(X.index < 200, "early", "late"), name="half")
    model = watched(lambda: OLS("rare").fit(X, Y["u"], subgroups=halves))[0]
    assert "NaN" in notes(Estimates.from_estimator(model, "half = late"))
    assert "NaN" not in notes(Estimates.from_estimator(model, "half = early"))


def test_one_that_the_text_had_no_room_to_name_keeps_its_warning():
    rng = np.random.default_rng(0)
    z, hidden = rng.normal(size=(2, 500))
    X = np.column_stack([hidden + rng.normal(size=500), z, z + 0.02 * hidden])
    Y = hidden[:, None] + 5 * z[:, None] + rng.normal(size=(500, 20))
    model, heard = watched(lambda: DoubleSelection(0).fit(X, Y))
    assert "guard would move" in heard and "and 8 more" in heard
    for name in model.target_names_:
        assert f"'{name}' by" in notes(Estimates.from_estimator(model, [name]))


def test_a_ratio_metric_carries_those_of_its_outcomes(table):
    X, Y = table
    test = TreatmentEffect("rare", guard=True)
    lifts = watched(lambda: test.fit(X[["a", "rare"]], Y + 20).lift({"r": ("u", "v")}))[
        0
    ]
    assert "handful" in notes(Estimates.from_estimator(lifts, "r"))


def test_a_target_without_an_instrument_concerns_the_others(table):
    X, Y = table
    X = X[["a", "b"]].assign(z=X["a"] + Y["v"], w=Y["v"] ** 2)
    model = watched(lambda: RLassoIV(["a", "b"], ["z", "w"]).fit(X, Y["u"]))[0]
    assert np.isnan(model.effects_).tolist() == [False, True]
    assert "'b'" in notes(Estimates.from_estimator(model, "a"))
