"""Whether the arms of a treatment can be compared at all."""

import numpy as np

from skhdm._data.sample import Sample
from skhdm._data.subgroups import Subgroups
from skhdm._effects.failures import Failure
from skhdm._effects.hypotheses import Hypothesis, hypotheses, screen
from skhdm._effects.identification import find_aliased
from skhdm._messages import TooFewRows, counted, listing
from skhdm._models.treatment.arms import TreatmentDesign
from skhdm._nuisance.folds import Folds
from skhdm._passes.table import GramTable
from skhdm._typing import Array

_LEAST_ARM = 3
_MANY_CLIPPED = 0.05


def screen_design(
    sample: Sample, table: GramTable, design: TreatmentDesign
) -> dict[Hypothesis, Failure]:
    """Return what rules out a treatment's effect on an outcome, before any fit."""
    family = hypotheses(design.treatments, sample.outcomes)

    def failures_of(tested: Array) -> list[Failure | None]:
        aliased = find_aliased(table, np.append(design.controls, tested), tested)
        return screen(table, hypotheses(tested, sample.outcomes), aliased)

    failures = failures_of(design.treatments)
    if design.is_instrumented:
        failures = [
            own or (other and Failure(other.cause.replace("target", "instrument")))
            for own, other in zip(
                failures, failures_of(design.assignments), strict=True
            )
        ]
    return {h: failure for h, failure in zip(family, failures, strict=True) if failure}


def check_arms(
    sample: Sample, table: GramTable, design: TreatmentDesign, folds: Folds | None
) -> list[Failure | None]:
    """Refuse an arm that is too small, and return any gap in each arm's overlap."""
    arms = design.arms(sample)
    for train, _ in folds or [(np.arange(len(arms)), arms[:0])]:
        for arm in range(design.n_arms):
            rows = train[arms[train] == arm]
            if len(rows) < _LEAST_ARM or any(
                len(set(labels[rows])) < 2 for labels in sample.cluster_labels
            ):
                raise TooFewRows(
                    f"Too few rows or clusters have {design.name_arm(sample, arm)} to "
                    f"learn from: each arm needs {_LEAST_ARM} rows and two clusters, "
                    "in every training fold."
                )
    of_control = _find_gap(sample, table, design, arms, 0)
    # The treated arm's model cancels from the effect on the treated.
    return [
        of_control
        or (None if design.on_treated else _find_gap(sample, table, design, arms, arm))
        for arm in range(1, design.n_arms)
    ]


def _find_gap(
    sample: Sample, table: GramTable, design: TreatmentDesign, arms: Array, arm: int
) -> Failure | None:
    """Say if an arm cannot learn the always-included columns for the others' rows."""
    always = table.absorbed
    if not len(always):
        return None
    rows = (
        sample.with_columns(sample.held.x[:, always])
        .subset(np.flatnonzero(arms == arm))
        .rows
    )
    in_arm = GramTable(rows, np.arange(len(always)), with_gram=False)
    if in_arm.absorbed_rank == table.absorbed_rank:
        return None
    lost = [sample.names[c] for c in always[table.varies[always] & ~in_arm.varies]]
    return Failure(
        "the arms do not overlap, as always_include marks a stratum with no row of "
        f"{design.name_arm(sample, arm)}{f' ({listing(lost)})' if lost else ''}. Drop "
        "such strata" + (', or use estimand="att"' if arm else "")
    )


def describe_clipping(
    sample: Sample, design: TreatmentDesign, chances: Array, groups: Subgroups
) -> list[str]:
    """Return the warning about propensities that were clipped, if any were."""
    is_clipped = (np.abs(design.clipped(chances) - chances) > 1e-12).any(axis=1)
    if not is_clipped.any():
        return []
    share, *of_groups = groups.means(is_clipped, sample.weights)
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
    if len(poor := np.compress(np.array(of_groups) > _MANY_CLIPPED, groups.names[1:])):
        message += (
            f" Overlap is poor in {listing(poor)}, where they are over "
            f"{_MANY_CLIPPED:.0%} of the rows, so those errors cannot be trusted."
        )
    return [message]
