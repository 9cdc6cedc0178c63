"""The README's examples run as they stand, and the front page includes them."""

import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run_example(number):
    text = (ROOT / "README.rst").read_text()
    shared = text.partition(".. examples start")[2].partition(".. examples end")[0]
    blocks = re.findall(r"code-block:: python\n\n((?:   .*\n|\n)+)", shared)
    assert len(blocks) == 2
    exec(textwrap.dedent(blocks[number]), names := {})
    return names


def test_many_effects(capsys):
    assert run_example(0)["X"].shape == (976, 5 + 481)
    assert re.search(r"Rejected: +[1-4] of 5", capsys.readouterr().out)


def test_features_in_a_pipeline(capsys):
    kept = run_example(1)["pipe"][0].get_feature_names_out()
    assert "total_day_minutes" in kept and "account_length" not in kept
    assert "total_day_charge + total_day_minutes" in capsys.readouterr().out
