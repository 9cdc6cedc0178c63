"""Programs and pickles of past releases keep working."""

import os
import pickle
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from benchmarks.common import check_out
from tests.release import program, readings
from tests.release.fits import fit_all
from tests.release.signatures import signatures
from tests.release.study import is_since

ROOT = Path(__file__).parents[2]
RELEASES = {"0.1.0": "5d201aa", "0.2.0": "fdad237", "0.3.0": "069b885"}
LATEST = list(RELEASES)[-1]
TABLES = "summary ", "wide ", "column "
COMBINED = [f"combined {x}" for x in ("std_error", "t", "pvalue", "lower", "upper")]
# The numbers that were wrong. A clustered F lacked the factor of CR1, and outcomes with
# different rows did not share the spread of their partitions.
CORRECTED = {
    ("0.1.0", f"{model}, in full", "first_stage_f_")
    for model in ("instruments", "two stages", "learnt instruments")
} | {
    ("0.2.0", f"{model}, with gaps", number)
    for model in ("repeated", "repeated instruments", "repeated effect")
    for number in ("covariance_", "joint", "Romano-Wolf", "Wald", *COMBINED)
}


@pytest.fixture(autouse=True)
def _one_thread():
    """A single-precision draw's last bit depends on BLAS's threads, in any release."""
    with threadpool_limits(1):
        yield


@contextmanager
def running_the_program():
    """Later releases may warn of more. Loading a pickle must stay silent."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    """Run the program under a release, taken from git history."""
    named = os.environ.get("SKHDM_REPOSITORY")
    repository = Path(named or ROOT)
    if not named and not (repository / ".git").exists():
        pytest.skip("needs the git history; see SKHDM_REPOSITORY")
    folder = tmp_path_factory.mktemp("release")
    check_out(repository, RELEASES[request.param], folder)
    path = os.pathsep.join(map(str, [folder, ROOT]))
    environment = os.environ | {"PYTHONPATH": path, "MPLBACKEND": "agg"}
    environment |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    subprocess.run(
        [sys.executable, "-m", program.__name__, "seen.pickle", request.param],
        cwd=folder,
        env=environment,
        check=True,
    )
    seen = pickle.loads((folder / "seen.pickle").read_bytes())
    assert Path(seen["file"]).is_relative_to(folder)
    return seen


def without_corrected(numbers, release, name):
    return {k: v for k, v in numbers.items() if (release, name, k) not in CORRECTED}


def assert_same(actual, expected, label):
    assert not set(expected) - set(actual), label
    for name, value in expected.items():
        message = f"{label}: {name}"
        if isinstance(value, str):
            assert actual[name] == value, message
        elif np.asarray(value).dtype.kind == "f":
            assert_allclose(actual[name], value, 1e-7, 1e-10, err_msg=message)
        else:
            assert_array_equal(actual[name], value, err_msg=message)


def test_names_and_signatures_remain(released):
    today = signatures()
    assert set(released["signatures"]) <= set(today)
    for name, before in released["signatures"].items():
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert set(before) <= set(today[name]), name
        for _, kind, default in set(today[name]) - set(before):
            assert default or kind.startswith("VAR"), f"{name} requires more"


def test_the_program_gives_its_numbers(released, subtests):
    release = released["release"]
    with running_the_program():
        fitted = fit_all(release)
        for name, stored in released["models"].items():
            with subtests.test(name):
                expected = without_corrected(stored["numbers"], release, name)
                assert_same(program.read_model(fitted[name], release), expected, name)
        for name, display in readings.displays_of(fitted, release).items():
            expected = released["displays"][name]["numbers"]
            assert_same(readings.numbers_of_display(display), expected, name)
        assert_same(readings.numbers_of_functions(), released["functions"], "functions")


def test_a_pickle_loads_before_skhdm_is_imported():
    stored = b"cskhdm._models.shared.features\nFeatures\n."
    check = f"import pickle; assert pickle.loads({stored!r}).__name__ == 'Features'"
    subprocess.run([sys.executable, "-c", check], check=True)


def read_today(model, release):
    """Return what the release read of a model, and all that it is good for today."""
    with running_the_program():
        seen = readings.numbers_of(model, release) | readings.uses_of(model, LATEST)
    if hasattr(model, "summary"):
        summary = model.summary()
        seen |= readings.tables_of(summary, readings.has_effects(model))
        seen["text"] = str(summary)
    return seen


def test_pickles_load_whole_and_go_on_working(released, subtests):
    release = released["release"]
    for name, stored in released["models"].items():
        with subtests.test(name):
            model = pickle.loads(stored["pickle"])
            seen = read_today(model, release)
            assert_same(seen, stored["numbers"], name)
            if "texts" in stored:
                texts = readings.texts_of(model.summary(), readings.has_effects(model))
                assert_same(texts, stored["texts"], name)
            again = pickle.loads(pickle.dumps(model))
            assert_same(read_today(again, release), seen, f"{name}, stored again")
            if hasattr(model, "get_params"):
                assert clone(model).get_params().keys() == model.get_params().keys()


def test_stored_summaries_give_their_tables(released, subtests):
    has_layout = is_since(released["release"], "0.3.0")
    for name, stored in released["models"].items():
        if "summary" not in stored:
            continue
        with subtests.test(name):
            numbers, loaded = stored["numbers"], pickle.loads(stored["summary"])
            is_wide = has_layout and "target_names_" in numbers
            expected = {k: v for k, v in numbers.items() if k.startswith(TABLES)}
            assert_same(readings.tables_of(loaded, is_wide), expected, name)
            assert_same(readings.texts_of(loaded, is_wide), stored["texts"], name)
            assert str(pickle.loads(pickle.dumps(loaded))) == stored["texts"]["text"]


def test_stored_displays_draw_again(released):
    for name, stored in released["displays"].items():
        display = pickle.loads(stored["pickle"])
        pyplot.close(display.figure_)
        assert_same(readings.numbers_of_display(display), stored["numbers"], name)


def test_stored_tests_print_the_same(released):
    for shown, stored in released["tests"]:
        assert repr(pickle.loads(stored)) == shown
