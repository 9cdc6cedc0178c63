"""Cross-fitting on several partitions."""

import joblib
import numpy as np
import pytest
from doubleml import DoubleMLData, DoubleMLIRM, DoubleMLPLIV, DoubleMLPLR
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, RepeatedKFold

from skhdm import PartiallingOut, RLasso, RLassoIV, TreatmentEffect
from tests.helpers import assert_same_fit, draw_inputs, named, simulate, simulate_study

LOGIT = LogisticRegression(solver="newton-cholesky", tol=1e-12)
MODELS = [PartiallingOut([0, 4]), RLassoIV(0, [1, 4]), TreatmentEffect(0, instrument=1)]
each_model = pytest.mark.parametrize("model", MODELS, ids=repr)


def folds_of(n, count):
    folds = list(
        RepeatedKFold(n_splits=3, n_repeats=count, random_state=0).split(range(n))
    )
    return folds, [folds[start : start + 3] for start in range(0, len(folds), 3)]


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize(
    ("model", "roles", "peer", "learners"),
    [
        (
            PartiallingOut(["c0", "c4"]),
            {"d_cols": ["c0", "c4"]},
            DoubleMLPLR,
            [Ridge()] * 2,
        ),
        (
            RLassoIV("c0", "c1", select_instruments=False),
            {"d_cols": "c0", "z_cols": "c1"},
            DoubleMLPLIV,
            [Ridge()] * 3,
        ),
        (
            TreatmentEffect("c0", classifier=LOGIT),
            {"d_cols": "c0"},
            DoubleMLIRM,
            [Ridge(), LOGIT],
        ),
    ],
    ids=["PLR", "PLIV", "IRM"],
)
def test_the_median_equals_doublemls(model, roles, peer, learners, count):
    X, y = simulate_study(600)
    X, (folds, partitions) = named(X), folds_of(len(y), count)
    theirs = peer(
        DoubleMLData(X.assign(y=y), "y", **roles),
        *learners,
        draw_sample_splitting=False,
    )
    theirs.set_sample_splitting(partitions).fit()
    model = (
        clone(model).set_params(learner=Ridge(), cv=folds, n_repeats=count).fit(X, y)
    )
    estimates, variances = theirs.all_coef, theirs.all_se**2
    if peer is DoubleMLPLIV:
        # As in hdm, the last regression has an intercept and gives up a row.
        observed = {"ml_l": y, "ml_r": X["c0"], "ml_m": X["c1"]}
        u, d, z = (
            signal.detrend(np.asarray(v) - theirs.predictions[k][:, :, 0].T, type="c")
            for k, v in observed.items()
        )
        estimates = ((z * u).sum(1) / (z * d).sum(1))[None]
        influence = z * (u - estimates.T * d) / (z * d).sum(1, keepdims=True)
        variances = np.square(influence).sum(1) * len(y) / (len(y) - 1)
        assert_allclose(model.effects_, theirs.coef, atol=0.01 * theirs.se[0])
    else:
        assert_allclose(model.effects_, theirs.coef, rtol=1e-8)
    assert_allclose(model.effects_, np.median(estimates, axis=1), rtol=1e-8)
    variances = variances + (estimates - model.effects_[:, None]) ** 2
    assert_allclose(model.std_errors_**2, np.median(variances, axis=1), rtol=1e-8)


@each_model
def test_it_is_the_median_of_single_fits(model):
    X, y = simulate_study()
    Y, (folds, partitions) = np.column_stack([y, y + X[:, 7]]), folds_of(len(y), 3)
    singles = [clone(model).set_params(cv=own).fit(X, Y) for own in partitions]
    model = clone(model).set_params(cv=folds, n_repeats=3).fit(X, Y)
    assert_allclose(model.effects_, np.median([s.effects_ for s in singles], axis=0))
    gaps = [s.effects_ - model.effects_ for s in singles]
    totals = np.array(
        [s.covariance_ + np.outer(g, g) for s, g in zip(singles, gaps, strict=True)]
    )
    assert_allclose(model.std_errors_**2, np.median(totals, axis=0).diagonal())
    ratios = model.std_errors_ / np.sqrt(totals.mean(axis=0).diagonal())
    assert_allclose(model.covariance_, totals.mean(axis=0) * np.outer(ratios, ratios))
    assert_array_equal(model.selected_, np.any([s.selected_ for s in singles], axis=0))
    assert "median of 3 partitions" in " ".join(str(model.summary()).split())
    if isinstance(model, RLassoIV):
        assert_allclose(model.coef_[:, 0], model.effects_)
        edges = np.median([s.conf_set() for s in singles], axis=0)
        assert_allclose(model.conf_set(), edges)
        assert_allclose(
            model.first_stage_f_, np.median([s.first_stage_f_ for s in singles], axis=0)
        )


