"""Programs and pickles of past releases keep working."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from benchmarks.common import check_out
from tests.release import program

RELEASES = {"0.1.0": "5d201aa", "0.2.0": "fdad237"}
# The numbers that were wrong. A clustered F lacked the factor of CR1, and outcomes with
# different rows did not share the spread of their partitions.
CORRECTED = {
    ("0.1.0", f"{model}, in full", "first_stage_f_")
    for model in ("instruments", "two stages", "learnt instruments")
} | {
    ("0.2.0", f"{model}, with gaps", "covariance_")
    for model in ("repeated", "repeated instruments", "repeated effect")
}

# Later releases may warn of more.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def _one_thread():
    """A single-precision draw's last bit depends on BLAS's threads, in any release."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    """Run the program under a release, taken from git history."""
    named = os.environ.get("SKHDM_REPOSITORY")
    repository = Path(named or Path(__file__).parents[2])
    if not named and not (repository / ".git").exists():
        pytest.skip("needs the git history; see SKHDM_REPOSITORY")
    folder = tmp_path_factory.mktemp("release")
    check_out(repository, RELEASES[request.param], folder)
    environment = os.environ | {"PYTHONPATH": str(folder), "MPLBACKEND": "agg"}
    environment |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    subprocess.run(
        [sys.executable, program.__file__, folder, request.param],
        env=environment,
        check=True,
    )
    seen = pickle.loads((folder / "seen.pickle").read_bytes())
    assert Path(seen["file"]).is_relative_to(folder)
    return seen


def assert_same_numbers(actual, expected, label):
    assert set(expected) <= set(actual), label
    for name, value in expected.items():
        message = f"{label}: {name}"
        if np.asarray(value).dtype.kind == "f":
            assert_allclose(actual[name], value, 1e-7, 1e-10, err_msg=message)
        else:
            assert_array_equal(actual[name], value, err_msg=message)


def test_names_and_signatures_remain(released):
    today = program.signatures()
    assert set(released["signatures"]) <= set(today)
    for name, before in released["signatures"].items():
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert set(before) <= set(today[name]), name
        for _, kind, default in set(today[name]) - set(before):
            assert default or kind.startswith("VAR"), f"{name} requires more"


def test_the_program_gives_its_numbers(released):
    release = released["release"]
    fitted = program.fit_all(release)
    for name, expected in released["numbers"].items():
        right = {
            k: v for k, v in expected.items() if (release, name, k) not in CORRECTED
        }
        assert_same_numbers(program.numbers_of(fitted[name], release), right, name)
    functions = program.numbers_of_functions(fitted)
    pyplot.close("all")
    assert_same_numbers(functions, released["functions"], "functions")


def test_a_pickle_loads_before_skhdm_is_imported():
    stored = b"cskhdm._models.shared.features\nFeatures\n."
    check = f"import pickle; assert pickle.loads({stored!r}).__name__ == 'Features'"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_pickles_load_whole(released):
    for name, stored in released["pickles"].items():
        model = pickle.loads(stored)
        assert_same_numbers(
            program.numbers_of(model, released["release"]),
            released["numbers"][name],
            name,
        )
        if name in released["summaries"]:
            assert str(model.summary()) == released["summaries"][name]
        if hasattr(model, "get_params"):
            assert clone(model).get_params().keys() == model.get_params().keys()
    for shown, stored in released["others"]:
        assert repr(pickle.loads(stored)) == shown
