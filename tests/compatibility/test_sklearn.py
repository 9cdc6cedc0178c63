"""The estimators as citizens of scikit-learn."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks as checks

import skhdm
from skhdm import (
    OLS,
    DoubleSelection,
    Formula,
    Holm,
    PartiallingOut,
    RLasso,
    RomanoWolf,
)
from tests.helpers import assert_same_fit, draw_inputs, named, simulate


class WithMadeUpTreatment(skhdm.TreatmentEffect):
    """Turns the first column of any check's data into zeros and ones, row by row."""

    @staticmethod
    def _with_treatment(x):
        dense = x.toarray() if sparse.issparse(x) else x.astype(float)
        dense[:, 0] = np.floor(dense[:, 0] * 1013) % 2
        return sparse.csr_array(dense) if sparse.issparse(x) else dense

    def _estimate_all(self, sample, roles):
        held = replace(sample.held, x=self._with_treatment(sample.held.x))
        return super()._estimate_all(sample._holding(held), roles)

    def _apply(self, function, X, tail=()):
        return super()._apply(lambda x: function(self._with_treatment(x)), X, tail)


ADJUSTERS = [
    skhdm.MultipleTestingAdjuster(),
    skhdm.BenjaminiHochberg(),
    skhdm.Bonferroni(),
    Holm(),
    RomanoWolf(),
    Holm(skhdm.FeatureTest(), min_features=1),
]
TRANSFORMERS = [*ADJUSTERS, Formula(".")]
ESTIMATORS = [
    RLasso(),
    RLasso(post=False),
    skhdm.FeatureTest(),
    skhdm.FeatureTest(conditional=False),
    DoubleSelection(),
    DoubleSelection([0], pool_controls=True, cov_type="HC3"),
    DoubleSelection(guard=True),
    skhdm.LogisticDoubleSelection([0], guard=True),
    PartiallingOut(),
    OLS(),
    DoubleSelection([0], selector=Lasso(0.1, tol=1e-12, max_iter=10**5)),
    skhdm.RLassoClassifier(),
    skhdm.LogisticDoubleSelection(),
    skhdm.PoissonDoubleSelection(),
    skhdm.PoissonDoubleSelection([0], guard=True),
    skhdm.RLassoIV(0, 1),
    skhdm.RLassoIV(0, 1, select_instruments=False),
    *TRANSFORMERS,
]
# The checks' data are tiny and degenerate, and the estimators rightly say so.
tiny_data = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def _same_labels_for_both_fits(monkeypatch):
    """Mend a check of scikit-learn 1.6, as 1.7 does.

    It makes y binary by comparing with the first row, after shuffling the rows for only
    one of its two fits. So they get different labels, and no binary classifier passes.
    """
    if sklearn.__version__.startswith("1.6."):
        original = checks._enforce_estimator_tags_y

        def in_sorted_order(estimator, y):
            if not is_classifier(estimator):
                return original(estimator, y)
            order = np.argsort(y)
            return original(estimator, y[order])[order.argsort()]

        monkeypatch.setattr(checks, "_enforce_estimator_tags_y", in_sorted_order)


@tiny_data
@checks.parametrize_with_checks(ESTIMATORS)
def test_estimator_checks(estimator, check):
    check(estimator)


@tiny_data
@checks.parametrize_with_checks([WithMadeUpTreatment(0)])
def test_treatment_effect_checks_once_there_is_a_treatment(estimator, check):
    check(estimator)


@tiny_data
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names(estimator):
    checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@tiny_data
@pytest.mark.parametrize("transformer", TRANSFORMERS, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        checks.check_get_feature_names_out_error,
        checks.check_transformer_get_feature_names_out,
        checks.check_transformer_get_feature_names_out_pandas,
        checks.check_set_output_transform,
        checks.check_set_output_transform_pandas,
        checks.check_global_output_transform_pandas,
        checks.check_set_output_transform_polars,
        checks.check_global_set_output_transform_polars,
    ],
)
def test_feature_names_and_set_output(transformer, check):
    check(type(transformer).__name__, transformer)


