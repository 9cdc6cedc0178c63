"""Bringing the records of releases 0.1.0 and 0.2.0 up to date."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from skhdm._dependence.base import Clustered, Dependence
from skhdm._dependence.classical import Homoscedastic
from skhdm._dependence.counts import Counts, Size
from skhdm._inference.record import Inference


def _number(text: str) -> int:
    return int(text.replace(",", ""))


def recover_counts(
    record: Inference, facts: Mapping[str, str]
) -> tuple[Inference, tuple[str, ...]]:
    """Return the record with its counts, and the names of two ways of clustering.

    Those releases kept them only as text, in the summary's header.
    """
    if "Rows" not in facts:
        return record, ()
    total, _, by_outcome = facts["Rows"].partition("; with the outcome: ")
    rows_of = dict(re.findall(r"(.+?) (\d+(?:,\d{3})*)(?:, |$)", by_outcome))
    outcomes = [
        next((y for y in rows_of if len(rows_of) == 1 or name.startswith(f"{y}: ")), "")
        for name in record.names
    ]

    text = facts.get("Clusters", "none")
    clusters, names = () if text == "none" else (text,), ()
    if ways := re.fullmatch(r"(.*) \((.*?)\) and (.*) \((.*?)\)", text, re.DOTALL):
        clusters, names = ways.group(2, 4), ways.group(1, 3)  # type: ignore[assignment]
    counts = tuple(map(_number, clusters))
    n_rows = (_number(rows_of.get(outcome, total)) for outcome in outcomes)

    label = facts.get("Covariance", "")
    dependence = (Clustered if counts else Dependence)(
        bool(re.search("HC3|CR3", label))
    )
    return replace(
        record,
        counts=Counts.of([Size(n, n, counts) for n in n_rows]),
        dependence=Homoscedastic() if "nonrobust" in label else dependence,
        outcomes=np.array(outcomes, dtype=object) if all(outcomes) else None,
    ), names
