"""The record in which every model ends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skhdm._covariance.floor import Floor
from skhdm._covariance.kept import KeptScores
from skhdm._covariance.storage import StoredCovariance
from skhdm._data.family import Family
from skhdm._dependence.base import Dependence
from skhdm._dependence.counts import Counts
from skhdm._linalg import ratio, submatrix
from skhdm._messages import listing, span
from skhdm._params import check_choice
from skhdm._resampling.pvalues import ResampledTests
from skhdm._resampling.resampler import Resampler
from skhdm._typing import Array, Data

ALTERNATIVES = ("two-sided", "greater", "less")


def read_null(null: Data, family: Family) -> Array:
    """Return one null value, or one for each hypothesis."""
    names = family.names
    if isinstance(null, Mapping | pd.Series):
        by_name = family.by_name(null)
        if differing := by_name.keys() ^ set(names):
            raise ValueError(
                "null must name each hypothesis, and no other: see "
                f"{listing(differing)}."
            )
        null = [by_name[name] for name in names]
    values = np.asarray(null)
    is_valid = values.dtype.kind in "iuf" and values.shape in ((), names.shape)
    if not (is_valid and np.isfinite(values).all()):
        raise ValueError(
            "null must be a finite number, or one for each of the "
            f"{len(names):,} hypotheses; got {null!r}."
        )
    return values


class ResampledPart(NamedTuple):
    """Some hypotheses of a stack, whose tests rest on their own fit's draws."""

    places: Array
    record: "Inference"

    def against(self, null: Array, alternative: str) -> "ResampledPart":
        """Take the null values of the whole stack."""
        return self._replace(record=self.record.against(null[self.places], alternative))

    def take(self, positions: Array) -> "ResampledPart":
        """Return what is left of it among some of the stack's hypotheses."""
        own = pd.Index(self.places).get_indexer(positions)
        return ResampledPart(np.flatnonzero(own >= 0), self.record.take(own[own >= 0]))