def test_grid_search_over_nested_parameters():
    X, y = simulate()
    pipe = make_pipeline(Holm(DoubleSelection([0, 1, 2], selector=RLasso())), Ridge())
    grid = {"holm__alpha": [1e-200, 0.05], "holm__estimator__selector__c": [1.0, 1.2]}
    search = GridSearchCV(pipe, grid, error_score="raise").fit(X, y)
    assert search.best_params_["holm__alpha"] == 0.05  # The other drops a true effect.
    assert search.best_estimator_[0].estimator_.selector.c in (1.0, 1.2)


@pytest.mark.parametrize("model", [RLasso(), DoubleSelection([0]), PartiallingOut([0])])
def test_cross_val_score_is_near_that_of_the_true_model(model):
    X, y = simulate()
    oracle = cross_val_score(Ridge(1e-6), X[:, [0, 3, 5]], y).mean()
    assert cross_val_score(model, X, y).mean() > oracle - 0.03


def test_select_from_model_keeps_the_support():
    X, y = simulate()
    selector = SelectFromModel(RLasso()).fit(X, y)
    assert_array_equal(selector.get_support(), RLasso().fit(X, y).support_)


def test_frozen_estimator_works_inside_cross_validation():
    X, y = simulate()
    model = DoubleSelection([0, 1, 8]).fit(X, y)
    adjuster = Holm(FrozenEstimator(model)).fit(X[:20], y[:20])
    assert_array_equal(adjuster.raw_pvalues_, model.pvalues_)
    assert cross_val_score(make_pipeline(adjuster, Ridge()), X, y).min() > 0


@pytest.mark.parametrize(
    "model", [RLasso(), DoubleSelection(), PartiallingOut(), OLS(), Holm()]
)
def test_a_pickle_holds_no_rows(model):
    sizes = []
    for n in 400, 4000:
        X, y = simulate(n)
        fitted = clone(model).fit(X, y, **draw_inputs("sampling+clusters", n))
        sizes.append(len(pickle.dumps(fitted)))
    assert sizes[1] < sizes[0] + 500
    assert str(pickle.loads(pickle.dumps(fitted)).summary()) == str(fitted.summary())


@pytest.mark.parametrize("routing", [False, True])
def test_weights_and_clusters_arrive_everywhere(routing):
    X, y = simulate()
    X, given = named(X), draw_inputs("sampling+clusters", len(y))
    model = DoubleSelection(["c0", "c1"])
    expected = clone(model).fit(X, y, **given)

    def for_step(step):
        return given if routing else {f"{step}__{k}": v for k, v in given.items()}

    with sklearn.config_context(enable_metadata_routing=routing):
        scaler, ridge = StandardScaler(with_std=False, with_mean=False), Ridge()
        if routing:
            scaler.set_fit_request(sample_weight=False)
            ridge.set_fit_request(sample_weight=False)
        pipe = make_pipeline(
            scaler.set_output(transform="pandas"), Formula("."), clone(model)
        )
        selecting = make_pipeline(Holm(model), ridge).fit(X, y, **for_step("holm"))
        search = GridSearchCV(model, {"pool_controls": [False]}, error_score="raise")
        transformer = Holm(model)
        transformer.fit_transform(X, y, **given)
        fits = [
            pipe.fit(X, y, **for_step("doubleselection"))[-1],
            selecting[0].estimator_,
            transformer.estimator_,
            search.fit(X, y, **given).best_estimator_,
            Holm(pipe).fit(X, y, **given).estimator_[-1],
            Holm(search).fit(X, y, **given).estimator_.best_estimator_,
        ]
        for source in pipe, search:
            assert_allclose(Holm.from_estimator(source).raw_pvalues_, expected.pvalues_)
    for fitted in fits:
        assert_same_fit(fitted, expected)
    assert not np.allclose(expected.std_errors_, clone(model).fit(X, y).std_errors_)
