"""The reference distribution and the slopes of other libraries' results."""

import doubleml
import linearmodels
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

from skhdm import Estimates, Holm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def _series():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b"])
    data["y"] = 0.3 * data.a + rng.normal(size=300)
    data["count"] = rng.poisson(np.exp(0.3 * data.a))
    return data


def test_pyfixest_keeps_its_t_reference_when_its_pvalues_underflow():
    pf = pytest.importorskip("pyfixest")
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "g": np.arange(400) // 20})
    data["y"] = data.x + 0.5 * rng.normal(size=400)
    result = pf.feols("y ~ x | g", data, vcov={"CRV1": "g"})
    np.testing.assert_allclose(
        Estimates.from_estimator(result).conf_int(), result.confint(), rtol=1e-9
    )


@pytest.mark.parametrize("kind", ["ARDL", "UnobservedComponents", "MarkovRegression"])
def test_statsmodels_family_holds_the_regressors(kind):
    tsa = pytest.importorskip("statsmodels.api").tsa
    data = _series()
    y, X = data.y, data[["a", "b"]]
    result = {
        "ARDL": lambda: tsa.ARDL(y, 2, X, 1).fit(),
        "UnobservedComponents": lambda: tsa.UnobservedComponents(
            y, "llevel", exog=X
        ).fit(disp=0),
        "MarkovRegression": lambda: tsa.MarkovRegression(y, 2, exog=X[["a"]]).fit(),
    }[kind]()
    names = list(Holm.from_estimator(result).target_names_)
    assert (
        names
        == {
            "ARDL": ["a.L0", "a.L1", "b.L0", "b.L1"],
            "UnobservedComponents": ["beta.a", "beta.b"],
            "MarkovRegression": ["x1[0]", "x1[1]"],
        }[kind]
    )


def test_reads_doubleml_group_effects():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(
        {
            "x": rng.normal(size=300),
            "d": rng.integers(2, size=300),
            "y": rng.normal(size=300),
        }
    )
    irm = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(d, "y", "d"), LinearRegression(), LogisticRegression()
    ).fit()
    gate = irm.gate(pd.DataFrame({"low": d.x < 0, "high": d.x >= 0}))
    assert_allclose(
        Estimates.from_estimator(gate).conf_int(), gate.summary.iloc[:, -2:]
    )


@pytest.mark.filterwarnings("ignore")
def test_an_unknown_layout_asks_for_targets():
    data = _series()
    result = sm.tsa.VARMAX(data[["y", "count"]], data[["a"]]).fit(disp=0, maxiter=3)
    with pytest.raises(ValueError, match=r"Name the targets.*'beta\.a\.y'"):
        Holm.from_estimator(result)
    named = Holm.from_estimator(result, hypotheses=["beta.a.y"])
    assert_allclose(named.raw_pvalues_, result.pvalues["beta.a.y"])


def test_a_slope_may_have_any_name():
    data = _series().rename(columns={"a": "const", "b": "sigma2"}).assign(one=1)
    pyfixest = pytest.importorskip("pyfixest")
    for result in [
        pyfixest.feols("y ~ const + sigma2", data),
        sm.OLS(data["y"], data[["one", "const", "sigma2"]]).fit(),
        linearmodels.IV2SLS(
            data["y"], data[["one", "const", "sigma2"]], None, None
        ).fit(),
    ]:
        assert list(Estimates.from_estimator(result).target_names_) == [
            "const",
            "sigma2",
        ]


def test_a_system_of_equations_leaves_out_each_intercept():
    formulas = {"first": "y ~ 1 + a", "second": "count ~ 1 + b"}
    result = linearmodels.SUR.from_formula(formulas, _series()).fit(debiased=True)
    estimates = Estimates.from_estimator(result)
    assert list(estimates.target_names_) == ["first_a", "second_b"]
    assert_allclose(estimates.pvalues_, result.pvalues[["first_a", "second_b"]])


def test_their_clusters_count_in_a_wald_test():
    data = _series().assign(firm=np.arange(300) // 10, year=np.arange(300) % 10)
    panel, by_firm = data.set_index(["firm", "year"]), {"groups": data["firm"]}
    for result in [
        pytest.importorskip("pyfixest").feols("y ~ a + b", data, {"CRV1": "firm"}),
        sm.OLS(data["y"], data[["a", "b"]]).fit("pinv", "cluster", by_firm),
        linearmodels.PooledOLS(panel["y"], panel[["a", "b"]]).fit(
            cov_type="clustered", cluster_entity=True
        ),
    ]:
        assert Estimates.from_estimator(result).wald_test().df_denominator == 28
