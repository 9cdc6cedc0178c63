"""Under HAC, periods are in the order of time, or the fit says that they may not be."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from skhdm import OLS
from skhdm.exceptions import InputWarning

MONTHS = pd.date_range("2005", periods=120, freq="MS")
NAMES = list(MONTHS.strftime("%b %Y"))
TIME = np.random.default_rng(0).permutation(np.arange(120).repeat(3))


def persistent(seed):
    shocks = np.random.default_rng(seed).normal(size=123)
    return np.convolve(shocks, np.ones(4), "valid")


def error_with(clusters):
    X, y = persistent(1)[TIME, None], persistent(2)[TIME]
    return OLS(cov_type="HAC").fit(X, y, clusters=clusters).std_errors_


def category():
    return pd.Series(pd.Categorical.from_codes(TIME, NAMES, ordered=True), name="t")


ORDERED = {
    "pandas": category,
    "frame": lambda: category().to_frame(),
    "polars": lambda: pl.Series(list(category()), dtype=pl.Enum(NAMES)),
    "polars frame": lambda: ORDERED["polars"]().to_frame(),
    "arrow": lambda: pa.array(category()),
    "arrow in pieces": lambda: pa.chunked_array([pa.array(category())]),
    "arrow table": lambda: pa.table({"t": pa.array(category())}),
    "arrow in pandas": lambda: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(category()))
    ),
    "dask": lambda: dd.from_pandas(category(), 2),
}


@pytest.mark.parametrize("library", ORDERED)
def test_an_ordered_category_of_any_library_sets_the_order(library):
    assert_allclose(error_with(ORDERED[library]()), error_with(TIME))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m", "%Y%m%d", "%YM%m", "y%Y m%m"])
def test_text_that_starts_with_the_year_is_certain(form):
    labels = MONTHS.strftime(form).to_numpy()[TIME]
    assert_allclose(error_with(labels), error_with(TIME))


def test_text_that_counts_is_certain():
    assert_allclose(error_with([f"wave {t:03}" for t in TIME]), error_with(TIME))


@pytest.mark.parametrize("as_bytes", [False, True])
@pytest.mark.parametrize("form", ["%b %Y", "%d%m%Y", "%m%Y", "%m%y", "%m/%Y", "%Y %b"])
def test_other_text_is_warned_of(form, as_bytes):
    labels = MONTHS.strftime(form).to_numpy(dtype="S" if as_bytes else str)[TIME]
    with pytest.warns(InputWarning, match="alphabetical order"):
        error_with(labels)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(MONTHS.date),
        pd.Index(MONTHS.date, dtype="date32[pyarrow]"),
        MONTHS.strftime("%Y-%m-%d"),
        MONTHS.strftime("%Y%m%d"),
        pd.period_range("1990", periods=120, freq="Q").astype(str),
        pd.CategoricalIndex(MONTHS),
        MONTHS - MONTHS[0],
        MONTHS.strftime("%Y-%m-%d").str.encode("ascii"),
        pd.CategoricalIndex(NAMES, NAMES, ordered=True),
    ],
    ids=lambda index: f"{index.dtype} {index[0]}",
)
def test_a_shuffled_index_of_dates_is_refused(index):
    table = pd.DataFrame({"x": persistent(1), "y": persistent(2)}, index)
    model = OLS(cov_type="HAC").fit(table[["x"]], table["y"])
    mixed = table.sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="out of order"):
        model.fit(mixed[["x"]], mixed["y"])


def test_dates_of_two_types_and_text_across_a_change_of_clocks_are_ordered():
    mixed = [day if t % 2 else day.date() for t, day in enumerate(MONTHS)]
    night = pd.date_range("2021-10-30 20:00", periods=120, freq="10min", tz="CET")
    for labels in mixed, [time.isoformat() for time in night]:
        found = error_with(np.array(labels, dtype=object)[TIME])
        assert_allclose(found, error_with(TIME))
    table = pd.DataFrame({"x": persistent(1)}, [time.isoformat() for time in night])
    OLS(cov_type="HAC").fit(table, persistent(2))


@pytest.mark.parametrize(
    "labels",
    [
        [(day.year, day.strftime("%b")) for day in MONTHS],
        [f"FY{(90 + t // 6) % 100:02}" for t in range(120)],
        list(pd.date_range("2005", periods=120).strftime("%Y-%d-%m")),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_text_that_only_looks_certain_is_warned_of(labels):
    with pytest.warns(InputWarning, match="alphabetical order"):
        error_with(pd.Series(labels)[TIME].to_numpy())
