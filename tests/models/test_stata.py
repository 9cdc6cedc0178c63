"""The figures that Stata prints in cs_pdslasso.smcl, of statalasso/pdslasso."""

import numpy as np
import pytest

from skhdm import DoubleSelection, PartiallingOut, RLasso, RLassoIV
from tests.helpers import allows
from tests.stata_data import abortion, settlers

INSTRUMENTS = ["logem4", "euro1900", "democ1", "cons1", "democ00a", "cons00a"]


def printed(value):
    return pytest.approx(value, abs=1e-7 if abs(value) < 1 else 1e-6)


def as_stata(**options):
    return RLasso(c0=1.1, max_iter=2, **options)


def without_factor(model, n):
    """Return a robust standard error with no small-sample factor."""
    return model.std_errors_[0] * np.sqrt((n - model.selected_.sum() - 1) / n)


@pytest.mark.parametrize(
    ("penalty", "partial", "pds", "chs"),
    [
        ("homoscedastic", None, 0.3913455, 0.391257),
        ("heteroscedastic", None, 0.3927611, 0.3682479),
        ("homoscedastic", "lat_abst", 0.3596855, 0.293103),
    ],
)
def test_institutions(penalty, partial, pds, chs):
    table, controls = settlers()
    data, lasso = (
        (table[["avexpr", *controls]], table["logpgp95"]),
        as_stata(penalty=penalty),
    )
    model = DoubleSelection("avexpr", selector=lasso, always_include=partial).fit(*data)
    assert model.effects_[0] == printed(pds)
    if penalty == "heteroscedastic":
        assert without_factor(model, 64) == printed(0.0726676)
    model = PartiallingOut("avexpr", learner=lasso, always_include=partial).fit(*data)
    assert model.effects_[0] == printed(chs)


@allows("weak")
def test_institutions_with_instruments():
    table, controls = settlers()
    table = table.dropna(subset=INSTRUMENTS)
    model = RLassoIV(
        "avexpr", INSTRUMENTS, learner=as_stata(), always_include="lat_abst"
    )
    model.fit(table[["avexpr", *controls, *INSTRUMENTS]], table["logpgp95"])
    assert model.effects_[0] == printed(1.176657)


@allows("missed")
def test_abortion_and_violence():
    X, y, state = abortion("viol")
    years = list(X.filter(like="year"))
    model = DoubleSelection("abortion", selector=as_stata(), always_include=years).fit(
        X, y
    )
    assert model.effects_[0] == printed(-0.1702225)
    assert without_factor(model, 600) == printed(0.1046876)
    model = DoubleSelection("abortion", selector=as_stata(gamma=0.1))
    assert model.fit(X, y, clusters=state).effects_[0] == printed(-0.0834278)
    assert model.selected_.sum() == 19


@allows("missed")
def test_the_alternative_penalty_level():
    X, y, _ = abortion("viol")
    level = 2.2 * np.sqrt(600 * 2 * np.log(2 * 336 * np.log(600) / 0.1))
    lasso = RLasso(lambda0=level, c0=0.55, max_iter=100)
    years = list(X.filter(like="year"))
    model = DoubleSelection("abortion", selector=lasso, always_include=years).fit(X, y)
    assert model.effects_[0] == printed(-0.1711088)
