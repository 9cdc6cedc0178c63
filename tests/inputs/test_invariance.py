"""Inputs that must give the same result as the clean array, for every estimator."""

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from skhdm import DoubleSelection, RomanoWolf, sup_score_test
from skhdm._passes import rows
from tests.helpers import (
    EVERY_MODEL,
    allows,
    assert_same_fit,
    draw_inputs,
    fit_to,
    named,
    simulate,
    simulate_study,
)

every_model = pytest.mark.parametrize("model", EVERY_MODEL, ids=repr)
seeds = st.integers(0, 10**6)
kinds = st.sampled_from(["plain", "sampling", "frequency+pairs", "sampling+clusters"])
few_examples = settings(max_examples=5)
pytestmark = pytest.mark.filterwarnings(
    "ignore:The (instruments|propensities|estimates|lassos missed)"
)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def unsorted_with_duplicates(X):
    matrix = sparse.csr_matrix(X / 2)
    return sparse.csr_matrix(
        (matrix.data.repeat(2), matrix.indices.repeat(2), 2 * matrix.indptr), X.shape
    )


CONTAINERS = {
    "list": lambda X: X.tolist(),
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "float32": lambda X: X.astype(np.float32),
    "int8": lambda X: X.astype(np.int8),
    "object": lambda X: X.astype(object),
    "pandas": named,
    "mixed": lambda X: named(X).astype({"c0": bool, "c2": "uint8", "c3": "float32"}),
    "nullable": lambda X: named(X).convert_dtypes().astype({"c0": "boolean"}),
    "arrow": lambda X: named(X).convert_dtypes(dtype_backend="pyarrow"),
    "integer labels": pd.DataFrame,
    "polars": lambda X: pl.DataFrame(X).cast(
        {"column_0": pl.Boolean, "column_3": pl.Int8}
    ),
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "coo": lambda X: sparse.coo_array(X.astype(int)),
    "duplicate entries": unsorted_with_duplicates,
    "sparse frame": lambda X: named(X).astype(pd.SparseDtype(float, 0)),
    "partly sparse frame": lambda X: named(X).astype(
        {"c0": pd.SparseDtype(int, 0), "c2": pd.SparseDtype(float, 1)}
    ),
}


@every_model
def test_containers(model, tmp_path):
    X, y = simulate_study()
    X = np.where(np.isin(X, (0, 1)), X, np.round(X))
    np.save(tmp_path / "X.npy", X)
    expected = fit_to(model, X, y)
    mapped = {"mapped": lambda _: np.load(tmp_path / "X.npy", mmap_mode="r")}
    for convert in (CONTAINERS | mapped).values():
        fitted = fit_to(model, convert(X), y)
        assert_same_fit(fitted, expected)
        assert_allclose(fitted.predict(convert(X)), expected.predict(X), atol=1e-9)


@pytest.mark.parametrize(
    "convert", [list, pd.Series, pl.Series, pd.DataFrame, lambda y: y[:, None]]
)
def test_forms_of_y(convert):
    X, y = simulate()
    assert_same_fit(DoubleSelection().fit(X, convert(y)), DoubleSelection().fit(X, y))


@every_model
def test_forms_of_cluster_labels(model):
    X, y = simulate_study()
    codes = draw_inputs("clusters", len(y))["clusters"]
    text, expected = (
        [f"firm {code:02}" for code in codes],
        fit_to(model, X, y, clusters=codes),
    )
    unused = pd.Categorical(text, ["none", *sorted(set(text))])
    for labels in (
        text,
        pd.Series(text),
        unused,
        pl.Series(text),
        codes * 1e9,
        codes[:, None],
    ):
        assert_same_fit(fit_to(model, X, y, clusters=labels), expected)


@every_model
def test_scaled_weights_and_absent_rows(model):
    X, y = simulate_study()
    given = draw_inputs("sampling+clusters", len(y))
    expected = fit_to(model, X[50:], y[50:], **{k: v[50:] for k, v in given.items()})
    given["sample_weight"] *= 1000 * (np.arange(len(y)) >= 50)
    given["clusters"][:50], X[:50, 3] = 99, 1e12
    assert_same_fit(fit_to(model, X, y, **given), expected)


@every_model
@allows("counts")
def test_frequency_weights_equal_repeated_rows(model):
    X, y = simulate_study()
    counts = draw_inputs("frequency", len(y))["sample_weight"]
    # Folds keep a row's copies together, which clusters do for the repeated rows.
    clusters = np.arange(len(y)) if getattr(model, "cv", None) else None
    weighted = fit_to(model, X, y, sample_weight=counts, clusters=clusters)
    clusters = None if clusters is None else clusters.repeat(counts)
    repeated = fit_to(model, X.repeat(counts, 0), y.repeat(counts), clusters=clusters)
    assert_same_fit(weighted, repeated)


