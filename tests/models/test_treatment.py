import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression

from skhdm import OLS, RLassoIV, TreatmentEffect
from tests.helpers import allows, draw_inputs, simulate_study


def trial(one_sided, n=20_000):
    """Returns X, y and each estimand's value among these rows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 8))
    z, taste = rng.random(n) < expit(0.7 * X[:, 2]), rng.logistic(size=n) + X[:, 3]
    always, never = (taste > 1.5) & (not one_sided), taste < -0.5
    d, gain = always | (z & ~never), 1 + X[:, 2] + X[:, 3]
    X[:, 0], X[:, 1] = d, z
    complies = ~always & ~never
    truth = {"ate": gain[complies].mean(), "att": gain[complies & z].mean()}
    return X, d * gain + X[:, 2] + 0.3 * taste + rng.normal(size=n), truth


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("one_sided", [True, False])
def test_local_effects_are_recovered(estimand, one_sided):
    X, y, truth = trial(one_sided)
    model = TreatmentEffect(0, instrument=1, estimand=estimand).fit(X, y)
    assert abs(model.effects_[0] - truth[estimand]) < 3 * model.std_errors_[0]
    assert truth["att"] - truth["ate"] > 4 * model.std_errors_[0]


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("kind", ["plain", "sampling", "frequency+clusters"])
@allows("counts")
def test_without_controls_it_is_the_difference_in_means(estimand, kind):
    X, y = simulate_study()
    given = draw_inputs(kind, len(y))
    model = TreatmentEffect(0, estimand=estimand, cov_type="HC3").fit(
        X[:, :1], y, **given
    )
    ols = OLS(cov_type="HC3").fit(X[:, :1], y, **given)
    assert_allclose(model.effects_, ols.effects_)
    assert_allclose(model.covariance_, ols.covariance_)
    assert_allclose(model.predict(X[:, :1]), ols.predict(X[:, :1]))


def test_without_controls_the_local_effect_is_the_wald_ratio():
    X, y = simulate_study()
    model = TreatmentEffect(0, instrument=1).fit(X[:, :2], y)
    wald = RLassoIV(0, 1, select_controls=False, select_instruments=False).fit(
        X[:, :2], y
    )
    assert_allclose(model.effects_, wald.effects_)
    assert_allclose(model.covariance_, wald.covariance_ * 398 / 400)
    assert_allclose(model.first_stage_f_, wald.first_stage_f_ * 400 / 398)


def test_several_outcomes_with_the_users_learners():
    X, y = simulate_study()
    model = TreatmentEffect(
        0,
        learner=RandomForestRegressor(10),
        classifier=LogisticRegression(),
        random_state=0,
    )
    alone = model.fit(X, y).effects_[0]
    model.fit(X, np.column_stack([y, X[:, 3] + y]))
    assert list(model.target_names_) == ["y0: x0", "y1: x0"]
    assert model.effects_[0] == pytest.approx(alone)
    assert model.covariance_[0, 1] > 0.5 * model.std_errors_.prod()
    assert model.predict(X).shape == (400, 2)


@pytest.mark.filterwarnings("ignore:After weighting")
def test_clipped_propensities_are_reported():
    X, y = simulate_study()
    with pytest.warns(UserWarning, match=r"propensities of \d+ rows were clipped"):
        assert np.isfinite(TreatmentEffect(0, clip=0.3).fit(X, y).effects_).all()


@pytest.mark.filterwarnings("ignore:The propensities|After weighting")
def test_no_overlap_is_nan():
    X, y = simulate_study()
    X[:, 0] = X[:, 3] > 0
    with pytest.warns(UserWarning, match="'x0': the logit separates"):
        assert np.isnan(TreatmentEffect(0).fit(X, y).effects_).all()


def test_an_irrelevant_instrument_is_called_weak():
    X, y = simulate_study()
    X[:, 1] = np.arange(len(y)) % 2
    with pytest.warns(UserWarning, match="weak for 'x0'"):
        TreatmentEffect(0, instrument=1).fit(X, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": 3}, "treatment 'x3' must be binary"),
        ({"treatment": 0, "instrument": 3}, "instrument 'x3' must be binary"),
        ({"treatment": [0, 2], "instrument": 1}, "one column"),
        ({"treatment": 0, "instrument": 0}, "in both"),
        ({"treatment": 0, "estimand": "late"}, "'ate', 'att'"),
        ({"treatment": 0, "cov_type": "nonrobust"}, "'robust', 'HC3'"),
        ({"treatment": 11}, "Too few rows or clusters have 'x11' = 1"),
    ],
)
def test_bad_roles(options, message):
    X, y = simulate_study()
    X[:, 11] = np.arange(len(y)) < 2
    with pytest.raises(ValueError, match=message):
        TreatmentEffect(**options).fit(X, y)
