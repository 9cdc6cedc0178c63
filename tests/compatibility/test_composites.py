"""What is assumed of other libraries' estimators and results."""

import numpy as np
import pytest
import sklearn
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import AdaBoostRegressor, StackingRegressor, VotingRegressor
from sklearn.feature_selection import (
    RFE,
    RFECV,
    SelectFromModel,
    SelectKBest,
    VarianceThreshold,
    f_regression,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LassoCV, LassoLarsCV, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler, TargetEncoder
from sklearn.svm import SVC
from statsmodels.miscmodels.ordinal_model import OrderedModel
from threadpoolctl import threadpool_info, threadpool_limits

from skhdm import (
    OLS,
    DoubleSelection,
    Holm,
    PartiallingOut,
    RLasso,
    RLassoIV,
    TreatmentEffect,
)
from skhdm._composite import caution_of_unweighted_steps, fit_clone
from skhdm.exceptions import InputWarning
from tests.helpers import confounded

REORDER = ColumnTransformer(
    [("s", StandardScaler(), [4, 5, 6])], remainder="passthrough"
)


@pytest.mark.parametrize(
    "selector",
    [
        make_pipeline(REORDER, Lasso(0.3)),
        make_pipeline(VarianceThreshold(), make_pipeline(REORDER, Lasso(0.3))),
        make_pipeline(FunctionTransformer(np.fliplr), Lasso(0.3)),
        GridSearchCV(make_pipeline(REORDER, Lasso()), {"lasso__alpha": [0.3]}),
    ],
)
def test_a_selector_that_reorders_columns(selector):
    model = DoubleSelection("a", selector=selector).fit(*confounded())
    assert np.flatnonzero(model.selected_[0]).tolist() == [7]


def test_a_selector_that_rotates_columns():
    with pytest.raises(TypeError, match="mixes columns"):
        DoubleSelection("a", selector=make_pipeline(PCA(), Lasso(0.3))).fit(
            *confounded()
        )


def test_a_nested_pipeline_that_tests_other_columns():
    inner = make_pipeline(PCA(), OLS())
    for estimator in (
        make_pipeline(StandardScaler(), inner),
        FrozenEstimator(inner.fit(*confounded())),
    ):
        with pytest.raises(ValueError, match="other columns"):
            Holm(estimator).fit(*confounded()).get_support()


@pytest.mark.parametrize(
    "learner",
    [
        StackingRegressor([("ridge", Ridge())]),
        VotingRegressor([("ridge", Ridge())]),
        TransformedTargetRegressor(Ridge()),
    ],
)
def test_ensembles_get_the_weights(learner):
    X, y = confounded()
    weights = np.where(np.arange(300) < 200, 1.5, 1e-9)
    X.loc[200:, "h"] *= -1  # Only a learner that ignores the weights sees these.
    model = PartiallingOut("a", learner=learner, random_state=0)
    assert_allclose(model.fit(X, y, sample_weight=weights).effects_, 0.5, atol=0.2)


def _few_heavy_rows():
    """Return X, y and weights. x0 moves y in the heavy rows, and x1 in the others."""
    rng = np.random.default_rng(0)
    X, is_heavy = rng.normal(size=(600, 4)), np.arange(600) % 5 == 0
    y = np.where(is_heavy, X[:, 0], X[:, 1]) + 0.1 * rng.normal(size=600)
    return X, y, np.where(is_heavy, 4.99, 0.0025)


def _then_ols(*steps):
    return make_pipeline(*steps, LinearRegression())


def _best(estimator, **params):
    return SelectFromModel(estimator, max_features=1, threshold=-np.inf, **params)


def _slopes(fitted):
    return fitted.predict(np.eye(4)) - fitted.predict(np.zeros((1, 4)))


BEST, K_BEST = _best(Ridge()), SelectKBest(f_regression, k=1)


@pytest.mark.parametrize(
    "learner",
    [
        _then_ols(BEST),
        _then_ols(StandardScaler(), "passthrough", make_pipeline(BEST, None)),
        make_pipeline(VarianceThreshold(), _then_ols(BEST)),
        _then_ols(RFE(Ridge(), n_features_to_select=1)),
        _then_ols(
            _best(_then_ols(StandardScaler()), importance_getter=lambda p: p[-1].coef_)
        ),
        GridSearchCV(_then_ols(BEST), {"linearregression": [Ridge(), Lasso(0.001)]}),
        GridSearchCV(_then_ols(BEST), {"selectfrommodel__max_features": [1]}),
        TransformedTargetRegressor(RFE(Ridge(), n_features_to_select=1)),
    ],
)
def test_weights_reach_each_step_that_learns_from_y(learner):
    X, y, weights = _few_heavy_rows()
    caution_of_unweighted_steps(learner)  # A warning would fail the test.
    fitted = fit_clone(learner, X, y, sample_weight=weights)
    assert_allclose(_slopes(fitted), [1, 0, 0, 0], atol=0.05)


def test_a_pipeline_may_end_in_a_learner_that_refuses_routing():
    X, y, weights = _few_heavy_rows()
    learner = make_pipeline(BEST, AdaBoostRegressor(n_estimators=2))
    assert fit_clone(learner, X, y, sample_weight=weights)[0].get_support()[0]


def test_a_selecting_step_finds_the_confounder_of_the_heavy_rows():
    X, signal, weights = _few_heavy_rows()
    noise = np.random.default_rng(1).normal(size=(2, 600))
    X, y = np.column_stack([X, signal + noise[0]]), signal + noise[1]
    model = DoubleSelection(4, selector=_then_ols(SelectFromModel(RLasso())))
    model.fit(X, y, sample_weight=weights)
    assert np.flatnonzero(model.selected_[0]).tolist() == [0]
    expected = OLS(1).fit(X[:, [0, 4]], y, sample_weight=weights)
    assert_allclose(model.effects_, expected.effects_)


def test_an_adjuster_weighs_a_selector_but_no_scaler():
    X, y, weights = _few_heavy_rows()
    adjuster = Holm(make_pipeline(StandardScaler(), BEST, OLS()))
    scaler, selector, _ = adjuster.fit(X, y, sample_weight=weights[:, None]).estimator_
    assert_allclose(scaler.scale_, X.std(axis=0))
    assert selector.get_support(indices=True).tolist() == [0]


class MostCorrelated(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        self.column_ = np.argmax(np.abs(y @ X))
        return self

    def transform(self, X):
        return X[:, [self.column_]]


class OwnFitTransform(MostCorrelated):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y)

    def fit_transform(self, X, y):
        return self.fit(X, y).transform(X)


@pytest.mark.parametrize(
    ("learner", "name"),
    [
        (_then_ols(K_BEST), "SelectKBest"),
        (_then_ols(MostCorrelated()), "MostCorrelated"),
        (_then_ols(OwnFitTransform()), "OwnFitTransform"),
        (_then_ols(_best(LassoLarsCV())), "SelectFromModel"),
        (_then_ols(RFECV(Ridge(), step=3)), "RFECV"),
        (_then_ols(ColumnTransformer([("y", TargetEncoder(), [0])])), "TargetEncoder"),
        (_then_ols(ColumnTransformer([], remainder=BEST)), "SelectFromModel"),
        (_then_ols(make_union(BEST, PCA(1))), "SelectFromModel"),
        (GridSearchCV(_then_ols("passthrough"), {"passthrough": [K_BEST]}), "KBest"),
        (GridSearchCV(_then_ols(BEST), [{"selectfrommodel": [None, K_BEST]}]), "KBest"),
        (
            GridSearchCV(
                _then_ols(BEST), {"selectfrommodel__estimator": [LassoLarsCV()]}
            ),
            "SelectFromModel",
        ),
    ],
)
def test_a_step_out_of_reach_is_named_and_fitted_unweighted(learner, name):
    X, y, weights = _few_heavy_rows()
    with pytest.warns(InputWarning, match=f"not weighted: .*{name}'.* confounding"):
        caution_of_unweighted_steps(learner)
    assert np.isfinite(_slopes(fit_clone(learner, X, y, sample_weight=weights))).all()


@pytest.mark.parametrize(
    "model",
    [
        DoubleSelection([2, 3], selector=_then_ols(K_BEST), n_jobs=2),
        PartiallingOut(3, learner=_then_ols(K_BEST), n_repeats=3, n_jobs=2),
        Holm(DoubleSelection(3, selector=_then_ols(K_BEST))),
        Holm(make_pipeline(K_BEST, OLS())),
    ],
)
def test_one_warning_reaches_the_user_and_the_summary(model, recwarn):
    X, y, weights = _few_heavy_rows()
    assert "not weighted" not in str(model.fit(X, y).summary())
    summary = str(model.fit(X, y, sample_weight=weights).summary())
    assert sum("not weighted: 'SelectKBest'" in str(w.message) for w in recwarn) == 1
    assert " ".join(summary.split()).count("not weighted: 'SelectKBest'") == 1


@pytest.mark.parametrize("is_requested", [False, True])
def test_with_routing_the_users_requests_decide(is_requested, recwarn):
    X, y, weights = _few_heavy_rows()
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=True)
        selector = _best(Ridge().set_fit_request(sample_weight=is_requested))
        adjuster = Holm(make_pipeline(scaler, selector, OLS()))
        scaler, selector, _ = adjuster.fit(X, y, sample_weight=weights).estimator_
    assert_allclose(scaler.mean_, np.average(X, axis=0, weights=weights))
    # Up to scikit-learn 1.8, routing passes a selector by.
    version = tuple(map(int, sklearn.__version__.split(".")[:2]))
    is_weighted = is_requested and version >= (1, 9)
    assert selector.get_support(indices=True).tolist() == [0 if is_weighted else 1]
    assert any("not weighted" in str(w.message) for w in recwarn) != is_weighted