@pytest.mark.parametrize(
    "cv", [None, 3, KFold(3, shuffle=True), KFold(3, shuffle=True, random_state=5)]
)
def test_a_seed_gives_one_result_and_partitions_differ(cv):
    X, y = simulate()
    model = PartiallingOut(0, learner=Ridge(), cv=cv, n_repeats=2, random_state=0)
    assert_same_fit(clone(model).fit(X, y), model.fit(X, y), 1e-12)
    assert (
        abs(clone(model).set_params(n_repeats=1).fit(X, y).effects_ - model.effects_)
        > 1e-5
    )


@pytest.mark.filterwarnings("ignore:The learner underfits")
def test_repeats_steady_the_estimate():
    X, y = simulate(120, 30)
    once, often = (
        np.std(
            [
                PartiallingOut(
                    0, learner=Ridge(), cv=2, n_repeats=count, random_state=seed
                )
                .fit(X, y)
                .effects_
                for seed in range(12)
            ]
        )
        for count in (1, 15)
    )
    assert often < once / 2


@each_model
@pytest.mark.filterwarnings("ignore:The lassos missed")
def test_missing_outcomes_keep_a_covariance(model):
    X, y = simulate_study()
    Y = np.column_stack([y, y, y])
    Y[:3, 1] = Y[3:6, 2] = np.nan
    model = clone(model).set_params(
        n_repeats=3, missing_outcomes="drop", random_state=0
    )
    model.fit(X, Y, **draw_inputs("pairs", len(y)))
    correlation = model.covariance_ / np.outer(model.std_errors_, model.std_errors_)
    assert np.linalg.eigvalsh(correlation).min() > -1e-12
    assert correlation[0, len(correlation) // 3] > 0.8


@each_model
def test_other_processes_give_the_same_result_and_warnings(model):
    X, y = simulate_study(200, 600)
    runs_away = RLasso(c0=0.1, max_iter=1)
    model = clone(model).set_params(
        learner=runs_away, cv=2, n_repeats=2, random_state=0
    )
    with pytest.warns(UserWarning) as expected:
        model.fit(X, y)
    with joblib.parallel_config("multiprocessing"), pytest.warns(UserWarning) as caught:
        parallel = clone(model).set_params(n_jobs=2).fit(X, y)
    messages = [str(warning.message) for warning in caught]
    assert messages == [str(warning.message) for warning in expected]
    assert sum("ran away" in message for message in messages) == 1
    assert_allclose(parallel.covariance_, model.covariance_, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_partitions_without_an_estimate_are_counted_out():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4))
    y, outcomes = rng.normal(size=300), set()
    folds, partitions = folds_of(300, 3)
    for strength in np.linspace(0, 0.25, 60):
        data = X + np.outer(X[:, 1], [strength, 0, 0, 0]), y
        with pytest.warns(UserWarning) as caught:
            singles = [
                RLassoIV(0, 1, cv=own).fit(*data).effects_[0] for own in partitions
            ]
            model = RLassoIV(0, 1, cv=folds, n_repeats=3).fit(*data)
        n_lost = int(np.isnan(singles).sum())
        outcomes.add(n_lost)
        assert_allclose(model.effects_, np.nanmedian(singles) if n_lost < 2 else np.nan)
        assert any("Some partitions" in str(w.message) for w in caught) == (n_lost == 1)
        if n_lost == 1:
            break
    assert outcomes == {1, 2, 3}


@each_model
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_repeats": 0}, "n_repeats must be an integer"),
        ({"n_repeats": 2.0}, "n_repeats must be an integer"),
        (
            {"n_repeats": 2, "cv": KFold(3)},
            "1 partition of the rows, and n_repeats is 2",
        ),
        (
            {"cv": RepeatedKFold(n_repeats=3)},
            "3 partitions of the rows, and n_repeats is 1",
        ),
    ],
)
def test_what_it_refuses(model, options, message):
    with pytest.raises(ValueError, match=message):
        clone(model).set_params(**options).fit(*simulate_study())
