"""Bringing the state of formats 1 to 3 up to date.

Pickle fills today's classes with the fields of their day, so this reads ``vars``.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skhdm._cautions import Caution
from skhdm._compat.old_text import (
    RecordedCaution,
    RecordedFacts,
    read_adjustment,
    read_counts,
    read_lines,
    read_note,
)
from skhdm._covariance.floor import Floor, FloorTerms
from skhdm._covariance.pooled import is_exposed_to_chance
from skhdm._covariance.storage import WholeCovariance
from skhdm._data.family import Family
from skhdm._dependence.counts import Counts
from skhdm._inference.facts import Facts
from skhdm._inference.record import Inference
from skhdm._inference.sources import ANY_RATIO, Source
from skhdm._linalg import ratio
from skhdm._messages import HEADS
from skhdm._resampling.bootstrap import Bootstrap
from skhdm.exceptions import SkhdmWarning

State = dict[str, Any]


def upgraded(owner: Any, state: State) -> State:
    """Return the state of an estimator, of Estimates or of a Summary."""
    state = dict(state)
    for name in {"_held", "_adjusted"} & state.keys():
        state[name] = _source(vars(state[name]))
    if "_cautions" in state:
        state["_cautions"] = _cautions(state["_cautions"])
    if "_verdict" in state:  # An adjuster.
        state["_adjustment"] = read_adjustment(
            state.pop("_title"), state.pop("_verdict")
        )
    elif "_inference" in state:  # An estimator of effects.
        state["_inference"], state["_facts"] = _record_and_facts(
            state["_inference"],
            {"Model": owner._title, **state["_facts"]},
            state.pop("_set_names", ()),
            state.pop("_cluster_names", None),
            getattr(owner, "_ratio", None),
        )
    elif "_notes" in state:  # A summary.
        state["_facts"] = read_lines(state["_facts"])
        state["_notes"] = list(map(read_note, state["_notes"]))
        if of_lasso := [name for name in state["_table"] if name.startswith("coef: ")]:
            state["_table"].attrs[HEADS] = {n: f"Coefficient{n[4:]}" for n in of_lasso}
        if layout := state.get("_layout"):
            old = dict(vars(layout))
            source = _source(vars(old.pop("source")))
            now = {"record": source.inference, "facts": source.facts}
            state["_layout"] = type(layout)(**old | now)
    elif "_facts" in state:  # A lasso.
        state["_facts"] = RecordedFacts.read(state.pop("_title"), state["_facts"])
    return state


def _cautions(texts: Sequence[str]) -> list[Caution]:
    return [RecordedCaution(SkhdmWarning, text) for text in texts]


def _source(old: Mapping[str, Any]) -> Source:
    ratio = None
    if "Scale" in old["facts"]:
        ratio = getattr(old["fitted"], "_ratio", ANY_RATIO)
    record, facts = _record_and_facts(
        old["inference"],
        old["facts"],
        old.get("set_names", ()),
        old.get("cluster_names"),
        old.get("ratio", ratio),
    )
    places = old["columns"], old["indices"], old["default_family"]
    return Source(old["fitted"], record, *places, facts, _cautions(old["cautions"]))


def _record_and_facts(
    record: Inference,
    lines: Mapping[str, str],
    set_names: Sequence[str],
    ways: Sequence[str] | None,
    ratio: str | None,
) -> tuple[Inference, Facts]:
    old = dict(vars(record))
    if ways is None:  # Up to 0.2.0.
        of_counts, ways = read_counts(old["names"], lines)
        old |= of_counts | {"covariance": WholeCovariance(old["covariance"])}
    if counts := old.get("counts"):
        old["counts"] = Counts(**{"visible": np.ones(len(counts.n))} | vars(counts))
    if isinstance(resampler := old.get("resampler"), Bootstrap):
        old["floor"] = _floor_of(resampler)
    family = Family.named(old.pop("names"), old.pop("outcomes", None))
    return Inference(family, **old), RecordedFacts.read(
        lines["Model"], lines, set_names=set_names, cluster_names=ways, ratio=ratio
    )


def _floor_of(bootstrap: Bootstrap) -> Floor:
    """Return what takes the place of a second scheme, in draws that are made anew."""
    masses, robust = np.square(bootstrap.roots, dtype=float), bootstrap.errors**2
    is_bearing = masses > 1e-12
    errors = bootstrap.scores / np.where(is_bearing, bootstrap.roots, np.inf)
    # Without the cap a small arm would weigh too much, and without the mass a unit
    # whose v is nearly zero.
    caps = np.ma.median(np.ma.array(masses, mask=~is_bearing), axis=1).filled(0)
    weights = np.minimum(masses, caps[:, None])
    variances = np.nan_to_num(ratio(np.sum(weights * errors**2, 1), weights.sum(1)))
    pooled, known = np.nan_to_num(robust * variances), bootstrap.remembered
    skews = np.sum(bootstrap.roots**3, axis=1) * np.sum(errors**3, axis=1)
    skews *= np.sqrt(is_bearing.sum(axis=1))
    is_exposed = is_exposed_to_chance(
        np.sum(masses**2, axis=1), ratio(skews, np.sum(errors**2, axis=1) ** 1.5)
    )
    return Floor.under(FloorTerms(robust, pooled, is_exposed), is_exposed & (not known))
