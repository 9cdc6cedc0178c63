"""A program written against release 0.1.0, which uses every estimator.

``python program.py FOLDER`` stores what it sees under whichever skhdm it imports. It
may use only what that release has.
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
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline

import skhdm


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


def fit_all():
    """Fit each model plainly, and with weights, clusters and several outcomes."""
    X, y, given = study()
    fitted = {}
    for name, model in _models().items():
        fitted[name] = clone(model).fit(
            X, y["y"] > 0 if is_classifier(model) else y["y"]
        )
        if "formula" not in name and name != "pipeline":
            outcome = y["y"] > 0 if is_classifier(model) else y
            fitted[f"{name}, in full"] = clone(model).fit(X, outcome, **given)
    fitted["read"] = skhdm.Holm.from_estimator(fitted["pipeline"])
    return fitted


def _is_plain(value):
    return isinstance(value, np.ndarray | np.generic | float | int | list)


def numbers_of(model):
    """Return a model's fitted attributes, and what its methods give."""
    X = study()[0]
    seen = {
        name: value if _is_plain(value) else type(value).__name__
        for name, value in vars(model).items()
        if name.endswith("_") and not name.startswith("_")
    }
    for method in "predict", "predict_proba", "decision_function", "transform":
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


def main(folder):
    warnings.simplefilter("ignore")
    fitted = fit_all()
    seen = {
        "file": skhdm.__file__,
        "signatures": signatures(),
        "numbers": {name: numbers_of(model) for name, model in fitted.items()},
        "functions": numbers_of_functions(fitted),
        "summaries": {
            name: str(model.summary())
            for name, model in fitted.items()
            if hasattr(model, "summary")
        },
        "pickles": {name: pickle.dumps(model) for name, model in fitted.items()},
    }
    (Path(folder) / "seen.pickle").write_bytes(pickle.dumps(seen))


if __name__ == "__main__":
    main(sys.argv[1])
