"""The best linear predictor of an effect, after Semenova and Chernozhukov (2021).

The doubly robust scores of some rows are regressed on a basis b: a constant for
everyone or for a subgroup, and a constant with any moderators. With the score u of the
effect on the treatment, which without an instrument only counts the rows,

    coefficients = (Σ u b b')⁻¹ Σ b score.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skhdm._data.sample import Sample
from skhdm._dependence.counts import Losses, Size
from skhdm._effects.effects import Effects
from skhdm._effects.failures import CONSTANT_OUTCOME, EXACT_FIT, NO_FREEDOM, Failure
from skhdm._effects.joining import join_same_outcomes, without_known_errors
from skhdm._effects.row_scores import RowScore, collect_row_scores
from skhdm._linalg import RANK_TOLERANCE
from skhdm._models.treatment.basis import NO_COMPLIERS, EffectBasis
from skhdm._models.treatment.comparison import Comparison
from skhdm._nuisance.predictions import Predictions
from skhdm._passes.partition import cell_of
from skhdm._passes.summing import sum_on_threads
from skhdm._typing import Array

_LEAST_IN_SUBGROUP = 5
THIN_SUBGROUP = Failure(
    f"the subgroup has fewer than {_LEAST_IN_SUBGROUP} rows or two clusters in an arm"
)
# Rows times hypotheses. Small subgroups share a pass, and large arms have their own.
_CELLS_PER_PASS, _CELLS_AT_ONCE = 2**17, 2**18
# Rows times outcomes. Among so many, rounding leaves the errors seven digits.
_MOST_IN_DOUBLE = 2**23


class Signal(NamedTuple):
    """What one comparison says of k columns, in every row.

    Attributes
    ----------
    observed, noise : ndarray of shape (n_rows, k)
        The columns, and for the variance what the arms' models leave of them.
    uptake : ndarray of shape (n_rows,)
        u.
    least_variances : ndarray of shape (k,)
        A score that varies less is only rounding.
    ruled_out : sequence of Failure or None
    """

    comparison: Comparison
    by_arm: Sequence[Predictions]
    observed: Array
    noise: Array
    uptake: Array
    least_variances: Array
    ruled_out: Sequence[Failure | None]

    def failure(self, column: int, variance: float, compared: Array) -> Failure | None:
        """Return why a column has no estimate, from its variance and its rows."""
        must_vary = self.least_variances[column] > 0
        glances = (self.observed[rows, column] for rows in (compared[:100], compared))
        if must_vary and not any(map(np.ptp, glances)):
            return self.ruled_out[column] or CONSTANT_OUTCOME
        if np.isnan(variance):
            return self.ruled_out[column] or NO_FREEDOM
        is_exact = variance < self.least_variances[column]
        return self.ruled_out[column] or (EXACT_FIT if is_exact else None)

    def scores(
        self, comparison: Comparison, cells: tuple
    ) -> tuple[Array, Array, Array]:
        """Return the scores for the estimate and for its variance, and the residuals.

        ``cells`` picks rows and columns, and ``comparison`` is of those rows.
        """
        by_arm = {arm: self.by_arm[arm].values[cells] for arm in {0, comparison.arm}}
        weights, noise = comparison.signed_weights[:, None], self.noise[cells]
        residuals = self.observed[cells] - by_arm[0]
        if comparison.arm:
            residuals -= (by_arm[comparison.arm] - by_arm[0]) * (weights > 0)
        if np.isnan(noise.sum()):  # Another arm may have no degrees of freedom.
            noise = np.where(weights == 0, 0, noise)
        gains, noisy = (comparison.doubly_robust(by_arm, r) for r in (residuals, noise))
        return gains, noisy, residuals


class Projected(NamedTuple):
    """A hypothesis's score, and its ``leeway`` as :class:`Effects` has it."""

    result: RowScore | Failure
    leeway: tuple[float, float] = (np.nan, np.nan)


