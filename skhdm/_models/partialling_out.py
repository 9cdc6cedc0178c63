"""Partialling out with the rigorous lasso."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from skhdm._effects.effects import Effects, Estimate, collect_by_outcomes
from skhdm._effects.least_squares import regress_on_targets
from skhdm._lasso.fit import Fit
from skhdm._nuisance.selection import TargetModel
from skhdm._passes.blocks import Combination
from skhdm._passes.rows import Rows
from skhdm._passes.table import GramTable
from skhdm._typing import Array


def partialling_out(
    rows: Rows, models: Sequence[TargetModel], cov_type: str
) -> Effects:
    """Regress the outcome's lasso residuals on the target's.

    There is a model for each part of :meth:`Sample.by_outcomes`.
    """
    tables, results, controls = zip(*map(_fit, models), strict=True)
    effects = collect_by_outcomes(rows, tables, results, cov_type)
    effects.selected = models[0].mask(list(chain(*controls)))
    return effects


def _fit(model: TargetModel) -> tuple[GramTable, list[Estimate | str], list[Array]]:
    """Return the lassos' table, and each hypothesis's estimate and controls."""
    lassos = model.lassos(model.learner)
    fits, pairs = lassos.fit(model.problems), model.of_viable(model.pairs)
    fit_of = dict(zip(model.problems, fits, strict=True))
    controls = model.controls([fit.support for fit in fits])
    # The plain regression finds what two separate lassos can hide: a target that the
    # controls span, or no degrees of freedom.
    plain = regress_on_targets(lassos.table, pairs, model.of_viable(controls))
    found = (
        _regress_residuals(lassos.table, fit_of[d, d], fit_of[y, d], one)
        for (d, y), one in zip(pairs, plain, strict=True)
    )
    return lassos.table, [cause or next(found) for cause in model.causes], controls


def _regress_residuals(
    table: GramTable, of_target: Fit, of_outcome: Fit, plain: Estimate | str
) -> Estimate | str:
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
