"""Write peers.json. Needs DoubleML and linearmodels, which the tests do not."""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIRM, DoubleMLPLR
from linearmodels.iv import IV2SLS
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor

HERE = Path(__file__).parent


def cross_fit(model, frame):
    model.set_sample_splitting(list(KFold(5).split(frame)))
    model.fit()
    return {"estimate": model.coef.tolist(), "std_error": model.se.tolist()}


def partially_linear(learner):
    frame = pd.read_csv(HERE / "tall.csv")
    data = DoubleMLData(frame, "y", ["x0", "x3", "x7"])
    return cross_fit(
        DoubleMLPLR(data, learner, learner, draw_sample_splitting=False), frame
    )


def interactive():
    frame = pd.read_csv(HERE / "treatment.csv").drop(columns="z")
    classifier = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    model = DoubleMLIRM(
        DoubleMLData(frame, "y", "d"), Ridge(), classifier, draw_sample_splitting=False
    )
    return cross_fit(model, frame)


def two_stage(weighted=False, **options):
    frame = pd.read_csv(HERE / "iv.csv")
    # x0 serves as a second endogenous column, and x1 as an instrument that moves it.
    endogenous, instruments = ["d", "x0"], [*frame.filter(like="z"), "x1"]
    controls = frame.drop(columns=["y", *endogenous, *instruments]).assign(one=1.0)
    weights = 1 + np.arange(len(frame)) % 7 / 3 if weighted else None
    model = IV2SLS(
        frame["y"], controls, frame[endogenous], frame[instruments], weights=weights
    )
    result = model.fit(debiased=True, **options)
    return {
        "estimate": result.params[endogenous].tolist(),
        "covariance": result.cov.loc[endogenous, endogenous].to_numpy().tolist(),
    }


if __name__ == "__main__":
    results = {
        "versions": {name: version(name) for name in ("DoubleML", "linearmodels")},
        "partially_linear": {
            "ridge": partially_linear(Ridge()),
            "neighbours": partially_linear(KNeighborsRegressor()),
        },
        "interactive": interactive(),
        "two_stage": {
            "nonrobust": two_stage(cov_type="unadjusted"),
            "robust": two_stage(cov_type="robust"),
            "weighted": two_stage(weighted=True, cov_type="robust"),
            "clustered": two_stage(cov_type="clustered", clusters=np.arange(300) % 40),
        },
    }
    (HERE / "peers.json").write_text(json.dumps(results, indent=1) + "\n")
