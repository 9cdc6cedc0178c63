"""The scores of average marginal effects, and of the coefficients behind them.

An effect with the derivatives J by the coefficients has the influence a (y - mean) in
each row, where a is the row's regressors times the inverse Hessian times J.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skhdm._covariance.scores import Score
from skhdm._data.sample import Sample
from skhdm._data.shared_variables import column_of
from skhdm._effects.effects import Coefficient, collect
from skhdm._effects.glm_scores import Results
from skhdm._effects.row_scores import RowScore
from skhdm._glm.margins import FittedIndex
from skhdm._glm.model import Glm
from skhdm._glm.rows import index_of, residuals_and_variances
from skhdm._linalg import factorize
from skhdm._passes.blocks import Combination
from skhdm._passes.table import GramTable, single
from skhdm._typing import Array

# The covariance of more would slow every fit, for the few that ask about other rows.
MOST_COEFFICIENTS = 200


def marginal_scores(
    sample: Sample,
    table: GramTable,
    model: Glm,
    of_targets: Results,
    dummies: Mapping[int, Sequence[int]],
) -> Results:
    """Return the scores of the marginal effects' totals over the weighted rows.

    ``of_targets`` has those of the targets' coefficients in the same model.
    """
    found = {d: one for d, one in of_targets.items() if isinstance(one, RowScore)}
    if not found:
        return of_targets
    fitted, like = FittedIndex.of(table, model), next(iter(found.values()))
    x, weights = sample.held.x[:, fitted.columns], sample.held.total_weights
    weights = np.ones(x.shape[0]) if weights is None else weights
    totals = fitted.totals(model.likelihood, x, weights, list(found), dummies)
    hessian = factorize(model.hessian / model.hessian[0, 0])
    moves = hessian.solve(totals.slopes.T) / model.hessian[0, 0]

    index = fitted.values(model.coef, x)
    is_fitted = like.outcome_residual != 0  # Separated rows are not.

    def spreads(at: Array) -> Array:
        return np.sqrt(residuals_and_variances(sample, model, at)[1])

    own_spreads = spreads(index)

    def score(target: int, effect: float, v: Array) -> RowScore:
        root, errors = own_spreads, like
        if target in dummies and sample.rows.dependence.has_floor:
            # A small arm with few events has a low variance by chance. So the floor
            # pools errors that are scaled by their spread without the dummy's effect.
            place = model.place_of(target) - 1
            standardised = (column_of(x, place) - fitted.centre[place]) / fitted.scale[
                place
            ]
            root = spreads(index - model.coef[1 + place] * standardised)
            pearson, *left_out = (
                e * own_spreads / root for e in (like.outcome_residual, *like.left_out)
            )
            errors = like._replace(outcome_residual=pearson, left_out=tuple(left_out))
        v *= root * is_fitted
        v /= sample.weights @ v**2 / sample.rows.n
        return errors._replace(estimate=effect, target_residual=v)

    scores = map(score, found, totals.effects, fitted.values(moves.T, x).T)
    return of_targets | dict(zip(found, scores, strict=True))


@dataclass(frozen=True)
class PooledFit:
    """A model's coefficients, and the products of their scores for each way."""

    index: FittedIndex
    meats: list[Array]

    @classmethod
    def of(
        cls, sample: Sample, table: GramTable, model: Glm, like: RowScore
    ) -> "PooledFit":
        """Make one pass. ``like`` is the score of any of the model's coefficients."""
        variances = residuals_and_variances(sample, model, index_of(table, model))[1]
        errors = np.transpose([like.outcome_residual, *like.left_out])
        working = sample.with_precision(variances, errors / np.sqrt(variances)[:, None])
        plain = replace(
            sample.rows.dependence,
            is_floored=False,
            resampling=None,
            pooling=None,
            keeps_scores=False,
        )
        weighted = GramTable(
            working.rows.assuming(plain), centred=False, with_gram=False
        )
        e, *of_ways = working.outcomes.tolist()
        left_out = tuple(
            Combination(np.array([way]), weighted.scale[[way]] / weighted.scale[e])
            for way in of_ways
        )

        # A column of the inverse is proportional to its regressor's residual.
        hessian, count = factorize(model.hessian / model.hessian[0, 0]), len(model.coef)
        columns = np.append(model.columns, weighted.n_columns - 1)

        def coefficient(place: int, inverse: Array) -> Coefficient:
            raw, intercept = table.in_raw_units(None, model.columns, inverse[1:])
            coef = (
                np.append(raw[model.columns], intercept + inverse[0]) / inverse[place]
            )
            v = Combination(columns, coef * weighted.scale[columns])
            score = Score(v, single(e), columns[:0], like.losses, left_out, like.size)
            return Coefficient(0.0, weighted.scale[e], score)

        inverse, kept = hessian.solve(np.eye(count)), np.sort(hessian.kept)
        effects = collect(weighted, [coefficient(k, inverse[k]) for k in kept], 0)
        return cls(
            FittedIndex.of(table, model), effects.influence.among(kept, count).meats()
        )


def kept_fit(
    sample: Sample, table: GramTable, model: Glm, results: Results
) -> PooledFit | None:
    """Return the one outcome's pooled model, unless it separates or is large."""
    like = next((one for one in results.values() if isinstance(one, RowScore)), None)
    is_alone = len(sample.outcomes) == 1 and not sample.is_part
    if like is None or model.separates or len(model.columns) > MOST_COEFFICIENTS:
        return None
    return PooledFit.of(sample, table, model, like) if is_alone else None
