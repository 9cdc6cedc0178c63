"""Work that is shared, split or dispatched gives what separate fits give."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from skhdm import OLS, DoubleSelection, LogisticDoubleSelection, PartiallingOut, RLasso
from skhdm._lasso.subsets import Subsets, largest_by_row, split
from skhdm._linalg import column_products, factorize, submatrix
from tests.helpers import assert_same_fit, draw_inputs, simulate

pytestmark = pytest.mark.filterwarnings("ignore:The lassos missed controls")


@given(
    st.integers(0, 10**6), st.sampled_from([1, 10, 60]), st.sampled_from([5, 40, 200])
)
def test_subsets_solve_as_if_one_by_one(seed, count, largest):
    rng = np.random.default_rng(seed)
    gram = np.corrcoef(rng.normal(size=(400, 900)))
    sizes = (largest * rng.random(count) ** 3).astype(int)
    sizes[0] = largest
    columns = np.concatenate([rng.choice(400, size, replace=False) for size in sizes])
    products, subsets = (
        rng.normal(size=(len(columns), 2)),
        Subsets(gram, columns, sizes),
    )
    solved = subsets.solve(products)[0]
    assert_allclose(subsets.times(solved), products, atol=1e-10)
    for own, x, b in zip(
        *(split(v, sizes) for v in (columns, solved, products)), strict=True
    ):
        assert_allclose(gram[np.ix_(own, own)] @ x, b, atol=1e-10)


@pytest.mark.parametrize("size", [5, 200])
def test_the_later_of_two_copies_is_the_spanned_one(size):
    values = np.random.default_rng(0).normal(size=(size, 600))
    values[0] = values[3]
    gram, columns = np.corrcoef(values), np.arange(size)[::-1]
    pivots = Subsets(gram, columns, np.array([size])).solve(np.ones((size, 1)))[1]
    assert_array_equal(columns[pivots < 1e-6], [0])
    assert factorize(gram.copy(), overwrite=True).rank == size - 1


@given(st.integers(0, 10**6))
def test_largest_by_row_is_a_stable_sort(seed):
    rng = np.random.default_rng(seed)
    values = rng.choice([0, 1e-30, 0.5, 0.75, 1e20], (6, 9)).astype(np.float32)
    limits, cells = rng.integers(0, 8, 6), np.flatnonzero(values)
    expected = [
        (row, column)
        for row, own in enumerate(values)
        for column in np.argsort(-own, kind="stable")[: limits[row]]
        if own[column]
    ]
    found = largest_by_row(cells, values.take(cells), limits, 9)
    assert list(zip(*found, strict=True)) == expected


@pytest.mark.parametrize("size", [0, 3, 90, 700])
def test_submatrix(size):
    rng = np.random.default_rng(0)
    matrix, picked = rng.normal(size=(900, 900)), rng.permutation(900)[:size]
    expected = matrix[np.ix_(picked, picked)]
    assert_array_equal(submatrix(matrix, picked), expected)
    upper = submatrix(matrix, picked, only_upper=True)
    assert_array_equal(np.triu(upper), np.triu(expected))


def test_products_of_very_many_columns():
    values = np.random.default_rng(0).normal(size=(2, 6001))
    assert_allclose(column_products(values)[17], values[:, 17] @ values, atol=1e-14)


@pytest.mark.parametrize(
    "model",
    [
        OLS([0, 4]),
        DoubleSelection([0, 4], always_include=[2], cov_type="HC3"),
        DoubleSelection([0, 4], guard=True, cov_type="nonrobust"),
        PartiallingOut([0, 4], learner=RLasso(fit_intercept=False)),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:.* cannot be trusted in the tail")
def test_very_many_outcomes_equal_a_few_of_them(model):
    X, y = simulate()
    rng = np.random.default_rng(0)
    Y = y[:, None] * rng.normal(size=600) + rng.normal(size=(len(y), 600))
    given = draw_inputs("sampling", len(y))
    if model.cov_type != "nonrobust":
        given |= draw_inputs("clusters", len(y)) | {"fixed_effects": np.arange(300) % 7}
    some = np.array([0, 255, 256, 599])
    places = (2 * some[:, None] + [0, 1]).ravel()
    many, few = (clone(model).fit(X, values, **given) for values in (Y, Y[:, some]))
    assert_allclose(many.effects_[places], few.effects_, rtol=1e-9)
    assert_allclose(
        many.covariance_[np.ix_(places, places)], few.covariance_, rtol=1e-8
    )
    assert_allclose(many.pvalues_[places], few.pvalues_, atol=1e-9)
    assert_allclose(many.coef_[some], few.coef_, atol=1e-9)
    assert many.target_names_[-1] == "y599: x4"


@pytest.mark.parametrize("separates", [False, True])
def test_logits_that_share_a_hessian_end_on_their_own_maximum(separates):
    X, _ = simulate(12_000, 45)
    rng = np.random.default_rng(0)
    y = X[:, :30] @ rng.normal(0, 0.2, 30) + rng.logistic(size=len(X)) > 0
    if separates:
        X[:, 2] = y & (np.arange(len(y)) < 200)
    model = LogisticDoubleSelection([31, 35, 40], always_include=slice(30)).fit(X, y)
    rows = X[:, 2] == 0 if separates else slice(None)
    for k, target in enumerate(model.target_indices_):
        controls = model.selected_[k] & (X[rows].std(axis=0) > 0)
        design = sm.add_constant(np.column_stack([X[:, target], X[:, controls]]))
        result = sm.Logit(y[rows], design[rows]).fit(cov_type="HC0", disp=0, tol=1e-12)
        assert_allclose(model.effects_[k], result.params[1], rtol=1e-8)
        assert_allclose(model.std_errors_[k], result.bse[1], rtol=1e-8)


def test_the_jackknife_of_many_designs_equals_refits_without_each_cluster():
    X, y = simulate(600, 30)
    clusters = np.random.default_rng(0).integers(0, 150, len(y))
    X[:, 7] += 12 * (clusters == 3)  # Some designs lean on one cluster.
    X[:, 12] += 12 * (clusters == 4)  # And all on another.
    model = DoubleSelection([0, 6, 7], always_include=slice(12, 20), cov_type="HC3")
    with pytest.warns(UserWarning, match="x7"):
        model.fit(np.asfortranarray(X), y, clusters=clusters)
    moves = []
    for target, controls in zip(model.target_indices_, model.selected_, strict=True):
        design = np.column_stack([X[:, target], X[:, controls], np.ones(len(y))])
        kept = [clusters != label for label in np.unique(clusters)]
        moves.append([np.linalg.lstsq(design[r], y[r], rcond=None)[0][0] for r in kept])
    moves = moves - model.effects_[:, None]
    factor = 1 - 1 / moves.shape[1]
    assert_allclose(model.covariance_, factor * moves @ moves.T, rtol=1e-7)


def test_a_sparse_gram_matrix_of_several_bands():
    rng = np.random.default_rng(0)
    X = sparse.random_array((4000, 300), density=0.06, rng=rng, format="csr")
    y, weights = rng.normal(size=4000), rng.uniform(0.5, 2, 4000)
    fits = (OLS([0, 299]).fit(x, y, sample_weight=weights) for x in (X, X.toarray()))
    assert_same_fit(*fits)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_logit_on_many_sparse_columns_equals_the_dense_one(weighted):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=6000), np.eye(120)[np.arange(6000) % 120, 1:]])
    y, weights = X[:, 0] + rng.logistic(size=6000) > 0, rng.uniform(1, 2, 6000)
    model = LogisticDoubleSelection([0], guard=True)
    given = {"sample_weight": weights} if weighted else {}
    assert_same_fit(
        *(clone(model).fit(x, y, **given) for x in (X, sparse.csr_array(X)))
    )
