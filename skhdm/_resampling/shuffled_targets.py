"""Preparing least-squares regressions for a permutation test. Rows are in memory."""

from collections.abc import Iterable, Sequence

import numpy as np

from skhdm._covariance.scores import Score
from skhdm._data.sample import Sample
from skhdm._passes.blocks import Combinations
from skhdm._passes.table import GramTable
from skhdm._resampling.assignment import UnitLayout, lay_out, with_design
from skhdm._resampling.dealing import ShuffledTarget
from skhdm._typing import Array


def shuffled_targets(
    sample: Sample,
    targets: Array,
    by_table: Iterable[tuple[GramTable, Sequence[Score | None]]],
    is_exposed: Array,
) -> list[ShuffledTarget]:
    """Return the hypotheses that have scores, by regression and then by target.

    ``is_exposed`` marks those with a small arm or skewed scores.
    """
    layout, found, start = lay_out(sample), [], 0
    for table, scores in by_table:
        regressions: dict[bytes, dict[int, dict[int, Score]]] = {}
        for place, score in enumerate(scores, start):
            if score is not None:
                own = regressions.setdefault(np.sort(score.regressors).tobytes(), {})
                own.setdefault(targets[place % len(targets)], {})[place] = score
        start += len(scores)

        for by_target in regressions.values():
            score, *_ = next(iter(by_target.values())).values()
            columns = np.union1d(score.regressors, table.absorbed)
            basis = _basis(table, layout, columns)
            for target, by_place in by_target.items():
                prepared = _prepare(sample, table, layout, basis, target, by_place)
                may_mark_arms = (columns != target) & is_exposed[prepared.places].any()
                found.append(
                    with_design(sample, layout, prepared, columns[may_mark_arms])
                )
    return found


def _basis(table: GramTable, layout: UnitLayout, columns: Array) -> Array:
    """Return, by unit, an orthonormal basis of a regression's columns."""
    factor = table.factor(columns)
    change = Combinations(columns[factor.kept], factor.whitener().T / np.sqrt(table.n))
    return np.hstack([layout.by_unit(table.row_values(change)).T, layout.other_levels])


def _prepare(
    sample: Sample,
    table: GramTable,
    layout: UnitLayout,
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


def _constant_in_units(sample: Sample, layout: UnitLayout, target: int) -> Array:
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
