"""A program written against each release, which uses every estimator.

``python program.py FOLDER RELEASE`` stores what it sees under whichever skhdm it
imports. It uses only what that release has.
"""

import inspect
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_selector
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import skhdm

_FUNCTIONS_OF_X = [
    "predict",
    "predict_proba",
    "decision_function",
    "transform",
    "predict_propensity",
]


def study():
    """Return columns, two outcomes, weights and clusters; z is an instrument for d."""
    rng, n = np.random.default_rng(0), 600
    X = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("c")
    X["z"] = 1.0 * (0.5 * X["c4"] + rng.logistic(size=n) > 0)
    X["d"] = 1.0 * (3 * X["z"] - 1.5 + 0.5 * X["c3"] + rng.logistic(size=n) > 0)
    X["k"] = 1.0 * rng.integers(0, 3, n)
    signal = X["d"] - X["c3"] + 1.5 * X["c5"]
    y = pd.DataFrame({name: signal + rng.logistic(size=n) for name in ("y", "w")})
    given = {"sample_weight": rng.uniform(0.5, 2, n), "clusters": np.arange(n) % 60}
    return X, y, given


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


def _outcome_for(model, y):
    if type(model).__name__ == "PoissonDoubleSelection":
        return np.maximum(y, 0)
    return y > 0 if is_classifier(model) else y


def _fit_panels(models):
    """Fit with fixed effects, two-way clusters and missing outcomes."""
    X, y, given = study()
    rng = np.random.default_rng(1)
    labels = pd.DataFrame({"firm": given["clusters"], "year": np.arange(600) // 20})
    gaps, fitted = y.mask(rng.random(y.shape) < 0.1), {}
    for name, model in models.items():
        if "missing_outcomes" in model.get_params(deep=False):
            dropping = clone(model).set_params(missing_outcomes="drop")
            fitted[f"{name}, with gaps"] = dropping.fit(X, _outcome_for(model, gaps))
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
    models = _models() | (_models_since_0_2() if release != "0.1.0" else {})
    fitted = {}
    for name, model in models.items():
        fitted[name] = clone(model).fit(X, _outcome_for(model, y["y"]))
        if "formula" not in name and name != "pipeline":
            outcome = _outcome_for(model, y["y"] if is_classifier(model) else y)
            fitted[f"{name}, in full"] = clone(model).fit(X, outcome, **given)
    fitted["read"] = skhdm.Holm.from_estimator(fitted["pipeline"])
    if release != "0.1.0":
        fitted |= _fit_panels(models)
        estimates = skhdm.Estimates.from_estimator(fitted["guarded, in full"])
        fitted["combined"] = estimates.combine("pairwise").rename(str.upper)
        fitted["given"] = skhdm.Estimates([1.0, 2.0], np.eye(2), df=30)
    return fitted


def other_objects(fitted, release):
    """Return what else users may have stored."""
    X, y, _ = study()
    model = fitted["double selection"]
    objects = [model.summary(), skhdm.sup_score_test(X, y, random_state=0)]
    if release != "0.1.0":
        objects.append(skhdm.Estimates.from_estimator(model).wald_test())
    return objects


def _is_plain(value):
    return isinstance(value, np.ndarray | np.generic | float | int | list)


def numbers_of(model, release):
    """Return a model's fitted attributes, and what its methods give."""
    X = study()[0]
    seen = {
        name: value if _is_plain(value) else type(value).__name__
        for name, value in vars(model).items()
        if name.endswith("_") and not name.startswith("_")
    }
    for method in _FUNCTIONS_OF_X[: 4 if release == "0.1.0" else None]:
        if hasattr(model, method) and model.n_features_in_ == X.shape[1]:
            seen[method] = np.asarray(getattr(model, method)(X))
    if hasattr(model, "get_feature_names_out") and not hasattr(model, "steps"):
        seen["names out"] = model.get_feature_names_out()
    if hasattr(model, "summary"):
        table = model.summary().to_frame()
        seen |= {f"summary {name}": column.to_numpy() for name, column in table.items()}
    if hasattr(model, "conf_int"):
        seen["joint"] = model.conf_int(joint=True, random_state=0).to_numpy()
        seen["counts"] = skhdm.compare_adjustments(model, random_state=0).to_numpy()
    if release != "0.1.0" and hasattr(model, "conf_set"):
        seen["set"] = model.conf_set().to_numpy()
    if release != "0.1.0" and hasattr(model, "__maketables_stat__"):
        seen["rows"] = str(model.__maketables_stat__("N"))
        seen["clusters"] = str(model.__maketables_stat__("n_clusters"))
    return seen


def numbers_of_functions(fitted):
    X, y, given = study()
    test = skhdm.sup_score_test(X.iloc[:, :3], y, random_state=0, **given)
    model = fitted["double selection"]
    displays = [
        skhdm.EffectsDisplay.from_estimator(model, random_state=0),
        skhdm.PValueDisplay.from_estimator(model, random_state=0),
        skhdm.SelectionDisplay.from_estimator(model),
    ]
    return {
        "sup-score": [test.statistic, test.pvalue, test.critical_value()],
        "adjusted": skhdm.adjust_pvalues([0.01, 0.04, 0.03], "BY"),
        "wages": skhdm.datasets.make_wage_gap(50, random_state=0)[1].to_numpy(),
        "toeplitz": skhdm.datasets.make_toeplitz_regression(random_state=0)[1],
        **{type(shown).__name__: shown.table.to_numpy() for shown in displays},
    }


def _parameters(function):
    return [
        (p.name, p.kind.name, None if p.default is p.empty else repr(p.default))
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Return the parameters of every public function, class and method."""
    found = {}
    for module in skhdm, skhdm.datasets:
        for name in set(module.__all__) - {"datasets"}:
            item = getattr(module, name)
            found[name] = _parameters(item)
            for member in dir(item) if inspect.isclass(item) else []:
                if not member.startswith("_"):
                    value = getattr(item, member)
                    is_method = inspect.isroutine(value)
                    found[f"{name}.{member}"] = _parameters(value) if is_method else []
    return found


def main(folder, release):
    warnings.simplefilter("ignore")
    fitted = fit_all(release)
    seen = {
        "file": skhdm.__file__,
        "release": release,
        "signatures": signatures(),
        "numbers": {name: numbers_of(model, release) for name, model in fitted.items()},
        "functions": numbers_of_functions(fitted),
        "summaries": {
            name: str(model.summary())
            for name, model in fitted.items()
            if hasattr(model, "summary")
        },
        "pickles": {name: pickle.dumps(model) for name, model in fitted.items()},
        "others": [
            (repr(one), pickle.dumps(one)) for one in other_objects(fitted, release)
        ],
    }
    (Path(folder) / "seen.pickle").write_bytes(pickle.dumps(seen))


if __name__ == "__main__":
    main(*sys.argv[1:])
