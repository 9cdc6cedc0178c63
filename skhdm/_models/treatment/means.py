"""The arms' means and the lifts, from the effects and the control arm's means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from skhdm._cautions import NAMES, Caution, not_estimated
from skhdm._covariance.floor import Floor, FloorTerms
from skhdm._covariance.influence import join_influences
from skhdm._covariance.kept import FitScores, KeptScores
from skhdm._covariance.pieces import in_turn
from skhdm._data.columns import Columns
from skhdm._data.family import Family
from skhdm._data.sample import Sample
from skhdm._data.subgroups import Group
from skhdm._data.unit_labels import UnitLabels
from skhdm._effects.effects import Effects
from skhdm._inference.contrasts import combine, combined_covariance
from skhdm._inference.record import Inference
from skhdm._linalg import ratio
from skhdm._resampling.stratified_bootstrap import bootstrap_of
from skhdm._typing import Array, Matrix
from skhdm.exceptions import StandardErrorWarning

# Beyond so many effects, their covariance with the means would slow every fit.
MOST_EFFECTS = 3000
# A control mean within so many errors of zero gives no lift, or one with a warning.
_NO_LIFT, _DOUBTFUL_LIFT = 2, 4
_ROUNDING = 1e-9


def join_with_control(
    record: Inference, effects: Effects, of_control: Effects, labels: UnitLabels | None
) -> Inference:
    """Return the robust record of the effects and then the control arm's means."""
    parts = [effects.influence, of_control.influence]
    counts = [part.count for part in parts]
    influence = join_influences(
        parts[0].dependence,
        [replace(one, pooled=None) for one in parts],
        in_turn(counts),
        sum(counts),
    )
    covariance, formed = influence.stored()
    resampler = record.resampler and bootstrap_of(
        influence, np.sqrt(covariance.variances), record.resampler.plan
    )
    return Inference(
        Family.named([""] * sum(counts)),
        np.append(record.estimates, of_control.estimates),
        covariance,
        None,
        one_way=formed.one_way,
        resampler=resampler,
        scores=KeptScores.of(FitScores.of(labels, influence)) if labels else None,
    )


def control_shares(sample: Sample, treatments: Array) -> Array:
    """Return the control arm's share of the weight that each effect compares."""
    marks = sample.column_values(treatments)
    sizes = sample.subgroups.members @ (
        np.column_stack([1 - marks.sum(axis=1), marks]) * sample.weights[:, None]
    )
    shares = ratio(sizes[:, :1], sizes[:, :1] + sizes[:, 1:]).T
    return np.tile(np.nan_to_num(shares).ravel(), len(sample.outcome_names))


def _rows_of(places: Array, values: Array, width: int) -> Matrix:
    """Return a sparse row for each place, with one value. NaN counts as zero."""
    entries = (
        np.nan_to_num(values, posinf=0, neginf=0),
        (np.arange(len(places)), places),
    )
    return sparse.csr_array(entries, shape=(len(places), width))


