"""Preparing least-squares regressions for a permutation test. Rows are in memory."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from skhdm._cautions import Caution
from skhdm._covariance.scores import Score
from skhdm._data.sample import Sample
from skhdm._passes.blocks import Combinations
from skhdm._passes.table import GramTable
from skhdm._resampling.permutation import ShuffledTarget, Units
from skhdm._typing import Array, Matrix
from skhdm.exceptions import StandardErrorWarning

_MOST_COPIES = 2**22
# Controls that explain a target by less than chance does this rarely leave it as it is.
_RARE_CHANCE = 1e-3


class _Layout(NamedTuple):
    """How a sample's rows make up the units that are shuffled.

    Attributes
    ----------
    sums : sparse matrix of shape (G, n_rows)
        Gives each unit's weighted sum of a column.
    other_levels : ndarray of shape (G, rank)
        From an orthonormal basis of the fixed effects besides the blocks.
    """

    units: Units
    sums: Matrix
    other_levels: Array

    def by_unit(self, values: Array) -> Array:
        """Return Σwx / √Σw for each column, as a row."""
        return (self.sums @ values).T / self.units.root_weights


def shuffled_targets(
    sample: Sample,
    targets: Array,
    by_table: Iterable[tuple[GramTable, Sequence[Score | None]]],
    is_exposed: Array,
) -> list[ShuffledTarget]:
    """Return the hypotheses that have scores, by regression and then by target.

    ``is_exposed`` marks those with a small arm or skewed scores.
    """
    layout, found, start = _lay_out(sample), [], 0
    for table, scores in by_table:
        regressions: dict[bytes, dict[int, dict[int, Score]]] = {}
        for place, score in enumerate(scores, start):
            if score is not None:
                own = regressions.setdefault(np.sort(score.regressors).tobytes(), {})
                own.setdefault(targets[place % len(targets)], {})[place] = score
        start += len(scores)

        for by_target in regressions.values():
            basis = None
            for target, by_place in by_target.items():
                if basis is None:
                    basis = _basis(table, layout, next(iter(by_place.values())))
                prepared = _prepare(sample, table, layout, basis, target, by_place)
                columns = np.union1d(
                    next(iter(by_place.values())).regressors, table.absorbed
                )
                controls = (
                    columns[columns != target]
                    if is_exposed[prepared.places].any()
                    else columns[:0]
                )
                found.append(_with_design(sample, layout, prepared, controls))
    return found


def _lay_out(sample: Sample) -> _Layout:
    part, rows, weights = sample.held, sample.held.present, sample.weights
    if (keys := sample.units.draw_keys) is not None:
        names = keys[sample.unit_of_rows]
    else:
        rows, names = _each_copy(sample)
        weights = weights / np.maximum(sample.copies, 1)
    names, first, unit = np.unique(names, return_index=True, return_inverse=True)
    sums = sparse.csr_array((weights[rows], (unit, rows)), (len(names), len(weights)))
    root_weights = np.sqrt(sums.sum(axis=1))

    blocks, other_levels = (
        np.zeros(len(names), dtype=np.intp),
        np.zeros((len(names), 0)),
    )
    if (effects := sample.rows.fixed_effects) is not None and part.levels is not None:
        levels = part.levels[rows]
        holds_units = (levels == levels[first][unit]).all(axis=0)
        block_set = np.flatnonzero(holds_units)[:1].tolist()
        if block_set:
            blocks = levels[first, block_set[0]]
        basis = effects.basis(block_set, "resampling='permutation'", "the bootstrap")
        other_levels = sums @ basis.columns(part.levels) / root_weights[:, None]
    return _Layout(Units.of(names, blocks, root_weights**2), sums, other_levels)


def _each_copy(sample: Sample) -> tuple[Array, Array]:
    """Return the row and a name for every copy that frequency weights stand for."""
    part, present = sample.held, sample.held.present
    copies = sample.copies[present].round().astype(np.intp)
    if copies.sum() > max(_MOST_COPIES, len(present)):
        raise ValueError(
            "resampling='permutation' shuffles every row that frequency weights stand "
            f"for, and these are {copies.sum():,}. If they are survey weights, set "
            "weight_type='sampling'; otherwise use resampling='bootstrap'."
        )
    rows = present.repeat(copies)
    numbers = np.arange(len(rows)) - (copies.cumsum() - copies).repeat(copies)
    ids = rows if part.row_ids is None else part.row_ids[rows]
    return rows, ids.astype(np.int64) * _MOST_COPIES + numbers


def _basis(table: GramTable, layout: _Layout, score: Score) -> Array:
    """Return, by unit, an orthonormal basis of a regression's columns."""
    columns = np.union1d(score.regressors, table.absorbed)
    factor = table.factor(columns)
    change = Combinations(columns[factor.kept], factor.whitener().T / np.sqrt(table.n))
    return np.hstack([layout.by_unit(table.row_values(change)).T, layout.other_levels])


def _prepare(
    sample: Sample,
    table: GramTable,
    layout: _Layout,
    basis: Array,
    target: int,
    scores: dict[int, Score],
) -> ShuffledTarget:
    """Take the scores of one target in one regression, by their places."""
    first, *_ = own = list(scores.values())
    terms = [first.target_residual, *(score.outcome_residual for score in own)]
    # A residual's last column is its own variable, whose scale gives the user's units.
    scales = table.scale[[target, *(term.columns[-1] for term in terms[1:])]]
    values = table.row_values(table.combinations(terms)) * scales
    v, errors = values[:, :1], values[:, 1:]
    squares = float(sample.weights @ v[:, 0] ** 2)

    return ShuffledTarget(
        places=np.array(list(scores)),
        units=layout.units,
        values=_constant_in_units(sample, layout, target),
        basis=basis,
        residual=layout.by_unit(v)[0] / np.sqrt(squares),
        length=np.sqrt(squares),
        errors=layout.by_unit(errors),
        influence=(layout.sums @ (v * errors)).T / squares,
        is_exact=basis.shape[1] == 1,
    )


