"""Partialling out with the rigorous lasso."""

from dataclasses import replace

import numpy as np

from skhdm._lasso.fit import Fit
from skhdm._models.shared.effects import Effects, Estimate, collect
from skhdm._models.shared.least_squares import regress_on_target
from skhdm._models.shared.selection import TargetModel
from skhdm._passes.blocks import Combination
from skhdm._passes.table import GramTable
from skhdm._typing import Array


def partialling_out(model: TargetModel, cov_type: str) -> Effects:
    """Regress the outcome's lasso residuals on the target's."""
    lassos = model.lassos(model.learner)
    fits = lassos.fit(model.problems)
    fit_of = dict(zip(model.problems, fits, strict=True))
    controls = model.controls([fit.support for fit in fits])
    results = [
        cause or _regress_residuals(lassos.table, fit_of[d, d], fit_of[y, d], columns)
        for (d, y), columns, cause in zip(
            model.pairs, controls, model.causes, strict=True
        )
    ]
    effects = collect(lassos.table, results, cov_type)
    effects.selected = model.mask(controls)
    return effects


def _regress_residuals(
    table: GramTable, of_target: Fit, of_outcome: Fit, controls: Array
) -> Estimate | str:
    target, outcome = of_target.response, of_outcome.response
    # The plain regression finds what two separate lassos can hide: a target that the
    # controls span, or no degrees of freedom.
    plain = regress_on_target(table, target, outcome, controls)
    if isinstance(plain, str):
        return plain
    (v_columns, v), (r_columns, r) = of_target.residual, of_outcome.residual
    effect = (v @ table.gram(v_columns, r_columns) @ r) / (
        v @ table.gram(v_columns) @ v
    )
    score = replace(
        plain.score,
        v=of_target.residual,
        e=Combination(
            np.concatenate([r_columns, v_columns]), np.concatenate([r, -effect * v])
        ),
        # hdm charges nothing for selected controls, but unpenalised ones can be many.
        robust_loss=table.absorbed_rank,
        classical_loss=table.absorbed_rank + 2,
    )
    return Estimate(effect, plain.unit, score)
