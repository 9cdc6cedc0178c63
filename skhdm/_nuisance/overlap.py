"""Whether the arms of a treatment can be compared at all."""

import numpy as np

from skhdm._data.sample import Sample
from skhdm._effects.failures import Failure
from skhdm._effects.hypotheses import hypotheses, screen
from skhdm._effects.identification import find_aliased
from skhdm._messages import TooFewRows, counted, listing
from skhdm._nuisance.arms import TreatmentDesign
from skhdm._nuisance.folds import Folds
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_LEAST_ARM = 3
_MANY_CLIPPED = 0.05


def screen_design(
    sample: Sample, table: GramTable, design: TreatmentDesign
) -> list[Failure | None]:
    """Return what rules out each outcome's effect before any fit."""
    failures: list[Failure | None] = [None] * len(sample.outcomes)
    for column in dict.fromkeys([design.treatment, design.assignment]):
        tested = np.array([column])
        aliased = find_aliased(table, np.append(design.controls, column), tested)
        found = screen(table, hypotheses(tested, sample.outcomes), aliased)
        if column != design.treatment:
            found = [
                f and Failure(f.cause.replace("target", "instrument")) for f in found
            ]
        failures = [old or new for old, new in zip(failures, found, strict=True)]
    return failures


def check_arms(
    sample: Sample, table: GramTable, design: TreatmentDesign, folds: Folds | None
) -> Failure | None:
    """Refuse an arm that is too small, and return any gap in the arms' overlap."""
    arms = design.arms(sample)
    for train, _ in folds or [(np.arange(len(arms)), arms[:0])]:
        for arm in 0, 1:
            rows = train[arms[train] == arm]
            if len(rows) < _LEAST_ARM or any(
                len(set(labels[rows])) < 2 for labels in sample.cluster_labels
            ):
                raise TooFewRows(
                    "Too few rows or clusters have "
                    f"'{sample.names[design.assignment]}' = {arm} to learn from: each "
                    f"arm needs {_LEAST_ARM} rows and two clusters, in every training "
                    "fold."
                )
    return _find_gap(sample, table, design, arms)


def _find_gap(
    sample: Sample, table: GramTable, design: TreatmentDesign, arms: Array
) -> Failure | None:
    """Say if an arm cannot learn the always-included columns for the other's rows."""
    always = table.absorbed
    if not len(always):
        return None
    only_always = sample.with_columns(sample.held.x[:, always])
    # The treated arm's model cancels from the effect on the treated.
    for arm in (0,) if design.on_treated else (0, 1):
        rows = only_always.subset(np.flatnonzero(arms == arm)).rows
        in_arm = GramTable(rows, np.arange(len(always)), with_gram=False)
        if in_arm.absorbed_rank < table.absorbed_rank:
            lost = [
                sample.names[c] for c in always[table.varies[always] & ~in_arm.varies]
            ]
            return Failure(
                "the arms do not overlap, as always_include marks a stratum with no "
                f"row of '{sample.names[design.assignment]}' = {arm}"
                f"{f' ({listing(lost)})' if lost else ''}. Drop such strata"
                + (', or use estimand="att"' if arm else "")
            )
    return None


def describe_clipping(
    sample: Sample, design: TreatmentDesign, chances: Array
) -> list[str]:
    """Return the warning about propensities that were clipped, if any were."""
    is_clipped = np.abs(design.clipped(chances) - chances) > 1e-12
    if not is_clipped.any():
        return []
    share = sample.weights @ is_clipped / sample.rows.n
    message = (
        f"The propensities of {counted(sample.copies[is_clipped].sum(), 'row')} were "
        f"clipped to lie {design.clip:g} from 0 and 1. Such rows have few matches in "
        "the other arm, so the estimate leans on the outcome model there."
    )
    if share > _MANY_CLIPPED:
        message += (
            f" They are {share:.0%} of the sample, so the standard error cannot be "
            "trusted: it may be several times too small. Keep only rows where the arms "
            "overlap"
        )
        message += "." if design.on_treated else ', or try estimand="att".'
    return [message]
