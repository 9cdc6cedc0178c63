"""Agreement with the stored results of R's hdm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler

from skhdm import (
    DoubleSelection,
    MultipleTestingAdjuster,
    PartiallingOut,
    RLasso,
    RomanoWolf,
    sup_score_test,
)
from tests.helpers import EXPECTED, reference_data

LASSOS = {
    "rlasso": (RLasso(), 1e-8),
    "rlasso_no_intercept": (RLasso(fit_intercept=False), 1e-8),
    "rlasso_no_post_c_half": (RLasso(post=False), 1e-3),
    "rlasso_homoscedastic_standardised": (RLasso(penalty="homoscedastic"), 1e-8),
}


def entries(*keys):
    return [(name, key) for key in keys for name in EXPECTED if key in EXPECTED[name]]


@pytest.mark.parametrize(("name", "key"), entries(*LASSOS))
def test_rlasso(name, key):
    X, y = reference_data(name)
    expected, (lasso, tolerance) = EXPECTED[name][key]["converged"], LASSOS[key]
    lasso.fit(StandardScaler().fit_transform(X) if "standardised" in key else X, y)
    coef, expected_coef = lasso.coef_.copy(), np.array(expected["coef"])
    if name == "cps2012":
        # These two are proportional, so either may carry the coefficient.
        kept, twin = X.columns.get_indexer(["exp3", "exp1:exp2"])
        for values in coef, expected_coef:
            values[kept] += values[twin] * X["exp1:exp2"].sum() / X["exp3"].sum()
            values[twin] = 0
    else:
        assert np.flatnonzero(lasso.support_).tolist() == expected["support"]
    assert_allclose(coef, expected_coef, rtol=0, atol=tolerance)
    assert_allclose(lasso.intercept_, expected["intercept"], rtol=0, atol=tolerance)
    assert_allclose(lasso.lambda0_, expected["lambda0"], rtol=1e-10)
    assert_allclose(lasso.loadings_, expected["loadings"], rtol=tolerance)


@pytest.mark.filterwarnings("ignore:The lassos missed")
@pytest.mark.filterwarnings("ignore:.* cannot be trusted in the tail")
@pytest.mark.filterwarnings("ignore:The estimates for .* handful of rows")
@pytest.mark.parametrize(
    ("name", "key"), entries("double_selection", "partialling_out")
)
def test_effects(name, key):
    entry = EXPECTED[name][key]
    model = DoubleSelection(entry["targets"])
    if key == "partialling_out":
        model = PartiallingOut(entry["targets"], cov_type="nonrobust")
    model.fit(*reference_data(name))
    expected = entry["converged"]
    # On cps2012 hdm counts a duplicated column in its degrees of freedom.
    counts_twin = (name, key) == ("cps2012", "double_selection")
    assert_allclose(model.effects_, expected["estimate"], rtol=0, atol=1e-8)
    assert_allclose(
        model.std_errors_, expected["std_error"], rtol=1e-4 if counts_twin else 1e-8
    )
    if name != "cps2012":
        assert model.selected_.sum(axis=1).tolist() == expected["n_selected"]


@pytest.mark.parametrize("method", list(EXPECTED["tall"]["adjusted_pvalues"]))
def test_adjusted_pvalues(method):
    targets = EXPECTED["tall"]["double_selection"]["targets"]
    model = DoubleSelection(targets).fit(*reference_data("tall"))
    expected = EXPECTED["tall"]["adjusted_pvalues"][method]
    if method.startswith("RW"):
        adjuster = RomanoWolf.from_estimator(model, n_resamples=200_000, random_state=0)
        assert_allclose(adjuster.pvalues_, expected, atol=0.005)
    else:
        adjuster = MultipleTestingAdjuster.from_estimator(model, method=method)
        assert_allclose(adjuster.pvalues_, expected, rtol=1e-6)


def test_sup_score():
    result = sup_score_test(*reference_data("tall"), studentize=False)
    expected = EXPECTED["tall"]["sup_score_not_studentised"]
    assert result.statistic == pytest.approx(expected, rel=1e-8)


@pytest.mark.filterwarnings("ignore:The lassos missed")
@pytest.mark.filterwarnings("ignore:The estimates for .* handful of rows")
def test_cps2012_does_not_depend_on_column_order():
    X, y = reference_data("cps2012")
    model = DoubleSelection("female").fit(X.iloc[:, ::-1], y)
    expected = EXPECTED["cps2012"]["double_selection"]["converged"]["estimate"][0]
    assert model.effects_[0] == pytest.approx(expected, abs=1e-8)
