"""Dask input on a local cluster gives the results of memory."""

import os
import pickle
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream, wait
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_selector
from sklearn.linear_model import Lasso, Ridge

import skhdm
from skhdm import (
    OLS,
    DoubleSelection,
    Holm,
    PartiallingOut,
    RLasso,
    _progress,
    sup_score_test,
)
from skhdm._passes.dask_partitions import OnDask
from tests.helpers import (
    allows,
    assert_same_fit,
    confounded,
    draw_inputs,
    named,
    simulate,
)

CHUNKS = (0, 400, 1, 0, 850, 249)
MODELS = [
    RLasso(x_dependent=True, random_state=0),
    RLasso(fit_intercept=False),
    OLS([0, 4], cov_type="HC3"),
    DoubleSelection([0, 4], always_include=[2]),
    PartiallingOut([0, 4], cov_type="HC3"),
]


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        # Peers wait this long for a worker that a test has killed.
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def persisted(lazy):
    """Wait, or on Python 3.11 Dask's own threads can deadlock over its next graph."""
    wait(held := lazy.persist())
    return held


def chunked(values):
    return da.from_array(values, (CHUNKS, 5)[: values.ndim])


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("kind", ["frequency", "sampling+clusters", "sampling+pairs"])
@allows("counts")
def test_uneven_and_empty_partitions(model, kind):
    X, y = simulate(1500)
    given = draw_inputs(kind, len(y))
    given["sample_weight"][400] = 0  # This empties a further partition.
    lazy = {name: chunked(values) for name, values in given.items()}
    fitted, expected = (
        clone(model).fit(chunked(X), chunked(y), **lazy),
        clone(model).fit(X, y, **given),
    )
    assert_same_fit(fitted, expected)
    predicted = fitted.predict(chunked(X))
    assert isinstance(predicted, da.Array)
    assert_allclose(predicted.compute(), expected.predict(X), atol=1e-10)


def test_wide_rows_with_inputs_that_are_cut_differently():
    X, y = simulate(200, 600)
    given = draw_inputs("sampling+clusters", 200)
    model = DoubleSelection([0, 4])
    fitted = clone(model).fit(
        da.from_array(X, (70, 600)), da.from_array(y, 45), **given
    )
    assert_same_fit(fitted, model.fit(X, y, **given))


def test_filtered_frames_from_parquet(tmp_path):
    X, y = simulate(1500)
    frame = named(X).assign(
        y=y, other=X[:, 1] - y, **draw_inputs("sampling+clusters", 1500)
    )
    frame = frame.astype({"clusters": str, "c2": bool})
    dd.from_pandas(frame, npartitions=5).to_parquet(tmp_path)
    lazy, columns = dd.read_parquet(tmp_path), list(named(X))

    def fit(table):
        model = DoubleSelection(make_column_selector("c[04]"))
        given = {name: table[name] for name in ("sample_weight", "clusters")}
        return model.fit(table[columns], table[["y", "other"]], **given)

    fitted, expected = fit(lazy[lazy["c0"] > -1]), fit(frame[frame["c0"] > -1])
    assert_same_fit(fitted, expected)
    assert list(fitted.target_names_) == ["y: c0", "y: c4", "other: c0", "other: c4"]
    assert_allclose(
        fitted.predict(lazy[columns]).compute(), expected.predict(frame[columns])
    )
    assert_same_fit(OLS().fit(lazy[columns], y), OLS().fit(frame[columns], y))
    with pytest.raises(ValueError, match="y is misaligned"):
        OLS().fit(lazy[columns], frame["y"][::-1])


def test_sup_score_and_adjusters():
    X, y = simulate(1500)
    noise = simulate(1500, seed=1)[1]
    lazy, held = (sup_score_test(Z, noise, random_state=0) for Z in (chunked(X), X))
    assert (lazy.statistic, lazy.pvalue) == pytest.approx(
        (held.statistic, held.pvalue), abs=2e-4
    )
    selected = Holm().fit_transform(chunked(X), chunked(y))
    assert_allclose(selected.compute(), Holm().fit_transform(X, y))


def test_missing_values_are_counted_over_all_partitions():
    X, y = simulate(1500)
    X[[0, 1400], 3] = np.nan
    with pytest.raises(ValueError, match="2 rows, in 'x3'"):
        OLS().fit(chunked(X), chunked(y))
    with pytest.raises(ValueError, match="1,500 rows and y has 1,499"):
        OLS().fit(chunked(X), y[1:])


@pytest.mark.parametrize(
    "model",
    [
        DoubleSelection(0, selector=Lasso()),
        PartiallingOut(0, cv=3),
        PartiallingOut(0, learner=Ridge()),
        skhdm.RLassoClassifier(),
        skhdm.LogisticDoubleSelection(),
        skhdm.RLassoIV(0, 1),
        skhdm.TreatmentEffect(2),
        skhdm.Formula("x0"),
    ],
    ids=repr,
)
def test_what_cannot_work_says_so(model):
    X, y = simulate(1500)
    with pytest.raises(TypeError, match="Dask input"):
        model.fit(chunked(X), chunked(y))


def test_only_sums_come_back(monkeypatch):
    sizes = []
    for name in "gather", "sum":
        original = getattr(OnDask, name)

        def measured(self, function, original=original):
            result = original(self, function)
            sizes.append(len(pickle.dumps(result)))
            return result

        monkeypatch.setattr(OnDask, name, measured)
    X = da.random.default_rng(0).normal(size=(100_000, 8), chunks=(25_000, 8))
    DoubleSelection([0]).fit(X, X[:, 0] + X[:, 1] ** 2)
    assert 0 < max(sizes) < 10_000


