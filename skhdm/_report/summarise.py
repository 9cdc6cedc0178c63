"""From tested hypotheses to their summary."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skhdm._inference.record import Inference
from skhdm._inference.sources import Source
from skhdm._report.statistics import describe_sets, describe_stars
from skhdm._report.summary import Summary
from skhdm._report.wide import Layout

_ON_THE_EFFECTS_SCALE = ["effect", "null", "lower", "upper"]


def _exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Return ratios, with errors by the delta method. The tests stay as they are."""
    with np.errstate(over="ignore"):
        ratios = np.exp(table.filter(_ON_THE_EFFECTS_SCALE))
    return table.assign(**ratios, std_error=table["std_error"] * ratios["effect"])


def _with_set(facts: dict[str, str], record: Inference, level: float) -> dict[str, str]:
    """Put the weak-instrument set on the line that says how it is found."""
    if "conf_set" not in facts or not (sets := describe_sets(record, level)):
        return facts
    line = "Weak-IV set", f"{sets} at {100 * level:g}%; {facts['conf_set']}"
    return dict(line if fact[0] == "conf_set" else fact for fact in facts.items())


def summarise(
    title: str,
    facts: dict[str, str],
    table: pd.DataFrame,
    notes: Sequence[str],
    *,
    source: Source,
    record: Inference,
    ratio: str | None,
    method: str | None = None,
    level: float = 0.95,
) -> Summary:
    """Return the summary of ``record``, as ratios if one is named.

    ``method`` names any adjusted p-values in the table.
    """
    facts = _with_set(facts, record, level)
    if ratio:
        table = _exponentiated(table)
        scale = f", exponentiated from the {facts['Scale']}" if "Scale" in facts else ""
        facts = facts | {"Scale": f"{ratio}s{scale}; errors by the delta method"}
    stars = describe_stars(record, method, bool(ratio))
    layout = Layout.of(record, source, stars, ratio)
    return Summary._of_effects(layout, title, facts, table, notes)
