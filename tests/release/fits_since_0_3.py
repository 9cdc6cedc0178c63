"""Fits with what release 0.3.0 added."""

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge

import skhdm
from tests.release.study import outcome_for, panel_labels, study, with_gaps

TARGETS = ["d", "c0", "c1"]
FOLDS = {"cv": 3, "random_state": 0}
DRAWS = {"n_resamples": 199, "random_state": 0}
BOOTSTRAP = {"resampling": "bootstrap", **DRAWS}
PERMUTATION = {"resampling": "permutation", **DRAWS}
DROP = {"missing_outcomes": "drop"}


def _estimators_of_effects():
    return {
        "least squares": skhdm.OLS(TARGETS),
        "double selection": skhdm.DoubleSelection(TARGETS),
        "partialling out": skhdm.PartiallingOut(TARGETS),
        "logit": skhdm.LogisticDoubleSelection(TARGETS),
        "counts": skhdm.PoissonDoubleSelection(TARGETS),
        "instruments": skhdm.RLassoIV("d", ["z", "c7"]),
        "average effect": skhdm.TreatmentEffect("d"),
    }


def _fit_each_estimator():
    """Bootstrap rows, clusters and strata, and take strata without it."""
    X, y, given = study()
    survey, fitted = given | {"strata": given["clusters"] % 6}, {}
    for name, model in _estimators_of_effects().items():
        outcome = outcome_for(model, y["y"] if name == "logit" else y)
        fitted[f"{name}, survey"] = clone(model).fit(X, outcome, **survey)
        drawing = clone(model).set_params(**BOOTSTRAP)
        for units, labels in ("rows", {}), ("clusters", given), ("strata", survey):
            fit = clone(drawing).fit(X, outcome, **labels)
            fitted[f"{name}, bootstrap of {units}"] = fit
    return fitted


def _fit_bootstraps():
    X, y, given = study()
    ols, clusters = skhdm.OLS(TARGETS, **BOOTSTRAP), given["clusters"]
    repeated = {"n_repeats": 3, "cv": 3, **BOOTSTRAP}
    # Beyond 4,096 units the bootstrap draws pools of them.
    long_X, long_y, _ = study(5000)
    rows = np.arange(5000)
    return {
        "bootstrap of pools": clone(ols).fit(long_X, long_y),
        "bootstrap of pooled clusters": clone(ols).fit(
            long_X, long_y, clusters=rows % 4500
        ),
        "bootstrap of pooled strata": clone(ols).fit(long_X, long_y, strata=rows % 5),
        "bootstrap of copies": clone(ols).fit(X, y, sample_weight=1 + clusters % 3),
        "bootstrap of pooled copies": clone(ols).fit(X, y, sample_weight=1 + clusters),
        "bootstrap of a small arm": skhdm.OLS("d", cov_type="HC3", **BOOTSTRAP).fit(
            X.assign(d=1.0 * (clusters < 2)), np.exp(y / 2)
        ),
        "bootstrap, with gaps": skhdm.DoubleSelection(TARGETS, **DROP, **BOOTSTRAP).fit(
            X, with_gaps(y)
        ),
        "bootstrap, absorbing": clone(ols).fit(
            X, y, clusters=clusters, fixed_effects=panel_labels()
        ),
        "bootstrap, repeated": skhdm.PartiallingOut(TARGETS, **repeated).fit(X, y),
        "bootstrap, repeated effect": skhdm.TreatmentEffect("d", **repeated).fit(
            X, y, **given
        ),
    }


