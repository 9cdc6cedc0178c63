"""The reference distribution and the slopes of other libraries' results."""

import doubleml
import linearmodels
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skhdm import Estimates, Holm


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


def _panel():
    """Return 20 firms in 15 years."""
    return _series().assign(firm=np.arange(300) // 15, year=np.arange(300) % 15)


def _sizes(result):
    """Return the counts of rows and clusters that a table shows."""
    table = Estimates.from_estimator(result).summary().to_frame(wide=True)
    return [
        n for (line, _), n in table.iloc[:, 0].items() if line in ("Rows", "Clusters")
    ]


def test_statsmodels_clusters_are_counted_from_their_labels():
    data = _panel()
    model, by_firm = smf.ols("y ~ a + b", data), {"groups": data.firm}
    clustered = model.fit("pinv", "cluster", by_firm)
    both = data[["firm", "year"]].to_numpy()
    for result, clusters in [
        (model.fit().get_robustcov_results("cluster", **by_firm), [20]),
        (model.fit("pinv", "cluster", by_firm | {"df_correction": False}), [20]),
        (clustered.get_robustcov_results("cluster", groups=data.year), [15]),
        (clustered.get_robustcov_results("cluster", groups=both), [20, 15]),
        (clustered.get_robustcov_results("HC1"), []),
    ]:
        own = np.asarray(result.pvalues)[1:]
        assert_allclose(Holm.from_estimator(result).raw_pvalues_, own)
        assert _sizes(result) == [300, *clusters]


@pytest.mark.filterwarnings("ignore")
def test_statsmodels_slopes_before_and_after_remove_data():
    data = _panel()
    slopes = data[["a", "b"]]
    for result in [
        smf.poisson("count ~ a + b", data).fit(disp=0),
        smf.negativebinomial("I(count ** 2) ~ a + b", data).fit(disp=0),
        smf.mixedlm("y ~ a + b", data, groups="firm").fit(),
        sm.OLS(data.y, slopes.assign(one=1)).fit(),
        sm.OLS(data.y, sm.add_constant(slopes), hasconst=False).fit(),
        OrderedModel(data["count"].clip(0, 2), slopes).fit(disp=0),
    ]:
        own = result.pvalues[["a", "b"]]
        assert_allclose(Holm.from_estimator(result).raw_pvalues_, own)
        result.remove_data()
        assert_allclose(Holm.from_estimator(result).raw_pvalues_, own)


def test_slopes_that_remove_data_hides_must_be_named():
    data = _series()
    result = sm.tsa.AutoReg(data.y, 1, exog=data[["a", "b"]]).fit()
    own = result.pvalues[["a", "b"]]
    result.remove_data()
    with pytest.raises(ValueError, match="Name the targets"):
        Holm.from_estimator(result)
    assert_allclose(
        Holm.from_estimator(result, hypotheses=["a", "b"]).raw_pvalues_, own
    )


def test_multiple_imputation():
    data = _series()[["y", "a", "b"]]
    data.loc[:9, "a"] = np.nan
    result = sm.MICE("y ~ a + b", sm.OLS, sm.MICEData(data)).fit(1, 2)
    assert_allclose(Holm.from_estimator(result).raw_pvalues_, result.pvalues[1:])


def test_an_ordinal_gee_counts_each_row_once():
    data = _panel()
    result = sm.OrdinalGEE(data["count"].clip(0, 2), data[["a"]], data.firm).fit()
    assert _sizes(result) == [300, 20]


def test_pyfixest_counts_are_true_or_absent():
    pf, data = pytest.importorskip("pyfixest"), _panel()
    data["treated"] = 1 * (data.year >= 5 + data.firm)
    both, each = {"CRV1": "firm + year"}, pf.ssc(G_df="conventional")
    frequencies = {"weights": "copies", "weights_type": "fweights"}
    for result, clusters in [
        (
            pf.did2s(data, "y", "~ 0 | firm + year", "~ treated", "treated", "firm"),
            [20],
        ),
        (pf.feols("y ~ a | year", data, both), [20, 15]),
        (pf.feols("y ~ a | year", data, both, ssc=each, lean=True), [20, 15]),
        (pf.feols("y ~ a | year", data, both, lean=True), []),
        (pf.feols("y ~ a | year", data.assign(copies=2), "iid", **frequencies), []),
    ]:
        own = result.pvalue()
        assert_allclose(Holm.from_estimator(result).raw_pvalues_, own, atol=1e-12)
        assert _sizes(result) == [300, *clusters]


@pytest.mark.filterwarnings("ignore")
def test_exponentiated_effects_are_called_what_they_are():
    data, families = _series(), sm.families
    counts, X, log = data["count"], data[["a"]], families.links.Log()
    design, is_high = sm.add_constant(X), 1 * (counts > 2)
    for model, scale in [
        (OrderedModel(counts.clip(0, 2), X, distr="logit"), "odds ratios"),
        (OrderedModel(counts.clip(0, 2), X), "exponentiated coefficients"),
        (sm.Probit(is_high, design), "exponentiated coefficients"),
        (sm.GLM(is_high, design, families.Binomial()), "odds ratios"),
        (sm.GLM(is_high, design, families.Binomial(log)), "risk ratios"),
        (sm.GLM(counts, design, families.Poisson()), "rate ratios"),
        (sm.GLM(counts + 1, design, families.Gamma(log)), "mean ratios"),
    ]:
        result = model.fit(disp=0)
        summary = Estimates.from_estimator(result).summary(exponentiate=True)
        assert scale in str(summary)
        assert_allclose(summary.to_frame()["effect"], np.exp(result.params["a"]))


def test_a_linear_model_has_no_ratios():
    data = _series()
    learners = LinearRegression(), LinearRegression()
    for result in [
        smf.ols("y ~ a", data).fit(),
        smf.glm("y ~ a", data).fit(),
        doubleml.DoubleMLPLR(doubleml.DoubleMLData(data, "y", "a"), *learners).fit(),
    ]:
        with pytest.raises(ValueError, match="linear"):
            Estimates.from_estimator(result).summary(exponentiate=True)
