import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression

from skhdm import RLassoClassifier, TreatmentEffect
from tests.helpers import allows, draw_inputs, named, simulate_study

LOGIT = LogisticRegression(solver="newton-cholesky", tol=1e-12)


@pytest.mark.parametrize("instrument", [None, 1])
@pytest.mark.parametrize("classifier", [RLassoClassifier(), LOGIT], ids=repr)
@allows("counts")
def test_it_is_the_classifier_of_the_arm_on_the_controls(classifier, instrument):
    (X, y), new = simulate_study(1000), simulate_study(seed=1)[0]
    given, arm = draw_inputs("frequency", len(y)), instrument or 0
    model = TreatmentEffect(0, instrument=instrument, classifier=classifier)
    model.fit(X, y, **given)
    alone = classifier.fit(X[:, arm + 1 :], X[:, arm], **given)
    expected = alone.predict_proba(new[:, arm + 1 :])[:, 1]
    assert np.ptp(expected) > 0.3
    for rows in new, sparse.csr_array(new):
        assert_allclose(model.predict_propensity(rows), expected, rtol=1e-7)


def test_known_propensities_come_back():
    X, y = simulate_study()
    known = LOGIT.fit(X[:, 1:], X[:, 0])
    model = TreatmentEffect(0, classifier=FrozenEstimator(known), always_include=3)
    assert_allclose(
        model.fit(X, y).predict_propensity(X), known.predict_proba(X[:, 1:])[:, 1]
    )


@pytest.mark.parametrize("classifier", [None, LOGIT], ids=repr)
def test_folds_and_always_included_columns(classifier):
    X, y = simulate_study(4000, 6)
    model = TreatmentEffect(
        0, classifier=classifier, always_include=1, n_repeats=2, random_state=0
    )
    expected = sm.Logit(X[:, 0], sm.add_constant(X[:, 1:])).fit(disp=0).predict()
    assert np.abs(model.fit(X, y).predict_propensity(X) - expected).mean() < 0.02
    assert len(pickle.dumps(model)) < 8 * len(y) / 4  # It holds no rows.


def test_it_shows_a_gap_in_overlap_unclipped():
    X, y = simulate_study()
    X[:, 2] = (X[:, 0] == 1) & (np.arange(len(y)) < 60)
    with pytest.warns(UserWarning, match="do not overlap"):
        model = TreatmentEffect(0, always_include=2).fit(X, y)
    assert model.predict_propensity(X)[X[:, 2] == 1].min() > 0.999


def test_outcomes_on_different_rows_have_their_own():
    X, y = simulate_study()
    Y, model = np.column_stack([y, y, y]), TreatmentEffect(0, missing_outcomes="drop")
    whole = model.fit(X, Y).predict_propensity(X)
    Y[:100, 1] = np.nan
    part = TreatmentEffect(0).fit(X[100:], y[100:]).predict_propensity(X)
    assert_allclose(model.fit(X, Y).predict_propensity(X).T, [whole, part, whole])


def test_other_columns_are_an_error():
    X, y = simulate_study()
    model = TreatmentEffect("c0").fit(named(X), y)
    with pytest.raises(ValueError, match="c0"):
        model.predict_propensity(named(X).drop(columns="c0"))
