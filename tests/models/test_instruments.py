import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

from skhdm import OLS, RLasso, RLassoIV
from tests.helpers import EXPECTED, assert_same_fit, draw_inputs, reference_data

NEITHER = {"select_controls": False, "select_instruments": False}
VARIANTS = [{}, {"select_controls": False}, {"select_instruments": False}, NEITHER]
INSTRUMENTS = slice(2, 10)


def two_endogenous(n=800, strength=1.0):
    """Columns 0 and 1 are endogenous, with effects 1 and -2; 2 to 9 are instruments."""
    rng = np.random.default_rng(0)
    X, confounder = rng.normal(size=(n, 30)), rng.normal(size=n)
    X[:, 2:10] += 0.5 * X[:, 10:18]
    X[:, 0] += X[:, 2] + X[:, 10] + confounder
    X[:, 1] += strength * (X[:, 3] + 0.5 * X[:, 2]) - X[:, 11] + confounder
    return X, 3 + X[:, 0] - 2 * X[:, 1] + X[:, 10] + X[:, 11] + confounder


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("key", EXPECTED["two_stage"])
def test_plain_2sls_equals_linearmodels(key):
    X, y = reference_data("iv")
    given = {
        "weighted": {"sample_weight": 1 + np.arange(300) % 7 / 3},
        "clustered": {"clusters": np.arange(300) % 40},
    }.get(key, {})
    cov_type = key if key == "nonrobust" else "robust"
    model = RLassoIV(
        ["d", "x0"], [*X.filter(like="z"), "x1"], cov_type=cov_type, **NEITHER
    )
    model.fit(X, y, **given)
    assert_allclose(model.effects_, EXPECTED["two_stage"][key]["estimate"], rtol=1e-9)
    assert_allclose(
        model.covariance_, EXPECTED["two_stage"][key]["covariance"], rtol=1e-8
    )


@pytest.mark.parametrize("kind", ["plain", "sampling+clusters"])
@pytest.mark.parametrize("cov_type", ["robust", "HC3"])
def test_a_target_that_instruments_itself_gives_ols(cov_type, kind):
    X, y = two_endogenous()
    given = draw_inputs(kind, len(y))
    model = RLassoIV(0, 30, cov_type=cov_type, **NEITHER)
    model.fit(np.column_stack([X, X[:, 0]]), y, **given)
    ols = OLS(0, cov_type=cov_type).fit(X, y, **given)
    assert_allclose(model.covariance_, ols.covariance_, rtol=1e-8)
    assert_allclose(
        [model.intercept_, *model.coef_], [ols.intercept_, *ols.coef_, 0], rtol=1e-8
    )


@pytest.mark.parametrize(
    "options", [*VARIANTS, {"cv": 3}, {"learner": Ridge()}], ids=str
)
def test_several_endogenous_targets_and_outcomes(options):
    X, y = two_endogenous()
    model = RLassoIV([0, 1], INSTRUMENTS, random_state=0, **options)
    model.fit(X, np.column_stack([y, -y]))
    assert np.all(np.abs(model.effects_ - [1, -2, -1, 2]) < 3 * model.std_errors_)
    assert np.all(model.std_errors_ < 0.06)
    assert np.all(model.first_stage_f_ > 20)
    assert np.std(y - model.predict(X)[:, 0]) == pytest.approx(1, abs=0.1)
    assert abs(OLS(0).fit(X, y).effects_[0] - 1) > 0.2


def test_a_wrapped_lasso_gives_the_cross_fitted_fast_path():
    X, y = two_endogenous()
    fast, slow = (
        RLassoIV([0, 1], INSTRUMENTS, learner=learner, cv=KFold(3)).fit(X, y)
        for learner in (RLasso(), make_pipeline(RLasso()))
    )
    assert_same_fit(fast, slow)


def test_first_stage_f_is_the_usual_one():
    X, y = two_endogenous()
    X = np.delete(X, 1, axis=1)
    first_stage = sm.OLS(X[:, 0], sm.add_constant(X[:, 1:]))
    model = RLassoIV(0, slice(1, 9), cov_type="nonrobust", **NEITHER).fit(X, y)
    assert_allclose(
        model.first_stage_f_, first_stage.fit().f_test(np.eye(29)[1:9]).fvalue
    )
    assert f"First-stage F: {model.first_stage_f_[0]:.1f}" in str(model.summary())
    model = RLassoIV(0, 1, **NEITHER).fit(X, y)
    assert_allclose(
        model.first_stage_f_, first_stage.fit(cov_type="HC1").tvalues[1] ** 2
    )


@pytest.mark.parametrize(
    "options", [NEITHER, {"learner": LinearRegression(), "random_state": 0}]
)
def test_a_weak_instrument_is_named(options):
    X, y = two_endogenous(strength=0.02)
    with pytest.warns(UserWarning, match="weak for .*'x1'"):
        model = RLassoIV([0, 1], INSTRUMENTS, **options).fit(X, y)
    assert "weak" in str(model.summary())


@pytest.mark.parametrize("select_controls", [True, False])
def test_a_target_without_a_selected_instrument_is_nan(select_controls):
    X, y = two_endogenous(strength=0)
    model = RLassoIV([0, 1], INSTRUMENTS, select_controls=select_controls)
    with pytest.warns(UserWarning, match="'x1': no instrument was selected"):
        model.fit(X, y)
    assert np.isnan(model.effects_[1])
    assert abs(model.effects_[0] - 1) < 3 * model.std_errors_[0]
    assert np.flatnonzero(model.selected_instruments_[0]).tolist() == [2]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_an_instrument_that_repeats_a_control_identifies_nothing(options):
    X, y = two_endogenous()
    X[:, 4] = X[:, 10] + X[:, 2]
    with pytest.warns(UserWarning, match="NaN.*'x0'"):
        assert np.isnan(RLassoIV(0, 4, **options).fit(X, y).effects_).all()


@pytest.mark.parametrize(
    ("targets", "instruments", "message"),
    [
        ([0, 1], 2, "at least as many"),
        (0, [0, 2], "'x0' is in both"),
        (0, None, "instruments"),
    ],
)
def test_bad_roles(targets, instruments, message):
    with pytest.raises(ValueError, match=message):
        RLassoIV(targets, instruments).fit(*two_endogenous())
