"""Keeps the docstring examples from downloading anything."""

import os
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _skip_without_data(request: pytest.FixtureRequest) -> None:
    folder = Path(os.environ.get("SKHDM_DATA") or "~/skhdm_data").expanduser()
    if ".fetch_" in request.node.name and len(list(folder.glob("*.rda"))) < 6:
        pytest.skip("hdm's data files are not cached; see SKHDM_DATA")
