"""The guide's recipes, run as they are printed and held against other packages."""

import doctest
from pathlib import Path

import numpy as np
import pyfixest
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

PAGE = Path(__file__).parents[2] / "doc" / "guide" / "recipes.rst"


@pytest.fixture(scope="module")
def page():
    names = {}
    for example in doctest.DocTestParser().get_examples(PAGE.read_text()):
        exec(example.source, names)
    return names


def test_staggered_adoption_equals_pyfixest(page):
    cells = page["cells"].astype(float)
    cells.columns = [f"cell{k}" for k in range(cells.shape[1])]
    table = page["states"][["l_homicide", "sid", "year"]].join(cells)
    peer = pyfixest.feols(f"l_homicide ~ {' + '.join(cells)} | sid + year", table)
    assert_allclose(page["adoption"].effects_, peer.coef(), atol=1e-8)
    assert_allclose(
        page["overall"].effects_, np.average(peer.coef(), weights=cells.sum())
    )


def test_effects_on_a_distribution_equal_statsmodels(page):
    design = sm.add_constant(page["traits"])
    peers = [
        sm.OLS(1.0 * y, design).fit(cov_type="HC3") for _, y in page["below"].items()
    ]
    assert_allclose(page["shift"].effects_, [one.params["e401k"] for one in peers])
    excess = page["shift"].std_errors_ / [one.bse["e401k"] for one in peers]
    assert (excess > 1 - 1e-9).all() and (excess < 1.1).all()  # By the floor.


def test_a_piecewise_poisson_is_close_to_cox(page):
    women, hazard = page["women"], page["hazard"]
    cox = sm.PHReg(women["dtime"], women[page["columns"][:-1]], women["death"]).fit()
    assert_allclose(
        hazard.effects_ / cox.bse[:2], cox.params[:2] / cox.bse[:2], atol=0.1
    )
    assert_allclose(hazard.std_errors_, cox.bse[:2], rtol=0.15)
