"""The guard against a plain transcription of its rule, and the check for it."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from sklearn.linear_model import Lasso

from benchmarks.common import repeat
from benchmarks.validity import populations, real_data
from benchmarks.validity.designs import cluster_trial
from skhdm import OLS, DoubleSelection, LogisticDoubleSelection, PartiallingOut
from skhdm.datasets import make_toeplitz_regression
from tests.helpers import allows, assert_same_fit, draw_inputs, simulate

quiet = pytest.mark.filterwarnings("ignore:The lassos missed")


def hidden_confounder(n=300, p=40, seed=0):
    """Columns 1 and 2 are nearly alike, and their difference confounds column 0."""
    rng = np.random.default_rng(seed)
    X, hidden = rng.normal(size=(n, p)), rng.normal(size=n)
    X[:, 2] = X[:, 1] + 0.05 * hidden
    X[:, 0] += 2 * X[:, 1] + 0.7 * hidden
    return X, 0.5 * X[:, 0] + X[:, 1] + hidden + rng.normal(size=n)


def residuals(values, regressors):
    regressors = sm.add_constant(regressors, has_constant="add")
    return values - regressors @ np.linalg.lstsq(regressors, values, rcond=None)[0]


def by_the_rule(X, y, target, start, clusters=None):
    """Run the rule with a regression for every statistic."""
    (n, width), chosen, d = X.shape, list(start), X[:, target]
    others = [j for j in range(width) if j != target]

    def design_effects(e):
        if clusters is None:
            return np.ones(width)
        scores = (X - X.mean(axis=0)) * e[:, None]
        sums = np.array([scores[clusters == g].sum(axis=0) for g in set(clusters)])
        return np.maximum((sums**2).sum(axis=0) / (scores**2).sum(axis=0), 1)

    of_d = design_effects(residuals(d, X[:, chosen]))
    of_y = design_effects(residuals(y, X[:, [*chosen, target]]))
    ratio = of_d[others].sum() / n
    T = optimize.brentq(
        lambda t: ratio * 2 * (t * stats.norm.pdf(t) + stats.norm.sf(t)) - 0.05, 0, 9
    )
    n_units = n if clusters is None else len(set(clusters))
    B = stats.norm.isf(0.1 / np.log(n_units) / 2 / len(others))

    def t_values(response, given, rest, df):
        e, x = residuals(response, X[:, given]), residuals(X[:, rest], X[:, given])
        r = e @ x / np.linalg.norm(e) / np.linalg.norm(x, axis=0)
        return np.abs(r) * np.sqrt(df / (1 - r**2))

    while (spent := of_d[chosen].sum()) < n / 3:
        rest = [j for j in others if j not in chosen]
        urgency = np.maximum(
            t_values(d, chosen, rest, n - spent - 2) / T / np.sqrt(of_d[rest]),
            t_values(y, [*chosen, target], rest, n - spent - 3)
            / B
            / np.sqrt(of_y[rest]),
        )
        if urgency.max() <= 1:
            break
        chosen.append(rest[urgency.argmax()])
    return sorted(chosen)


@given(st.integers(0, 10**6), st.sampled_from([12, 40, 600]), st.booleans())
@allows("missed")
def test_selection_follows_the_rule(seed, p, is_clustered):
    X, y = hidden_confounder(120, p, seed)
    clusters = np.arange(120) // 3 if is_clustered else None
    if is_clustered:
        X[:, ::2] += X[::3, ::2][clusters]
    plain, guarded = (
        DoubleSelection([0, 5], guard=guard).fit(X, y, clusters=clusters)
        for guard in (False, True)
    )
    for k, target in enumerate([0, 5]):
        expected = by_the_rule(
            X, y, target, np.flatnonzero(plain.selected_[k]), clusters
        )
        assert np.flatnonzero(guarded.selected_[k]).tolist() == expected
        fit = sm.OLS(y, sm.add_constant(X[:, [target, *expected]])).fit()
        assert guarded.effects_[k] == pytest.approx(fit.params[1])


@pytest.mark.parametrize("cov_type", ["robust", "HC3"])
@pytest.mark.parametrize("kind", ["plain", "frequency", "sampling+clusters"])
@pytest.mark.parametrize(
    "options", [{}, {"pool_controls": True, "always_include": 3}, {"selector": Lasso()}]
)
@allows("counts")
def test_with_many_rows_it_is_least_squares(options, kind, cov_type):
    X, y = simulate(600)
    Y, given = np.column_stack([y, y**2]), draw_inputs(kind, 600)
    model = DoubleSelection([0, 4], guard=True, cov_type=cov_type, **options)
    expected = OLS([0, 4], cov_type=cov_type).fit(X, Y, **given)
    assert_same_fit(model.fit(X, Y, **given), expected)
    assert model.selected_.sum(axis=1).tolist() == [11] * 4


def test_with_many_rows_the_logit_is_maximum_likelihood():
    X, y = simulate(1000)
    model = LogisticDoubleSelection([0, 4], guard=True).fit(X, y > 1)
    expected = sm.Logit(y > 1, sm.add_constant(X)).fit(disp=0, cov_type="HC0")
    assert_allclose(model.effects_, expected.params[[1, 5]])
    assert_allclose(model.std_errors_, expected.bse[[1, 5]])
    assert "added all 11 controls" in str(model.summary())


@pytest.mark.parametrize("p", [40, 600])
@pytest.mark.parametrize("kind", ["plain", "sampling", "frequency+clusters"])
@pytest.mark.parametrize(
    "options",
    [{}, {"pool_controls": True}, {"always_include": [7, 8]}, {"selector": Lasso(0.2)}],
    ids=str,
)
@allows("counts")
def test_it_finds_the_confounder_with_every_option(options, kind, p):
    X, y = hidden_confounder(p=p)
    given = draw_inputs(kind, len(y))
    make = partial(DoubleSelection, [0, 5], guard=True, cov_type="HC3", **options)
    model = make().fit(X, np.column_stack([y, -y]), **given)
    assert model.selected_[[0, 2], 1:3].all()
    assert_allclose(model.effects_, [0.5, 0, -0.5, 0], atol=0.2)
    assert_allclose(make().fit(X, y, **given).effects_, model.effects_[:2])
    if "selector" not in options:
        for form in sparse.csr_array(X), da.from_array(X, chunks=(160, p)):
            assert_same_fit(make().fit(form, np.column_stack([y, -y]), **given), model)


@pytest.mark.parametrize("make", [DoubleSelection, LogisticDoubleSelection])
@allows("counts")
def test_frequency_weights_are_repeated_rows(make):
    X, y = hidden_confounder()
    weights = draw_inputs("frequency", 300)["sample_weight"]
    rows = np.repeat(np.arange(300), weights)
    model = make([0, 5], guard=True).fit(X, y > 0, sample_weight=weights)
    assert_same_fit(model, make([0, 5], guard=True).fit(X[rows], y[rows] > 0), 1e-7)


@pytest.mark.parametrize("kind", ["plain", "sampling+clusters"])
def test_the_logit_finds_the_confounder(kind):
    X, y = hidden_confounder(1500, 150)
    given = draw_inputs(kind, 1500)
    data = sparse.csr_array(X), y > 0
    with pytest.warns(UserWarning, match="The guard would move 'x0'"):
        plain = LogisticDoubleSelection(0, always_include=9).fit(*data, **given)
    guarded = LogisticDoubleSelection(0, guard=True, always_include=9).fit(
        *data, **given
    )
    oracle = sm.GLM(
        y > 0,
        sm.add_constant(X[:, :3]),
        sm.families.Binomial(),
        var_weights=given.get("sample_weight"),
    ).fit()
    errors = [abs(m.effects_[0] - oracle.params[1]) for m in (guarded, plain)]
    assert guarded.selected_[0, 1:3].all()
    assert errors[0] < 2 * guarded.std_errors_[0] < errors[1]


@quiet
def test_the_summary_counts_what_was_added():
    X, y = hidden_confounder()
    plain, guarded = (DoubleSelection(0, guard=g).fit(X, y) for g in (False, True))
    added = guarded.selected_.sum() - plain.selected_.sum()
    assert added > 1
    assert f"added {added} controls" in str(guarded.summary())


def test_a_cluster_trial_keeps_its_estimate():
    study = cluster_trial(np.random.default_rng(0))
    model = DoubleSelection(0, guard=True).fit(study.X, study.y, **study.given)
    assert abs(model.effects_[0] - 0.3) < 3 * model.std_errors_[0] < 1
    assert model.selected_.sum() < 20


@pytest.mark.parametrize("n", [300, 1000])
@pytest.mark.parametrize(
    "make",
    [
        DoubleSelection,
        partial(DoubleSelection, pool_controls=True),
        PartiallingOut,
        partial(PartiallingOut, cv=3, random_state=0),
    ],
)
def test_the_check_warns_once_and_by_how_much(make, n):
    X, y = hidden_confounder(n)
    with pytest.warns(UserWarning, match="guard=True") as caught:
        model = make([0, 5]).fit(X, y)
    (warning,) = caught
    is_pooled = getattr(model, "pool_controls", False)
    guarded = DoubleSelection([0, 5], guard=True, pool_controls=is_pooled).fit(X, y)
    move = (guarded.effects_[0] - model.effects_[0]) / model.std_errors_[0]
    assert f"move 'x0' by {move:+.1f} standard errors." in str(warning.message)
    assert str(warning.message) in " ".join(str(model.summary()).split())


def test_the_check_warns_of_errors_that_are_far_too_small():
    X, y = hidden_confounder()
    X[:, 0] += 60 * (X[:, 2] - X[:, 1])
    X[:, 0] += 30 * X[:, 1]
    y = residuals(y, X)  # No estimate moves.
    with pytest.warns(UserWarning, match="multiply the standard error of 'x0'"):
        DoubleSelection(0).fit(X, y)


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "n_targets", "is_skipped"),
    [
        (500, 5000, 10, False),
        (500, 5000, 11, True),
        (500, 2000, 30, False),
        (500, 2001, 30, True),
        (500, 2000, 1001, True),
    ],
)
@allows("missed")
def test_sizes_decide_whether_the_check_runs(n_rows, n_columns, n_targets, is_skipped):
    X, y = make_toeplitz_regression(n_rows, n_columns, random_state=0)
    summary = str(DoubleSelection(slice(n_targets)).fit(X, y).summary())
    assert ("check was skipped" in summary) == is_skipped


@allows("missed")
def test_a_logit_on_a_survey_is_checked():
    study = populations.gss_binary().draw(np.random.default_rng(0))
    model = LogisticDoubleSelection(slice(len(study.truth))).fit(study.X, study.y)
    assert "its check fails" in str(model.summary())


def test_guard_must_be_a_flag():
    for make in DoubleSelection, LogisticDoubleSelection:
        with pytest.raises(TypeError, match="guard"):
            make(0, guard="False").fit(np.eye(9), np.arange(9) % 2)


def test_coverage_on_a_real_table():
    """The bounds are three Monte Carlo errors from 0.9."""
    models = {name: real_data.LINEAR[name] for name in ("Unguarded", "Guarded")}
    trial = partial(real_data.trial, real_data.drawn(populations.gss), models)
    rates, margin = repeat(trial, 60).mean(), 3 * np.sqrt(0.09 / 60)
    assert rates["Guarded", "coverage"] > 0.9 - margin > rates["Unguarded", "coverage"]
    assert rates["Unguarded", "flagged"] > 0.85
    assert rates["Guarded", "width"] < 1.25
