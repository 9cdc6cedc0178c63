"""From tested hypotheses to their summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skhdm._cautions import Caution, paragraphs
from skhdm._inference.classical import LABELS, ROMANO_WOLF
from skhdm._inference.facts import Adjustment, Remark
from skhdm._inference.record import Inference
from skhdm._inference.sources import Source
from skhdm._messages import counted
from skhdm._report.header import Lines, describe_fit
from skhdm._report.statistics import describe_alternative, describe_sets, describe_stars
from skhdm._report.summary import Summary
from skhdm._report.wide import Layout
from skhdm._typing import Array

_ON_THE_EFFECTS_SCALE = ["effect", "null", "lower", "upper"]


def by_hypothesis(inference: Inference, columns: dict[str, Any]) -> pd.DataFrame:
    """Return columns with a row for each hypothesis."""
    return pd.DataFrame(columns, index=pd.Index(list(inference.names), name="target"))


def effects_table(inference: Inference, **further: Any) -> pd.DataFrame:
    """Return estimates with their tests, followed by further columns."""
    columns = {
        "effect": inference.estimates,
        "std_error": inference.std_errors,
        "t": inference.tvalues,
        "pvalue": inference.pvalues,
    }
    return by_hypothesis(inference, columns | further | dict(inference.details or {}))


def _exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Return ratios, with errors by the delta method. The tests stay as they are."""
    with np.errstate(over="ignore"):
        ratios = np.exp(table.filter(_ON_THE_EFFECTS_SCALE))
    return table.assign(**ratios, std_error=table["std_error"] * ratios["effect"])


def _with_set(lines: Lines, record: Inference, level: float) -> Lines:
    """Put the weak-instrument set on the line that says how it is found."""
    if "conf_set" not in lines:  # A stack has no room for how.
        sets = record.family.fits is not None and describe_sets(record, level)
        text = f"{sets} at {100 * level:g}%"
        return (
            lines | {"Weak-IV set": Remark.of(text, is_in_cells=True)}
            if sets
            else lines
        )
    how = Remark.of(lines["conf_set"]).text
    line = "conf_set", Remark.of("", advice=how)
    if sets := describe_sets(record, level):
        text = f"{sets} at {100 * level:g}%; {how}"
        line = "Weak-IV set", Remark.of(text, is_in_cells=True)
    return dict(line if other[0] == "conf_set" else other for other in lines.items())


def as_notes(cautions: Sequence[Caution]) -> list[Remark]:
    """Return a note for each warning."""
    notes = []
    for paragraph in paragraphs(cautions):
        printed = paragraph.text(with_advice=False)
        notes.append(Remark(paragraph.text(), printed, printed))
    return notes


def _summarise(
    title: str,
    lines: Lines,
    table: pd.DataFrame,
    notes: Sequence[Remark],
    layout: Layout,
) -> Summary:
    """Return the summary of effects, as ratios if the layout names one."""
    if ratio := layout.ratio:
        table, scale = _exponentiated(table), layout.facts.scale
        origin = f", exponentiated from the {scale}" if scale else ""
        lines = lines | {"Scale": f"{ratio}s{origin}; errors by the delta method"}
    return Summary._of_effects(layout, title, lines, table, notes)


def summarise_effects(source: Source, level: float, exponentiate: bool) -> Summary:
    """Return the effects with their unadjusted tests and pointwise intervals."""
    record, facts = source.inference, source.facts
    ratio = source.named_ratio(exponentiate)
    table = effects_table(record, **record.interval(record.critical_value(1 - level)))
    lines = _with_set(describe_fit(facts, record), record, level)
    key = f"Unadjusted p-values and pointwise {100 * level:g}% intervals."
    notes = [Remark.of(key, is_in_cells=True), *as_notes(source.cautions)]
    layout = Layout.of(record, facts, describe_stars(record, None, ratio), ratio)
    return _summarise(facts.model, lines, table, notes, layout)


def name_adjustment(adjustment: Adjustment) -> str:
    """Return the title of adjusted p-values."""
    draws = f", {counted(adjustment.n_draws, 'draw')}"
    method = adjustment.method
    return f"{LABELS[method]} p-values{draws * (method == ROMANO_WOLF)}"


def describe_verdict(adjustment: Adjustment, pvalues: Array) -> Lines:
    """Count the rejections."""
    count, size = np.sum(pvalues <= adjustment.alpha), np.sum(~np.isnan(pvalues))
    return {"Rejected": f"{count:,} of {size:,} at alpha = {adjustment.alpha:g}"}


def summarise_adjusted(
    source: Source, adjustment: Adjustment, pvalues: Array, exponentiate: bool
) -> Summary:
    """Return the tested effects with their adjusted p-values."""
    record, facts = source.tested, source.facts
    ratio, is_rejected = source.named_ratio(exponentiate), pvalues <= adjustment.alpha
    table = effects_table(record, pvalue_adjusted=pvalues, rejected=is_rejected)
    if len(np.unique(record.null)) > 1:
        table.insert(2, "null", record.null)

    lines = _with_set(describe_fit(facts, record), record, 0.95)
    if alternative := describe_alternative(record, ratio):
        lines["Alternative"] = alternative
    lines = {"Model": facts.model, **lines, **describe_verdict(adjustment, pvalues)}

    title, name = name_adjustment(adjustment), f"{LABELS[adjustment.method]} p-values"
    layout = Layout.of(record, facts, describe_stars(record, name, ratio), ratio)
    notes = as_notes(source.cautions_about(source.family()))
    return _summarise(title, lines, table, notes, layout)
