"""Event studies, curves and ratios, and the exact zeros and grids that they need."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skhdm
from skhdm import OLS, EffectsDisplay, Estimates, Formula, RomanoWolf
from tests.helpers import confounded, simulate_study

matplotlib.use("agg")
PATH = Estimates([2, 0.1, 1], np.eye(3) / 25, names=["late", "early", "now"])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(display, label):
    (line,) = (one for one in display.ax_.lines if label in one.get_label())
    return line.get_xydata().tolist()


@pytest.mark.parametrize(
    "x",
    [[3, -2, 0], {"now": 0, "early": -2, "late": 3}, pd.Series([3, -2, 0], name="$")],
)
def test_an_event_study_has_its_reference_at_zero(x):
    shown = EffectsDisplay.from_estimator(PATH, x=x, reference=-1, sort=True)
    assert drawn(shown, "reference") == [[-1, 0]]
    assert drawn(shown, "excludes") == [[0, 1], [3, 2]]
    assert shown.ax_.get_xlabel() == getattr(x, "name", "")
    shown.figure_.canvas.draw()


def test_a_curve_is_a_ribbon_with_round_ticks():
    X, y = confounded()
    spline = Formula("a + I(a**2)").fit(X)
    doses = np.linspace(0, 2.83, 59)
    weights = spline.transform(pd.DataFrame({"a": doses})).assign(h=0)
    model = OLS(slice(2)).fit(spline.transform(X).join(X["h"]), y)
    curve = Estimates.from_estimator(model).combine(weights)
    shown = EffectsDisplay.from_estimator(curve, x=doses, kind="band", random_state=0)
    outline = shown.ax_.collections[1].get_paths()[0].vertices
    joint = curve.conf_int(joint=True, random_state=0)
    assert_allclose(np.unique(outline[:, 1]), np.unique(joint))
    assert_allclose(shown.ax_.get_xticks() * 2 % 1, 0)
    with pytest.raises(ValueError, match="lacks 'a'"):
        spline.transform(X[["b"]])


@pytest.mark.parametrize("resampling", [None, "bootstrap", "permutation"])
def test_a_row_of_zeros_is_no_hypothesis(resampling):
    model = OLS(["b", "c"], resampling=resampling, n_resamples=199, random_state=0)
    effects = Estimates.from_estimator(model.fit(*confounded()))
    weights = {"first": {"b": 1}, "both": {"b": 1, "c": 1}}
    without, with_zero = map(effects.combine, (weights, weights | {"none": {"b": 0}}))
    assert with_zero.effects_[2] == with_zero.std_errors_[2] == 0
    a, b = (one.conf_int(joint=True, random_state=0) for one in (without, with_zero))
    assert_allclose(b, np.vstack([a, [0, 0]]))
    a, b = (
        RomanoWolf.from_estimator(e, null=0.1, random_state=0)
        for e in (without, with_zero)
    )
    assert_allclose(b.pvalues_, [*a.pvalues_, np.nan])
    assert with_zero.wald_test() == without.wald_test()
    assert with_zero.combine({"again": {"none": 2}}).effects_ == 0


def test_ratios_go_on_a_log_axis_that_says_so():
    X, y = simulate_study()
    model = skhdm.PoissonDoubleSelection([0, 3], guard=True)
    model.fit(X, pd.Series(y > 0, name="visits"))
    shown = EffectsDisplay.from_estimator(model, exponentiate=True)
    assert_allclose(shown.table[["lower", "upper"]], np.exp(model.conf_int()))
    assert shown.ax_.get_xscale() == "log" and shown.ax_.lines[0].get_xdata() == [1, 1]
    assert shown.ax_.get_xlabel() == "Rate ratio of visits (log scale)"
    assert "logarithm" in EffectsDisplay.from_estimator(model).ax_.get_xlabel()


@pytest.mark.parametrize("kind", ["bars", "band"])
def test_a_point_on_a_handful_of_rows_is_ringed(kind):
    X, y = confounded()
    X["c"] = np.arange(300) < 4
    with pytest.warns(UserWarning, match="handful"):
        model = OLS(["b", "c", "d"]).fit(X, y)
    shown = EffectsDisplay.from_estimator(model, x=[1, 2, 3], kind=kind)
    assert drawn(shown, "handful") == [[2, model.effects_[1]]]


@pytest.mark.parametrize("display", [EffectsDisplay, skhdm.PValueDisplay])
def test_the_strongest_of_thousands_are_named_even_side_by_side(display):
    effects = np.random.default_rng(0).normal(size=500) + 9 * (np.arange(500) < 20)
    shown = display.from_estimator(Estimates(effects, np.eye(500)), n_resamples=99)
    named = {label.get_text() for label in shown.ax_.get_yticklabels()}
    assert {f"x{k}" for k in range(20)} <= named
    assert shown.figure_.get_size_inches().max() < 10


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x": [1, 2]}, "each of the 3"),
        ({"x": [1, 2, np.nan]}, "finite"),
        ({"x": {"now": 1}}, "no position for 'late'"),
        ({"reference": 0}, "needs x"),
        ({"x": [1, 2, 3], "reference": 3}, "estimate 'now'"),
        ({"kind": "ribbon"}, "kind"),
    ],
)
def test_errors_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        EffectsDisplay.from_estimator(PATH, **options)
