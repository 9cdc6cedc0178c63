"""Standard errors against statsmodels, brute force and plain transcriptions."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skhdm import OLS, DoubleSelection, PartiallingOut, RLasso, sup_score_test
from tests.helpers import allows, assert_same_fit, draw_inputs, simulate

TARGETS = [3, 0, 8]


def statsmodels_fit(X, y, cov_type, sample_weight=1.0, clusters=None):
    model = sm.WLS(y, sm.add_constant(X), weights=sample_weight)
    if clusters is not None:
        return model.fit(cov_type="cluster", cov_kwds={"groups": clusters}, use_t=True)
    return model.fit(cov_type="HC1" if cov_type == "robust" else cov_type, use_t=True)


def jackknife_shifts(X, y, clusters, sample_weight=None):
    """How the first column's coefficient moves when each cluster is left out."""
    root = np.ones(len(y)) if sample_weight is None else np.sqrt(sample_weight)
    design = np.column_stack([X, np.ones(len(y))]) * root[:, None]

    def first(rows):
        return np.linalg.lstsq(design[rows], (y * root)[rows], rcond=1e-10)[0][0]

    whole = first(slice(None))
    return np.array([first(clusters != g) - whole for g in np.unique(clusters)])


def with_controls(X, model, row):
    target = model.target_indices_[row]
    return np.column_stack([X[:, target], X[:, model.selected_[row]]])


@pytest.mark.parametrize(
    ("cov_type", "kind"),
    [
        *(
            (c, k)
            for c in ("nonrobust", "robust", "HC3")
            for k in ("plain", "sampling")
        ),
        ("robust", "clusters"),
        ("robust", "pairs"),
        ("robust", "sampling+clusters"),
    ],
)
def test_ols_equals_statsmodels(cov_type, kind):
    X, y = simulate()
    given = draw_inputs(kind, len(y))
    ours = OLS(cov_type=cov_type).fit(X, y, **given)
    theirs = statsmodels_fit(X, y, cov_type, **given)
    assert_allclose([ours.intercept_, *ours.coef_], theirs.params, rtol=1e-10)
    assert_allclose(ours.effects_, theirs.params[1:], rtol=1e-10)
    assert_allclose(
        ours.covariance_, theirs.cov_params()[1:, 1:], rtol=1e-8, atol=1e-14
    )
    assert_allclose(ours.pvalues_, theirs.pvalues[1:], rtol=1e-7)
    assert_allclose(ours.conf_int(0.9), theirs.conf_int(0.1)[1:], rtol=1e-8)
    assert_allclose(ours.predict(X), theirs.fittedvalues, rtol=1e-9)


@allows("near copy")
def test_longley_to_nine_digits():
    # Certified values of NIST's Statistical Reference Datasets.
    certified = np.array(
        [
            [15.0618722713733, 84.9149257747669],
            [-0.358191792925910e-01, 0.334910077722432e-01],
            [-2.02022980381683, 0.488399681651699],
            [-1.03322686717359, 0.214274163161675],
            [-0.511041056535807e-01, 0.226073200069370],
            [1829.15146461355, 455.478499142212],
        ]
    )
    longley = sm.datasets.longley.load_pandas()
    model = OLS(cov_type="nonrobust").fit(longley.exog, longley.endog)
    assert_allclose(model.effects_, certified[:, 0], rtol=1e-10)
    assert_allclose(model.std_errors_, certified[:, 1], rtol=1e-10)
    assert_allclose(model.intercept_, -3482258.63459582, rtol=1e-10)


@pytest.mark.parametrize(
    "kind", ["clusters", "pairs", "sampling+clusters", "frequency+pairs"]
)
@pytest.mark.parametrize("n", [200, 1500])
@allows("counts")
def test_cr3_equals_the_brute_force_jackknife(kind, n):
    X, y = simulate(n)
    given = draw_inputs(kind, n)
    count = len(np.unique(given["clusters"]))
    model = DoubleSelection(TARGETS, cov_type="HC3").fit(X, y, **given)
    shifts = [
        jackknife_shifts(with_controls(X, model, k), y, **given) for k in range(3)
    ]
    expected = (count - 1) / count * np.inner(shifts, shifts)
    assert_allclose(model.covariance_, expected, rtol=1e-8)
    ols = OLS([0], cov_type="HC3").fit(X, y, **given)
    expected = (count - 1) / count * np.sum(jackknife_shifts(X, y, **given) ** 2)
    assert_allclose(ols.covariance_, [[expected]], rtol=1e-8)


