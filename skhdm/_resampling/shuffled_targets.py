"""Preparing least-squares regressions for a permutation test. Rows are in memory."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from skhdm._covariance.scores import Score
from skhdm._data.sample import Sample
from skhdm._passes.blocks import Combinations
from skhdm._passes.table import GramTable
from skhdm._resampling.permutation import ShuffledTarget, Units
from skhdm._typing import Array, Matrix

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
) -> list[ShuffledTarget]:
    """Return the hypotheses that have scores, by regression and then by target."""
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
                found.append(_prepare(sample, table, layout, basis, target, by_place))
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

    shuffled = _constant_in_units(sample, layout, target)
    residual, n_controls = layout.by_unit(v)[0], basis.shape[1] - 1
    if n_controls and _is_explained(layout, shuffled, squares, n_controls):
        shuffled = residual / layout.units.root_weights
    return ShuffledTarget(
        places=np.array(list(scores)),
        units=layout.units,
        values=shuffled,
        basis=basis,
        residual=residual / np.sqrt(squares),
        length=np.sqrt(squares),
        errors=layout.by_unit(errors),
        influence=(layout.sums @ (v * errors)).T / squares,
        is_exact=not n_controls,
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


def _is_explained(layout: _Layout, values: Array, left: float, n_controls: int) -> bool:
    """Tell whether controls that leave this sum of squares explain more than chance.

    If not, the target itself is shuffled, which keeps the skew of a small arm.
    """
    weights, blocks = layout.units.root_weights**2, pd.factorize(layout.units.blocks)[0]
    means = np.bincount(blocks, weights * values) / np.bincount(blocks, weights)
    share_left = min(left / (weights @ (values - means[blocks]) ** 2), 1)
    n_effective = (
        weights.sum() ** 2 / (weights @ weights) * (1 - len(means) / len(values))
    )
    freedom = max(n_effective - n_controls, n_controls, 1)
    return special.betainc(freedom / 2, n_controls / 2, share_left) < _RARE_CHANCE
