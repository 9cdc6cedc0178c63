"""Programs and pickles of past releases keep working."""

import os
import pickle
import re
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

import skhdm
from benchmarks.common import check_out
from tests.release import other_libraries, program, readings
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
# The clusters of another library's result were not counted, so its Wald test lacked
# Hotelling's correction.
CORRECTED |= {
    ("0.2.0", result, number)
    for result in other_libraries.CLUSTERED
    for number in ("clusters", "Wald")
}
# Both of pyfixest's ways had the count of the smaller.
CORRECTED |= {
    ("0.3.0", "pyfixest two-way clusters", number)
    for number in ("clusters", "column 0 n_clusters", "wide y")
}


# The balance before weighting was that on the rows of one outcome alone.
WITH_GAPS = "average", "local", "learnt", "repeated"
CORRECTED |= {
    ("0.3.0", model, "balance_ before")
    for model in [f"{kind} effect, with gaps" for kind in WITH_GAPS]
    + ["known propensity, with gaps", "subgroups, repeated"]
}


# Where units are few or pooled, the floor has replaced the second scheme of draws. The
# estimates and their errors stay, and so do the p-values that a pickle stored.
REDRAWN = {
    "bootstrap of pooled strata",
    "bootstrap of a small arm",
    "factored bootstrap",
    "factored permutation",
    "least squares, bootstrap of strata, combined",
    "adjuster with subgroups and strata",
}
_FROM_DRAWS = re.compile(
    "pvalue|lower|upper|joint|Romano|one-sided|wide|counts|reject| p$|ci95"
)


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


def without_redrawn(numbers, name, kept=()):
    is_redrawn = _FROM_DRAWS.search if name in REDRAWN else lambda key: False
    return {k: v for k, v in numbers.items() if k in kept or not is_redrawn(k)}


def assert_same(actual, expected, label):
    missing = sorted(set(expected) - set(actual))
    assert not missing, f"{label} lacks {missing}"
    for name, value in expected.items():
        message = f"{label}: {name}"
        if isinstance(value, str):
            assert actual[name] == value, message
        elif np.asarray(value).dtype.kind == "f":
            assert_allclose(actual[name], value, 1e-7, 1e-10, err_msg=message)
        else:
            assert_array_equal(actual[name], value, err_msg=message)


def check_each(check, cases):
    """Report every case that fails, so that one does not hide the others."""
    assert cases
    failures = {}
    for name, case in cases.items():
        try:
            check(name, case)
        except Exception as error:
            error.add_note(f"In {name!r}")
            failures[name] = error
    if failures:
        raise ExceptionGroup(f"Failed: {list(failures)}", list(failures.values()))


def stored_models(released):
    """Return the pickled fits, and what was made of other libraries' results."""
    return released["models"] | {
        f"{name}, {kind}": stored
        for name, made in released["other libraries"].items()
        for kind, stored in made.items()
        if "pickle" in stored
    }


def test_names_and_signatures_remain(released):
    today = signatures()
    # It has become a parameter, which signatures leaves out, and is still an attribute.
    assert skhdm.LogisticDoubleSelection.missing_outcomes == "raise"
    today["LogisticDoubleSelection.missing_outcomes"] = []
    assert set(released["signatures"]) <= set(today)
    for name, before in released["signatures"].items():
        if (
            before
            and before[-1][:2] == ("params", "VAR_KEYWORD") != today[name][-1][:2]
        ):
            # An adjuster's from_estimator spells out what it passes to its class.
            of_class = released["signatures"][name.partition(".")[0]]
            before = before[:-1] + [p for p in of_class if p[1] == "KEYWORD_ONLY"]
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert set(before) <= set(today[name]), name
        for _, kind, default in set(today[name]) - set(before):
            assert default or kind.startswith("VAR"), f"{name} requires more"


def test_the_program_gives_its_numbers(released):
    release = released["release"]

    def check(name, stored):
        expected = without_corrected(stored["numbers"], release, name)
        found = program.read_model(fitted[name], release)
        assert_same(found, without_redrawn(expected, name), name)

    with running_the_program():
        fitted = fit_all(release)
        check_each(check, released["models"])
        for name, display in readings.displays_of(fitted, release).items():
            expected = released["displays"][name]["numbers"]
            assert_same(readings.numbers_of_display(display), expected, name)
        assert_same(readings.numbers_of_functions(), released["functions"], "functions")


def test_results_of_other_libraries_are_read_the_same(released):
    release = released["release"]
    results = other_libraries.results_read_by(release)

    def check(name, stored):
        today = other_libraries.read_result(name, results[name], release)
        for kind, made in today.items():
            expected = without_corrected(stored[kind]["numbers"], release, name)
            assert_same(program.read_model(made, release), expected, f"{name}, {kind}")

    with running_the_program():
        check_each(check, released["other libraries"])


def test_a_pickle_loads_before_skhdm_is_imported():
    stored = b"cskhdm._models.shared.features\nFeatures\n."
    check = f"import pickle; assert pickle.loads({stored!r}).__name__ == 'Features'"
    subprocess.run([sys.executable, "-c", check], check=True)


def uses_today(model):
    """Use a model in every way there is today, whichever release made it."""
    with running_the_program():
        return readings.uses_of(model, LATEST)


def test_pickles_load_whole_and_go_on_working(released):
    def check(name, stored):
        model = pickle.loads(stored["pickle"])
        uses, is_of_effects = uses_today(model), readings.has_effects(model)
        with running_the_program():
            seen = readings.numbers_of(model, released["release"]) | uses
        again = pickle.loads(pickle.dumps(model))
        if "summary" in stored:
            summary = model.summary()
            seen |= readings.tables_of(summary, is_of_effects)
            texts = readings.texts_of(summary, is_of_effects)
            if name != "factored bootstrap":  # It stored no draws for its intervals.
                assert_same(texts, stored["texts"], name)
            assert str(again.summary()) == texts["text"]
        expected = without_redrawn(stored["numbers"], name, kept=["pvalues_"])
        assert_same(seen, expected, name)
        assert_same(uses_today(again), uses, f"{name}, stored again")
        if hasattr(model, "get_params"):
            assert clone(model).get_params().keys() == model.get_params().keys()

    check_each(check, stored_models(released))


def test_stored_summaries_give_their_tables(released):
    has_layout = is_since(released["release"], "0.3.0")

    def check(name, stored):
        numbers, loaded = stored["numbers"], pickle.loads(stored["summary"])
        is_wide = has_layout and "target_names_" in numbers
        expected = {k: v for k, v in numbers.items() if k.startswith(TABLES)}
        assert_same(readings.tables_of(loaded, is_wide), expected, name)
        assert_same(readings.texts_of(loaded, is_wide), stored["texts"], name)
        assert str(pickle.loads(pickle.dumps(loaded))) == stored["texts"]["text"]

    models = stored_models(released)
    check_each(check, {k: v for k, v in models.items() if "summary" in v})


def test_stored_displays_draw_again(released):
    for name, stored in released["displays"].items():
        display = pickle.loads(stored["pickle"])
        pyplot.close(display.figure_)
        assert_same(readings.numbers_of_display(display), stored["numbers"], name)


def test_stored_tests_print_the_same(released):
    for shown, stored in released["tests"]:
        assert repr(pickle.loads(stored)) == shown
