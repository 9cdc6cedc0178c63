"""Picking columns by the variables behind them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline

from skhdm import OLS, Formula, Holm, make_term_selector

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "law": RNG.integers(0, 2, 300),
        "state": RNG.choice(
            ["Alaska", "Delaware", "law", "x:law", "[0, 5)", "(5, 9]"], 300
        ),
        "lawyers": RNG.normal(size=300),
        "law.age": RNG.normal(size=300),
        "law years": RNG.normal(size=300),
        "pay ($)": RNG.uniform(1, 2, 300),
        "a:b": RNG.normal(size=300),
        "base": RNG.normal(size=300),
    }
)
# Each term with the variables in it.
TERMS = {
    "law": {"law"},
    "C(law, contr.treatment(base=1))": {"law"},
    "state": {"state"},
    "I(state == 'law')": {"state"},
    "center(lawyers)": {"lawyers"},
    "lawyers.abs()": {"lawyers"},
    "{lawyers * base}": {"lawyers", "base"},
    "poly(law.age, 2)": {"law.age"},
    "law.age": {"law.age"},
    "`law years`": {"law years"},
    "Q('law years')": {"law years"},
    "`pay ($)`": {"pay ($)"},
    "np.log(`pay ($)` + law)": {"pay ($)", "law"},
    "`a:b`": {"a:b"},
}


@given(st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=3, unique=True))
def test_it_takes_whole_variables_however_wrapped(factors):
    X = Formula(f"0 + {':'.join(factors)}").fit_transform(TABLE)
    used = set().union(*(TERMS[factor] for factor in factors))
    for variable in TABLE:
        if variable in used:
            assert make_term_selector(variable)(X) == list(X)
        else:
            with pytest.raises(ValueError, match="matches no column"):
                make_term_selector(variable)(X)


def test_several_variables_and_main_effects_only():
    X = Formula("law * lawyers + I(lawyers**2) + base").fit_transform(TABLE)
    assert make_term_selector("base", "law")(X) == ["law", "base", "law:lawyers"]
    selector = pickle.loads(
        pickle.dumps(make_term_selector("lawyers", interactions=False))
    )
    assert selector(X) == ["lawyers", "I(lawyers ** 2)"]
    assert repr(selector) == "make_term_selector('lawyers', interactions=False)"
    assert make_column_transformer(("passthrough", selector)).fit_transform(
        X
    ).shape == (300, 2)
    with pytest.raises(ValueError, match=r"for 'Law'.* 'law'"):
        make_term_selector("base", "Law")(X)


def test_targets_and_hypotheses():
    Y = pd.DataFrame(RNG.normal(size=(300, 2)), columns=["lawyers", "y"])
    pipe = make_pipeline(
        Formula("law * lawyers + state"), OLS(make_term_selector("law"))
    )
    tests = Holm(pipe, hypotheses=make_term_selector("lawyers")).fit(TABLE, Y)
    assert list(tests.target_names_) == ["lawyers: law:lawyers", "y: law:lawyers"]


def test_errors_point_the_way():
    X, y = Formula("C(law) + state").fit_transform(TABLE), TABLE["base"]
    with pytest.raises(ValueError, match=r"make_term_selector\('law'\)"):
        OLS("law").fit(X, y)
    with pytest.raises(ValueError, match="set_output"):
        OLS(make_term_selector("law")).fit(X.to_numpy(), y)
    with pytest.raises(TypeError, match="one to an argument"):
        make_term_selector(["law", "state"])
