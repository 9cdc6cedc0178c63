"""No import runs upward."""

import pkgutil
import re
from pathlib import Path

import pytest

import skhdm

LAYERS = (
    "_estimators _report _compat _features _models _guard _nuisance _diagnostics "
    "_effects _inference _resampling _lasso _glm _covariance _formula _data _passes "
    "_dependence"
)


@pytest.mark.parametrize("layer", LAYERS.split())
def test_a_layer_imports_only_those_below(layer):
    above = LAYERS.partition(layer)[0].split()
    files = list((Path(skhdm.__file__).parent / layer).rglob("*.py"))
    assert files
    for file in files:
        imported = re.findall(r"from skhdm\.(\w+)", file.read_text())
        assert not set(imported) & set(above), file.name


def test_the_mathematics_page_names_functions_that_exist():
    page = (Path(__file__).parents[2] / "doc" / "mathematics.rst").read_text()
    names = re.findall(r"``(_\w+\.[\w.]+)``", page)
    assert len(names) > 40
    assert all(callable(pkgutil.resolve_name(f"skhdm.{name}")) for name in names)