@dataclass(frozen=True)
class ArmMeans:
    """What the means and the lifts are found from.

    Attributes
    ----------
    effects, joint : Inference
        The fit's own record of K effects, and that of :func:`join_with_control`.
    arms : sequence of str
        Their names, the control arm's first.
    control_shares : ndarray of shape (K,)
        The control arm's share of the rows that each effect compares.
    patterns : ndarray of shape (n_outcomes,)
        Equal for outcomes that are seen on the same rows.
    """

    effects: Inference
    joint: Inference
    outcomes: Sequence[str]
    arms: Sequence[str]
    groups: Sequence[Group]
    control_shares: Array
    patterns: Array

    @property
    def _places(self) -> tuple[Array, Array]:
        """Those of the effects and of the control means, by outcome, arm and group."""
        count, shape = (
            len(self.effects.names),
            (len(self.outcomes), -1, len(self.groups) or 1),
        )
        every = np.arange(len(self.joint.names))
        return every[:count].reshape(shape), every[count:].reshape(shape)

    @property
    def _controls(self) -> Array:
        """The place of each effect's control mean."""
        of_effects, of_control = self._places
        return np.broadcast_to(of_control, of_effects.shape).ravel()

    def _record(
        self, family: Family, values: Array, slopes: Matrix, like: Array
    ) -> Inference:
        """Return functions of ``joint``, with some effects' sizes and no floor."""
        joint, effects = self.joint, self.effects.take(like)
        covariance, formed = combined_covariance(
            joint.covariance, joint.one_way, effects.dependence, slopes
        )
        # Where an arm has no events, its mean's terms cancel.
        rounding = 1e-12 * (abs(slopes) @ np.nan_to_num(joint.std_errors)) ** 2
        variances = covariance.variances * (covariance.variances > rounding)
        has_one_outcome = np.ones(len(values), dtype=bool)
        return Inference(
            family,
            values,
            covariance.with_variances(variances),
            effects.df,
            counts=effects.counts,
            dependence=effects.dependence,
            one_way=formed.one_way,
            resampler=joint.resampler
            and joint.resampler.combine(slopes, has_one_outcome),
            verbose=effects.verbose,
            scores=joint.scores and joint.scores.combine(slopes),
            control_means=effects.control_means,
            outcome_spreads=effects.outcome_spreads,
        )

    def means(self) -> Inference:
        """Return each outcome's mean in the control arm, and then in the others."""
        (of_effects, of_control), width = self._places, len(self.joint.names)
        control, *arms = self.arms
        controls = (
            [control]
            if of_control.shape[1] == 1
            else [f"{control} for {a}" for a in arms]
        )
        like = np.hstack([of_effects[:, : len(controls)], of_effects]).ravel()
        is_treated = np.hstack([0 * of_control, 1 + 0 * of_effects]).ravel() > 0
        slopes = _rows_of(self._controls[like], np.ones(len(like)), width)
        slopes += _rows_of(like, 1.0 * is_treated, width)
        estimates = self.joint.estimates
        values = estimates[self._controls[like]] + np.where(
            is_treated, estimates[like], 0
        )
        is_compared = (
            np.bincount(self._controls, ~np.isnan(self.effects.estimates), width) > 0
        )
        values[~is_compared[self._controls[like]]] = np.nan
        values[np.abs(values) < _ROUNDING * np.abs(estimates[like])] = 0

        family = Family.crossing(
            self.outcomes, [*controls, *arms], self.groups, len(self.outcomes) > 1
        )
        record = self._record(family, values, slopes, like)
        if floor := self.effects.floor:
            # An effect's pooled variance is shared out, mostly to the smaller arm. The
            # control arm takes the least, so that no wide third arm counts.
            pooled = np.where(np.isnan(self.effects.estimates), np.nan, floor.pooled)
            of_controls = np.full(width, np.inf)
            np.fmin.at(of_controls, self._controls, pooled * (1 - self.control_shares))
            own = np.where(
                is_treated,
                (pooled * self.control_shares)[like],
                of_controls[self._controls[like]],
            )
            record = _on_floor(
                record, np.where(np.isfinite(own), own, 0), floor.is_needed[like]
            )
        return record.without(np.isnan(values)).drawn()

    def lifts(self, ratios: Any) -> tuple[Inference, list[Caution]]:
        """Return each arm's lift in percent: of the outcomes, and then of ratios."""
        metrics, powers = self._metrics(ratios)
        count, width = len(self.effects.names), len(self.joint.names)
        # A metric's log ratio is a sum of the outcomes' own.
        terms = sparse.csr_array(
            sparse.kron(powers, sparse.eye_array(count // len(self.outcomes)))
        )
        terms.eliminate_zeros()
        effects, controls = self.effects.estimates, self.joint.estimates[self._controls]
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = effects / controls
            logs = np.log1p(np.where(gains > _ROUNDING - 1, gains, np.nan))
            distances = np.abs(controls) / self.joint.std_errors[self._controls]
            secants = np.where(gains == 0, 1 / controls, logs / effects)
            tangents = _rows_of(np.arange(count), 1 / (controls + effects), width)
            tangents += _rows_of(
                self._controls, 1 / (controls + effects) - 1 / controls, width
            )
        logs[~(distances > _NO_LIFT)] = np.nan
        levels = 100 * np.exp(terms @ logs)
        scaled = sparse.csr_array(sparse.diags_array(np.nan_to_num(levels)) @ terms)

        family = Family.crossing(metrics, self.arms[1:], self.groups, len(metrics) > 1)
        numerators = np.ravel(terms.argmax(axis=1))
        record = self._record(family, levels - 100, scaled @ tangents, numerators)
        if self.effects.floor:
            record = self._no_surer_than_effects(
                record, scaled @ _rows_of(np.arange(count), secants, count)
            )
        is_lost = np.isnan(levels) | ~(record.covariance.variances > 0)
        record = replace(
            record, is_lift=np.ones(len(levels), dtype=bool), outcome_spreads=None
        )
        if (plain := self.effects.control_means) is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                divisors = np.where(
                    (terms < 0) @ np.ones(count), (terms < 0) @ plain, 1
                )
                record = replace(record, control_means=plain[numerators] / divisors)
        of_arms = _rows_of(np.arange(count), np.ones(count), width) + _rows_of(
            self._controls, np.ones(count), width
        )
        errors = np.sqrt(
            np.maximum(self.joint.covariance.combine(of_arms).variances, 0)
        )
        is_near = (distances < _DOUBTFUL_LIFT) | (
            np.abs(controls + effects) < _NO_LIFT * errors
        )
        is_doubtful = (abs(terms) @ is_near > 0) & ~is_lost
        cautions = _describe_lifts(family.names[is_lost], family.names[is_doubtful])
        return record.without(is_lost).drawn(), cautions

    def _no_surer_than_effects(self, lifts: Inference, secants: Matrix) -> Inference:
        """Put under each lift the floored variance of the effects that make it up.

        The secants turn those into the very same log ratio. So a lift's t-statistic is
        at most its effect's, whereas a tangent overstates a rise in a rare outcome.
        """
        effects = replace(self.effects, resampler=None, scores=None)
        floor = combine(effects, lifts.names, sparse.csr_array(secants))[0].floor
        assert floor is not None
        return _on_floor(lifts, np.fmax(floor.pooled, floor.robust), floor.is_needed)

    def _metrics(self, ratios: Any) -> tuple[list[str], Array]:
        """Return the metrics' names, and the power of each outcome in each."""
        ratios = {} if ratios is None else ratios
        is_valid = isinstance(ratios, Mapping) and all(
            isinstance(pair, tuple | list) and len(pair) == 2
            for pair in ratios.values()
        )
        if not is_valid:
            raise TypeError(
                "ratios must map names to pairs of outcomes, such as {'ctr': "
                f"('clicks', 'sessions')}}; got {ratios!r}."
            )
        names = [*self.outcomes, *map(str, ratios)]
        if len(set(names)) < len(names):
            raise ValueError("Each of ratios needs a name that no outcome has.")
        known = Columns(len(self.outcomes), list(self.outcomes), "outcome")
        powers = np.eye(len(names), known.count)
        for row, (name, pair) in zip(
            powers[known.count :], ratios.items(), strict=True
        ):
            row[places := known.resolve(f"The ratio '{name}'", list(pair))] = 1, -1
            if np.ptp(self.patterns[places]):
                raise ValueError(
                    f"The two outcomes of the ratio '{name}' are missing in different "
                    "rows, so their means are of different units. Put zeros where "
                    "nothing happened, or make both missing."
                )
        return names, powers


def _on_floor(record: Inference, pooled: Array, is_needed: Array) -> Inference:
    terms = FloorTerms(
        record.covariance.variances.copy(), np.nan_to_num(pooled), is_needed
    )
    return record.on_floor(Floor.under(terms, is_needed))


def _describe_lifts(lost: Array, doubtful: Array) -> list[Caution]:
    cause = (
        f"the control mean is within {_NO_LIFT} errors of zero, the arm's mean is "
        "zero or has the other sign, or the effect is NaN"
    )
    finding = (
        f"The control mean of {NAMES} is within {_DOUBTFUL_LIFT} errors of zero, or "
        f"the arm's within {_NO_LIFT}, so the lift's interval may be far off."
    )
    advice = "Report the effect itself."
    cautions = (
        not_estimated(lost, cause, advice),
        Caution(StandardErrorWarning, finding, advice, doubtful),
    )
    return [one for one in cautions if one.hypotheses]