@pytest.mark.parametrize(
    "model", [OLS([0]), DoubleSelection([0], always_include=slice(12, None))]
)
def test_cr3_with_fixed_effects_inside_the_clusters(model):
    X, y = simulate()
    clusters = draw_inputs("clusters", len(y))["clusters"]
    X = np.column_stack([X, np.eye(40)[clusters]])
    model = clone(model).set_params(cov_type="HC3").fit(X, y, clusters=clusters)
    used = with_controls(X, model, 0) if hasattr(model, "selected_") else X
    expected = 39 / 40 * np.sum(jackknife_shifts(used, y, clusters) ** 2)
    assert_allclose(model.covariance_, [[expected]], rtol=1e-7)


def test_a_row_of_leverage_one_contributes_nothing():
    X, y = simulate()
    with_dummy = np.column_stack([X, np.arange(len(y)) == 0])
    model = OLS(TARGETS, cov_type="HC3")
    expected = clone(model).fit(X[1:], y[1:]).covariance_
    assert_allclose(model.fit(with_dummy, y).covariance_, expected, rtol=1e-8)


@pytest.mark.parametrize("kind", ["plain", "sampling"])
@pytest.mark.parametrize("cov_type", ["robust", "HC3", "nonrobust"])
def test_double_selection_is_least_squares_on_its_controls(cov_type, kind):
    X, y = simulate()
    given, n = draw_inputs(kind, len(y)), len(y)
    model = DoubleSelection(TARGETS, cov_type=cov_type).fit(X, y, **given)
    for row in range(3):
        fit = statsmodels_fit(with_controls(X, model, row), y, cov_type, **given)
        # hdm's factor leaves the target itself out of the count.
        factor = fit.df_resid / (fit.df_resid + 1) if cov_type == "robust" else 1
        assert_allclose(model.effects_[row], fit.params[1], rtol=1e-10)
        assert_allclose(
            model.std_errors_[row] ** 2, factor * fit.bse[1] ** 2, rtol=1e-9
        )
    assert_allclose(
        model.pvalues_, 2 * stats.norm.sf(np.abs(model.tvalues_)), rtol=1e-9
    )
    assert model.selected_.sum() < n


def test_clustered_double_selection_is_cr1_with_a_t_reference():
    X, y = simulate()
    given = draw_inputs("sampling+clusters", len(y))
    model = DoubleSelection(TARGETS).fit(X, y, **given)
    for row in range(3):
        fit = statsmodels_fit(with_controls(X, model, row), y, "robust", **given)
        assert_allclose(model.std_errors_[row], fit.bse[1], rtol=1e-9)
        assert_allclose(model.pvalues_[row], fit.pvalues[1], rtol=1e-7)


def test_pooled_controls_give_the_ols_of_the_union():
    X, y = simulate()
    model = DoubleSelection(TARGETS, pool_controls=True).fit(X, y)
    separate = DoubleSelection(TARGETS).fit(X, y).selected_.any(axis=0)
    others = np.setdiff1d(np.flatnonzero(separate), TARGETS)
    fit = statsmodels_fit(X[:, [*TARGETS, *others]], y, "robust")
    assert_allclose(model.covariance_, fit.cov_params()[1:4, 1:4], rtol=1e-8)
    assert_allclose(model.effects_, fit.params[1:4], rtol=1e-10)
    assert_allclose(model.coef_[model.target_indices_], model.effects_, rtol=1e-10)
    assert model.selected_.sum(axis=1).tolist() == [len(others) + 2] * 3


