"""Blocks or controls that use up the clusters get a warning, and others none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import skhdm
from skhdm import OLS
from skhdm.exceptions import StandardErrorWarning

USED_UP = "use up much of what the clusters tell"
VILLAGE = np.repeat(np.arange(80), 10)
PAIR = VILLAGE // 2


def villages(seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"d": 1.0 * (VILLAGE % 2), "age": rng.normal(size=800)})
    X["z"] = X["d"]
    return X, 0.3 * rng.normal(size=80)[VILLAGE] + rng.normal(size=800)


MODELS = {
    "least squares": lambda always: OLS("d"),
    "selection": lambda always: skhdm.DoubleSelection("d", always_include=always),
    "learner": lambda always: skhdm.PartiallingOut(
        "d", learner=Ridge(), always_include=always, random_state=0
    ),
    "counts": lambda always: skhdm.PoissonDoubleSelection("d", always_include=always),
    "instrument": lambda always: skhdm.RLassoIV("d", "z", always_include=always),
}


@pytest.mark.parametrize("as_dummies", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_pair_effects_are_warned_of(name, as_dummies):
    X, y = villages()
    X = X if name == "instrument" else X.drop(columns="z")
    y = np.floor(np.exp(y / 2 + 1)) if name == "counts" else y
    dummies = pd.get_dummies(PAIR, prefix="pair", drop_first=True)
    model, given = MODELS[name](None), {"fixed_effects": PAIR}
    if as_dummies:
        model, given, X = MODELS[name](list(dummies)), {}, X.join(dummies)
    with pytest.warns(StandardErrorWarning, match=USED_UP) as caught:
        model.fit(X, y, clusters=VILLAGE, **given)
    assert "blocks as clusters" in " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize("rows_per_village", [10, 3000])
def test_the_share_that_shows_is_that_of_the_hat_matrix(rows_per_village):
    village = np.repeat(np.arange(24), rows_per_village)
    X, y = np.c_[village % 3 == 0], np.random.default_rng(0).normal(size=len(village))
    with pytest.warns(StandardErrorWarning):
        model = OLS().fit(X, y, clusters=village, fixed_effects=village // 3)
    assert_allclose(model._inference.counts.visible, 2 / 3, atol=0.03)


def test_the_advice_gives_the_error_of_the_paired_differences():
    X, y = villages()
    differences = np.diff(y.reshape(40, 2, 10).mean(axis=2))
    model = OLS().fit(X[["d"]], y, clusters=PAIR, fixed_effects=PAIR)
    assert_allclose(model.std_errors_, differences.std(ddof=1) / np.sqrt(40), rtol=1e-3)


def test_effects_of_pairs_in_each_year_are_warned_of():
    X, y = villages()
    year = np.arange(800) % 2
    sets = pd.DataFrame({"village": VILLAGE, "pair and year": PAIR * 10 + year})
    with pytest.warns(StandardErrorWarning, match=USED_UP):
        OLS().fit(X[["d"]].mul(year, axis=0), y, clusters=VILLAGE, fixed_effects=sets)


def test_many_controls_of_the_clusters_are_warned_of():
    X, y = villages()
    traits = np.random.default_rng(1).normal(size=(80, 30))[VILLAGE]
    with pytest.warns(StandardErrorWarning, match=USED_UP):
        OLS(0).fit(np.c_[X["d"], traits], y, clusters=VILLAGE)


@pytest.mark.parametrize("case", ["own dummies", "within pairs", "rows' controls"])
def test_as_many_coefficients_that_hide_nothing_pass(case):
    rng, given = np.random.default_rng(2), {}
    d, others = 1.0 * (rng.random(800) < 0.5), np.empty((800, 0))
    if case == "own dummies":
        others = pd.get_dummies(VILLAGE, drop_first=True)
    elif case == "within pairs":
        given = {"fixed_effects": PAIR}
    else:
        d, others = 1.0 * (VILLAGE % 2), rng.normal(size=(800, 40))
    model = OLS(0).fit(np.c_[d, others], villages()[1], clusters=VILLAGE, **given)
    assert USED_UP not in " ".join(str(model.summary()).split())


@pytest.mark.parametrize("cov_type", ["robust", "floored"])
def test_pairs_in_the_models_of_a_treatments_arms_are_warned_of(cov_type):
    X, y = villages()
    dummies = pd.get_dummies(PAIR, prefix="pair", drop_first=True)
    model = skhdm.TreatmentEffect("d", always_include=list(dummies), cov_type=cov_type)
    with pytest.warns(StandardErrorWarning, match=USED_UP):
        model.fit(X[["d"]].join(dummies), y, clusters=VILLAGE)
    model.fit(X[["d"]].join(dummies), y, clusters=PAIR)
