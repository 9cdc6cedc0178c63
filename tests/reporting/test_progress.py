"""The one bar of a verbose call, in a terminal."""

import itertools
import sys
import warnings
from types import SimpleNamespace

import pytest
from sklearn.base import clone
from sklearn.linear_model import Lasso

from skhdm import (
    OLS,
    DoubleSelection,
    FeatureTest,
    LogisticDoubleSelection,
    PartiallingOut,
    RomanoWolf,
)
from tests.helpers import allows, simulate

pytestmark = allows("missed", "underfits", "tail")


def on_screen(written):
    """Return the lines that a terminal is left with."""
    return [line.split("\r")[-1].strip() for line in written.split("\n")[:-1]]


@pytest.mark.parametrize(
    ("model", "stages"),
    [
        (DoubleSelection(), ["Pass over the rows", "Lassos", "Guard"]),
        (DoubleSelection([0], selector=Lasso(0.1)), ["Selections"]),
        (PartiallingOut([0], learner=Lasso(0.1), cv=3), ["Learners"]),
        (LogisticDoubleSelection([0]), ["Likelihoods", "Lassos"]),
        (OLS(0, resampling="bootstrap", n_resamples=99), ["Draws"]),
        (RomanoWolf(DoubleSelection([0, 1])), ["Lassos", "Draws"]),
        (RomanoWolf(FeatureTest()), ["Encoding"]),
    ],
    ids=repr,
)
def test_one_bar_names_every_stage_and_ends_full(model, stages, capsys):
    X, y = simulate(200)
    model.fit(X, y > 1)
    assert capsys.readouterr() == ("", "")
    clone(model).set_params(verbose=True).fit(X, y > 1)
    written = capsys.readouterr().err
    assert [stage for stage in stages if stage not in written] == []
    (line,) = on_screen(written)
    assert line.startswith("Done") and "100%" in line


def test_an_adjuster_shares_its_estimators_bar(capsys):
    adjuster = RomanoWolf(OLS(verbose=True)).fit(*simulate())
    written = capsys.readouterr().err
    assert len(on_screen(written)) == 1 and "Draws" in written
    RomanoWolf.from_estimator(adjuster.estimator_)
    assert len(on_screen(capsys.readouterr().err)) == 1


def test_later_draws_show_only_if_they_are_slow(capsys, monkeypatch):
    model = OLS(verbose=True).fit(*simulate())
    capsys.readouterr()
    for step, n_lines in (0, 0), (2, 1):
        clock = SimpleNamespace(monotonic=itertools.count(0, step).__next__)
        monkeypatch.setattr("skhdm._progress.time", clock)
        model.conf_int(joint=True)
        assert len(on_screen(capsys.readouterr().err)) == n_lines


@pytest.mark.filterwarnings("always")
def test_a_warning_gets_a_line_of_its_own(capsys, monkeypatch):
    X, y = simulate()
    X[:, 0] = 1
    monkeypatch.setattr(
        warnings, "showwarning", lambda *_: print("NaN", file=sys.stderr)
    )
    DoubleSelection([0, 1], verbose=True).fit(X, y)
    warning, bar = on_screen(capsys.readouterr().err)
    assert warning == "NaN" and bar.startswith("Done")


def test_a_fit_that_fails_does_not_say_done(capsys):
    X, y = simulate()
    with pytest.raises(ValueError, match="alpha"):
        DoubleSelection([0], selector=Lasso(-1), verbose=True).fit(X, y)
    assert "Done" not in capsys.readouterr().err
    DoubleSelection([0]).fit(X, y)
    assert not capsys.readouterr().err