def _fit_permutations():
    X, y, given = study()
    ols, clusters = skhdm.OLS(TARGETS, **PERMUTATION), given["clusters"]
    one_target = skhdm.OLS("d", **PERMUTATION)
    selection = skhdm.DoubleSelection(TARGETS, **DROP, **PERMUTATION)
    # Four of eight rows can be treated in 70 ways, which are fewer than the draws.
    tiny = pd.DataFrame({"d": [0.0, 1.0] * 4})
    return {
        "permutation": clone(ols).fit(X, y),
        "permutation, enumerated": clone(one_target).fit(tiny, y[:8]),
        "permutation, enumerated in blocks": clone(one_target).fit(
            tiny, y[:8], fixed_effects=np.arange(8) // 4
        ),
        "permutation in blocks": clone(ols).fit(X, y, fixed_effects=clusters % 6),
        "permutation, absorbing": clone(ols).fit(X, y, fixed_effects=panel_labels()),
        "permutation of clusters": clone(one_target).fit(
            X.assign(d=1.0 * (clusters < 25)), y, **given
        ),
        "permutation of copies": clone(ols).fit(X, y, sample_weight=1 + clusters % 3),
        "permutation after selection": clone(selection).fit(X, y),
        "permutation, with gaps": clone(selection).fit(X, with_gaps(y)),
    }


def _fit_series_and_surveys():
    X, y, given = study()
    labels, hac = panel_labels(), {"cov_type": "HAC"}
    models = {
        "least squares": skhdm.OLS(TARGETS, max_lag=4, **hac),
        "double selection": skhdm.DoubleSelection(TARGETS, **hac),
        "cross-fitted": skhdm.PartiallingOut(TARGETS, **hac, **FOLDS),
        "instruments": skhdm.RLassoIV("d", ["z", "c7"], **hac),
    }
    fitted = {}
    for name, model in models.items():
        fitted[f"{name}, series"] = clone(model).fit(X, y)
        fitted[f"{name}, panel of series"] = clone(model).fit(
            X, y, clusters=labels["year"], fixed_effects=labels["firm"]
        )
    fitted["subpopulation"] = skhdm.OLS(TARGETS, **DROP).fit(
        X,
        with_gaps(y),
        sample_weight=given["sample_weight"] * (X["c9"] > 0),
        strata=labels["year"],
    )
    return fitted


def _fit_treatments():
    X, y, given = study()
    effect, logit = skhdm.TreatmentEffect, LogisticRegression()
    groups = pd.DataFrame({"k": X["k"], "side": np.where(X["c2"] > 0, "up", "down")})
    arms = X.drop(columns="k").assign(a=1.0 * (X["k"] == 1), b=1.0 * (X["k"] == 2))
    by_group = {"subgroups": groups}
    return {
        "subgroups": effect("d").fit(X, y["y"], **by_group),
        "subgroups, in full": effect("d", estimand="att", cov_type="HC3").fit(
            X, y, **by_group, **given
        ),
        "subgroups, local": effect("d", instrument="z").fit(X, y["y"], **by_group),
        "subgroups, repeated": effect("d", n_repeats=2, **DROP, **FOLDS).fit(
            X, with_gaps(y), **by_group
        ),
        "subgroups, bootstrap": effect("d", **BOOTSTRAP).fit(X, y, **by_group),
        "arms": effect(["a", "b"]).fit(arms, y["y"]),
        "arms, in full": effect(["a", "b"], guard=True).fit(
            arms, y, subgroups=groups["side"], **given
        ),
        "learnt arms": effect(
            ["a", "b"], learner=Ridge(), classifier=logit, **FOLDS
        ).fit(arms, y),
        "classified outcome": effect("d", learner=logit, **FOLDS).fit(X, 1 * (y > 0)),
        "outcome by logistic lasso": effect("d", learner=skhdm.RLassoClassifier()).fit(
            X, 1 * (y["y"] > 0)
        ),
    }


def _fit_guarded():
    """Guard ten columns, which takes them all, and ninety, which selects."""
    X, y, given = study()
    extra = np.random.default_rng(2).normal(size=(len(X), 80))
    wide = X.join(pd.DataFrame(extra).add_prefix("e"))
    wide_y = y.add(0.15 * extra[:, :20].sum(axis=1), axis=0)
    models = {
        "partialling out": skhdm.PartiallingOut(TARGETS, guard=True),
        "cross-fitted": skhdm.PartiallingOut(TARGETS, guard=True, **FOLDS),
        "instruments": skhdm.RLassoIV("d", ["z", "c7"], guard=True),
        "average effect": skhdm.TreatmentEffect("d", guard=True),
        "local effect": skhdm.TreatmentEffect("d", instrument="z", guard=True),
    }
    fitted = {}
    for name, model in models.items():
        fitted[f"{name}, guarded"] = clone(model).fit(X, y, **given)
        fitted[f"{name}, guarded and wide"] = clone(model).fit(wide, wide_y["y"])
    fitted["weak instrument"] = skhdm.RLassoIV("d", "c9", select_instruments=False).fit(
        X, y["y"]
    )
    return fitted


