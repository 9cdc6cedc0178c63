"""Names are data, text is made last, and no result shares its state with another."""

import io
import pickle
import warnings

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

import skhdm
from skhdm import OLS, EffectsDisplay, Estimates, Holm, TreatmentEffect, exceptions
from skhdm._resampling.permutation import Permutation
from tests.release.fits import fit_all


def two_outcomes():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(600, 3)), columns=["d", "age", "size"])
    X["d"] = 1.0 * (X["age"] / 2 + rng.logistic(size=600) > 0)
    Y = pd.DataFrame(rng.normal(size=(600, 2)), columns=["q_1", "q_2"])
    return X, Y.assign(q_2=Y["q_2"].where(X["age"] > 0))


def flat(summary):
    return " ".join(str(summary).split())


@given(st.text("ab' =():;.{}", min_size=1, max_size=12) | st.just("{names}"))
def test_latex_keeps_a_finding_and_drops_its_advice_whatever_the_name(name):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({name: np.arange(300) < 3, "z": rng.normal(size=300)})
    with pytest.warns(exceptions.StandardErrorWarning) as caught:
        summary = OLS([0]).fit(X, rng.normal(size=300)).summary()
    assert f"'{name}' rest on a handful" in str(caught[0].message)
    assert "cov_type" in str(summary)
    assert "handful" in summary.to_latex()
    assert "HC3" not in summary.to_latex()


@pytest.mark.parametrize("by_function", [False, True])
def test_rename_reaches_every_mention_of_an_outcome(by_function):
    X, Y = two_outcomes()
    stump = DecisionTreeRegressor(max_depth=1, random_state=0)
    model = skhdm.PartiallingOut(["d", "size"], learner=stump, missing_outcomes="drop")
    with pytest.warns(exceptions.ControlsWarning, match="q_2 without d .rows of q_2"):
        model.set_params(random_state=0).fit(X, Y.add(5 * X["age"], axis=0))
    labels = str.upper if by_function else {"q_1": "Q_1", "q_2": "Q_2"}
    summary = Estimates.from_estimator(model).rename(labels).summary()
    assert "q_" not in flat(summary)
    assert "rows of Q_2" in flat(summary)
    assert summary.to_frame(wide=True).xs("effect", level=1).shape == (2, 2)


def test_rename_takes_an_arm_or_a_subgroup_alone():
    X, Y = two_outcomes()
    X["e"] = (1 - X["d"]) * (np.arange(600) % 2)
    old = (X["size"] > 0).rename("old")
    model = TreatmentEffect(["d", "e"]).fit(X, Y["q_1"], subgroups=old)
    renamed = Estimates.from_estimator(model).rename({"e": "E", "old = True": "Old"})
    assert list(renamed.target_names_[2:4]) == ["d: Old", "E: everyone"]


def test_a_family_may_be_picked_by_outcome():
    model = OLS(["d", "age"], missing_outcomes="drop").fit(*two_outcomes())
    family = Holm.from_estimator(model, hypotheses=skhdm.make_term_selector("q_2"))
    assert list(family.target_names_) == ["q_2: d", "q_2: age"]


@pytest.mark.parametrize("is_loaded", [False, True])
def test_changing_a_fitted_array_reaches_no_other_result(is_loaded):
    X, Y = two_outcomes()
    model = skhdm.DoubleSelection(["d", "age"]).fit(X, Y["q_1"])
    model = pickle.loads(pickle.dumps(model)) if is_loaded else model
    adjuster, estimates = Holm.from_estimator(model), Estimates.from_estimator(model)
    before = [flat(one.summary()) for one in (model, adjuster, estimates)]
    covariance, kept = model.covariance_.copy(), adjuster.get_support()
    for values in vars(model).values():
        if isinstance(values, np.ndarray):
            values[:] = values[::-1].copy()
    assert [flat(one.summary()) for one in (model, adjuster, estimates)] == before
    assert_allclose(adjuster.estimator_.covariance_, covariance)
    assert list(adjuster.get_support()) == list(kept)


