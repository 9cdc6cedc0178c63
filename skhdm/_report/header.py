"""A fit's facts, in words."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skhdm._dependence.counts import Counts
from skhdm._inference.facts import (
    Facts,
    GuardFacts,
    InstrumentFacts,
    LearnerFacts,
    LevelCount,
    Method,
    Remark,
    SampleFacts,
)
from skhdm._inference.record import Inference
from skhdm._messages import counted, listing, span
from skhdm._resampling.pools import N_POOLS
from skhdm._typing import Array

_MOST_NAMED, _MOST_COUNTED, _MOST_FITS = 30, 12, 6
# A stack's header has room for the first five of these, and each fit's own has all.
_IN_A_FITS_LINE = (
    "Outcome",
    "Outcomes",
    "Rows",
    "Scale",
    "Effects",
    "Selection",
    "Instruments",
    "conf_set",
    "Balance",
)
Lines = dict[str, str | Remark]
# Of several outcomes' verdicts, the last of these is shown.
_CHECKS = {
    "not needed": "not needed, as every control is used",
    "passed": "off; its check moves no estimate by a standard error",
    "skipped": "off; its check was skipped, as too slow beside this fit",
    "failed": "off; its check fails: see below",
}


def name_some(names: Sequence[str]) -> str:
    """List the names, or the first few of many."""
    if len(names) <= _MOST_NAMED:
        return ", ".join(names)
    return f"{', '.join(names[:5])} and {len(names) - 5:,} more"


def describe_data(facts: Facts) -> Lines:
    """Return the lines about the outcomes and the rows, which lassos have too."""
    lines: Lines = {}
    if outcomes := facts.outcomes:
        label = "Outcome" if len(outcomes) == 1 else "Outcomes"
        lines[label] = Remark.of(name_some(outcomes), is_in_cells=True)
    if facts.sample is not None:
        lines |= _describe_sizes(facts, facts.sample)
        lines |= _describe_design(facts, facts.sample)
    return lines | dict(facts.quoted)


def _describe_stack(fits: Mapping[str, Facts]) -> Lines:
    """Give each of a few fits a line, and then say what they have besides."""
    lines: Lines = {}
    others = {name: _describe_model(facts) for name, facts in fits.items()}
    for number, (name, facts) in enumerate(fits.items(), 1):
        own = {
            label: Remark.of(others[name].pop(label, "")).text
            for label in _IN_A_FITS_LINE
        }
        outcome, rows = own["Outcome"] or own["Outcomes"], own["Rows"]
        about = facts.model, own["Scale"] or own["Effects"], describe_covariance(facts)
        in_cells = f"outcome {outcome}" * bool(outcome), f"rows {rows}" * bool(rows)
        whole, brief = (
            f"{name}: {'; '.join(filter(None, parts))}"
            for parts in ((about[0], *in_cells, *about[1:]), about)
        )
        if number <= _MOST_FITS:
            lines[f"Fit {number}"] = Remark(whole, whole, brief)
    if len(fits) > _MOST_FITS:
        lines["Further fits"] = name_some(list(fits)[_MOST_FITS:])
    return lines | _once_or_for_each(others)


def _describe_model(facts: Facts) -> Lines:
    lines = describe_data(facts) | _describe_methods(facts)
    if facts.fits:
        lines = _describe_stack(facts.fits)
    if facts.scale:
        lines.setdefault("Scale", facts.scale)
    if facts.derived:
        lines["Effects"] = f"{facts.derived}, by the delta method"
    if gaps := facts.balance:
        lines["Balance"] = (
            f"largest standardised difference {gaps.after:.2f} ({gaps.control}); "
            f"{gaps.before:.2f} before weighting"
        )
    if facts.was_clipped:
        lines["Note"] = "the covariance's negative eigenvalues were set to zero"
    return lines


def describe_fit(facts: Facts, record: Inference) -> Lines:
    """Return all the lines about a fit of effects."""
    lines = _describe_model(facts)
    if record.floor and record.is_floored:
        is_tested = ~np.isnan(record.departures)
        n_held, count = (record.floor.holds & is_tested).sum(), is_tested.sum()
        noun = "hypothesis" if count == 1 else "hypotheses"
        lines["Floor"] = f"the pooled error holds for {n_held:,} of {count:,} {noun}"
    if record.resampler is not None:
        lines.setdefault("Resampling", _describe_draws(record))
    return lines | {
        "Correlation" if facts.fits else "Covariance": describe_covariance(facts)
    }


def describe_covariance(facts: Facts) -> str:
    """Name the covariance and the reference distribution."""
    if "Covariance" in facts.quoted:
        return facts.quoted["Covariance"].text
    if facts.fits:
        return facts.covariance
    return f"{facts.covariance}, {facts.reference} reference"


def _describe_sizes(facts: Facts, sample: SampleFacts) -> Lines:
    """Say how many rows and clusters there are, and how many of them the fit used."""
    size, outcomes, ways = sample.size, np.array(facts.outcomes), facts.cluster_names
    rows, clusters = f"{size.rows:,}", name_clusters(np.array([size.clusters]), ways)
    offered = np.full(len(outcomes), size.rows)
    if sample.rows_by_outcome is not None:
        offered = sample.rows_by_outcome
        each = (f"{y} {count:,}" for y, count in zip(outcomes, offered, strict=True))
        is_long = len(outcomes) > _MOST_COUNTED
        rows += f"; with the outcome: {span(offered) if is_long else ', '.join(each)}"

    if (used := sample.used) is not None:
        per_outcome = len(used.rows) // len(outcomes)
        outcomes = outcomes.repeat(per_outcome)
        if is_separated := (used.rows < offered.repeat(per_outcome)).any():
            rows += f"; not separated: {count_rows(used, outcomes)}"
        if (used.clusters < size.clusters).any():
            label = "not separated" if is_separated else "with the outcome"
            clusters += f"; {label}: {count_clusters(used, outcomes, ways)}"
    return {
        "Rows": Remark.of(rows, is_in_cells=True),
        "Clusters": Remark.of(clusters, is_in_cells=True),
    }


def _describe_design(facts: Facts, sample: SampleFacts) -> Lines:
    lines: Lines = {}
    if (sizes := sample.units_by_stratum) is not None:
        lines["Strata"] = (
            f"{len(sizes):,}, with {counted(sizes.sum(), 'unit')} and "
            f"{counted(sizes.sum() - len(sizes), 'degree')} of freedom"
        )
    if sample.levels:
        sets = ", ".join(map(_describe_levels, facts.set_names, sample.levels))
        lines["Fixed effects"] = Remark.of(sets, "; left out of predict")
    weights, advice = sample.weight_type or "none", ""
    if sample.weight_type == "frequency":
        weights += f", adding up to {sample.total_weight:,.0f}"
        if sample.is_weight_type_guessed:
            advice = "; for survey weights, set weight_type='sampling'"
    return lines | {"Weights": Remark.of(weights, advice)}


def _describe_levels(name: str, levels: LevelCount) -> str:
    singletons = f", {counted(levels.n_singletons, 'singleton')}"
    counts = counted(levels.n_levels, "level") + singletons * bool(levels.n_singletons)
    return f"{name} ({counts})"


def name_clusters(clusters: Array, ways: Sequence[str]) -> str:
    """Write counts of shape (hypotheses, ways) as '40' or 'firm (40) and year (25)'."""
    if clusters.shape[1] < 2:
        return span(clusters) if clusters.size else "none"
    by_way = zip(ways, clusters.T, strict=False)
    return " and ".join(f"{name} ({span(counts)})" for name, counts in by_way)


def _by_outcome(outcomes: Array | None, values: Array, write: Callable) -> str:
    """Write a count once, or for each outcome where they differ."""
    if outcomes is None or (values == values[0]).all():
        return write(values)
    distinct = pd.unique(outcomes)
    if not 1 < len(distinct) <= _MOST_COUNTED:
        return write(values)
    return ", ".join(f"{name} {write(values[outcomes == name])}" for name in distinct)


def count_rows(counts: Counts, outcomes: Array | None) -> str:
    """Say how many rows the hypotheses rest on."""
    return _by_outcome(outcomes, counts.rows, span)


def count_clusters(counts: Counts, outcomes: Array | None, ways: Sequence[str]) -> str:
    """Say how many clusters the hypotheses rest on."""
    return _by_outcome(outcomes, counts.clusters, partial(name_clusters, ways=ways))


def _once_or_for_each(
    by_part: Mapping[str, Mapping[str, str | Remark]], says_who_has: bool = True
) -> Lines:
    """State a fact once if all parts agree on it, and otherwise for each."""
    by_label: dict[str, dict[str, Remark]] = {}
    for part, own in by_part.items():
        for label, fact in own.items():
            by_label.setdefault(label, {})[part] = Remark.of(fact)

    def joined(by_part_name: Mapping[str, Remark], form: int, n_parts: int) -> str:
        having: dict[str, list[str]] = {}
        for part, remark in by_part_name.items():
            having.setdefault(remark[form], []).append(part)
        if len(having) == 1 and (len(by_part_name) == n_parts or not says_who_has):
            return next(iter(having))
        return "; ".join(
            f"{', '.join(own)}: {text}" for text, own in having.items() if text
        )

    return {
        label: Remark(*(joined(own, form, len(by_part)) for form in range(3)))
        for label, own in by_label.items()
    }


def _describe_methods(facts: Facts) -> Lines:
    guard = _describe_guards([one for method in facts.methods for one in method.guard])
    by_outcomes = {
        ", ".join(facts.outcomes[place] for place in method.outcomes): {
            label: Remark.of(text, is_in_cells=label == "First-stage F")
            for label, text in _describe_method(method, guard).items()
            if text
        }
        for method in facts.methods
    }
    return _once_or_for_each(by_outcomes, says_who_has=False)


def _describe_method(method: Method, guard: str) -> Mapping[str, str | None]:
    selection = _describe_learner(method.selector)
    selection += ", controls pooled" * method.pools_controls
    of_instruments = {}
    if instruments := method.instruments:
        of_instruments = _describe_instruments(instruments)
        selection = f"{' and '.join(instruments.selects)}, by {selection}"
        if not instruments.selects:
            selection = "none (two-stage least squares)"
    strengths = (f"{f:,.1f} ({name})" for name, f in method.first_stage_f.items())
    return {
        "Estimand": method.estimand,
        "Selection": selection,
        "Learner": _describe_learner(method.learner),
        "Outcome model": _describe_learner(method.outcome_model),
        "Propensity": _describe_learner(method.propensity),
        "Instrument": method.instrument,
        **of_instruments,
        "First-stage F": ", ".join(strengths),
        "Guard": guard,
        "Exposure": method.exposure,
    }


def _describe_learner(learner: LearnerFacts | None) -> str:
    if learner is None:
        return ""
    folds = f", cross-fitted on {learner.n_folds} folds" * bool(learner.n_folds)
    repeats = f"; median of {learner.n_repeats} partitions" * (learner.n_repeats > 1)
    return learner.name + folds + repeats


def _describe_instruments(instruments: InstrumentFacts) -> dict[str, str | None]:
    used = f"{instruments.n_offered:,}"
    if instruments.n_selected is not None:
        used = f"{instruments.n_selected} selected of {used}"
    if instruments.spanned:
        used += f"; not {listing(instruments.spanned)}, which the controls span"
    test = instruments.test and f"inverts the {instruments.test} test"
    return {"Instruments": used, "conf_set": test}


def _describe_guards(guards: Sequence[GuardFacts]) -> str:
    """Say in one sentence what the guard did, for however many outcomes."""
    verdicts = {guard.verdict for guard in guards}
    counts = [n for g in guards if g.verdict not in _CHECKS for n in g.counts or [0]]
    if not counts:
        return next(
            (text for key, text in reversed(_CHECKS.items()) if key in verdicts), ""
        )
    controls = f"{span(counts)} control{'s' * (max(counts) != 1)}"
    if verdicts == {"took all"}:
        return f"added all {controls}; no selection was needed"
    return f"added {controls}" + " to each hypothesis" * (len(counts) > 1)


def _describe_draws(record: Inference) -> str:
    resampler, dependence, counts = record.resampler, record.dependence, record.counts
    assert resampler and dependence and counts
    draws = counted(resampler.plan.n_draws, "draw")
    if dependence.resampling == "bootstrap":
        units = "clusters" if counts.is_clustered else "rows"
        units += " within strata" * dependence.is_stratified
        units += f", in {N_POOLS:,} random pools" * dependence.pools_units
        return f"studentised bootstrap, {draws} of {units}"

    permutation: Any = getattr(resampler, "terms", resampler)
    if permutation.is_enumerated:
        draws = f"all {counted(permutation.plan.n_draws, 'assignment')}"
    n_blocks = permutation.blocks.max() + 1
    blocks = f" within {n_blocks:,} blocks" * bool(n_blocks > 1)
    validity = "valid in large samples, as there are controls"
    if any(target.weights_follow for target in permutation.targets):
        validity = "valid only in large samples, as weights or sizes follow the target"
    elif permutation.is_exact:
        validity = "exact if the target was assigned at random"
    return f"permutation{blocks}, {draws}; {validity}"