def _fit_glms():
    X, y, given = study()
    labels, counts = panel_labels(), np.maximum(y, 0).round()
    poisson, pooled = skhdm.PoissonDoubleSelection, {"pool_controls": True}
    exposed = X.assign(c9=np.exp(X["c9"] / 2))
    panel = {"clusters": labels["firm"], "fixed_effects": labels}
    return {
        "pooled logit": skhdm.LogisticDoubleSelection(TARGETS, **pooled).fit(
            X, y["y"] > 0, **given
        ),
        "pooled counts": poisson(TARGETS, **pooled).fit(X, counts),
        "exposure": poisson(TARGETS, exposure="c9").fit(exposed, counts["y"]),
        "panel of counts": poisson(TARGETS).fit(X, counts, **panel),
        "panel of counts, in full": poisson(
            TARGETS, exposure="c9", guard=True, **pooled, **DROP
        ).fit(exposed, with_gaps(counts), given["sample_weight"], **panel),
    }


def _fit_factored():
    """Fit more hypotheses than rows or clusters."""
    X, _, given = study()
    noise = np.random.default_rng(3).normal(size=(len(X), 120))
    y = pd.DataFrame(noise).add_prefix("y").add(0.5 * X["d"], axis=0)
    few_X, few_y = X[["d", "c0"]][:30], y[:30]
    # So many draws of so many hypotheses are not kept, but made again on request.
    many_draws = {"n_resamples": 8999}
    return {
        "factored": skhdm.OLS("d").fit(few_X, few_y),
        "factored by clusters": skhdm.DoubleSelection("d").fit(X, y, **given),
        "factored bootstrap": skhdm.OLS("d", **BOOTSTRAP | many_draws).fit(
            few_X, few_y
        ),
        "factored permutation": skhdm.OLS("d", **PERMUTATION | many_draws).fit(
            few_X, few_y
        ),
    }


def _derive(fitted):
    """Adjust, rename and combine some of the fits."""
    derived = {}
    for name in (
        "double selection, bootstrap of rows",
        "least squares, bootstrap of strata",
        "permutation in blocks",
        "permutation, enumerated",
        "permutation, with gaps",
        "least squares, series",
        "instruments, survey",
        "subgroups, in full",
        "arms",
        "panel of counts",
        "factored",
    ):
        model = fitted[name]
        estimates = skhdm.Estimates.from_estimator(model)
        first = skhdm.Estimates.from_estimator(model, slice(4))
        derived |= {
            f"{name}, Romano-Wolf": skhdm.RomanoWolf.from_estimator(model, **DRAWS),
            f"{name}, Holm": skhdm.Holm.from_estimator(
                model, hypotheses=[1, 0], alternative="less", null=0.5
            ),
            f"{name}, renamed": estimates.rename({model.target_names_[0]: "First"}),
            f"{name}, combined": first.combine("pairwise").rename("{} apart".format),
        }
    return derived


def _fit_through_adjusters():
    X, y, given = study()
    effect = skhdm.TreatmentEffect("d", **BOOTSTRAP)
    return {
        "adjuster with subgroups and strata": skhdm.RomanoWolf(effect).fit(
            X, y, subgroups=X["k"], strata=given["clusters"] % 6, **given
        ),
        "adjuster of a permutation": skhdm.BenjaminiHochberg(
            skhdm.OLS(TARGETS, **PERMUTATION)
        ).fit(X, y),
    }


def fit_all():
    fitted = (
        _fit_each_estimator()
        | _fit_bootstraps()
        | _fit_permutations()
        | _fit_series_and_surveys()
        | _fit_treatments()
        | _fit_guarded()
        | _fit_glms()
        | _fit_factored()
    )
    return fitted | _derive(fitted) | _fit_through_adjusters()
