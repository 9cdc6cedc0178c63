"""Tables for a paper: wide ones, ratios, LaTeX for readers, and short summaries."""

import pickle
import re
from functools import cache

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import skhdm
from skhdm import OLS, Estimates, Holm, RLassoIV
from tests.helpers import allows, confounded, simulate_study

GROUPS = np.arange(300) // 10


@cache
def experiment():
    X, y = confounded()
    Y = pd.DataFrame({"test: {1}": y, "b & c": y.where(GROUPS > 4) + X["b"]})
    model = OLS(["a", "b"], missing_outcomes="drop")
    return model.fit(X, Y, clusters=GROUPS, fixed_effects=GROUPS)


def footer(latex):
    return " ".join(re.findall(r"footnotesize (.*)\} \\\\", latex))


def test_a_wide_frame_has_each_outcomes_own_numbers():
    model = experiment()
    wide = pickle.loads(pickle.dumps(model.summary())).to_frame(wide=True)
    assert list(wide) == ["test: {1}", "b & c"]
    assert_allclose(wide.xs("effect", level=1).T.to_numpy().ravel(), model.effects_)
    assert wide.tail(2).to_numpy().tolist() == [[300, 250], [30, 25]]

    part = Holm.from_estimator(model, hypotheses=[1, 2]).summary().to_frame(wide=True)
    assert part.xs("pvalue_adjusted", level=1).isna().sum().tolist() == [1, 1]
    with pytest.raises(ValueError, match="summary of effects"):
        skhdm.RLasso().fit(*confounded()).summary().to_frame(wide=True)


def test_wide_latex_and_maketables():
    named = Estimates.from_estimator(experiment()).rename(
        {"a": "Arm_A", "b & c": "B&C"}
    )
    summary = Holm.from_estimator(named).summary()
    latex = summary.to_latex(wide=True)
    assert r" & test: \{1\} & B\&C \\" in latex
    assert "\\midrule\nRows & 300 & 250 \\\\\nClusters & 30 & 25" in latex
    first = re.search(r"Arm\\_A & (\S+) .*\n & \((\S+)\)", latex)
    assert_allclose(
        np.array(first.groups(), float), [named.effects_[0], named.std_errors_[0]], 0.01
    )

    table = maketables.ETable(summary).df
    assert table.shape[1] == 2
    assert ["300", "250"] in table.to_numpy().tolist()
    assert ["Holm p-values"] * 2 in table.to_numpy().tolist()


@allows("counts", "tail")
def test_latex_is_for_readers():
    X, y = confounded()
    X["x=1; see a_"] = np.arange(300) < 2
    copies = 2 - X["x=1; see a_"]
    model = OLS(["a", "x=1; see a_"]).fit(X, y, copies, fixed_effects=GROUPS)
    assert all(
        w in str(model.summary()) for w in ("predict", "resampling=", "weight_type")
    )
    latex = model.summary().to_latex(caption=r"7% of pay & $\beta$, 5\%")
    assert r"\caption{7\% of pay \& $\beta$, 5\%}" in latex
    assert "& Estimate & Std. error & $t$ & $p$ & Lower & Upper" in latex
    assert not re.search("predict|_type|resampling", latex)
    assert r"x=1; see a\_\textquotesingle{} rest on a handful" in footer(latex)


@pytest.mark.parametrize(
    ("kind", "family", "name"),
    [
        (skhdm.LogisticDoubleSelection, sm.families.Binomial(), "Odds ratio"),
        (skhdm.PoissonDoubleSelection, sm.families.Poisson(), "Rate ratio"),
    ],
)
def test_ratios(kind, family, name):
    X, y = simulate_study(p=6)
    model = kind(pool_controls=True).fit(X, y > 0)
    peer = sm.GLM(y > 0, sm.add_constant(X), family).fit(cov_type="HC0")
    for result in (
        model,
        Estimates.from_estimator(model),
        Estimates.from_estimator(peer),
    ):
        summary = result.summary(exponentiate=True)
        table = summary.to_frame()
        assert_allclose(table[["lower", "upper"]], np.exp(peer.conf_int()[1:]), 1e-6)
        assert_allclose(table["std_error"], (np.exp(peer.params) * peer.bse)[1:], 1e-6)
        assert_allclose(table["pvalue"], model.pvalues_, 1e-4)
        assert f"& {name} &" in summary.to_latex()
    tests = Holm.from_estimator(model, null=np.log(2)).summary(exponentiate=True)
    assert "the ratio differs from 2" in str(tests)


def test_a_linear_model_has_no_ratios():
    X, y = confounded()
    for result in (
        experiment(),
        Holm(OLS()).fit(X, y),
        Estimates.from_estimator(sm.OLS(y, X).fit()),
    ):
        with pytest.raises(ValueError, match="linear"):
            result.summary(exponentiate=True)


@pytest.mark.parametrize("instrument", [1, 10])
@allows("weak")
def test_an_instrumented_table_has_its_f_and_its_set(instrument):
    model = RLassoIV(0, instrument, select_instruments=False).fit(*simulate_study())
    named = Estimates.from_estimator(model).rename({"x0": "Took part"})
    for result in model, named, Holm.from_estimator(named):
        written = result.__maketables_stat__("conf_set")
        ends = np.array(re.findall(r"-?(?:inf|[\d.]+)", written), float)
        assert_allclose(ends, model.conf_set().to_numpy().ravel(), rtol=1e-3)
        assert written in " ".join(str(result.summary()).split())
        assert result.__maketables_stat__("first_stage_f") == model.first_stage_f_[0]
    assert "x0" not in str(named)
    assert {"First-stage F", "Weak-IV set (0.95)"} <= set(
        maketables.ETable([named]).df.index.get_level_values(-1)
    )
    assert "Weak-IV set (0.95)" in named.summary().to_latex(wide=True)


def test_a_column_says_where_its_stars_come_from():
    tests = Holm.from_estimator(experiment(), alternative="less", null=0.5)
    expected = "Holm p-values, one-sided, the effect is less than 0.5"
    assert tests.__maketables_stat__("adjustment") == expected
    assert experiment().__maketables_stat__("adjustment") is None


@pytest.mark.parametrize(("count", "length"), [(25, 90), (400, 3)])
def test_a_summary_fits_a_screen(count, length):
    rng, (X, _) = np.random.default_rng(0), confounded()
    names = [f"{'y' * length} {k}" for k in range(count)]
    Y = pd.DataFrame(rng.normal(size=(300, count)), columns=names)
    Y.iloc[:10, ::2], Y[names[-1]] = np.nan, Y[names[-1]] + X["a"]
    model = OLS("a", missing_outcomes="drop").fit(X, Y, clusters=GROUPS)
    summary = Holm.from_estimator(model).summary()
    lines = str(summary).splitlines()
    assert next(k for k, line in enumerate(lines) if line.startswith("---")) < 20
    assert len(summary.to_frame()) == count
    if count > 100:
        assert len(lines) < 60 and "to_frame()" in str(summary)
        assert summary._repr_html_().count("<tr>") < 60
        assert next(line for line in lines if line.startswith("yyy")).startswith(
            names[-1]
        )
