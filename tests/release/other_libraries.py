"""Results of other libraries, and what each release made of them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import skhdm
from tests.release.study import is_since, panel_labels, study

SLOPES = ["d", "c0", "c1"]
RIGHT_SIDE = " + ".join(SLOPES)
DRAWS = {"n_resamples": 999, "random_state": 0}
CLUSTERED = [
    "statsmodels clusters",
    "statsmodels two-way clusters",
    "statsmodels get_robustcov_results",
    "statsmodels df_correction=False",
    "statsmodels GEE",
    "pyfixest fixed effects",
    "pyfixest two-way clusters",
    "pyfixest instruments",
    "pyfixest fepois",
    "pyfixest did2s",
    "linearmodels IV2SLS, clusters",
    "linearmodels PanelOLS",
    "DoubleML PLR, clusters",
]
UNREAD = {
    ("0.2.0", "DoubleML gate"),
    # Release 0.3.0 crashed on these, so only the earlier ones say what they give.
    ("0.3.0", "statsmodels get_robustcov_results"),
    ("0.3.0", "statsmodels df_correction=False"),
    ("0.3.0", "statsmodels remove_data"),
    ("0.3.0", "pyfixest did2s"),
}
# By default that release tested variances and lags too, so here the slopes are named.
WRONG_FAMILY = {
    ("0.1.0", f"statsmodels {name}")
    for name in ("negative binomial", "mixed", "AutoReg")
}


def _table():
    X, y, given = study()
    table = X.join(y).join(panel_labels())
    start = np.array([10, 20, 99])[table["firm"] % 3]
    return table.assign(
        count=np.maximum(y["y"], 0).round(),
        positive=1 * (y["y"] > 0),
        weight=given["sample_weight"],
        treated=1 * (table["year"] >= start),
    )


@cache
def _of_statsmodels():
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    table = _table()
    linear, counts = f"y ~ {RIGHT_SIDE}", f"count ~ {RIGHT_SIDE}"
    ols, by_firm = smf.ols(linear, table), {"groups": table["firm"]}
    two_ways = {"groups": table[["firm", "year"]].to_numpy()}
    arrays = table["y"].to_numpy(), sm.add_constant(table[SLOPES].to_numpy())
    poisson = sm.families.Poisson()
    by_level = table.assign(y=table["y"] + table["firm"] % 5)
    slimmed = smf.poisson(counts, table).fit(disp=0)
    slimmed.remove_data()
    return {
        "OLS": ols.fit(),
        "OLS of arrays": sm.OLS(*arrays).fit(cov_type="HC3"),
        "WLS": smf.wls(linear, table, weights=table["weight"]).fit(cov_type="HC1"),
        "HAC": ols.fit(cov_type="HAC", cov_kwds={"maxlags": 3}),
        "clusters": ols.fit(cov_type="cluster", cov_kwds=by_firm, use_t=True),
        "two-way clusters": ols.fit(cov_type="cluster", cov_kwds=two_ways),
        "get_robustcov_results": ols.fit().get_robustcov_results("cluster", **by_firm),
        "df_correction=False": ols.fit(
            cov_type="cluster", cov_kwds=by_firm | {"df_correction": False}
        ),
        "remove_data": slimmed,
        "logit": smf.logit(f"positive ~ {RIGHT_SIDE}", table).fit(disp=0),
        "negative binomial": smf.negativebinomial(counts, table).fit(disp=0),
        "GLM": smf.glm(counts, table, family=poisson).fit(),
        "GEE": smf.gee(counts, "firm", table, family=poisson).fit(),
        "quantile": smf.quantreg(linear, table).fit(),
        "mixed": smf.mixedlm(linear, by_level, groups="firm").fit(),
        "AutoReg": sm.tsa.AutoReg(table["y"], 2, exog=table[SLOPES]).fit(),
    }


@cache
def _of_pyfixest():
    import pyfixest

    table, linear, by_firm = _table(), f"y ~ {RIGHT_SIDE}", {"CRV1": "firm"}
    repeating = table.assign(copy=table["c0"])
    return {
        "feols": pyfixest.feols(linear, table, "hetero"),
        "fixed effects": pyfixest.feols(f"{linear} | firm + year", table, by_firm),
        "two-way clusters": pyfixest.feols(linear, table, {"CRV1": "firm + year"}),
        "collinear": pyfixest.feols(f"{linear} + copy", repeating),
        "instruments": pyfixest.feols("y ~ c0 | year | d ~ z", table, by_firm),
        "fepois": pyfixest.fepois(f"count ~ {RIGHT_SIDE} | year", table, by_firm),
        "feglm": pyfixest.feglm(f"positive ~ {RIGHT_SIDE}", table, "logit"),
        "did2s": pyfixest.did2s(
            table, "y", "~ 0 | firm + year", "~ treated + c0", "treated", "firm"
        ),
    }


@cache
def _of_linearmodels():
    import linearmodels

    table, instrumented = _table(), "y ~ 1 + c0 + [d ~ z + c7]"
    # The study repeats some pairs of a firm and a year, which a panel refuses.
    panel = table.assign(row=np.arange(len(table))).set_index(["firm", "row"])
    two_stages = linearmodels.IV2SLS.from_formula(instrumented, table)
    within = f"y ~ 1 + {RIGHT_SIDE} + EntityEffects"
    equations = {"first": "y ~ d + c0", "second": "w ~ d + c1"}
    return {
        "IV2SLS": two_stages.fit(),
        "IV2SLS, clusters": two_stages.fit(
            cov_type="clustered", clusters=table["firm"], debiased=True
        ),
        "IVGMM": linearmodels.IVGMM.from_formula(instrumented, table).fit(),
        "PanelOLS": linearmodels.PanelOLS.from_formula(within, panel).fit(
            cov_type="clustered", cluster_entity=True
        ),
        "SUR": linearmodels.SUR.from_formula(equations, table).fit(),
    }


def _fit_seeded(model):
    """DoubleML draws its folds from NumPy's global state."""
    before = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    model.draw_sample_splitting()
    np.random.set_state(before)  # noqa: NPY002
    return model.fit()


