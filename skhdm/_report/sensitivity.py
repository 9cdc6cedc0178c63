"""The table of how much hidden confounding would undo the effects."""

import numpy as np
import pandas as pd

from skhdm._cautions import NAMES, Caution, warn_of
from skhdm._inference.facts import Remark
from skhdm._inference.sensitivity import Shares, bias_bounds, robustness_values
from skhdm._inference.sources import Source
from skhdm._report.header import describe_fit
from skhdm._report.summarise import as_notes, by_hypothesis
from skhdm._report.summary import Summary
from skhdm._typing import Array
from skhdm.exceptions import IdentificationWarning


def summarise_sensitivity(
    source: Source,
    leeway: Array,
    shares: Shares,
    moves: Array,
    intervals: pd.DataFrame,
    kind: str,
) -> Summary:
    """Widen the intervals, of which ``kind`` says the level, by the bias.

    ``moves`` are how far the controls of a benchmark moved the estimates.
    """
    record = source.inference
    leeway = np.where(np.isnan(record.estimates)[:, None], np.nan, leeway)
    bounds = bias_bounds(leeway, shares)
    columns = {
        "effect": record.estimates,
        "bias_bound": bounds,
        "lower": intervals["lower"].to_numpy() - bounds,
        "upper": intervals["upper"].to_numpy() + bounds,
        "robustness_value": robustness_values(record.estimates, leeway),
    }
    confounder = "as strong as the controls that the other fit lacks"
    if np.ndim(shares.of_outcome):
        columns |= {
            "outcome_share": shares.of_outcome,
            "target_share": shares.of_target,
        }
    else:
        confounder = (
            f"explains {100 * shares.of_outcome:g}% of what the controls leave of the "
            f"outcome, and {100 * shares.of_target:g}% of the target"
        )

    cautions = []
    if (is_unbounded := np.isinf(bounds)).any():
        finding = (
            f"So strong a confounder could explain all that is left "
            f"of {NAMES}, so the bias has no bound."
        )
        advice = "Take a weaker one, or fewer controls as its like."
        cautions = [
            Caution(IdentificationWarning, finding, advice, record.names[is_unbounded])
        ]
    if (is_beaten := np.abs(moves) > bounds + record.std_errors).any():
        finding = (
            f"Those controls themselves move {NAMES} by more than the bound, so their "
            "shares are estimated too poorly to be a benchmark, as under poor overlap."
        )
        advice = "Take the shares from a linear model."
        cautions.append(
            Caution(IdentificationWarning, finding, advice, record.names[is_beaten])
        )
    warn_of(cautions)
    key = (
        f"The {kind} intervals are widened by the largest bias. A confounder whose two "
        "shares both equal the robustness value could bring the estimate to zero."
    )
    lines = {
        "Model": source.facts.model,
        **describe_fit(source.facts, record),
        "Confounder": confounder,
    }
    notes = [Remark.of(key), *as_notes([*source.cautions, *cautions])]
    return Summary(
        "Sensitivity to hidden confounding",
        lines,
        by_hypothesis(record, columns),
        notes,
    )
