"""A program written against each release, which uses every estimator.

``python -m tests.release.program FILE RELEASE`` stores what it sees under whichever
skhdm it imports. It uses only what that release has.
"""

import pickle
import sys
import warnings
from pathlib import Path

import skhdm
from tests.release import other_libraries, readings
from tests.release.fits import fit_all
from tests.release.signatures import signatures
from tests.release.study import is_since, study


def read_model(model, release):
    """Return every number that a release could give of a fit."""
    seen = readings.numbers_of(model, release) | readings.uses_of(model, release)
    if is_since(release, "0.3.0") and hasattr(model, "summary"):
        seen |= readings.tables_of(model.summary(), readings.has_effects(model))
    return seen


def print_summary(summary, is_of_effects, release):
    """Return its texts. The LaTeX of earlier releases had other headers."""
    if is_since(release, "0.3.0"):
        return readings.texts_of(summary, is_of_effects)
    return {"text": str(summary)}


def _store_model(model, release):
    # Pickled before it is read, so that nothing that a reading caches is stored.
    stored = {"pickle": pickle.dumps(model), "numbers": read_model(model, release)}
    if hasattr(model, "summary"):
        summary = model.summary()
        stored["summary"] = pickle.dumps(summary)
        stored["texts"] = print_summary(summary, readings.has_effects(model), release)
    return stored


def _store_readings(name, result, release):
    """Store what is made of another library's result."""
    stored = {}
    for kind, made in other_libraries.read_result(name, result, release).items():
        # An adjuster holds its result, and those of pyfixest cannot be pickled.
        if name.startswith("pyfixest") and kind != "Estimates":
            stored[kind] = {"numbers": read_model(made, release)}
        else:
            stored[kind] = _store_model(made, release)
    return stored


def _store_display(display):
    stored = pickle.dumps(display)
    return {"pickle": stored, "numbers": readings.numbers_of_display(display)}


def _test_results(fitted, release):
    X, y, _ = study()
    results = [skhdm.sup_score_test(X, y, random_state=0)]
    if is_since(release, "0.2.0"):
        estimates = skhdm.Estimates.from_estimator(fitted["double selection"])
        results.append(estimates.wald_test())
    return results


def main(file, release):
    warnings.simplefilter("ignore")
    fitted = fit_all(release)
    displays = readings.displays_of(fitted, release)
    seen = {
        "file": skhdm.__file__,
        "release": release,
        "signatures": signatures(),
        "models": {name: _store_model(one, release) for name, one in fitted.items()},
        "other libraries": {
            name: _store_readings(name, result, release)
            for name, result in other_libraries.results_read_by(release).items()
        },
        "displays": {name: _store_display(one) for name, one in displays.items()},
        "functions": readings.numbers_of_functions(),
        "tests": [
            (repr(one), pickle.dumps(one)) for one in _test_results(fitted, release)
        ],
    }
    Path(file).write_bytes(pickle.dumps(seen))


if __name__ == "__main__":
    main(*sys.argv[1:])