@pytest.mark.parametrize("always", [None, "h"])
def test_a_frozen_classifier_gives_known_propensities(always):
    X, y = confounded()
    X["a"] = np.arange(300) % 2
    known = FrozenEstimator(DummyClassifier().fit(X.to_numpy()[:, 1:], X["a"]))
    model = TreatmentEffect(
        "a", classifier=known, always_include=always, random_state=0
    )
    assert (
        abs(model.fit(X, y + X["a"]).effects_[0] - 1) < 3 * model.std_errors_[0] < 0.5
    )


def test_learners_that_cannot_serve_are_refused():
    X, y = confounded()
    frozen = FrozenEstimator(Ridge().fit(X.iloc[:, 1:], y))
    for model in (
        DoubleSelection("a", selector=frozen),
        PartiallingOut("a", learner=make_pipeline(StandardScaler(), frozen)),
        RLassoIV("a", "b", learner=frozen),
    ):
        with pytest.raises(TypeError, match="cannot be frozen"):
            model.fit(X, y)
    with pytest.raises(TypeError, match="must be a regressor"):
        PartiallingOut("a", learner=SVC()).fit(X, y)
    with pytest.raises(TypeError, match="predict_proba"):
        TreatmentEffect("a", classifier=SVC()).fit(X.assign(a=X["b"] > 0), y)


