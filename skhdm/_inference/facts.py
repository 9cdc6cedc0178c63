"""What a fit knows of how it was made. ``_report.header`` puts it into words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from skhdm._cautions import Caution
from skhdm._data.sample import Sample
from skhdm._dependence.counts import Counts, Size
from skhdm._typing import Array


class Remark(NamedTuple):
    """A line of a summary: on the screen, under a long table and under a wide one."""

    text: str
    under_long: str
    under_wide: str

    @classmethod
    def of(
        cls, finding: "str | Remark", advice: str = "", is_in_cells: bool = False
    ) -> "Remark":
        """Print leaves out the advice, and a wide table what its own cells say."""
        if isinstance(finding, Remark):
            return finding
        return cls(finding + advice, finding, "" if is_in_cells else finding)


class LevelCount(NamedTuple):
    """The levels of one set of fixed effects, and how many of them have one row."""

    n_levels: int
    n_singletons: int


@dataclass(frozen=True)
class SampleFacts:
    """The rows that a fit was given.

    Attributes
    ----------
    rows_by_outcome : ndarray or None
        The rows that each outcome is seen on, if any is missing.
    used : Counts or None
        What each hypothesis rests on. Subgroups have their counts in the table instead.
    units_by_stratum : ndarray or None
    levels : list of LevelCount
        One for each set of fixed effects.
    """

    size: Size
    rows_by_outcome: Array | None
    used: Counts | None
    units_by_stratum: Array | None
    levels: Sequence[LevelCount]
    weight_type: str | None
    is_weight_type_guessed: bool
    total_weight: float

    @classmethod
    def of(cls, sample: Sample, used: Counts | None = None) -> "SampleFacts":
        """Count the sample."""
        rows, by_outcome, levels = sample.rows, None, []
        if patterns := sample.patterns:
            by_outcome = np.empty(len(sample.outcome_names), dtype=np.intp)
            for pattern in patterns:
                by_outcome[pattern.places] = pattern.n_rows
            if len(patterns) == 1 and patterns[0].sample:
                rows = patterns[0].sample.rows
        if effects := rows.fixed_effects:
            for own in effects.sets:
                sizes = effects.rows_per_level[own]
                levels.append(
                    LevelCount(int(np.sum(sizes > 0)), int(np.sum(sizes == 1)))
                )
        return cls(
            sample.rows.size,
            by_outcome,
            None if sample.groups else used,
            sample.units.stratum_sizes,
            levels,
            rows.weight_type,
            rows.is_weight_type_guessed,
            rows.n,
        )


class LearnerFacts(NamedTuple):
    """A nuisance model. It has no folds if it was fitted in sample."""

    name: str
    n_folds: int = 0
    n_repeats: int = 1


class GuardFacts(NamedTuple):
    """What the guard added or, where it was off, what its check found.

    ``counts`` has the controls that each hypothesis gained, or the number of all.
    """

    verdict: Literal["added", "took all", "not needed", "skipped", "passed", "failed"]
    counts: Sequence[int] = ()
    cautions: Sequence[Caution] = ()


class InstrumentFacts(NamedTuple):
    """The instruments of two stages.

    ``selects`` names what the learner chose among, ``spanned`` the instruments that
    the controls span, and ``test`` the one that the confidence set inverts.
    """

    selects: Sequence[str]
    n_offered: int
    n_selected: int | None
    spanned: Sequence[str]
    test: str | None


@dataclass(frozen=True)
class Method:
    """How the effects on some outcomes were estimated. What does not apply is empty.

    Attributes
    ----------
    outcomes : sequence of int
        Their places in y, where outcomes were fitted in several parts.
    first_stage_f : mapping
        By target or subgroup.
    possible_arms : sequence of str
        Dummies whose rows count as the control arm, though they may be another.
    """

    outcomes: Sequence[int] = ()
    estimand: str | None = None
    selector: LearnerFacts | None = None
    pools_controls: bool = False
    learner: LearnerFacts | None = None
    outcome_model: LearnerFacts | None = None
    propensity: LearnerFacts | None = None
    instruments: InstrumentFacts | None = None
    instrument: str | None = None
    first_stage_f: Mapping[str, float] = field(default_factory=dict)
    guard: Sequence[GuardFacts] = ()
    exposure: str | None = None
    possible_arms: Sequence[str] = ()


class Adjustment(NamedTuple):
    """What an adjuster applied."""

    method: str
    n_draws: int
    alpha: float


class BalanceFacts(NamedTuple):
    """The largest standardised differences, and whose it is after weighting."""

    before: float
    after: float
    control: str


@dataclass(frozen=True)
class Facts:
    """A summary's header.

    Attributes
    ----------
    covariance, reference : str
        The names of the kind of covariance and of the reference distribution.
    set_names, cluster_names : tuple of str
        The sets of fixed effects, and the ways of clustering.
    scale : str or None
        What the effects are effects on, unless it is the outcome itself.
    ratio : str or None
        What the exponential of an effect is, unless it means nothing.
    was_clipped : bool
        Whether the covariance had negative eigenvalues, which were set to zero.
    quoted : mapping of str to Remark
        Lines that another library or an earlier release wrote, by their labels.
    fits : mapping of str to Facts
        In a stack, those of each fit. ``covariance`` then says how they were joined.
    derived : str or None
        What the effects are, if they are functions of the model's own.
    """

    model: str
    covariance: str = ""
    reference: str = ""
    outcomes: Sequence[str] = ()
    set_names: Sequence[str] = ()
    cluster_names: Sequence[str] = ()
    scale: str | None = None
    ratio: str | None = None
    sample: SampleFacts | None = None
    methods: Sequence[Method] = ()
    balance: BalanceFacts | None = None
    was_clipped: bool = False
    quoted: Mapping[str, Remark] = field(default_factory=dict)
    fits: Mapping[str, "Facts"] = field(default_factory=dict)
    derived: str | None = None

    @classmethod
    def of(cls, model: str, sample: Sample, used: Counts | None = None) -> "Facts":
        """Return what a sample tells, before any model is fitted."""
        dependence = sample.rows.dependence
        return cls(
            model,
            covariance=dependence.label + ", floored" * dependence.is_floored,
            outcomes=sample.outcome_names,
            set_names=sample.set_names,
            cluster_names=sample.cluster_names,
            sample=SampleFacts.of(sample, used),
        )

    def of_functions(self, derived: str, ratio: str | None = None) -> "Facts":
        """Return the facts about functions of the effects, which have another scale."""
        return replace(self, derived=derived, scale=None, ratio=ratio)

    def renamed(self, new: Mapping[str, str]) -> "Facts":
        """Return the facts with new names for outcomes, targets and subgroups."""
        methods = [
            replace(
                one,
                first_stage_f={new.get(k, k): f for k, f in one.first_stage_f.items()},
            )
            for one in self.methods
        ]
        outcomes = [new.get(name, name) for name in self.outcomes]
        fits = {new.get(k, k): one.renamed(new) for k, one in self.fits.items()}
        return replace(self, outcomes=outcomes, methods=methods, fits=fits)
