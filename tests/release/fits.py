"""The fits of the program, which use only what their release has."""

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_selector
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import skhdm
from tests.release import fits_since_0_3
from tests.release.study import is_since, outcome_for, panel_labels, study, with_gaps


def _models():
    targets, folds = ["d", "c0", "c1"], {"cv": 3, "random_state": 0}
    effects = skhdm.DoubleSelection(targets)
    formula = skhdm.Formula("d * C(k) + center(c3) + `c5` + I(c1**2) + poly(c2, 2)")
    return {
        "lasso": skhdm.RLasso(always_include="c1"),
        "plain lasso": skhdm.RLasso(post=False, fit_intercept=False),
        "simulated lasso": skhdm.RLasso(x_dependent=True, random_state=0),
        "logistic lasso": skhdm.RLassoClassifier(),
        "least squares": skhdm.OLS(targets, cov_type="HC3"),
        "double selection": effects,
        "pooled": skhdm.DoubleSelection(
            targets, always_include="c2", pool_controls=True, cov_type="HC3"
        ),
        "own lasso": skhdm.DoubleSelection(targets, selector=skhdm.RLasso(c=1.2)),
        "own selector": skhdm.DoubleSelection(targets, selector=Lasso(0.1)),
        "partialling out": skhdm.PartiallingOut(targets),
        "cross-fitted": skhdm.PartiallingOut(targets, **folds),
        "own learner": skhdm.PartiallingOut(targets, learner=Ridge(), **folds),
        "logit": skhdm.LogisticDoubleSelection(targets),
        "instruments": skhdm.RLassoIV("d", ["z", "c7"]),
        "two stages": skhdm.RLassoIV(
            "d", "z", select_controls=False, select_instruments=False
        ),
        "learnt instruments": skhdm.RLassoIV("d", "z", learner=Ridge(), **folds),
        "average effect": skhdm.TreatmentEffect("d"),
        "local effect": skhdm.TreatmentEffect("d", instrument="z", estimand="att"),
        "learnt effect": skhdm.TreatmentEffect(
            "d", learner=Ridge(), classifier=LogisticRegression(), **folds
        ),
        "Romano-Wolf": skhdm.RomanoWolf(effects, random_state=0),
        "Holm": skhdm.Holm(effects, hypotheses=[0, 1]),
        "Bonferroni": skhdm.Bonferroni(effects),
        "Benjamini-Hochberg": skhdm.BenjaminiHochberg(effects),
        "Hommel": skhdm.MultipleTestingAdjuster(effects, method="hommel"),
        "formula": formula,
        "sparse formula": skhdm.Formula("C(k) * c0", sparse=True),
        "pipeline": make_pipeline(
            formula, skhdm.DoubleSelection(make_column_selector("^d"))
        ),
    }


def _models_since_0_2():
    targets, folds = ["d", "c0", "c1"], {"cv": 3, "random_state": 0}
    X = study()[0]
    known = LogisticRegression().fit(X.drop(columns="d").to_numpy(), X["d"])
    tree, always = DecisionTreeRegressor(max_depth=3), {"always_include": "c2"}
    return {
        "guarded": skhdm.DoubleSelection(targets, guard=True, cov_type="HC3"),
        "guarded logit": skhdm.LogisticDoubleSelection(targets, guard=True),
        "counts": skhdm.PoissonDoubleSelection(targets, cov_type="HC3"),
        "guarded counts": skhdm.PoissonDoubleSelection(targets, guard=True),
        "first penalty": skhdm.RLasso(c0=1.1),
        "repeated": skhdm.PartiallingOut(targets, n_repeats=3, **folds),
        "tree": skhdm.PartiallingOut(targets, learner=tree, **always, **folds),
        "repeated instruments": skhdm.RLassoIV(
            "d", "z", select_instruments=False, n_repeats=3, **folds
        ),
        "repeated effect": skhdm.TreatmentEffect(
            "d", classifier=LogisticRegression(), n_repeats=2, **always, **folds
        ),
        "known propensity": skhdm.TreatmentEffect(
            "d", classifier=FrozenEstimator(known), **folds
        ),
        "one-sided": skhdm.RomanoWolf(
            skhdm.OLS(skhdm.make_term_selector("d", "c0")),
            alternative="greater",
            null=0.5,
            random_state=0,
        ),
    }


def _fit_panels(models):
    """Fit with fixed effects, two-way clusters and missing outcomes."""
    X, y, _ = study()
    labels, gaps, fitted = panel_labels(), with_gaps(y), {}
    for name, model in models.items():
        if "missing_outcomes" in model.get_params(deep=False):
            dropping = clone(model).set_params(missing_outcomes="drop")
            fitted[f"{name}, with gaps"] = dropping.fit(X, outcome_for(model, gaps))
        if name in ("pooled", "guarded", "two stages", "tree", "lasso"):
            fitted[f"{name}, absorbing"] = clone(model).fit(
                X, y, clusters=labels["firm"], fixed_effects=labels
            )
        if name in ("double selection", "two stages", "average effect", "lasso"):
            fitted[f"{name}, two-way"] = clone(model).fit(X, y["y"], clusters=labels)
    return fitted


def fit_all(release):
    """Fit each model plainly, and with weights, clusters and several outcomes."""
    X, y, given = study()
    models = _models() | (_models_since_0_2() if is_since(release, "0.2.0") else {})
    fitted = {}
    for name, model in models.items():
        fitted[name] = clone(model).fit(X, outcome_for(model, y["y"]))
        if "formula" not in name and name != "pipeline":
            outcome = outcome_for(model, y["y"] if is_classifier(model) else y)
            fitted[f"{name}, in full"] = clone(model).fit(X, outcome, **given)
    fitted["read"] = skhdm.Holm.from_estimator(fitted["pipeline"])
    if is_since(release, "0.2.0"):
        fitted |= _fit_panels(models)
        estimates = skhdm.Estimates.from_estimator(fitted["guarded, in full"])
        fitted["combined"] = estimates.combine("pairwise").rename(str.upper)
        fitted["given"] = skhdm.Estimates([1.0, 2.0], np.eye(2), df=30)
    if is_since(release, "0.3.0"):
        fitted |= fits_since_0_3.fit_all()
    return fitted