@dataclass(frozen=True)
class Inference:
    """Estimates with their joint distribution.

    Attributes
    ----------
    family : Family
    estimates : ndarray of shape (K,)
        NaN marks a hypothesis that could not be estimated. A variance of zero marks
        an exact zero, which is shown and never tested.
    covariance : WholeCovariance or FactoredCovariance
    df : float, ndarray of shape (K,) or None
        Degrees of freedom of the t reference; None for the normal.
    null : float or ndarray of shape (K,)
        The values that the tests hold the estimates against.
    alternative : str
        The tests' side. Intervals have two sides whatever it is.
    counts, dependence : Counts and Dependence, or None where they are unknown
    one_way : tuple of ndarray of shape (K, K)
        Under two-way clusters, the covariance by each way alone.
    details : mapping of ndarray of shape (K,), or None
        Further columns for a summary, such as a subgroup's rows.
    resampler : Resampler or None
        If there is one, it takes the place of the t or normal reference.
    resampled_pvalues : ndarray of shape (K,) or None
        Its p-values, which a subset of the hypotheses keeps.
    first_stage_f : ndarray of shape (K,) or None
    instrument_moments : ndarray of shape (K,) or None
        Each hypothesis's list of what its weak-instrument set is found from.
    floor : Floor or None
        Under ``cov_type="floored"``, ``covariance`` heeds it already.
    verbose : bool
        Whether draws show their progress.
    scores : KeptScores or None
    resampled_parts : tuple of ResampledPart
        In a stack of fits that cannot share one resampler.
    is_lift : ndarray of shape (K,) or None
        Marks changes in percent, whose tests and intervals are those of the log ratio.
    control_means, outcome_spreads : ndarray of shape (K,) or None
        As ``_effects.control_arm`` finds them; NaN where they do not apply.
    """

    family: Family
    estimates: Array
    covariance: StoredCovariance
    df: float | Array | None
    null: float | Array = 0.0
    alternative: str = "two-sided"
    counts: Counts | None = None
    dependence: Dependence | None = None
    one_way: tuple[Array, ...] = ()
    details: Mapping[str, Array] | None = None
    resampler: Resampler | None = None
    resampled_pvalues: Array | None = None
    first_stage_f: Array | None = None
    instrument_moments: Array | None = None
    verbose: bool = False
    floor: Floor | None = None
    scores: KeptScores | None = None
    resampled_parts: tuple[ResampledPart, ...] = ()
    is_lift: Array | None = None
    control_means: Array | None = None
    outcome_spreads: Array | None = None

    def resampled_by(self, resampler: Resampler | None) -> "Inference":
        """Return the record with this reference distribution, and its p-values."""
        if resampler is None:
            return self
        resampler = resampler.remembering(self.departures)
        record = replace(self, resampler=resampler)
        return replace(record, resampled_pvalues=record.resampled_tests().pvalues())

    def drawn(self) -> "Inference":
        """Return the record with the p-values of its own resampler, if it has one."""
        return self.resampled_by(self.resampler)

    def resampled_tests(self, alternative: str | None = None) -> ResampledTests:
        """Return the resampler's tests, on the record's side or on another."""
        assert self.resampler is not None
        errors = self.resampler.errors
        if floor := self.floor:
            errors = np.maximum(errors, np.sqrt(floor.pooled) * floor.is_needed)
        side = alternative or self.alternative
        return ResampledTests(self.resampler, self.departures, errors, side)

    def resampled_critical_values(
        self, alphas: Sequence[float], is_joint: bool
    ) -> list[float | Array]:
        """Return the resampler's critical values, in the record's standard errors."""
        tests = self.resampled_tests("two-sided")
        scale = ratio(tests.errors, self.std_errors)
        return [values * scale for values in tests.critical_values(alphas, is_joint)]

    def against(self, null: Data, alternative: str) -> "Inference":
        """Return the same estimates with other hypotheses about them."""
        check_choice("alternative", alternative, ALTERNATIVES)
        values = read_null(null, self.family)
        if self.is_lift is not None and (self.is_lift & (values <= -100)).any():
            raise ValueError(
                f"The null of a lift is in percent, above -100; got {null!r}."
            )
        record = replace(
            self,
            null=values.astype(float) if values.ndim else float(values),
            alternative=alternative,
            resampled_parts=tuple(
                part.against(np.broadcast_to(values, self.names.shape), alternative)
                for part in self.resampled_parts
            ),
        )
        is_same = alternative == self.alternative and np.all(values == self.null)
        return record if is_same else record.drawn()

    @property
    def names(self) -> Array:
        """The hypotheses' names."""
        return self.family.names

    @property
    def n_tails(self) -> int:
        """One or two."""
        return 2 if self.alternative == "two-sided" else 1

    @property
    def evidence(self) -> Array:
        """The t-statistics, turned so that large ones speak against the null."""
        if self.n_tails == 2:
            return np.abs(self.tvalues)
        return self.tvalues if self.alternative == "greater" else -self.tvalues

    @property
    def std_errors(self) -> Array:
        """Standard errors."""
        return np.sqrt(self.covariance.variances)

    @property
    def departures(self) -> Array:
        """The estimates less their nulls; NaN for an exact zero, which is no test."""
        departures = self.estimates - self.null
        if self.is_lift is not None:
            levels = np.where(self.is_lift, 100 + self.estimates, np.nan)
            logs = -np.log1p(-departures / levels)
            departures = np.where(self.is_lift, levels * logs, departures)
        return np.where(self.std_errors > 0, departures, np.nan)

    @property
    def tvalues(self) -> Array:
        """Distances from the null, in standard errors."""
        return self.departures / self.std_errors

    @property
    def pvalues(self) -> Array:
        """Unadjusted."""
        if self.resampled_pvalues is not None:
            return self.resampled_pvalues.copy()
        below = -self.evidence
        pvalues = self.n_tails * (
            special.ndtr(below) if self.df is None else special.stdtr(self.df, below)
        )
        for places, part in self.resampled_parts:
            pvalues[places] = part.pvalues
        return pvalues

    def by_strength(self) -> Array:
        """Return the hypotheses' places, from the most significant to any NaN."""
        return np.lexsort((-self.evidence, self.pvalues))

    @property
    def reference(self) -> str:
        """Name of the reference distribution."""
        if self.resampler is not None:
            return self.resampler.label
        if self.df is None:
            return "normal"
        df = np.atleast_1d(self.df)
        return f"t({span(df[~np.isnan(df)])})"

    @cached_property
    def _resampled_critical_values(self) -> dict[float, float | Array]:
        """Those found so far, by alpha: each may cost a pass of draws."""
        return {}

    def critical_value(self, alpha: float) -> float | Array:
        """Return the absolute t-statistic whose p-value is alpha."""
        if self.resampler is not None:
            known, key = self._resampled_critical_values, round(alpha, 14)
            if key not in known:
                (known[key],) = self.resampled_critical_values([alpha], False)
            return known[key]
        if self.df is None and not self.resampled_parts:
            return -float(special.ndtri(alpha / 2))
        values = -special.stdtrit(np.inf if self.df is None else self.df, alpha / 2)
        for places, part in self.resampled_parts:
            values = np.full(len(self.names), values)
            values[places] = part.critical_value(alpha)
        return values

    def interval(self, critical_value: float | Array) -> dict[str, Array]:
        """Return the bounds that lie so many standard errors from the estimates."""
        errors = self.std_errors
        margin = np.where(errors == 0, 0, critical_value) * errors
        return {"lower": self._moved(-margin), "upper": self._moved(margin)}

    def _moved(self, moves: Array) -> Array:
        if self.is_lift is None:
            return self.estimates + moves
        levels = np.where(self.is_lift, 100 + self.estimates, np.nan)
        with np.errstate(over="ignore"):
            return self.estimates + np.where(
                self.is_lift, levels * np.expm1(moves / levels), moves
            )

    @property
    def is_floored(self) -> bool:
        """Whether the covariance heeds the floor."""
        return bool(self.floor and self.dependence and self.dependence.is_floored)

    @property
    def robust_covariance(self) -> StoredCovariance:
        """The covariance as it is without the floor."""
        if not (self.floor and self.is_floored):
            return self.covariance
        return self.covariance.with_variances(self.floor.robust)

    @property
    def unknown_correlation(self) -> str:
        """Why stacked fits have no covariance; empty if they have."""
        return getattr(self.covariance, "cause", "")

    def require_covariance(self, purpose: str) -> None:
        """Refuse stacked fits whose correlation is unknown."""
        if cause := self.unknown_correlation:
            raise ValueError(
                f"{purpose} needs the correlation between the fits. {cause} If they "
                "are separate fits on other rows and clusters, use "
                "Estimates.stack(fits, independent=True). Holm needs no correlation."
            )

    def on_floor(self, floor: Floor | None) -> "Inference":
        """Return a record of robust variances with its floor, heeded if it is to be."""
        record = replace(self, floor=floor)
        if not (floor and record.is_floored):
            return record
        variances = np.maximum(floor.robust, floor.pooled)
        return replace(record, covariance=self.covariance.with_variances(variances))

    def without(self, is_lost: Array) -> "Inference":
        """Return the record with NaN for some hypotheses."""
        if not is_lost.any():
            return self
        estimates = np.where(is_lost, np.nan, self.estimates)
        return replace(
            self, estimates=estimates, covariance=self.covariance.without(is_lost)
        )

    def take(self, positions: Array) -> "Inference":
        """Return a copy of some hypotheses."""
        by_hypothesis = {
            name: values[positions]
            for name in (
                "estimates",
                "df",
                "null",
                "resampled_pvalues",
                "first_stage_f",
                "instrument_moments",
                "is_lift",
                "control_means",
                "outcome_spreads",
            )
            if isinstance(values := getattr(self, name), np.ndarray)
        }
        parts = [part.take(positions) for part in self.resampled_parts]
        return replace(
            self,
            family=self.family.take(positions),
            covariance=self.covariance.take(positions),
            resampler=self.resampler and self.resampler.take(positions),
            details={k: v[positions] for k, v in (self.details or {}).items()},
            floor=self.floor and self.floor.take(positions),
            counts=self.counts and self.counts.take(positions),
            one_way=tuple(submatrix(matrix, positions) for matrix in self.one_way),
            scores=self.scores and self.scores.take(positions),
            resampled_parts=tuple(part for part in parts if len(part.places)),
            **by_hypothesis,  # type: ignore[arg-type]
        )
