"""Whether the arms of a treatment can be compared at all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skhdm._cautions import NAMES, Caution
from skhdm._data.sample import Sample
from skhdm._effects.failures import Failure
from skhdm._effects.hypotheses import Hypothesis, hypotheses, screen
from skhdm._effects.identification import find_aliased
from skhdm._messages import TooFewRows, counted, listing
from skhdm._models.treatment.arms import TreatmentDesign
from skhdm._nuisance.folds import Folds
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm.exceptions import IdentificationWarning

_LEAST_ARM = 3
_MANY_CLIPPED = 0.05


def screen_design(
    sample: Sample, table: GramTable, design: TreatmentDesign
) -> dict[Hypothesis, Failure]:
    """Return what rules out a treatment's effect on an outcome, before any fit."""
    family = hypotheses(design.treatments, sample.outcomes)

    def failures_of(tested: Array, role: str) -> list[Failure | None]:
        aliased = find_aliased(table, np.append(design.controls, tested), tested)
        return screen(table, hypotheses(tested, sample.outcomes), aliased, role)

    failures = failures_of(design.treatments, "target")
    if design.is_instrumented:
        of_instrument = failures_of(design.assignments, "instrument")
        failures = [a or b for a, b in zip(failures, of_instrument, strict=True)]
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
                len(set(labels[rows])) < 2 for labels in sample.clusters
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
        f"{design.name_arm(sample, arm)}{f' ({listing(lost)})' if lost else ''}",
        advice="Drop such strata" + (', or use estimand="att".' if arm else "."),
    )


class Clipping(NamedTuple):
    """The rows whose propensities were clipped, and the subgroups that have many."""

    n_rows: float = 0
    share: float = 0
    poor_groups: Sequence[str] = ()

    @classmethod
    def of(cls, sample: Sample, design: TreatmentDesign, chances: Array) -> "Clipping":
        """Take the chances as they were predicted."""
        is_clipped = (np.abs(design.clipped(sample, chances) - chances) > 1e-12).any(
            axis=1
        )
        share, *of_groups = sample.subgroups.means(is_clipped, sample.weights)
        groups = zip(sample.subgroups.names[1:], of_groups, strict=True)
        poor = [name for name, own in groups if own > _MANY_CLIPPED]
        return cls(sample.copies[is_clipped].sum(), share, poor)

    def describe(self, design: TreatmentDesign) -> list[Caution]:
        """Return the warning, if any row was clipped."""
        if not self.n_rows:
            return []
        advice = ""
        finding = (
            f"The propensities of {counted(self.n_rows, 'row')} were clipped to lie "
            f"{design.clip:g} from 0 and 1. Such rows have few matches in the other "
            "arm, so the estimate leans on the outcome model there."
        )
        if self.share > _MANY_CLIPPED:
            finding += (
                f" They are {self.share:.0%} of the sample, so the standard error "
                "cannot be trusted: it may be several times too small."
            )
            advice = "Keep only rows where the arms overlap"
            advice += "." if design.on_treated else ', or try estimand="att".'
        if self.poor_groups:
            finding += (
                f" Overlap is poor in {NAMES}, where they are over {_MANY_CLIPPED:.0%} "
                "of the rows, so those errors cannot be trusted."
            )
        return [Caution(IdentificationWarning, finding, advice, self.poor_groups)]
