"""The summary of a test of whole features."""

import numpy as np
import pandas as pd

from skhdm._covariance.storage import OnlyVariances
from skhdm._inference.classical import ROMANO_WOLF
from skhdm._inference.facts import Adjustment, Remark
from skhdm._inference.features import FeatureFacts
from skhdm._inference.sources import Source
from skhdm._messages import HEADS, counted, span
from skhdm._report.header import Lines, describe_data, name_some
from skhdm._report.summarise import as_notes, describe_verdict, name_adjustment
from skhdm._report.summary import Summary
from skhdm._typing import Array

_KEY = "Where a feature adds nothing, the mean of its statistic is df."


def _describe_controls(facts: FeatureFacts) -> str:
    always = name_some(facts.always)
    if not facts.is_conditional:
        return f"{always or 'none'}; each feature is tested alone"
    columns = counted(facts.n_columns, "encoded column")
    if facts.n_selected is None:
        return f"all other features, in {columns}"
    selected = f"{span(facts.n_selected)} of {columns}, selected for each feature"
    return f"{selected}; always {always}" if always else selected


def _describe(source: Source, facts: FeatureFacts) -> Lines:
    lines, (name,) = describe_data(source.facts), source.facts.outcomes
    kind = "a number" if facts.n_classes is None else f"{facts.n_classes} classes"
    lines["Outcome"] = f"{name}, as {kind}"
    if (sample := source.facts.sample) and sample.levels:
        lines["Fixed effects"] = Remark.of(lines["Fixed effects"]).under_long
    lines["Controls"] = _describe_controls(facts)
    if facts.merged:
        lines["Near copies"] = "; ".join(facts.merged)
    return lines


def _table(source: Source, **further: Array) -> pd.DataFrame:
    """Return a row for each hypothesis of the family, the strongest first."""
    tests, family, record = source.features, source.default_family, source.tested
    assert tests is not None
    columns = {
        "partial_r2": tests.partial_r2[family],
        "df": np.nan_to_num(tests.df[family]).astype(int),
        "statistic": tests.statistics[family],
        "pvalue": record.pvalues,
    }
    table = pd.DataFrame(columns | further, pd.Index(list(record.names), name="target"))
    table.attrs[HEADS] = {"partial_r2": "Partial R²", "df": "df"}
    return table.iloc[record.by_strength()]


def summarise_features(source: Source) -> Summary:
    """Return the features with their unadjusted tests."""
    assert source.features is not None
    notes: list[str | Remark] = [
        f"Unadjusted p-values. {_KEY}",
        *as_notes(source.cautions),
    ]
    lines = _describe(source, source.features.facts)
    return Summary(source.facts.model, lines, _table(source), notes)


def summarise_adjusted_features(
    source: Source, adjustment: Adjustment, pvalues: Array
) -> Summary:
    """Return the tested features with their adjusted p-values."""
    assert source.features is not None
    table = _table(
        source, pvalue_adjusted=pvalues, rejected=pvalues <= adjustment.alpha
    )
    lines = {
        "Model": source.facts.model,
        **_describe(source, source.features.facts),
        **describe_verdict(adjustment, pvalues),
    }
    notes: list[str | Remark] = [_KEY, *as_notes(source.cautions)]
    is_unknown = isinstance(source.inference.covariance, OnlyVariances)
    if is_unknown and adjustment.method == ROMANO_WOLF and not np.isnan(pvalues).all():
        adjustment = adjustment._replace(method="holm")
        notes.append(
            "The family is too large for the correlation that Romano-Wolf uses."
        )
    return Summary(name_adjustment(adjustment), lines, table, notes)
