"""The contributing page's model and kind of dependence do what it says."""

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from skhdm import OLS, DoubleSelection
from skhdm._covariance.loadings import score_loadings
from skhdm._data.columns import Columns
from skhdm._data.partitions import Inputs
from skhdm._data.reading import read_inputs
from skhdm._passes.table import GramTable, single
from tests.extending.neighbours import Neighbours, SelectionAmongNeighbours
from tests.extending.simple_slopes import SimpleSlopes
from tests.helpers import grid, simulate


def with_gaps(y):
    Y = np.c_[y, y**2]
    Y[5::7, 1] = np.nan
    return Y


def test_a_new_model_gets_every_option():
    X, y = simulate(400, 6)
    options = {"cov_type": "HC3", "missing_outcomes": "drop"}
    given = {"clusters": grid(20), "sample_weight": np.linspace(0.5, 2, 400)}
    model = SimpleSlopes(**options).fit(X[:, :1], with_gaps(y), **given)
    expected = OLS(**options).fit(X[:, :1], with_gaps(y), **given)
    assert_allclose(model.effects_, expected.effects_)
    assert_allclose(model.covariance_, expected.covariance_)


def test_a_new_dependence_reaches_the_covariance():
    X, y = simulate(400)
    options = {"guard": True, "missing_outcomes": "drop"}
    model = SelectionAmongNeighbours([0, 4], **options).fit(X, with_gaps(y))
    expected = sm.OLS(y, sm.add_constant(X)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 1, "use_correction": True}
    )
    assert_allclose(model.std_errors_[:2], expected.bse[[1, 5]])


def test_a_new_dependence_reaches_the_loadings():
    X, y = simulate()
    sample = read_inputs(Inputs(X, y), "auto", Columns.of(X)).assuming(Neighbours())
    table = GramTable(sample.rows)
    (loadings,) = score_loadings(table, table.combinations([single(12)]))
    scores = stats.zscore(X) * stats.zscore(y)[:, None]
    expected = sm.stats.sandwich_covariance.S_hac_simple(scores, nlags=1).diagonal()
    assert_allclose(loadings[:12] ** 2, expected / len(y))


def test_a_new_dependence_reaches_the_guard():
    """Where neighbours' scores are alike, a column counts for more than one."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 9)).repeat(2, 0), rng.normal(size=100).repeat(2)
    assert "added all 8" in str(DoubleSelection(0, guard=True).fit(X, y).summary())
    model = SelectionAmongNeighbours(0, guard=True).fit(X, y)
    assert model.selected_.sum() < 8
