"""Effects whose two residuals are known row by row, and not as sums of columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skhdm._covariance.sandwich import Score
from skhdm._data.sample import Sample
from skhdm._effects.effects import EXACT_FIT, Effects, Estimate, collect
from skhdm._passes.blocks import ALL, Combination, Combinations
from skhdm._passes.table import GramTable, single
from skhdm._typing import Array


class RowScore(NamedTuple):
    """An estimate whose influence is v e / sum(v^2).

    ``design`` holds the regressors that define leverage. For the three counts, see
    :class:`Score`. ``left_out`` takes the place of e in each part of the covariance.
    """

    estimate: float
    v: Array
    e: Array
    design: Sequence[Array]
    n_coefficients: int
    classical_loss: int = 0
    robust_loss: int = 0
    left_out: tuple[Array, ...] = ()


def demeaned(sample: Sample, values: Array) -> Array:
    """Return columns less their means, and less any fixed effects."""
    values = values - sample.weights @ values / sample.rows.n
    if sample.rows.fixed_effects is None:
        return values
    table = GramTable(sample.with_columns(values).rows, with_gram=False)
    scales = sparse.diags_array(table.scale, format="csc")
    return table.row_values(Combinations(ALL, scales))


def _with_absorbed(
    sample: Sample, results: Sequence[RowScore | str], always: Array
) -> list[RowScore | str]:
    """Add the always-included columns to every design, with what is constant."""
    own = {id(c): c for r in results if not isinstance(r, str) for c in r.design}
    values = np.column_stack([*own.values(), sample.column_values(always)])
    columns, ones = (
        list(demeaned(sample, values).T) if own else [],
        np.ones(len(values)),
    )
    within = dict(zip(own, columns, strict=False))
    shared = columns[len(own) :] + [ones] * (not sample.rows.fixed_effects)
    return [
        r
        if isinstance(r, str)
        else r._replace(design=[*(within[id(c)] for c in r.design), *shared])
        for r in results
    ]


def collect_row_scores(
    sample: Sample,
    results: Sequence[RowScore | str],
    cov_type: str,
    always: Array | None = None,
) -> Effects:
    """Add the covariance to estimates. Text stands for a failure, and is its cause.

    The columns ``always`` of X, with an intercept, add to every score's leverage.
    """
    if always is not None and cov_type == "HC3" and sample.absorbs(always):
        results = _with_absorbed(sample, results, always)
    scores = [result for result in results if not isinstance(result, str)]
    distinct = {
        id(c): c
        for score in scores
        for c in (score.v, score.e, *score.design, *score.left_out)
    }
    place = {key: index for index, key in enumerate(distinct)}
    columns = np.array([*distinct.values(), np.ones(len(sample.held.y))]).T
    table = GramTable(
        sample.with_columns(columns).rows, centred=False, with_gram=False, demeans=False
    )

    def standardise(result: RowScore) -> Estimate | str:
        v, e, *design = (place[id(c)] for c in (result.v, result.e, *result.design))
        if not table.varies[e]:
            return EXACT_FIT
        score = Score(
            v=single(v),
            e=single(e),
            design=np.array(design, dtype=np.intp),
            n_coefficients=result.n_coefficients,
            robust_loss=result.robust_loss,
            classical_loss=result.classical_loss,
            e_by_clustering=tuple(
                Combination(np.array([c]), table.scale[[c]] / table.scale[e])
                for c in (place[id(column)] for column in result.left_out)
            ),
        )
        return Estimate(0.0, table.scale[e] / table.scale[v], score)

    standardised = [r if isinstance(r, str) else standardise(r) for r in results]
    effects = collect(table, standardised, cov_type)
    effects.estimates = np.array(
        [np.nan if isinstance(r, str) else r.estimate for r in results]
    )
    return effects