def assert_same_tests(actual, expected, order=slice(None), rtol=1e-7):
    for name in "selected_", "support_":
        if hasattr(expected, name):
            assert_array_equal(
                getattr(actual, name), getattr(expected, name)[..., order]
            )
    if hasattr(expected, "tvalues_"):
        assert_allclose(
            np.abs(actual.tvalues_), np.abs(expected.tvalues_), rtol=rtol, atol=rtol
        )
        adjusted = [
            RomanoWolf.from_estimator(m, random_state=0).pvalues_
            for m in (actual, expected)
        ]
        assert_allclose(*adjusted, atol=2e-4)


@every_model
@few_examples
@given(seed=seeds, kind=kinds, convert=st.sampled_from([np.asarray, sparse.csr_array]))
@allows("counts")
def test_units_and_shifts(model, seed, kind, convert):
    X, y = simulate_study(seed=seed)
    X = np.round(X * 1024) / 1024  # So that adding 1e9 loses nothing.
    rng, given = np.random.default_rng(seed), draw_inputs(kind, len(y), seed)
    factors = rng.choice([1e-8, 1e8], X.shape[1] + 1)
    factors[[2, 3]] = 1
    if hasattr(model, "treatment"):
        factors[:2] = 1
    changed = X * factors[:-1]
    changed[:, [2, 3]] += 1e9
    actual = fit_to(model, convert(changed), y * factors[-1], **given)
    assert_same_tests(actual, fit_to(model, X, y, **given), rtol=1e-5)


@every_model
@few_examples
@given(seed=seeds, kind=kinds)
@allows("counts")
def test_order_of_rows_and_columns(model, seed, kind):
    X, y = simulate_study(seed=seed)
    rng = np.random.default_rng(seed)
    given = draw_inputs(
        "clusters" if getattr(model, "cv", None) else kind, len(y), seed
    )
    order, columns = rng.permutation(len(y)), np.r_[0:5, 5 + rng.permutation(7)]
    reordered = {name: values[order] for name, values in given.items()}
    actual = fit_to(model, X[order][:, columns], y[order], **reordered)
    assert_same_tests(actual, fit_to(model, X, y, **given), columns)


@given(seed=seeds)
def test_order_of_hypotheses(seed):
    X, y = simulate(seed=seed)
    order = np.random.default_rng(seed).permutation(12)
    first, second = (RomanoWolf(random_state=0).fit(Z, y) for Z in (X, X[:, order]))
    assert_allclose(first.pvalues_[order], second.pvalues_, atol=2e-4)


@every_model
@few_examples
@given(seed=seeds, kind=kinds, p=st.sampled_from([12, 520]))
@allows("counts")
def test_sparse_equals_dense(model, seed, kind, p):
    X, y = simulate_study(p=12 if type(model).__name__ == "OLS" else p, seed=seed)
    X[:, 6:] *= np.abs(X[:, 6:]) > 0.9
    given = draw_inputs(kind, len(y), seed)
    assert_same_fit(
        fit_to(model, sparse.csr_array(X), y, **given),
        fit_to(model, X, y, **given),
        1e-7,
    )


@allows("counts")
@given(seed=seeds, kind=kinds)
def test_sup_score_ignores_units_order_and_sparsity(seed, kind):
    X, y = simulate(seed=seed)[0], simulate(seed=seed + 1)[1]
    given = draw_inputs(kind, len(y), seed) | {"random_state": 0, "n_resamples": 2000}
    expected = sup_score_test(X, y, **given)
    changed = sparse.csr_array((X * np.logspace(-8, 8, 12))[:, ::-1])
    actual = sup_score_test(changed, 1e8 * y, **given)
    assert actual.statistic == pytest.approx(expected.statistic)
    assert actual.pvalue == pytest.approx(expected.pvalue, abs=1e-3)


@every_model
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", ["sampling", "sampling+clusters"])
def test_size_of_blocks(model, convert, kind, monkeypatch):
    X, y = simulate_study(seed=1)
    given = draw_inputs(kind, len(y))
    if "clusters" in given:
        given["clusters"][:60] = 0  # More than a block, so it is summed in pieces.
    expected = fit_to(model, X, y, **given)
    monkeypatch.setattr(rows, "_CELLS_PER_BLOCK", 1)
    monkeypatch.setattr(rows, "_LEAST_ROWS_PER_BLOCK", 25)
    with threadpool_limits(2):  # So that threads share the blocks.
        assert_same_fit(fit_to(model, convert(X), y, **given), expected)


@pytest.mark.parametrize(
    "model", [m for m in EVERY_MODEL if hasattr(m, "n_jobs")], ids=repr
)
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_joblib_backends(model, backend):
    X, y = simulate_study()
    with joblib.parallel_config(backend=backend):
        parallel = fit_to(clone(model).set_params(n_jobs=2), X, y)
    assert_same_fit(parallel, fit_to(model, X, y), 1e-10)


@every_model
def test_fit_leaves_its_inputs_alone(model):
    X, y = simulate_study()
    given = {
        k: read_only(v) for k, v in draw_inputs("sampling+clusters", len(y)).items()
    }
    matrix = unsorted_with_duplicates(X)
    stored = matrix.data.copy()
    for data in read_only(X), matrix:
        fit_to(model, data, read_only(y), **given)
    assert_array_equal(matrix.data, stored)
