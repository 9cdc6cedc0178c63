"""Generalised linear models, by Newton steps that share passes."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from skhdm._glm.absorbing import Panel
from skhdm._glm.likelihoods import Likelihood
from skhdm._glm.model import MOST_STEPS, Glm
from skhdm._glm.regressors import Regressors, SparseRegressors
from skhdm._linalg import submatrix
from skhdm._passes.blocks import Block
from skhdm._passes.table import GramTable
from skhdm._progress import progress
from skhdm._typing import Array

_COLUMNS_PER_ENTRY = 20


class NotConverged(RuntimeError):
    """A likelihood's Newton steps never settled."""


def _likelihood_sums(
    likelihood: Likelihood,
    outcome: int,
    columns: Array,
    coef: Array,
    hessians: Sequence[tuple[list[int], Array]],
    with_scores: bool,
    is_sparse: bool,
    block: Block,
) -> tuple:
    """Return the losses, the gradients, the Hessians and every column's scores.

    ``coef`` has a row for each model. A Hessian is given by the models that share it,
    and its places in a row.
    """
    regressors = (SparseRegressors if is_sparse else Regressors)(block, columns)
    terms = likelihood.terms(regressors.indices(coef), block.raw(outcome))
    loss, residuals, variances = (block.weigh(term.T) for term in terms)
    products = tuple(
        regressors.products(places, variances[:, users[0]])
        for users, places in hessians
    )
    scores = block.cross(residuals) if with_scores else None
    return loss.sum(axis=0), regressors.sums(residuals), products, scores


def _share_hessians(
    models: Sequence[Glm], coef: Array, places: Sequence[Array]
) -> Iterator[tuple[list[int], Array]]:
    """Let models that are at the same point take parts of one Hessian, if cheaper."""
    at_point: dict[bytes, list[int]] = {}
    for number, model in enumerate(models):
        if model.needs_hessian:
            at_point.setdefault(coef[number].tobytes(), []).append(number)
    for users in at_point.values():
        union = np.unique(np.concatenate([places[user] for user in users]))
        if len(union) ** 2 <= sum(len(places[user]) ** 2 for user in users):
            yield users, union
        else:
            yield from (([user], np.sort(places[user])) for user in users)


def _stays_sparse(table: GramTable, n_columns: int) -> bool:
    """Tell whether filling in the zeros of so many columns would be the main cost."""
    stored = table.rows.stored_per_row
    if stored is None or table.standardisation.fills_zeros:
        return False
    return n_columns > _COLUMNS_PER_ENTRY * (1 + stored)


def _step_together(table: GramTable, models: Sequence[Glm]) -> None:
    columns = np.unique(np.concatenate([model.columns for model in models]))
    places = [np.append(0, 1 + columns.searchsorted(m.columns)) for m in models]
    coef = np.zeros((len(models), 1 + len(columns)))
    for row, own, model in zip(coef, places, models, strict=True):
        row[own] = model.coef
    shared = list(_share_hessians(models, coef, places))
    with_scores = any(model.is_penalised for model in models)
    is_sparse = _stays_sparse(table, len(columns))
    problem = (
        models[0].likelihood,
        models[0].outcome,
        columns,
        coef,
        shared,
        with_scores,
        is_sparse,
    )
    losses, gradients, hessians, scores = table.sum(
        partial(_likelihood_sums, *problem),
        width=1 + len(columns) * (not is_sparse) + 2 * len(models),
        output=max((len(union) for _, union in shared), default=0) ** 2,
        reads_all=with_scores,
    )
    for (users, union), hessian in zip(shared, hessians, strict=True):
        for user in users:
            own = union.searchsorted(places[user])
            models[user].hessian = submatrix(hessian, own) / table.n
    for number, model in enumerate(models):
        model.advance(
            losses[number] / table.n,
            gradients[number, places[number]] / table.n,
            scores[number] / table.n if with_scores else None,
        )


def iterate_glms(table: GramTable, models: Sequence[Glm]) -> None:
    """Advance models of one outcome together, with one pass for each step.

    One that does not converge is left with ``is_done`` false.
    """
    active = [model for model in models if not model.is_done]
    with progress("Likelihoods", len(active)) as advance:
        if table.rows.fixed_effects is not None:  # Each has its own demeaning.
            for model in active:
                Panel(table).iterate(model)
                advance(1)
            return
        for _ in range(MOST_STEPS):
            if not active:
                return
            _step_together(table, active)
            advance(sum(model.is_done for model in active))
            active = [model for model in active if not model.is_done]


def fit_glms(table: GramTable, models: Sequence[Glm]) -> None:
    """Fit models that nothing can go on without."""
    iterate_glms(table, models)
    if not all(model.is_done for model in models):
        raise NotConverged(
            f"A {models[0].likelihood.name} did not converge in {MOST_STEPS} steps. "
            "Look for extreme outliers or nearly collinear columns."
        )
