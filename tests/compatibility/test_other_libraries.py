"""Reading pyfixest, linearmodels and DoubleML, and writing for maketables."""

import doubleml
import linearmodels
import maketables
import numpy as np
import pyfixest
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from skhdm import OLS, DoubleSelection, Estimates, Holm, RomanoWolf
from tests.helpers import named, panel

pytestmark = pytest.mark.filterwarnings("ignore:.*singleton")
X, Y, LABELS = panel()
TABLE = named(X).join(LABELS).assign(y=Y, count=np.exp(Y / 9).round())


@pytest.mark.parametrize(
    ("fit", "formula", "vcov"),
    [
        (pyfixest.feols, "y ~ c2 + c4", "hetero"),
        (pyfixest.feols, "y ~ c2 + c4 | worker", {"CRV1": "firm"}),
        (pyfixest.feols, "y ~ c2 + c4 | firm", {"CRV1": "firm + year"}),
        (pyfixest.feols, "y ~ c4 | firm | c0 ~ c1", {"CRV1": "firm"}),
        (pyfixest.fepois, "count ~ c2 + c4 | year", {"CRV1": "firm"}),
    ],
)
def test_pyfixest(fit, formula, vcov):
    result = fit(formula, TABLE, vcov)
    expected = result.pvalue().drop("Intercept", errors="ignore")
    tests = Holm.from_estimator(result)
    assert list(tests.target_names_) == list(expected.index)
    assert_allclose(tests.raw_pvalues_, expected, atol=1e-12)
    assert "pyfixest" in str(tests.summary())


@pytest.mark.filterwarnings("ignore::UserWarning:pyfixest")
def test_a_column_that_pyfixest_dropped_is_nan_with_a_warning():
    result = pyfixest.feols("y ~ c4 + region | worker", TABLE)
    with pytest.warns(UserWarning, match="NaN.*'region'"):
        assert np.isnan(Estimates.from_estimator(result).effects_).tolist() == [
            False,
            True,
        ]


@pytest.mark.parametrize("debiased", [False, True])
def test_linearmodels(debiased):
    options = {"cov_type": "clustered", "debiased": debiased}
    indexed = TABLE.assign(time=np.arange(900), one=1).set_index(["firm", "time"])
    for result in [
        linearmodels.IV2SLS.from_formula("y ~ 1 + c4 + [c0 ~ c1]", TABLE).fit(
            clusters=TABLE["firm"], **options
        ),
        linearmodels.PanelOLS(
            indexed["y"], indexed[["one", "c4", "c0"]], entity_effects=True
        ).fit(cluster_entity=True, **options),
    ]:
        estimates = Estimates.from_estimator(result)
        assert list(estimates.target_names_) == ["c4", "c0"]
        assert_allclose(estimates.pvalues_, result.pvalues[1:], atol=1e-12)


@pytest.mark.parametrize("clusters", [None, "firm", ["firm", "year"]])
def test_doubleml(clusters):
    table = TABLE.assign(c6=TABLE["c6"] + TABLE["c4"])
    data = doubleml.DoubleMLData(
        table, "y", ["c4", "c6"], ["c0", "c3"], cluster_cols=clusters
    )
    model = doubleml.DoubleMLPLR(
        data, LinearRegression(), LinearRegression(), n_folds=3
    )
    with pytest.raises(ValueError, match="not fitted"):
        Estimates.from_estimator(model)
    estimates = Estimates.from_estimator(model.fit())
    assert list(estimates.target_names_) == ["c4", "c6"]
    assert_allclose(estimates.pvalues_, model.pval)
    # The two columns are positively correlated, so their coefficients negatively.
    assert estimates.covariance_[0, 1] < 0


def test_maketables():
    given = {"clusters": LABELS["firm"], "fixed_effects": LABELS[["year"]]}
    ols = OLS(["c0", "c4"]).fit(named(X), TABLE["y"])
    model = DoubleSelection(["c0", "c4"], guard=True).fit(named(X), TABLE["y"], **given)
    strict = RomanoWolf.from_estimator(model, alternative="less")
    summed = Estimates.from_estimator(model).combine({"sum": {"c0": 1, "c4": 1}})
    table = maketables.ETable([ols, model, strict, summed], coef_fmt="b:.3f* (se:.3f)")
    cells = table.df.droplevel(0)
    effect, error = model.effects_[0], model.std_errors_[0]
    assert cells.loc["c0"].tolist()[1:3] == [
        f"{effect:.3f}*** ({error:.3f})",
        f"{effect:.3f} ({error:.3f})",
    ]
    assert cells.loc["sum"].iloc[3].startswith(f"{model.effects_.sum():.3f}")
    assert cells.loc["year"].tolist() == ["-", "x", "x", "x"]
    assert cells.loc["Observations"].tolist() == ["900"] * 4
    assert cells.loc["Clusters"].tolist() == ["-", "24", "24", "24"]
    assert "Romano-Wolf" in table.make("tex")
    assert not hasattr(OLS(), "__maketables_coef_table__")