@pytest.mark.parametrize(
    "options",
    [
        {"cv": KFold(3, shuffle=True)},
        {"cv": KFold(3, shuffle=True, random_state=np.random.RandomState(0))},
        {"learner": LassoCV(cv=KFold(3, shuffle=True))},
    ],
)
def test_random_state_reaches_splitters(options):
    model = PartiallingOut("a", random_state=0, **options)
    before = repr(model)
    assert model.fit(*confounded()).effects_ == model.fit(*confounded()).effects_
    assert repr(model) == before


class ReadsAbsentAsMissing(RegressorMixin, BaseEstimator):
    """Treats sparse input as XGBoost does."""

    @staticmethod
    def _read(X):
        if not sparse.issparse(X):
            return X
        filled = np.full(X.shape, -9.0)
        entries = X.tocoo()
        filled[entries.row, entries.col] = entries.data
        return filled

    def fit(self, X, y):
        self.model_ = LinearRegression().fit(self._read(X), y)
        return self

    def predict(self, X):
        return self.model_.predict(self._read(X))


@pytest.mark.filterwarnings("ignore:The learner underfits")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_learner_predicts_from_the_form_that_it_was_fitted_on(form):
    X, y = confounded()
    X = np.maximum(X.to_numpy(), 0)
    model = PartiallingOut(0, learner=ReadsAbsentAsMissing()).fit(form(X), y)
    stored_zeros = sparse.csr_array(X + 1)
    stored_zeros.data -= 1
    for other in sparse.csc_array(X), stored_zeros:
        assert_allclose(model.predict(other), model.predict(X))


@pytest.mark.filterwarnings("ignore")
def test_the_family_of_a_statsmodels_result_is_its_slopes():
    X, y = confounded()
    counts, slopes = (
        np.random.default_rng(1).poisson(2 * (X["c"] > -0.5)),
        X[["a", "b"]],
    )
    design = sm.add_constant(slopes, prepend=False)
    for result in [
        sm.ZeroInflatedPoisson(counts, design).fit(disp=0),
        sm.NegativeBinomial(counts, design).fit(disp=0),
        OrderedModel(counts.clip(0, 3), slopes).fit(disp=0),
        smf.mixedlm("y ~ a + b", X.assign(y=y), groups=np.arange(300) % 30).fit(),
        sm.tsa.SARIMAX(y, slopes, trend="c").fit(disp=0),
    ]:
        adjuster = Holm.from_estimator(result)
        assert list(adjuster.target_names_) == ["a", "b"]
        assert_allclose(adjuster.raw_pvalues_, result.pvalues[["a", "b"]])
    unnamed = sm.ZeroInflatedPoisson(counts, design.to_numpy()).fit(disp=0)
    assert_allclose(Holm.from_estimator(unnamed).raw_pvalues_, unnamed.pvalues[1:3])


@pytest.mark.parametrize(("before", "meanwhile"), [(1, 2), (2, 3), (2, None)])
def test_a_thread_limit_that_other_code_sets_during_a_fit_stays(before, meanwhile):
    def targets(X):
        threadpool_limits(meanwhile, "blas")
        return [0]

    with threadpool_limits(before, "blas"):
        OLS(targets).fit(*confounded())
        found = [i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"]
    assert_array_equal(found, meanwhile or before)