def test_per_target_steps_on_joblibs_dask_backend(client):
    X, y = simulate()

    def n_tasks(dask_scheduler):
        return sum(
            p.state_counts["memory"] for p in dask_scheduler.task_prefixes.values()
        )

    for model in (
        DoubleSelection([0, 4]),
        PartiallingOut([0], learner=Ridge(), random_state=0),
    ):
        before = client.run_on_scheduler(n_tasks)
        with joblib.parallel_config(backend="dask"):
            fitted = clone(model).set_params(n_jobs=-1).fit(X, y)
        assert client.run_on_scheduler(n_tasks) > before
        assert_same_fit(fitted, model.fit(X, y))


@pytest.mark.parametrize("kind", ["clusters", "pairs"])
def test_a_worker_killed_in_mid_fit(client, tmp_path, kind):
    X, y = simulate(1500)
    given, log = draw_inputs(kind, 1500), tmp_path / "reads"

    def read(block):
        with log.open("a") as file:
            file.write(".")
        if log.stat().st_size > 7 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    lazy = da.from_array(X, (300, 12)).map_blocks(read, meta=X[:0])
    model = DoubleSelection([0, 4], cov_type="HC3")
    assert_same_fit(clone(model).fit(lazy, y, **given), model.fit(X, y, **given))
    assert (tmp_path / "killed").exists()
    client.wait_for_workers(2, timeout=60)


def test_files_whose_columns_are_in_another_order(tmp_path):
    X, y = confounded()
    table = X.assign(y=y, w=-y)
    table[:150].to_csv(tmp_path / "0.csv", index=False)
    table[150:].iloc[:, ::-1].to_csv(tmp_path / "1.csv", index=False)
    lazy = dd.read_csv(f"{tmp_path}/*.csv")
    lazy_x = lazy.drop(columns=["y", "w"])
    model = OLS("a").fit(lazy_x, lazy.drop(columns=list(X)))
    assert_same_fit(model, OLS("a").fit(X, table[["y", "w"]]))
    assert_allclose(model.predict(lazy_x).compute(), model.predict(X))


def test_inputs_from_different_shuffles():
    X, y = confounded(600)
    left = dd.from_pandas(X.assign(y=y, key=np.arange(600) % 30), npartitions=4)
    keys = dd.from_pandas(pd.DataFrame({"key": range(30)}), npartitions=4)
    table, expected = left.merge(keys, on="key"), OLS("a").fit(X, y)
    for lazy_x, lazy_y in [
        (persisted(table[list(X)]), table["y"]),
        (table[list(X)], persisted(table["y"])),
        (table[list(X)], table["y"].compute().to_numpy()),
        (table[list(X)].to_dask_array(True), table["y"].to_dask_array(True)),
    ]:
        with pytest.raises(ValueError, match="Persist the whole table"):
            OLS(0).fit(lazy_x, lazy_y)
    indexed = left.assign(row=left["y"]).set_index("row")
    whole = persisted(table)
    for lazy_x, lazy_y in [
        (table[list(X)], table["y"]),
        (whole[list(X)], whole["y"]),
        (persisted(indexed[list(X)]), indexed["y"]),
    ]:
        assert_same_fit(OLS("a").fit(lazy_x, lazy_y), expected)


@pytest.mark.parametrize("role", ["X", "y", "sample_weight", "clusters"])
@pytest.mark.parametrize("chunks", [100, 70])
def test_masked_values(role, chunks):
    X, y = confounded()
    inputs = {
        "X": da.from_array(X.to_numpy(), chunks=100),
        "y": da.from_array(y.to_numpy(), chunks=chunks),
        "sample_weight": da.from_array(np.linspace(1, 2, 300), chunks=chunks),
        "clusters": da.from_array(np.arange(300) % 30, chunks=chunks),
    }
    inputs[role] = da.ma.masked_greater(inputs[role], 1.9)
    with pytest.raises(ValueError, match=f"{role} has missing"):
        OLS(0).fit(**inputs)


@pytest.mark.parametrize("scheduler", [None, "threads"])
def test_verbose_counts_the_partitions_of_each_pass(scheduler, monkeypatch):
    stages = []

    def make_stage(*fields, make=_progress._Stage):
        stages.append(make(*fields))
        return stages[-1]

    monkeypatch.setattr(_progress, "_Stage", make_stage)
    X, y = simulate(1500)
    with dask.config.set({"scheduler": scheduler} if scheduler else {}):
        model = DoubleSelection([0, 4], verbose=True).fit(chunked(X), chunked(y))
    passes = [stage for stage in stages if stage.label == "Pass over the rows"]
    assert len(passes) >= 4
    assert {(one.done, one.total) for one in passes} == {(len(CHUNKS), len(CHUNKS))}
    assert_same_fit(model, DoubleSelection([0, 4]).fit(X, y))


@pytest.mark.filterwarnings("ignore:.* cannot be trusted in the tail")
def test_a_cluster_takes_the_groups_of_targets(client, monkeypatch):
    monkeypatch.setattr("skhdm._models.by_target._TARGETS_PER_GROUP", 10)
    X, y = simulate(300, 60)
    model = DoubleSelection(guard=True, cov_type="HC3")
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        fitted = clone(model).set_params(n_jobs=-1).fit(X, y)
    assert len({task["worker"] for task in stream.data}) == 2
    assert_same_fit(fitted, model.fit(X, y))