def test_balance_is_the_worst_on_any_outcomes_rows():
    X, Y = two_outcomes()
    model = TreatmentEffect("d", missing_outcomes="drop")
    alone = [model.fit(X, Y[[name]]).balance_.abs() for name in Y]
    assert_allclose(model.fit(X, Y).balance_.abs(), np.maximum(*alone))


def test_small_whole_weights_are_not_read_as_frequencies_in_silence():
    rng = np.random.default_rng(0)
    visits, d = 1 + rng.poisson(3, 2000), rng.random((2000, 1)) < 0.5
    y = rng.binomial(visits, 0.3) / visits
    with pytest.warns(exceptions.InputWarning, match="weight_type='sampling'"):
        OLS().fit(d, y, sample_weight=visits)
    with pytest.warns(exceptions.InputWarning, match="weight_type"):
        skhdm.sup_score_test(d, y, sample_weight=visits)
    OLS().fit(d, y, sample_weight=visits > 2)
    OLS(weight_type="frequency").fit(d, y, sample_weight=visits)


def test_subgroups_that_print_alike_are_refused():
    X, Y = two_outcomes()
    with pytest.raises(ValueError, match="print alike: '1'"):
        TreatmentEffect("d").fit(X, Y["q_1"], subgroups=pd.Series([1, "1", 2] * 200))


def test_positions_in_a_series_go_by_name():
    effects = Estimates([0.1, 0.2], np.eye(2), names=["lag1", "lag2"])
    with pytest.raises(ValueError, match="no position for 'lag1'"):
        EffectsDisplay.from_estimator(effects, x=pd.Series({"lag2": 2, "Lag1": 1}))


def test_large_positions_are_labelled_as_given():
    effects = Estimates([0.1, 0.2, 0.3], np.eye(3))
    display = EffectsDisplay.from_estimator(effects, x=[202001, 202002, 202003])
    display.figure_.canvas.draw()
    assert display.ax_.get_xticklabels()[0].get_text() == "202001"
    plt.close(display.figure_)


def test_a_wide_table_shows_the_nulls():
    model = OLS("d", missing_outcomes="drop").fit(*two_outcomes())
    latex = Holm.from_estimator(model, null=[0, 0.777]).summary().to_latex(wide=True)
    assert "$H_0$: 0.777" in latex


def test_a_huge_family_shows_in_a_notebook_without_its_covariance():
    rng = np.random.default_rng(0)
    with pytest.warns(exceptions.StandardErrorWarning):
        model = OLS().fit(rng.normal(size=(20, 1)), rng.normal(size=(20, 20_001)))
    assert "text/html" in model._repr_mimebundle_()


def test_showing_a_resampled_fit_makes_no_draws(monkeypatch):
    rng, passes, draw = np.random.default_rng(0), [], Permutation._draw
    model = OLS(resampling="permutation", random_state=0)
    model.fit(rng.normal(size=(60, 1)), rng.normal(size=(60, 105)))
    monkeypatch.setattr(Permutation, "_draw", lambda *a: passes.append(1) or draw(*a))
    model._repr_html_()
    maketables.ETable([model])
    assert not passes


def test_a_pickle_names_no_private_record():
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("skhdm._") and name not in skhdm.__all__:
                private.add(f"{module}.{name}")
            return super().find_class(module, name)

    private = set()
    with warnings.catch_warnings(action="ignore", category=exceptions.SkhdmWarning):
        fitted = list(fit_all("0.3.0").values())
    summaries = [one.summary() for one in fitted if hasattr(one, "summary")]
    Watching(io.BytesIO(pickle.dumps([fitted, summaries]))).load()
    assert not private


def test_a_later_format_is_refused():
    X, Y = two_outcomes()
    model = skhdm.PartiallingOut("d", learner=Ridge(), random_state=0).fit(X, Y["q_1"])
    with pytest.raises(ValueError, match="format 99 by a later release"):
        model.__setstate__(model.__getstate__() | {"_skhdm_format": 99})
