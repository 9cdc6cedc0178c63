"""Where the names in the pickles of past releases are today."""

import importlib
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from skhdm._nuisance.features import features_of
from skhdm._typing import Array, Matrix

# From "module.name" in a released pickle to the same today, both within skhdm.
_MOVED = {
    "_covariance.permutation.Units": "_resampling.dealing.ShuffledUnits",
    "_data.design.Design": "_formula.coding.FormulaCoding",
    "_data.design.FormulaCoding": "_formula.coding.FormulaCoding",
    "_data.terms.TermSelector": "_formula.terms.TermSelector",
    "_data.variables.Variable": "_formula.variables.Variable",
    "_estimators.by_pattern._side_by_side": "_models.by_pattern.side_by_side",
    "_estimators.rlasso_iv._structural_values": "_models.iv.model.structural_values",
    "_estimators.treatment_effect._by_arm": "_models.treatment.predictors.by_arm",
    "_estimators.treatment_fit._by_arm": "_models.treatment.predictors.by_arm",
    "_inference.contrasts.WaldTest": "_inference.wald.WaldTest",
    "_models.learners._predict_outcomes": "_compat.old_paths._predict_outcomes",
    "_models.shared.features.Features": "_nuisance.features.Features",
    "_models.shared.features.LinearPart": "_nuisance.features.LinearPart",
    "_models.shared.learners.FittedLearners": "_nuisance.functions.FittedLearners",
    "_nuisance.learners.FittedLearners": "_nuisance.functions.FittedLearners",
    "_nuisance.propensity._in_columns": "_nuisance.functions.in_columns",
} | {
    f"{folder}.propensity.{old}": f"_nuisance.functions.{new}"
    for folder in ("_models", "_nuisance")
    for old, new in [
        ("_by_classifier", "by_classifier"),
        ("_by_logit", "by_logit"),
        ("_constant", "by_constant"),
        ("_with_always", "with_always"),
    ]
}
_MOVED_MODULES = {
    "_pickles": "_compat.old_paths",
    "_covariance.bootstrap": "_resampling.bootstrap",
    "_covariance.classical": "_dependence.classical",
    "_covariance.counts": "_dependence.counts",
    "_covariance.dependence": "_dependence.base",
    "_covariance.permutation": "_resampling.permutation",
    "_covariance.resampling": "_resampling.resampler",
    "_covariance.serial": "_dependence.serial",
    "_covariance.strata": "_dependence.strata",
    "_covariance.stratified_bootstrap": "_resampling.stratified_bootstrap",
    "_covariance.two_way": "_dependence.two_way",
    "_nuisance.subgroup_controls": "_models.treatment.subgroup_controls",
}


def _predict_outcomes(fitted: Sequence[Any], columns: Array, x: Matrix) -> Array:
    """Predict as release 0.1.0 did with a user's learner."""
    features = features_of(x, columns)
    values = np.column_stack([learner.predict(features) for learner in fitted])
    return values[:, 0] if len(fitted) == 1 else values


def _module(name: str) -> ModuleType:
    """Return a module, or an empty stand-in for one that is gone."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        _module(name.rpartition(".")[0])
        return sys.modules.setdefault(name, ModuleType(name))


def register_old_paths() -> None:
    """Let pickle find each moved name where it used to be."""
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"skhdm.{old}"] = importlib.import_module(f"skhdm.{new}")
    for old, new in _MOVED.items():
        old_module, old_name = f"skhdm.{old}".rsplit(".", 1)
        module, name = f"skhdm.{new}".rsplit(".", 1)
        moved = getattr(importlib.import_module(module), name)
        setattr(_module(old_module), old_name, moved)