@pytest.mark.parametrize(
    "lasso", [RLasso(), RLasso(post=False), RLasso(fit_intercept=False)]
)
@pytest.mark.parametrize("cov_type", ["robust", "HC3"])
def test_partialling_out_equals_its_transcription(lasso, cov_type):
    X, y = simulate()
    model = PartiallingOut(TARGETS, learner=lasso, cov_type=cov_type).fit(X, y)
    influence = []
    for row, target in enumerate(TARGETS):
        others = np.delete(X, target, axis=1)
        v, r = (
            z - clone(lasso).fit(others, z).predict(others) for z in (X[:, target], y)
        )
        effect = v @ r / (v @ v)
        e = r - effect * v
        if cov_type == "HC3":
            design = with_controls(X, model, row)
            design = sm.add_constant(design) if lasso.fit_intercept else design
            e /= 1 - sm.OLS(y, design).fit().get_influence().hat_matrix_diag
        influence.append(v * e / (v @ v))
        assert_allclose(model.effects_[row], effect, rtol=1e-8)
    assert_allclose(model.covariance_, np.inner(influence, influence), rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (model, kind)
        for kind in ("frequency", "frequency+clusters")
        for model in (
            RLasso(),
            RLasso(post=False),
            RLasso(x_dependent=True, random_state=0),
            *(
                estimator(TARGETS, cov_type=cov_type)
                for estimator in (OLS, DoubleSelection, PartiallingOut)
                for cov_type in ("robust", "HC3", "nonrobust")
                if cov_type != "nonrobust" or kind == "frequency"
            ),
        )
    ],
    ids=repr,
)
@allows("counts")
def test_frequency_weights_equal_repeated_rows(model, kind):
    X, y = simulate()
    given = draw_inputs(kind, len(y))
    rows = np.repeat(np.arange(len(y)), given["sample_weight"])
    clusters = given["clusters"][rows] if "clusters" in given else None
    repeated = clone(model).fit(X[rows], y[rows], clusters=clusters)
    assert_same_fit(clone(model).fit(X, y, **given), repeated)


@allows("counts")
def test_sup_score_with_frequency_weights_equals_repeated_rows():
    X, _ = simulate()
    y, counts = simulate(seed=5)[1], draw_inputs("frequency", len(X))["sample_weight"]
    weighted = sup_score_test(X, y, sample_weight=counts, random_state=0)
    repeated = sup_score_test(X.repeat(counts, 0), y.repeat(counts), random_state=0)
    assert weighted.statistic == pytest.approx(repeated.statistic)
    assert weighted.pvalue == pytest.approx(repeated.pvalue, abs=2e-4)


@pytest.mark.parametrize("estimator", [OLS, DoubleSelection, PartiallingOut])
def test_several_outcomes_form_one_family(estimator):
    X, y = simulate()
    other = simulate(seed=3)[1] + X[:, 8]
    family = estimator(TARGETS).fit(X, np.column_stack([y, other, -2 * y]))
    assert list(family.target_names_[2:4]) == ["y0: x8", "y1: x3"]
    assert family.target_indices_.tolist() == TARGETS * 3
    for place, outcome in enumerate([y, other]):
        alone, part = (
            estimator(TARGETS).fit(X, outcome),
            slice(3 * place, 3 * place + 3),
        )
        assert_allclose(family.effects_[part], alone.effects_)
        assert_allclose(family.covariance_[part, part], alone.covariance_)
        assert_allclose(family.predict(X)[:, place], alone.predict(X))
    assert_allclose(family.covariance_[:3, 6:], -2 * family.covariance_[:3, :3])


@pytest.mark.parametrize("cov_type", ["robust", "HC3", "nonrobust"])
def test_several_hundred_fixed_effects(cov_type):
    X, y = simulate(1200)
    groups = np.arange(1200) // 3
    shifts = 3 * np.random.default_rng(0).normal(size=400)[groups]
    X[:, 0] += shifts
    X, y = np.column_stack([X, np.eye(400)[groups]]), y + 2 * shifts
    options = {"always_include": slice(12, None), "cov_type": cov_type}
    model = DoubleSelection([0], **options).fit(X, y)
    fit = statsmodels_fit(with_controls(X, model, 0)[:, :-1], y, cov_type)
    assert model.selected_[0, 12:].all()
    assert_allclose(model.effects_, fit.params[1], rtol=1e-9)
    factor = fit.df_resid / (fit.df_resid + 1) if cov_type == "robust" else 1
    assert_allclose(model.std_errors_**2, factor * fit.bse[1] ** 2, rtol=1e-8)
    assert_allclose(model.predict(X), fit.fittedvalues, atol=1e-8)
    # Uncounted, the dummies would leave this error a fifth too small.
    partialled = PartiallingOut([0], **options).fit(X, y)
    assert_allclose(partialled.std_errors_, model.std_errors_, rtol=0.03)
