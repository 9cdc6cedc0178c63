"""One small adapter for each tool. It returns the estimates, and may add its own time.

A peer that is not installed is left out of the run.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV

import skhdm
from benchmarks.speed.workloads import CONTROLS, INSTRUMENTS, LAST, Problem

_R_SCRIPT = """
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[2])
table <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), n)
suppressMessages(library(hdm))
seconds <- system.time(fit <- rlassoEffects(
  table[, -1], table[, 1], index = as.integer(arguments[-(1:2)]),
  method = "double selection"
))[["elapsed"]]
cat(format(c(seconds, fit$coefficients), digits = 15))
"""


def ours(problem: Problem) -> Any:
    return skhdm.DoubleSelection(problem.targets).fit(problem.X, problem.y).effects_


def statspai(problem: Problem) -> Any:
    from statspai import rlasso_effects

    fits = rlasso_effects(
        problem.X, problem.y, index=problem.targets, method="double selection"
    )
    return [fit.alpha for fit in fits.values()]


def hdmpy(problem: Problem) -> Any:
    from hdmpy import rlassoEffects

    fit = rlassoEffects(
        problem.X, problem.y, index=problem.targets, method="double selection"
    )
    return np.ravel(fit.res["coefficients"])


def _frame(problem: Problem) -> pd.DataFrame:
    return pd.DataFrame(problem.X).add_prefix("x").assign(y=problem.y)


def doubleml(problem: Problem) -> Any:
    from doubleml import DoubleMLData, DoubleMLPLR

    data = DoubleMLData(_frame(problem), "y", [f"x{j}" for j in problem.targets])
    return DoubleMLPLR(data, LassoCV(), LassoCV()).fit().coef


def r_hdm(problem: Problem) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "table"), Path(folder, "run.R")
        np.vstack([problem.y, problem.X.T]).tofile(data)
        script.write_text(_R_SCRIPT)
        arguments = [len(problem.y), *(target + 1 for target in problem.targets)]
        output = subprocess.check_output(
            ["Rscript", script, data, *map(str, arguments)]
        )
    seconds, *estimates = map(float, output.split())
    return estimates, seconds


DOUBLE_SELECTION = {
    "skhdm": ours,
    "statspai": statspai,
    "hdmpy": hdmpy,
    "DoubleML": doubleml,
    "R hdm": r_hdm,
}


def is_installed(peer: str) -> bool:
    if peer != "R hdm":
        return find_spec(peer.lower()) is not None
    command = ["Rscript", "-e", "library(hdm)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def _effects(model: Any) -> Callable[[Problem], Any]:
    return lambda problem: model.fit(problem.X, problem.y).effects_


def _statspai_logit(problem: Problem) -> Any:
    from statspai import rlassologit

    return rlassologit(problem.X, problem.y).beta


def _statspai_logit_effects(problem: Problem) -> Any:
    from statspai import rlassologit_effects

    fits = rlassologit_effects(problem.X, problem.y, index=problem.targets)
    return [fit.alpha for fit in fits.values()]


def _statspai_iv(controls: bool, instruments: bool, problem: Problem) -> Any:
    from statspai import rlasso_iv

    X, y, _ = problem
    roles = y, X[:, LAST], X[:, INSTRUMENTS], X[:, CONTROLS]
    return np.ravel(rlasso_iv(*roles, select_X=controls, select_Z=instruments).coef)[:1]


def _statspai_treatment(model: str, problem: Problem) -> Any:
    import statspai

    roles = _frame(problem), "y", f"x{LAST}", [f"x{j}" for j in range(LAST)]
    if model == "aipw":
        return [statspai.aipw(*roles, cross_fit=False).estimate]
    lasso = statspai.RlassoRegressor
    of_treatment = statspai.RlassologitClassifier() if model == "irm" else lasso()
    return [
        statspai.dml(
            *roles, model=model, model_y=lasso(), model_d=of_treatment
        ).estimate
    ]


def _iv(controls: bool, instruments: bool) -> tuple[str, Callable, Callable]:
    model = skhdm.RLassoIV(
        LAST, INSTRUMENTS, select_controls=controls, select_instruments=instruments
    )
    return "instrumented", _effects(model), partial(_statspai_iv, controls, instruments)


# The kind of problem, our fit, and the nearest in statspai.
MODELS = {
    "RLassoClassifier": (
        "binary",
        lambda problem: skhdm.RLassoClassifier().fit(problem.X, problem.y).coef_[0],
        _statspai_logit,
    ),
    "LogisticDoubleSelection, 5 targets": (
        "binary",
        lambda problem: _effects(skhdm.LogisticDoubleSelection(problem.targets))(
            problem
        ),
        _statspai_logit_effects,
    ),
    "RLassoIV, both": _iv(True, True),
    "RLassoIV, controls": _iv(True, False),
    "RLassoIV, instruments": _iv(False, True),
    "RLassoIV, neither": _iv(False, False),
    "TreatmentEffect, cv=5": (
        "treated",
        _effects(skhdm.TreatmentEffect(LAST, cv=5, random_state=0)),
        partial(_statspai_treatment, "irm"),
    ),
    "TreatmentEffect, beside aipw": (
        "treated",
        _effects(skhdm.TreatmentEffect(LAST)),
        partial(_statspai_treatment, "aipw"),
    ),
    "PartiallingOut, cv=5": (
        "linear",
        _effects(skhdm.PartiallingOut(LAST, cv=5, random_state=0)),
        partial(_statspai_treatment, "plr"),
    ),
}
