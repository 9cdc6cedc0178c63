"""No import runs upward."""

import re
from pathlib import Path

import pytest

import skhdm

LAYERS = (
    "_estimators _report _compat _models _guard _nuisance _diagnostics _effects "
    "_inference _resampling _lasso _glm _covariance _formula _data _passes _dependence"
)


@pytest.mark.parametrize("layer", LAYERS.split())
def test_a_layer_imports_only_those_below(layer):
    above = LAYERS.partition(layer)[0].split()
    files = list((Path(skhdm.__file__).parent / layer).rglob("*.py"))
    assert files
    for file in files:
        imported = re.findall(r"from skhdm\.(\w+)", file.read_text())
        assert not set(imported) & set(above), file.name
