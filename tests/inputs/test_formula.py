import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.compose import make_column_selector
from sklearn.pipeline import make_pipeline

from skhdm import DoubleSelection, Formula
from tests.helpers import assert_same_fit


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    columns = {
        "female": rng.random(400) < 0.5,
        "región": rng.choice(["north", "south", "<b>"], 400),
        "degree": pd.Categorical(
            rng.choice(["none", "ba"], 400), ["none", "phd", "ba"]
        ),
        "age in years": rng.integers(20, 120, 400).astype("int8"),
        "year": rng.choice([1990, 2000], 400),
        "one": 1,
        "unused": np.nan,
    }
    return pd.DataFrame(columns, index=rng.integers(0, 50, 400))


def test_coding_is_that_of_model_matrix(people):
    formula = Formula("female * degree + I(`age in years` ** 2) + C(year) + one")
    is_ba = people["degree"] == "ba"
    expected = {
        "female": people["female"],
        "degree[T.ba]": is_ba,
        "I(`age in years` ** 2)": people["age in years"].astype(float) ** 2,
        "C(year)[T.2000]": people["year"] == 2000,
        "female:degree[T.ba]": people["female"] & is_ba,
    }
    pd.testing.assert_frame_equal(
        formula.fit_transform(people), pd.DataFrame(expected) * 1.0
    )
    assert formula.constant_columns_ == ["one"]


@pytest.mark.parametrize("sparse", [False, True])
def test_new_rows_keep_the_coding(people, sparse):
    formula = Formula(
        "región * degree + center(year) + poly(`age in years`, 2)", sparse=sparse
    )
    whole = formula.fit_transform(people)
    few = pickle.loads(pickle.dumps(formula)).transform(people.iloc[:2])
    assert list(few.columns) == list(whole.columns)
    assert_allclose(few.to_numpy(), whole.iloc[:2].to_numpy())


def test_sparse_and_polars_give_the_same_fit(people):
    y = np.random.default_rng(1).normal(size=400) + people["female"].to_numpy()
    table = people[["female", "región", "year"]]

    def fit(X, **options):
        model = DoubleSelection(make_column_selector("female"))
        return make_pipeline(Formula("female * región + year", **options), model).fit(
            X, y
        )[-1]

    assert_same_fit(fit(table, sparse=True), fit(table))
    assert_same_fit(fit(pl.DataFrame(table.to_dict("list"))), fit(table))
    design = Formula("región", sparse=True).fit_transform(table)
    assert all(kind == pd.SparseDtype(float, 0) for kind in design.dtypes)


def test_array_columns_have_default_names():
    X = np.arange(8.0).reshape(4, 2)
    assert_array_equal(Formula("x0:x1").fit_transform(X)["x0:x1"], X.prod(axis=1))


@pytest.mark.parametrize("formula", ["región + year", "C(región) + poly(year, 1)"])
def test_missing_values_are_never_dropped(people, formula):
    people = people.astype({"year": "Int64"})
    people.iloc[:2, 1], people.iloc[1:3, 4] = None, pd.NA
    with pytest.raises(ValueError, match="3 rows, in 'región', 'year'"):
        Formula(formula).fit(people)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("np.log(year - 1990)", r"infinity in \d+ rows, in 'np.log"),
        ("year ~ female", "right-hand side"),
        ("Female", "'female'"),
        ("female +* year", "formula"),
        ("one", "constant"),
        ("born", "'born' holds dates"),
    ],
)
def test_bad_formulas(people, formula, message):
    with pytest.raises(ValueError, match=message):
        Formula(formula).fit(people.assign(born=pd.Timestamp("2000-01-01")))


@pytest.mark.parametrize(
    ("column", "value"), [("región", "east"), ("year", 2010), ("degree", "phd")]
)
def test_an_unseen_category_is_named(people, column, value):
    formula = Formula("región + C(year) + degree").fit(people)
    with pytest.raises(ValueError, match=f"'{column}' has .* '{value}'"):
        formula.transform(people.assign(**{column: value}))


def test_numbers_that_come_back_as_text_are_refused(people):
    formula = Formula("year + female").fit(people)
    with pytest.raises(ValueError, match="year"):
        formula.transform(people.astype({"year": str}))


def test_an_id_read_as_a_category_is_refused_at_once():
    table = pd.DataFrame({"person": np.arange(50_000).astype(str)})
    with pytest.raises(ValueError, match=r"2 billion.*'person' has 50,000 levels"):
        Formula("person").fit(table)