@dataclass(frozen=True)
class Projection:
    """One signal's regression on one basis, within a pass over ``rows_of_pass``.

    A coefficient's influence is written as v e / sum(v²), where v is the signed weight
    times the row's part in the coefficient. So a row's leverage is its share of its
    arm. The rows of other arms move only the mean contrast, with a weight of one.
    """

    sample: Sample
    signal: Signal
    basis: EffectBasis
    rows_of_pass: Array

    @cached_property
    def _rows(self) -> Array | slice:
        return slice(None) if self._is_everyone else self.basis.rows

    @property
    def _is_everyone(self) -> bool:
        return len(self.basis.rows) == len(self.sample.weights)

    @cached_property
    def _places(self) -> Array:
        return self.rows_of_pass.searchsorted(self.basis.rows)

    def _in_pass(self, values: Array) -> Array:
        dtype = np.float32 if self.sample.rows.dependence.keeps_singles else np.float64
        if len(values) == len(self.rows_of_pass):
            return values.astype(dtype, copy=False)
        whole = np.zeros(len(self.rows_of_pass), dtype)
        whole[self._places] = values
        return whole

    def results(self) -> list[Projected]:
        """Return them by column, and then by coefficient."""
        signal, rows, basis = self.signal, self._rows, self.basis
        weights, uptake = self.sample.weights[rows], signal.uptake[rows]
        shares = weights / weights.sum()
        moments = (basis.values.T * (shares * uptake)) @ basis.values
        if np.abs(moments).max() < 1e-12:
            return failing(signal, basis, NO_COMPLIERS)
        loadings = basis.values @ np.linalg.pinv(moments, RANK_TOLERANCE)

        comparison = signal.comparison.take(rows)
        signed = comparison.signed_weights
        v = np.where(signed == 0, comparison.counted, signed)
        basis = basis.within([signed > 0, signed < 0], shares, moments)
        parts = (loadings @ basis.coefficients.T).T
        templates = self._templates(v, signed, parts, shares)
        of_weights = _mean_squared_weights(comparison, parts, shares)
        to_fit, taken = loadings.T * shares, basis.values * uptake[:, None]
        divisors, step = np.where(v == 0, np.inf, v), max(1, _CELLS_AT_ONCE // len(v))

        compared, of_compared = basis.rows[signed != 0], shares * (signed != 0)

        def of_columns(start: int) -> dict[tuple[int, int], Projected]:
            cells, found = (rows, slice(start, start + step)), {}
            gains, errors, residuals = signal.scores(comparison, cells)
            errors -= taken.dot(fit := to_fit @ gains)
            variances, of_outcomes = shares @ errors**2, of_compared @ residuals**2
            for k, estimates in enumerate((basis.coefficients @ fit).T):
                failure = signal.failure(start + k, variances[k], compared)
                e = self._in_pass(errors[:, k] / divisors)
                for j, like in enumerate(templates):
                    score = like._replace(estimate=estimates[j], outcome_residual=e)
                    result = failure or basis.failures[j] or score
                    found[start + k, j] = Projected(
                        result, (of_outcomes[k], of_weights[j])
                    )
            return found

        found = sum_on_threads(of_columns, range(0, len(signal.ruled_out), step))
        return [found[key] for key in sorted(found)]

    def _templates(
        self, v: Array, signed: Array, parts: Array, shares: Array
    ) -> list[RowScore]:
        """Return each coefficient's score, without its outcome."""
        dependence, columns = self.sample.rows.dependence, self.basis.values.T
        regressors = []
        if dependence.uses_leverage:
            sides = (side for side in (signed > 0, signed < 0) if side.any())
            regressors = [
                self._in_pass(v * side * b) for side in sides for b in columns
            ]
        losses = Losses(robust=0, clustered=2 * len(columns), classical=0)
        size = (
            size_of(self.sample, self.basis.rows)
            if self.sample.held.subgroups is not None
            else None
        )
        leaves_some_out = dependence.has_floor and v[signed == 0].any()

        def template(part: Array) -> RowScore:
            own = v * part
            own /= shares @ own**2 or 1
            bearing = self._in_pass(own * (signed != 0)) if leaves_some_out else None
            own = self._in_pass(own)
            return RowScore(np.nan, own, own, regressors, losses, (), size, bearing)

        return list(map(template, parts))


def _mean_squared_weights(comparison: Comparison, parts: Array, shares: Array) -> Array:
    """Return each coefficient's, in the form that wrong chances bias least.

    It is the one of Chernozhukov and others (2022), unless that is not positive.
    """
    _, counted, signed, gaps = comparison
    plain = parts**2 @ (shares * signed**2)
    debiased = 2 * parts**2 @ (shares * counted * gaps) - plain
    return np.where(debiased > 0, debiased, plain)


def failing(signal: Signal, basis: EffectBasis, failure: Failure) -> list[Projected]:
    """Return one failure for all that was not ruled out before."""
    return [
        Projected(own or failure) for own in signal.ruled_out for _ in basis.failures
    ]


def size_of(sample: Sample, rows: Array) -> Size:
    """Count some rows, and their clusters."""
    ways = [labels[rows] for labels in sample.clusters]
    if len(ways) == 2:
        ways.append(cell_of(*ways))
    clusters = tuple(len(pd.unique(way)) for way in ways)
    return Size(float(sample.copies[rows].sum()), len(rows), clusters)


def _is_thin(sample: Sample, signal: Signal, rows: Array) -> bool:
    signed = signal.comparison.signed_weights[rows]
    sides = [signed > 0, signed < 0] if signal.comparison.arm else [signed > 0]
    sizes = (size_of(sample, rows[side]) for side in sides)
    return any(
        s.n < _LEAST_IN_SUBGROUP or min(s.clusters, default=2) < 2 for s in sizes
    )


def _passes(
    bases: Sequence[EffectBasis], n_signals: int, per_signal: int, n_rows: int
) -> Iterator[list[tuple[int, int]]]:
    """Yield the pairs of a signal and a basis that share a pass."""
    pairs: list[tuple[int, int]] = []
    n_used = 0
    for number, basis in enumerate(bases):
        for signal in range(n_signals):
            is_new = not pairs or pairs[-1][1] != number
            n_used = min(n_used + len(basis.rows) * is_new, n_rows)
            if pairs and n_used * (len(pairs) + 1) * per_signal > _CELLS_PER_PASS:
                yield pairs
                pairs, n_used = [], len(basis.rows)
            pairs.append((signal, number))
    yield pairs


def project(
    sample: Sample,
    signals: Sequence[Signal],
    bases: Sequence[EffectBasis],
    has_floor: bool = True,
) -> Effects:
    """Return the coefficients: by column, then by signal, then by basis.

    The rows must have ids, since passes are joined by them.
    """
    n_columns, q = len(signals[0].ruled_out), len(bases[0].failures)
    shape = n_columns, len(signals), len(bases), q
    layout = np.arange(np.prod(shape)).reshape(shape)
    if len(sample.weights) * n_columns > _MOST_IN_DOUBLE:
        sample = sample.assuming(replace(sample.rows.dependence, keeps_singles=True))
    parts: list[Effects] = []
    places = []
    for pairs in _passes(bases, len(signals), n_columns * q, len(sample.weights)):
        tasks = [(signals[s], bases[b], b > 0) for s, b in pairs]
        part = without_known_errors(
            _one_pass(sample, tasks, has_floor), parts[:1], n_columns
        )

        parts.append(part)
        of_signals, of_bases = np.transpose(pairs)
        places.append(layout[:, of_signals, of_bases].ravel())
    if len(parts) == 1 and (np.diff(places[0]) > 0).all():
        return parts[0]
    order = np.concatenate(places).argsort()
    return join_same_outcomes(sample.rows.dependence, parts, order, n_columns)


def _one_pass(
    sample: Sample, tasks: Sequence[tuple[Signal, EffectBasis, bool]], has_floor: bool
) -> Effects:
    """Take signals and bases, and whether each is a subgroup. Outcomes come in turn."""
    are_thin = [is_part and _is_thin(sample, s, b.rows) for s, b, is_part in tasks]
    is_used = np.zeros(len(sample.weights), dtype=bool)
    for (_, basis, _), is_thin in zip(tasks, are_thin, strict=True):
        is_used[basis.rows] |= not is_thin
    rows, n_columns = np.flatnonzero(is_used), len(tasks[0][0].ruled_out)
    by_task = [
        failing(signal, basis, THIN_SUBGROUP)
        if is_thin
        else Projection(sample, signal, basis, rows).results()
        for (signal, basis, _), is_thin in zip(tasks, are_thin, strict=True)
    ]
    q = len(by_task[0]) // n_columns
    found = [
        one
        for y in range(n_columns)
        for own in by_task
        for one in own[y * q : (y + 1) * q]
    ]
    results = [one.result for one in found]
    if not any(isinstance(one, RowScore) for one in results):
        failures = [one for one in results if isinstance(one, Failure)]
        return Effects.failed(sample.rows.dependence, sample.rows.size, failures)

    part = sample if is_used.all() else sample.without_columns(rows)
    effects = collect_row_scores(part, results, n_outcomes=n_columns * has_floor)
    return replace(effects, leeway=np.array([one.leeway for one in found]))
