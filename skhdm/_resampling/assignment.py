"""What a permutation may shuffle: the units, their blocks, and what stays in place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from skhdm._cautions import Caution
from skhdm._data.sample import Sample
from skhdm._resampling.dealing import ShuffledTarget, ShuffledUnits
from skhdm._typing import Array, Matrix
from skhdm.exceptions import StandardErrorWarning

_MOST_COPIES = 2**22
# What depends on a target by less than chance does this rarely is taken not to.
_RARE_CHANCE = 1e-3


class UnitLayout(NamedTuple):
    """How a sample's rows make up the units that are shuffled.

    Attributes
    ----------
    sums : sparse matrix of shape (G, n_rows)
        Gives each unit's weighted sum of a column.
    other_levels : ndarray of shape (G, rank)
        From an orthonormal basis of the fixed effects besides the blocks.
    """

    units: ShuffledUnits
    sums: Matrix
    other_levels: Array

    def by_unit(self, values: Array) -> Array:
        """Return Σwx / √Σw for each column, as a row."""
        return (self.sums @ values).T / self.units.root_weights


def lay_out(sample: Sample) -> UnitLayout:
    """Find the units and their blocks."""
    part, rows, weights = sample.held, sample.held.present, sample.weights
    if (keys := sample.units.draw_keys) is not None:
        names = keys[sample.unit_of_rows]
    else:
        rows, names = _each_copy(sample)
        weights = weights / np.maximum(sample.copies, 1)
    names, first, unit = np.unique(names, return_index=True, return_inverse=True)
    sums = sparse.csr_array((weights[rows], (unit, rows)), (len(names), len(weights)))
    root_weights = np.sqrt(sums.sum(axis=1))

    blocks, other_levels = np.zeros(len(names), np.intp), np.zeros((len(names), 0))
    if (effects := sample.rows.fixed_effects) is not None and part.levels is not None:
        levels = part.levels[rows]
        holds_units = (levels == levels[first][unit]).all(axis=0)
        block_set = np.flatnonzero(holds_units)[:1].tolist()
        if block_set:
            blocks = levels[first, block_set[0]]
        basis = effects.basis(block_set, "resampling='permutation'", "the bootstrap")
        other_levels = sums @ basis.columns(part.levels) / root_weights[:, None]
    return UnitLayout(
        ShuffledUnits.of(names, blocks, root_weights**2), sums, other_levels
    )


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


def with_design(
    sample: Sample, layout: UnitLayout, target: ShuffledTarget, controls: Array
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
    sample: Sample, layout: UnitLayout, values: Array, controls: Array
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


def _weights_follow(sample: Sample, layout: UnitLayout, values: Array) -> bool:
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