@pytest.mark.parametrize(
    ("formula", "last_column"),
    [
        ("C(year) + I(year**6)", [2000.0**6, 2001.0**6, 2002.0**6]),
        ("C(a) + I(~a)", [0, 1, 0]),
        ("I(a & b)", [1, 0, 0]),
        ("I(~a | ~b)", [0, 1, 1]),
        ("C(a) + I(a + b)", [2, 1, 1]),
        ("I((year > 2000) + (year > 2001))", [0, 1, 2]),
        ("price", [0.25, 0.5, 1.5]),
        ("I(price * 4)", [1, 2, 6]),
        ("C(`class`)", [0, 0, 1]),
        ("center(`pay ($)`) + center(`pay (%)`)", [-20, -10, 30]),
        ("C(year) + a:I(1 + 2 * `class`^2)", [3, 0, 19]),
        ("I(pay.size + pay)", [11, 22, 33]),
        ("C(a) + log(log)", np.log([1, 2, 4])),
        ("Intercept", [5, 6, 8]),
    ],
)
def test_expressions_mean_what_they_say(formula, last_column):
    frame = pd.DataFrame(
        {
            "year": [2000, 2001, 2002],
            "a": [True, False, True],
            "b": [True, True, False],
            "price": [decimal.Decimal(i) / 4 for i in (1, 2, 6)],
            "class": [1, 2, 3],
            "pay ($)": [1.0, 2, 3],
            "pay (%)": [10.0, 20, 60],
            "pay": [10, 20, 30],
            "pay.size": [1, 2, 3],
            "log": [1, 2, 4],
            "Intercept": [5, 6, 8],
        }
    )
    assert_allclose(Formula(formula).fit_transform(frame).iloc[:, -1], last_column)


@pytest.mark.parametrize(
    "power", ["age**2", "age^3", "age:age", "log(age)**2", "(age)^2"]
)
def test_a_power_that_the_syntax_drops(power):
    with pytest.warns(UserWarning, match=r"age.*I\(x\*\*2\)"):
        Formula(f"age + {power}").fit(pd.DataFrame({"age": [30, 41, 54]}))


def test_kinds_are_those_of_fit():
    as_numbers = pd.DataFrame({"k": [3, 2]})
    formula = Formula("k").fit(pd.DataFrame({"k": pd.Categorical([1, 2, 3])}))
    for table in as_numbers, as_numbers * 1.0, as_numbers.astype("category"):
        assert_allclose(formula.transform(table), [[0, 1], [1, 0]])
    formula = Formula("k").fit(as_numbers)
    assert_allclose(formula.transform(as_numbers.astype("category")), as_numbers)


def test_integer_labels_are_all_columns():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)))
    assert_allclose(Formula(".").fit_transform(frame), frame)


@pytest.mark.parametrize("odd", [".", "1,5", "n/a"])
def test_numbers_read_as_text(odd):
    frame = pd.DataFrame({"income": [odd, *(str(1000 + 37 * i) for i in range(49))]})
    with pytest.warns(UserWarning, match="'income' is text that looks like numbers"):
        Formula("income").fit(frame)
    assert Formula("C(income)").fit_transform(frame).shape == (50, 49)


@pytest.mark.parametrize("typed", ["Mâle", "mâle ", "mâle.", "ma\u0302le", "mâ-le"])
def test_levels_that_differ_only_in_how_they_were_typed(typed):
    frame = pd.DataFrame({"sex": ["mâle", "female"] * 10 + [typed]})
    with pytest.warns(UserWarning, match=f"'sex' has levels.*'{typed}'"):
        Formula("C(sex)").fit(frame)


def test_levels_whose_marks_have_a_meaning():
    levels = ["A", "A-", "A+", "<5", ">5", "1.5", "15", "-1", "1"]
    assert Formula("C(k)").fit_transform(pd.DataFrame({"k": levels})).shape == (9, 8)


def test_errors_name_their_cause():
    with pytest.raises(ValueError, match=r"closest names are 'hh\.size'"):
        Formula("C(hh.sze)").fit(pd.DataFrame({"hh.size": [1, 2]}))
    with pytest.raises(ValueError, match="no rows"):
        Formula("a").fit(pd.DataFrame({"a": []}))
    with pytest.raises(ValueError, match=r"I\(a & b\).*truth values"):
        Formula("I(a & b)").fit(pd.DataFrame({"a": [1, 2], "b": [0, 1]}))


def test_sparse_columns_cannot_be_polars(people):
    formula, cause = Formula("female * year", sparse=True), "sparse=True.*polars"
    expected = formula.fit_transform(people)
    with config_context(transform_output="polars"):
        with pytest.raises(ValueError, match=cause):
            formula.transform(people)
        assert formula.set_output(transform="pandas").transform(people).equals(expected)
    with pytest.raises(ValueError, match=cause):
        formula.set_output(transform="polars").fit_transform(people)
    dense = formula.set_params(sparse=False).fit_transform(people)
    assert isinstance(dense, pl.DataFrame)
    assert_array_equal(dense, expected)
