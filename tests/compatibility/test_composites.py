"""What is assumed of other libraries' estimators and results."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.feature_selection import VarianceThreshold
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LassoCV, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from statsmodels.miscmodels.ordinal_model import OrderedModel
from threadpoolctl import threadpool_info, threadpool_limits

from skhdm import OLS, DoubleSelection, Holm, PartiallingOut, RLassoIV, TreatmentEffect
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
