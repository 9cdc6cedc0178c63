"""What a table says of a model, under its estimates."""

from dataclasses import replace
from typing import Any

import numpy as np

from skhdm._inference.confidence_set import confidence_set
from skhdm._inference.facts import Facts
from skhdm._inference.record import Inference
from skhdm._report.header import count_clusters, count_rows, name_some
from skhdm._report.text import format_number
from skhdm._typing import Array

# The keys are those of maketables, which has its own label for N and escapes none.
LABELS = {
    "n_clusters": "Clusters",
    "first_stage_f": "First-stage F",
    "conf_set": "Weak-IV set (0.95)",
    "adjustment": "Stars from",
}
_MOST_SETS = 8


def describe_set(pieces: Array) -> str:
    """Write a confidence set, of shape (pieces, 2)."""
    if np.isnan(pieces).any():
        return "NaN"

    def interval(lower: float, upper: float) -> str:
        opening = "(-inf" if np.isinf(lower) else f"[{format_number(lower)}"
        closing = "inf)" if np.isinf(upper) else f"{format_number(upper)}]"
        return f"{opening}, {closing}"

    return " and ".join(interval(*piece) for piece in pieces) or "empty"


def describe_sets(record: Inference, level: float) -> str | None:
    """Write the sets that hold under weak instruments, if the record has any."""
    if record.instrument_moments is None:
        return None
    pairs = zip(record.names, record.instrument_moments, strict=True)
    known = {name: moments for name, moments in pairs if moments is not None}
    sets = [
        describe_set(confidence_set(moments, level)) if moments else "NaN"
        for moments in list(known.values())[:_MOST_SETS]
    ]
    if len(record.names) == 1 or not sets:
        return next(iter(sets), None)
    named = "; ".join(f"{a} {b}" for a, b in zip(known, sets, strict=False))
    n_more = len(known) - len(sets)
    return named + f"; and {n_more:,} more" * bool(n_more)


def describe_alternative(record: Inference, ratio: str | None) -> str | None:
    """Say what the tests look for, unless that is any departure from zero."""
    null = np.unique(record.null)
    if not null.any() and record.n_tails == 2:
        return None
    relation = {
        "two-sided": "differs from",
        "greater": "is greater than",
        "less": "is less than",
    }[record.alternative]
    value = f"{np.exp(null[0]) if ratio else null[0]:g}"
    subject = "ratio" if ratio else "effect"
    return f"the {subject} {relation} {value if len(null) == 1 else 'its null'}"


def describe_stars(
    record: Inference, method: str | None, ratio: str | None
) -> str | None:
    """Say which p-values the stars come from, unless they are the plain ones."""
    alternative = describe_alternative(record, ratio)
    parts = [method, "one-sided" * (record.n_tails == 1), alternative]
    return ", ".join(filter(None, parts)) or None


def statistics_of(record: Inference, facts: Facts, stars: str | None) -> dict[str, Any]:
    """Return the statistics that these hypotheses have, by maketables' keys."""
    found: dict[str, Any] = {}
    is_stacked = record.family.fits is not None
    if (counts := record.counts) is not None and (counts.rows.any() or not is_stacked):
        outcomes = record.family.headings
        if is_stacked:
            counts = replace(
                counts, clusters=counts.clusters[:, counts.clusters.any(axis=0)]
            )
        found["N"] = _one_number(counts.rows) or count_rows(counts, outcomes)
        if counts.is_clustered:
            clusters = count_clusters(counts, outcomes, facts.cluster_names)
            found["n_clusters"] = _one_number(counts.clusters) or clusters
    if (f := record.first_stage_f) is not None and not (
        is_stacked and np.isnan(f).all()
    ):
        distinct = [f"{value:,.1f}" for value in dict.fromkeys(f.tolist())]
        found["first_stage_f"] = (
            float(f[0]) if len(distinct) == 1 else name_some(distinct)
        )
    found |= {"conf_set": describe_sets(record, 0.95), "adjustment": stars}
    return {key: value for key, value in found.items() if value is not None}


def _one_number(counts: Array) -> int | None:
    is_one = counts.size == len(counts) and len(np.unique(counts)) == 1
    return int(counts.flat[0]) if is_one else None
