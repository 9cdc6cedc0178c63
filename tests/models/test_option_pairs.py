"""Every pair of an estimator's options and input forms, on data with a known effect.

A few dozen combinations hold all the pairs. Each must land near the truth, and the
pairs that cannot work must refuse with their cause.
"""

import itertools
from functools import cache

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.ensemble import VotingRegressor
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skhdm import (
    OLS,
    DoubleSelection,
    LogisticDoubleSelection,
    PartiallingOut,
    PoissonDoubleSelection,
    RLasso,
    RLassoClassifier,
    RLassoIV,
    TreatmentEffect,
)
from tests.helpers import allows, dummies

N, N_GROUPS, N_OWN = 2400, 24, 8
GROUP = np.arange(N) % N_GROUPS
BOTH = np.column_stack([GROUP, np.arange(N) // 80])
FORMS = {
    "array": lambda X: X.to_numpy(),
    "float32": lambda X: X.to_numpy(np.float32),
    "pandas": lambda X: X,
    "polars": lambda X: pl.DataFrame(X.to_dict("list")),
    "sparse": lambda X: sparse.csr_array(X.to_numpy()),
    "dask array": lambda X: da.from_array(X.to_numpy(), chunks=(N // 2, -1)),
    "dask frame": lambda X: dd.from_pandas(X, npartitions=2),
}
LEARNERS = {
    "default": None,
    "homoscedastic": RLasso(penalty="homoscedastic"),
    "no refit": RLasso(post=False),
    "simulated": RLasso(x_dependent=True, n_resamples=200, random_state=0),
    "lasso": Lasso(0.01),
    "pipeline": make_pipeline(MaxAbsScaler(), Lasso(0.002)),
    "ensemble": VotingRegressor([("ridge", Ridge())]),
}
OTHER_LEARNERS = ["lasso", "pipeline", "ensemble"]
VALUES = {
    "learner": LEARNERS,
    "selector": LEARNERS,
    "classifier": {
        "default": None,
        "no refit": RLassoClassifier(post=False),
        "logit": LogisticRegression(),
    },
    "cv": {
        "none": None,
        "int": 3,
        "rows": KFold(3, shuffle=True),
        "groups": GroupKFold(3, shuffle=True),
    },
    "always_include": {"none": None, "confounder": 2, "dummies": slice(N_OWN, None)},
}
INPUTS = {
    "form": list(FORMS),
    "weights": ["none", "frequency", "sampling", "some zero"],
    "clusters": ["none", "groups", "small", "two-way"],
    "fixed_effects": ["none", "groups", "two sets"],
    "outcomes": [1, 2, "with gaps"],
    "cov_type": ["robust", "HC3", "nonrobust"],
}
FLAG = [False, True]
SELECTING = INPUTS | {
    "always_include": list(VALUES["always_include"]),
    "n_jobs": [None, 2],
}
LEARNING = SELECTING | {
    "learner": list(LEARNERS),
    "cv": list(VALUES["cv"]),
    "n_repeats": [1, 2],
    "guard": FLAG,
}
OPTIONS = {
    OLS: INPUTS,
    DoubleSelection: SELECTING
    | {"selector": list(LEARNERS), "pool_controls": FLAG, "guard": FLAG},
    PartiallingOut: LEARNING,
    LogisticDoubleSelection: SELECTING | {"guard": FLAG, "pool_controls": FLAG},
    PoissonDoubleSelection: SELECTING | {"guard": FLAG, "pool_controls": FLAG},
    RLassoIV: LEARNING
    | {"select_controls": FLAG[::-1], "select_instruments": FLAG[::-1]},
    TreatmentEffect: LEARNING
    | {
        "classifier": list(VALUES["classifier"]),
        "instrument": [None, 1],
        "estimand": ["ate", "att"],
        "clip": [0.01, 0.001],
        "subgroups": FLAG,
        "resampling": [None, "bootstrap"],
    },
}
GLMS = LogisticDoubleSelection, PoissonDoubleSelection
ABSORBED, CLUSTERED = INPUTS["fixed_effects"][1:], INPUTS["clusters"][1:]
DASK = {"form": ["dask array", "dask frame"]}
# The estimators, the settings that clash, and what the error says.
REFUSALS = [
    (
        OPTIONS,
        {"cov_type": ["nonrobust"], "clusters": CLUSTERED},
        "ignore clusters",
    ),
    (
        [LogisticDoubleSelection, TreatmentEffect],
        {"fixed_effects": ABSORBED},
        "always_include",
    ),
    (
        [DoubleSelection],
        {"form": ["sparse"], "selector": OTHER_LEARNERS, "fixed_effects": ABSORBED},
        "needs dense X",
    ),
    (OPTIONS, {"cv": ["groups"], "clusters": ["two-way"]}, "splits a cluster"),
    ([TreatmentEffect], {"cov_type": ["nonrobust"]}, "cov_type"),
    ([*GLMS, RLassoIV, TreatmentEffect], DASK, "in memory"),
    ([DoubleSelection], DASK | {"selector": OTHER_LEARNERS}, "in memory"),
    ([DoubleSelection], {"selector": ["ensemble"]}, "coef_"),
    (
        [DoubleSelection],
        {
            "form": ["sparse"],
            "selector": OTHER_LEARNERS,
            "always_include": ["confounder", "dummies"],
        },
        "needs dense X",
    ),
    ([PartiallingOut], DASK | {"learner": OTHER_LEARNERS}, "in memory"),
    ([PartiallingOut], DASK | {"cv": ["int", "rows", "groups"]}, "in memory"),
    ([PartiallingOut], DASK | {"n_repeats": [2]}, "in memory"),
    (OPTIONS, {"cv": ["rows"], "clusters": CLUSTERED}, "splits a cluster"),
    (OPTIONS, {"cv": ["groups"], "clusters": ["none"]}, "groups"),
    (OPTIONS, {"guard": [True], "learner": OTHER_LEARNERS}, "learner_scores_"),
    (OPTIONS, {"guard": [True], "classifier": ["logit"]}, "learner_scores_"),
    (OPTIONS, {"resampling": ["bootstrap"], "clusters": ["two-way"]}, "[Tt]wo"),
]


def refusals(kind):
    return [
        (clash, cause)
        for kinds, clash, cause in REFUSALS
        if kind in kinds and clash.keys() <= OPTIONS[kind].keys()
    ]


def is_refused(kind, settings):
    return any(
        all(settings.get(name, ()) in values for name, values in clash.items())
        for clash, _ in refusals(kind)
    )


def pairs_in(settings):
    return set(itertools.combinations(sorted(settings.items(), key=lambda s: s[0]), 2))


@cache
def covering(kind):
    """Return allowed combinations that hold every pair that any allowed one holds."""
    options, rng = OPTIONS[kind], np.random.default_rng(0)

    def draw():
        return {name: v[rng.integers(len(v))] for name, v in options.items()}

    pool = [draw() for _ in range(3000)]
    pool = [(s, pairs_in(s)) for s in pool if not is_refused(kind, s)]
    # Dask allows few of the other settings, so chance alone would miss some pairs.
    on_dask = {"cv": "none", "n_repeats": 1, "learner": "default"}
    if kind is PartiallingOut:
        more = (draw() | on_dask for _ in range(500))
        pool += [(s, pairs_in(s)) for s in more if not is_refused(kind, s)]
    wanted, chosen = set().union(*(pairs for _, pairs in pool)), []
    while wanted:
        settings, pairs = max(pool, key=lambda entry: len(entry[1] & wanted))
        chosen.append(settings)
        wanted -= pairs
    return chosen


@cache
def study(kind, with_group_effects):
    """Column 0 has the effect 1, column 1 is its instrument and column 2 confounds.

    The groups' levels confound too where they are absorbed or always included.
    """
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, N_OWN))
    index = X[:, 2] + with_group_effects * rng.uniform(-1, 1, N_GROUPS)[GROUP]
    X[:, 1] = 0.5 * index + rng.logistic(size=N) > 0
    X[:, 0] = 3 * X[:, 1] - 1.5 + 0.7 * index + rng.logistic(size=N) > 0
    if kind is LogisticDoubleSelection:
        y = (X[:, :1] - 0.5 + 1.5 * index[:, None] + rng.logistic(size=(N, 2))) > 0
    elif kind is PoissonDoubleSelection:
        y = rng.poisson(
            np.exp(X[:, :1] + 0.8 * index[:, None]) * rng.gamma(9, 0.2, (N, 2))
        )
    else:
        y = X[:, :1] + 2 * index[:, None] + 0.5 * rng.normal(size=(N, 2))
    return pd.DataFrame(X).add_prefix("c").join(dummies(GROUP) * 1.0), y


def fit(kind, settings):
    options, rng = dict(settings), np.random.default_rng(1)
    sets = {"none": None, "groups": GROUP, "two sets": BOTH}[
        options.pop("fixed_effects")
    ]
    has_levels = (
        options.get("always_include", "dummies") == "dummies" or sets is not None
    )
    (X, y), outcomes = study(kind, has_levels), options.pop("outcomes")
    y = y[:, 0] if outcomes == 1 else y
    if outcomes == "with gaps":
        y, options["missing_outcomes"] = (
            np.where(rng.random((N, 2)) < 0.1, np.nan, y),
            "drop",
        )
    weights = {
        "none": None,
        "frequency": rng.integers(1, 3, N),
        "sampling": rng.uniform(0.5, 2, N),
        "some zero": rng.uniform(0.5, 2, N) * (rng.random(N) > 0.1),
    }[options.pop("weights")]
    clusters = {
        "none": None,
        "groups": GROUP,
        "small": np.arange(N) // 3,
        "two-way": BOTH,
    }[options.pop("clusters")]
    given = {"sample_weight": weights, "clusters": clusters, "fixed_effects": sets}
    if options.pop("subgroups", False):
        given["subgroups"] = X["c3"] > 0
    X = FORMS[options.pop("form")](X)
    options = {k: VALUES[k][v] if k in VALUES else v for k, v in options.items()}
    model = kind(0, 1, **options) if kind is RLassoIV else kind(0, **options)
    if "cv" in options:
        model.set_params(random_state=0)
    return model.fit(X, y, **given)


def label(value):
    return getattr(value, "__name__", None) or ",".join(
        map(str, getattr(value, "values", list)())
    )


@pytest.mark.parametrize("kind", OPTIONS, ids=label)
def test_every_pair_is_tried(kind):
    tried = set().union(*map(pairs_in, covering(kind)))
    for first, second in itertools.combinations(sorted(OPTIONS[kind]), 2):
        for values in itertools.product(OPTIONS[kind][first], OPTIONS[kind][second]):
            pair = tuple(zip((first, second), values, strict=True))
            # A third setting can be forced, as clusters are by GroupKFold.
            forced = [dict(pair) | {"clusters": c} for c in INPUTS["clusters"]]
            is_impossible = all(is_refused(kind, s | dict(pair)) for s in forced)
            assert pair in tried or is_impossible, pair


@pytest.mark.parametrize(
    ("kind", "settings"), [(k, s) for k in OPTIONS for s in covering(k)], ids=label
)
@allows("counts")
@allows("balance", "clipped", "loadings", "missed", "tail")
def test_it_lands_near_the_truth(kind, settings):
    model = fit(kind, settings)
    # Leaving out the confounder would move a linear effect by 1, and a logit's by 0.5.
    largest_error = 0.2 if kind is LogisticDoubleSelection else 0.1
    largest_error *= np.sqrt(1 + settings.get("subgroups", False))  # Half the rows.
    assert np.all(model.std_errors_ < largest_error)
    assert np.all(np.abs(model.effects_ - 1) < 4 * model.std_errors_)
    if kind is RLassoIV:
        lower, upper = model.conf_set(0.9999).to_numpy().T
        assert len(lower) == len(model.effects_)
        assert np.all((lower > 0) & (lower < 1) & (upper > 1) & (upper < 2))
    if kind is TreatmentEffect:
        X = study(kind, settings["always_include"] == "dummies")[0]
        chances = model.predict_propensity(FORMS[settings["form"]](X))
        arm = X.iloc[:, settings["instrument"] or 0]
        assert np.all(np.corrcoef(arm, chances.T)[0, 1:] > 0.15)
        assert np.all(np.abs(chances.mean(axis=0) - arm.mean()) < 0.03)


def clashes():
    for kind, options in OPTIONS.items():
        defaults = {name: values[0] for name, values in options.items()}
        for clash, cause in refusals(kind):
            for values in itertools.product(*clash.values()):
                settings = defaults | dict(zip(clash, values, strict=True))
                yield pytest.param(
                    kind, settings, cause, id=f"{kind.__name__},{values}"
                )


@pytest.mark.parametrize(("kind", "settings", "cause"), list(clashes()))
def test_a_clash_names_its_cause(kind, settings, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        fit(kind, settings)
