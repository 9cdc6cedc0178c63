"""What a pickle holds: arrays, dicts and the user's own objects, under a version.

A record becomes a dict with its name under ``_TAG``. The names here are part of the
format, and the places of the classes are not. A field that is added needs a default.
"""

from dataclasses import fields, is_dataclass
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from skhdm._compat.old_records import upgraded
from skhdm._covariance.storage import WholeCovariance
from skhdm._inference.record import Inference
from skhdm._resampling.resampler import Resampler
from skhdm._typing import Array

FORMAT = 4
_VERSION, _TAG = "_skhdm_format", "skhdm"
_NAMES_BY_MODULE = {
    "_cautions": "Caution",
    "_compat.old_paths": "_predict_outcomes",
    "_compat.old_text": "RecordedCaution RecordedFacts",
    "_covariance.floor": "Floor FloorTerms StackedTerms",
    "_covariance.kept": "FitScores KeptScores",
    "_covariance.storage": "FactoredCovariance OnlyVariances WholeCovariance",
    "_data.columns": "Columns",
    "_data.family": "Family",
    "_data.predict": "linear_values",
    "_data.arm_labels": "ArmLabels",
    "_data.subgroups": "Group",
    "_models.treatment.means": "ArmMeans",
    "_data.unit_labels": "UnitLabels",
    "_dependence.base": "Clustered Dependence UnitScores",
    "_dependence.classical": "Homoscedastic",
    "_dependence.counts": "Counts Size",
    "_dependence.serial": "Serial",
    "_dependence.strata": "Stratified",
    "_dependence.two_way": "TwoWay",
    "_effects.marginal": "PooledFit",
    "_glm.margins": "FittedIndex",
    "_models.marginal": "Margins",
    "_formula.coding": "FormulaCoding",
    "_formula.variables": "Variable",
    "_inference.confidence_set": "InstrumentMoments",
    "_inference.facts": "Adjustment BalanceFacts Facts GuardFacts InstrumentFacts "
    "LearnerFacts LevelCount Method Remark SampleFacts",
    "_inference.features": "FeatureFacts FeatureTests",
    "_inference.record": "Inference ResampledPart",
    "_inference.sources": "Source",
    "_models.by_pattern": "side_by_side",
    "_models.iv.model": "structural_values",
    "_models.treatment.predictors": "by_arm",
    "_models.treatment.subgroup_controls": "with_mean_dummies",
    "_nuisance.features": "Features LinearPart",
    "_nuisance.functions": "FittedLearners by_classifier by_constant by_logit "
    "in_columns with_always",
    "_report.wide": "Layout",
    "_resampling.bootstrap": "Bootstrap",
    "_resampling.permutation": "CombinedPermutation Permutation",
    "_resampling.dealing": "ShuffledTarget ShuffledUnits",
    "_resampling.resampler": "Plan Remembered",
    "_resampling.stratified_bootstrap": "StratifiedBootstrap",
}


@cache
def _by_name() -> dict[str, Any]:
    return {"partial": partial} | {
        name: getattr(import_module(f"skhdm.{module}"), name)
        for module, names in _NAMES_BY_MODULE.items()
        for name in names.split()
    }


def _name_of(thing: Any) -> str | None:
    """Return the name of one of those classes or functions."""
    name = getattr(thing, "__name__", None)
    return name if isinstance(name, str) and _by_name().get(name) is thing else None


def _fields_of(record: Any) -> dict[str, Any]:
    if isinstance(record, Resampler):
        record = record.for_storing()
    if isinstance(record, partial):
        return {"function": record.func, "arguments": record.args}
    if is_dataclass(record):  # Without what it has cached.
        return {one.name: getattr(record, one.name) for one in fields(record)}
    return record._asdict() if hasattr(record, "_asdict") else vars(record)


def _record_of(kind: Any, values: dict[str, Any]) -> Any:
    if kind is partial:
        return partial(values["function"], *values["arguments"])
    if is_dataclass(kind) or issubclass(kind, tuple):
        return kind(**values)
    record = kind.__new__(kind)
    vars(record).update(values)
    return record


class _Conversion:
    """Converts all that a value holds, and what it holds twice only once."""

    def __init__(self) -> None:
        self._done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, str | float | int):
            return value
        if id(value) not in self._done:  # Keeping the value keeps its id unique.
            self._done[id(value)] = value, self._convert(value)
        return self._done[id(value)][1]

    def _convert(self, value: Any) -> Any:
        if type(value) is dict:
            return {key: self(item) for key, item in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(self, value))
        is_of_objects = isinstance(value, np.ndarray) and value.dtype == object
        if is_of_objects and not pd.api.types.is_string_dtype(value):
            return np.fromiter(map(self, value), dtype=object)
        return value


class _ToPlain(_Conversion):
    def _convert(self, value: Any) -> Any:
        if name := _name_of(value):
            return {_TAG: name}
        if name := _name_of(type(value)):
            return {_TAG: name, "fields": self(_fields_of(value))}
        return super()._convert(value)


class _FromPlain(_Conversion):
    def _convert(self, value: Any) -> Any:
        if type(value) is not dict or not isinstance(value.get(_TAG), str):
            return super()._convert(value)
        thing = _by_name()[value[_TAG]]
        return _record_of(thing, self(value["fields"])) if "fields" in value else thing


def _converted(state: dict[str, Any], conversion: _Conversion) -> dict[str, Any]:
    """Convert the private attributes. The others are the user's, or plain already."""
    return {k: conversion(v) if k.startswith("_") else v for k, v in state.items()}


def to_plain(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state to pickle."""
    record = state.get("_inference") or getattr(state.get("_held"), "inference", None)
    if record and _is_copy(state.get("covariance_"), record):
        state = state | {"covariance_": record.covariance.matrix}  # Stored only once.
    return _converted(state, _ToPlain()) | {_VERSION: FORMAT}


def _is_copy(covariance: Array | None, record: Inference) -> bool:
    if covariance is None or not isinstance(record.covariance, WholeCovariance):
        return False
    return np.array_equal(covariance, record.covariance.matrix, equal_nan=True)


def from_plain(owner: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that a pickle of any release stands for."""
    state = dict(state)
    if (
        "covariance_" in state
    ):  # The record has the same array, and users may change this.
        state["covariance_"] = np.array(state["covariance_"])
    if (version := state.pop(_VERSION, None)) is None:
        return upgraded(owner, state)
    if version > FORMAT:
        raise ValueError(
            f"This {type(owner).__name__} was stored in format {version} by a later "
            f"release of skhdm, and this one reads up to format {FORMAT}. Upgrade it."
        )
    return _converted(state, _FromPlain())