@cache
def _of_doubleml():
    from doubleml import DoubleMLData, DoubleMLIRM, DoubleMLPLR

    table, controls, linear = _table(), ["c3", "c5"], LinearRegression()
    rows = DoubleMLData(table, "y", ["d", "c0"], controls)
    firms = DoubleMLData(table, "y", ["d", "c0"], controls, cluster_cols="firm")
    treated = DoubleMLData(table, "y", "d", controls)
    plr = _fit_seeded(DoubleMLPLR(rows, linear, linear, n_folds=2, n_rep=2))
    irm = _fit_seeded(DoubleMLIRM(treated, linear, LogisticRegression(), n_folds=2))
    return {
        "PLR": plr,
        "framework": plr.framework,
        "PLR, clusters": _fit_seeded(DoubleMLPLR(firms, linear, linear, n_folds=2)),
        "IRM": irm,
        "gate": irm.gate(pd.get_dummies(table["k"], prefix="k")),
    }


def results_read_by(release):
    """Return the results that a release could read. Only their libraries load."""
    libraries = {"statsmodels": _of_statsmodels}
    if is_since(release, "0.2.0"):
        libraries["pyfixest"] = _of_pyfixest
        libraries["linearmodels"] = _of_linearmodels
        libraries["DoubleML"] = _of_doubleml
    with warnings.catch_warnings(action="ignore"):  # Theirs are not under test.
        results = {
            f"{library} {name}": result
            for library, fit in libraries.items()
            for name, result in fit().items()
        }
    return {k: v for k, v in results.items() if (release, k) not in UNREAD}


def read_result(name, result, release):
    """Return an adjuster of the result's default family, and its Estimates."""
    options = DRAWS
    if (release, name) in WRONG_FAMILY:
        options = DRAWS | {"hypotheses": SLOPES}
    made = {"Romano-Wolf": skhdm.RomanoWolf.from_estimator(result, **options)}
    if is_since(release, "0.2.0"):
        made["Estimates"] = skhdm.Estimates.from_estimator(result)
    return made
