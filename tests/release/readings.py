"""What users read from a fit, a summary or a display, as dicts of arrays and text."""

import re

import numpy as np
import pandas as pd
from matplotlib import pyplot

import skhdm
from tests.release.study import is_since, study

_FUNCTIONS_OF_X = ["predict", "predict_proba", "decision_function", "transform"]
_DRAWS = {"n_resamples": 999, "random_state": 0}


def _flat(label, value):
    """Spell a frame out, and keep only the type of what is not plain."""
    if isinstance(value, pd.DataFrame):
        columns = {f"{label} {name}": one.to_numpy() for name, one in value.items()}
        return columns | {f"{label} rows": list(map(str, value.index))}
    is_plain = isinstance(value, np.ndarray | np.generic | float | int | str | list)
    return {label: value if is_plain else type(value).__name__}


def _functions_of_x(model, release):
    X = study()[0]
    names = getattr(model, "feature_names_in_", None)
    if names is None:
        return {}
    # Columns that the study lacks, such as the arms, are zero.
    X = X.reindex(columns=names, fill_value=0.0)
    if getattr(model, "exposure", None):
        X[model.exposure] = np.exp(X[model.exposure])
    methods = _FUNCTIONS_OF_X + ["predict_propensity"] * is_since(release, "0.2.0")
    return {
        method: np.asarray(getattr(model, method)(X))
        for method in methods
        if hasattr(model, method)
    }


def numbers_of(model, release):
    """Return a model's fitted attributes, and what its methods give."""
    seen = _functions_of_x(model, release)
    for name in dir(model):
        if name.endswith("_") and not name.startswith("_") and hasattr(model, name):
            seen |= _flat(name, getattr(model, name))
    if hasattr(model, "get_feature_names_out") and not hasattr(model, "steps"):
        seen["names out"] = model.get_feature_names_out()
    if hasattr(model, "summary"):
        seen |= _flat("summary", model.summary().to_frame())
    if hasattr(model, "conf_int"):
        seen["joint"] = model.conf_int(joint=True, **_DRAWS).to_numpy()
        seen["counts"] = skhdm.compare_adjustments(model, **_DRAWS).to_numpy()
    if is_since(release, "0.2.0") and hasattr(model, "conf_set"):
        seen |= _flat("set", model.conf_set())
    if is_since(release, "0.2.0") and hasattr(model, "__maketables_stat__"):
        seen["rows"] = str(model.__maketables_stat__("N"))
        seen["clusters"] = str(model.__maketables_stat__("n_clusters"))
    if is_since(release, "0.3.0") and _has_ratios(model):
        seen |= _flat("ratios", model.summary(exponentiate=True).to_frame())
    return seen


def _has_ratios(model):
    return isinstance(
        model, skhdm.LogisticDoubleSelection | skhdm.PoissonDoubleSelection
    )


def has_effects(model):
    return hasattr(model, "target_names_")


def uses_of(model, release):
    """Adjust, combine, rename and test the effects, as far as the release could."""
    if not has_effects(model):
        return {}
    adjusted = skhdm.RomanoWolf.from_estimator(model, **_DRAWS)
    seen = {"Romano-Wolf": adjusted.pvalues_}
    if not is_since(release, "0.2.0"):
        return seen

    # Another null or a combination needs new draws, not those that a fit kept.
    shifted = skhdm.Holm.from_estimator(model, alternative="greater", null=0.1)
    estimates = skhdm.Estimates.from_estimator(model)
    names = estimates.target_names_
    combined = estimates.combine(
        {"double": {names[0]: 2}, "sum": dict.fromkeys(names[:4], 1)}
    )
    # The test of several hypotheses with clusters lacked Hotelling's correction.
    is_right = is_since(release, "0.3.0") or not model.__maketables_stat__("n_clusters")
    test = skhdm.Estimates.from_estimator(model, list(names[:2])).wald_test()
    if is_right:
        seen["Wald"] = [test.statistic, test.df, test.pvalue]
    return (
        seen
        | {"one-sided": shifted.pvalues_}
        | _flat("combined", combined.summary().to_frame())
        | _flat("renamed", estimates.rename(str.swapcase).summary().to_frame())
    )


def tables_of(summary, is_of_effects):
    """Return the numbers of the tables that release 0.3.0 makes of a summary."""
    seen = _flat("summary", summary.to_frame())
    if is_of_effects:
        seen |= _flat("wide", summary.to_frame(wide=True))
        columns = summary.to_list()
        seen["column count"] = len(columns)
        for place, column in enumerate(columns[:3]):
            seen |= _flat(f"column {place}", column.__maketables_coef_table__)
            seen[f"column {place} outcome"] = column.__maketables_depvar__
            seen[f"column {place} sets"] = str(column.__maketables_fixef_string__)
            for key in column.__maketables_default_stat_keys__:
                seen[f"column {place} {key}"] = column.__maketables_stat__(key)
    return seen


def texts_of(summary, is_of_effects):
    """Return the ways in which release 0.3.0 prints a summary, less highlights."""
    unmarked = re.sub(';font-weight:bold;[^"]*', "", summary._repr_html_())
    seen = {"text": str(summary), "HTML": unmarked}
    seen["LaTeX"] = summary.to_latex()
    if is_of_effects:
        seen["wide LaTeX"] = summary.to_latex(wide=True)
    return seen


def displays_of(fitted, release):
    model, seeded = fitted["double selection"], {"random_state": 0}
    displays = {
        "effects": skhdm.EffectsDisplay.from_estimator(model, **seeded),
        "p-values": skhdm.PValueDisplay.from_estimator(model, **seeded),
        "selection": skhdm.SelectionDisplay.from_estimator(model),
    }
    if is_since(release, "0.3.0"):
        effects = skhdm.EffectsDisplay.from_estimator
        band = {"x": [1, 2, 4], "kind": "band", "reference": 0}
        displays |= {
            "band": effects(model, orientation="vertical", **band, **seeded),
            "ratios": effects(fitted["exposure"], exponentiate=True, **seeded),
            "subgroups": effects(fitted["subgroups, bootstrap"], sort=True),
            "permuted": skhdm.PValueDisplay.from_estimator(fitted["permutation"]),
            "balance": skhdm.BalanceDisplay.from_estimator(fitted["average effect"]),
            "balance of arms": skhdm.BalanceDisplay.from_estimator(
                fitted["arms"], max_controls=5
            ),
        }
    pyplot.close("all")
    return displays


def numbers_of_display(display):
    """Return its table and its options, after drawing it anew."""
    pyplot.close(display.plot().figure_)
    seen = {}
    for name in dir(display):
        if not name.startswith("_") and not callable(value := getattr(display, name)):
            seen |= _flat(name, value)
    return seen


def numbers_of_functions():
    X, y, given = study()
    test = skhdm.sup_score_test(X.iloc[:, :3], y, random_state=0, **given)
    return {
        "sup-score": [test.statistic, test.pvalue, test.critical_value()],
        "adjusted": skhdm.adjust_pvalues([0.01, 0.04, 0.03], "BY"),
        "wages": skhdm.datasets.make_wage_gap(50, random_state=0)[1].to_numpy(),
        "toeplitz": skhdm.datasets.make_toeplitz_regression(random_state=0)[1],
    }