def _constant_in_units(sample: Sample, layout: _Layout, target: int) -> Array:
    """Return each unit's value of the target, less the least."""
    sums, column = layout.sums, sample.column_values(np.array([target]))[:, 0]
    values = column[sums.indices[sums.indptr[:-1]]]
    if (column[sums.indices] != values.repeat(np.diff(sums.indptr))).any():
        raise ValueError(
            "resampling='permutation' shuffles whole clusters, but "
            f"'{sample.names[target]}' varies within them. Use resampling='bootstrap'. "
            "If it was assigned within these groups, pass them as fixed_effects and "
            "not as clusters."
        )
    return values - values.min()


def _with_design(
    sample: Sample, layout: _Layout, target: ShuffledTarget, controls: Array
) -> ShuffledTarget:
    """Settle what is shuffled, and among which units. ``controls`` may mark arms."""
    units, is_other = layout.units, _other_arms(sample, layout, target.values, controls)
    movable = np.flatnonzero(~is_other.any(axis=1))
    if is_other.any():
        target = target._replace(movable=movable)
    target = target._replace(
        weights_follow=_weights_follow(sample, layout, target.values)
    )

    # A target that the controls do not explain is shuffled itself, which keeps the skew
    # of a small arm.
    weights, blocks = units.root_weights[movable] ** 2, units.blocks[movable]
    if (n_controls := target.basis.shape[1] - 1 - is_other.shape[1]) < 1:
        return target
    target = target._replace(has_controls=True)
    total = _squares_within(blocks, target.values[movable], weights)
    n_effective = weights.sum() ** 2 / (weights @ weights)
    n_effective *= 1 - len(np.unique(blocks)) / len(blocks)
    freedom = max(n_effective - n_controls, n_controls, 1)
    if not _is_beyond_chance(target.length**2, total, n_controls, freedom):
        return target
    residual = target.residual * target.length / units.root_weights
    return target._replace(values=residual)


def _other_arms(
    sample: Sample, layout: _Layout, values: Array, controls: Array
) -> Array:
    """Mark, by unit and control, the units that a dummy sets apart on one side.

    They are another arm, or a site without treatment. Their errors do not bear on the
    estimate, and would hide the skew of those that do.
    """
    marks = [np.empty((len(values), 0), dtype=bool)]
    if len(controls) and len(sides := np.unique(values)) == 2:
        for side in sides:
            rows = sample.held.x[layout.sums[values == side].indices][:, controls]
            low, high = (np.ravel(_dense(end)) for end in (rows.min(0), rows.max(0)))
            columns = sample.column_values(controls[low == high]) - low[low == high]
            shares = layout.sums @ (columns != 0) / layout.sums.sum(axis=1)[:, None]
            is_dummy = np.array([len(np.unique(one)) == 2 for one in columns.T], bool)
            is_dummy &= np.isclose(shares, shares.round()).all(axis=0)
            marks.append(shares[:, is_dummy] > 0.5)
    return np.hstack(marks)


def _dense(values: Matrix) -> Array:
    return values.toarray() if sparse.issparse(values) else values


def _weights_follow(sample: Sample, layout: _Layout, values: Array) -> bool:
    """Tell whether the units' weights or sizes differ between the arms of a block."""
    if sample.rows.weight_type != "sampling" and not sample.rows.n_clusters:
        return False
    logs = np.log(layout.units.root_weights)
    blocks, ones = layout.units.blocks, np.ones(len(logs))
    cells = 2 * blocks + (values > values.mean())
    total, left = (_squares_within(groups, logs, ones) for groups in (blocks, cells))
    n_blocks, n_cells = len(np.unique(blocks)), len(np.unique(cells))
    is_testable = total > 1e-12 * len(logs) and n_blocks < n_cells < len(logs)
    return is_testable and _is_beyond_chance(
        left, total, n_cells - n_blocks, len(logs) - n_cells
    )


def _squares_within(groups: Array, values: Array, weights: Array) -> float:
    groups = pd.factorize(groups)[0]
    means = np.bincount(groups, weights * values) / np.bincount(groups, weights)
    return float(weights @ (values - means[groups]) ** 2)


def _is_beyond_chance(left: float, total: float, n_used: float, freedom: float) -> bool:
    """Tell whether so many columns leave less of a sum of squares than noise would."""
    share_left = min(left / total, 1) if total else 1
    return bool(special.betainc(freedom / 2, n_used / 2, share_left) < _RARE_CHANCE)


def describe_following_weights(
    targets: Sequence[ShuffledTarget], names: Array
) -> list[Caution]:
    """Return the warning that the shuffles hold weights that would have moved."""
    if not (places := [one.places for one in targets if one.weights_follow]):
        return []
    finding = (
        "The weights or the clusters' sizes differ between the arms of {names}, and a "
        "permutation leaves them where they are. So the test is not exact, and may be "
        "far off in small samples."
    )
    advice = "Pass cov_type='floored' in place of resampling."
    return [
        Caution(StandardErrorWarning, finding, advice, names[np.concatenate(places)])
    ]
