"""An exact active-set solver for the lasso on a Gram matrix."""

import numpy as np
from scipy.linalg.lapack import dposv, dpotrs

from skhdm._linalg import RANK_TOLERANCE, combine_rows, submatrix
from skhdm._typing import Array

_LEAST_PIVOT = np.sqrt(RANK_TOLERANCE)
_LEAST_ENTERING = 4


def excess_gradient(gradient: Array, penalty: Array) -> Array:
    """Return how far each optimality condition is violated, beyond rounding."""
    return np.abs(gradient) - (penalty * (1 + 1e-10) + 1e-13)


def solve_lasso(
    gram: Array, products: Array, penalty: Array, support: Array, coef: Array
) -> tuple[Array, Array]:
    """Minimise b'Gb/2 - c'b + sum(penalty * abs(b)).

    With the signs fixed the problem is one linear system. Each round solves that,
    then lets in the columns that most violate the optimality conditions. The
    objective falls in every round, so the search ends, and on the exact solution.

    Parameters
    ----------
    gram : ndarray of shape (p, p)
        G, with a diagonal of at most about one. It may be singular.
    products : ndarray of shape (p,)
        c.
    penalty : ndarray of shape (p,)
        Infinite for a column that must stay out.
    support, coef : ndarray
        The starting point: independent columns and their non-zero values.

    Returns
    -------
    support, coef : ndarray
        The solution, on sorted and independent columns.
    """
    signs, n_entering = np.sign(coef), 0
    threshold = -excess_gradient(np.zeros(1), penalty)
    for _ in range(100 + 20 * len(products)):
        n_tried = len(support) if n_entering else -1
        if len(support):
            support, coef, signs, refused = _descend(
                gram, products, penalty, support, coef, signs, n_entering
            )
            if refused is not None:
                threshold[refused] = np.inf
        gradient = products - combine_rows(gram, support, coef)
        excess = np.abs(gradient) - threshold
        excess[support] = 0
        entering = (excess > 0).nonzero()[0]
        if not len(entering):
            order = support.argsort()
            return support[order], coef[order]
        # Where all who entered stayed, the columns hardly compete: let in many more.
        limit = max(
            _LEAST_ENTERING, len(support) * (8 if len(support) == n_tried else 1)
        )
        # Single precision makes copies of a column tie, so that the earlier one enters.
        ranking = (-excess[entering].astype(np.float32)).argsort(kind="stable")
        entering = entering[ranking[:limit]]
        n_entering = len(entering)
        support = np.concatenate([support, entering])
        coef = np.concatenate([coef, np.zeros(n_entering)])
        signs = np.concatenate([signs, np.sign(gradient[entering])])
    raise RuntimeError(
        "The lasso did not converge, because columns are collinear up to rounding. "
        "Centre variables before taking their powers, or drop near copies."
    )


def _descend(
    gram: Array,
    products: Array,
    penalty: Array,
    support: Array,
    coef: Array,
    signs: Array,
    n_entering: int,
) -> tuple[Array, Array, Array, int | None]:
    """Move to the minimum on the support, dropping columns that reach zero.

    The last ``n_entering`` columns are new and still at zero. Also returns a column
    that only rounding had let in, if there is one.
    """
    products = products[support] - penalty[support] * signs
    gram = submatrix(gram, support)
    refused = int(support[-n_entering]) if n_entering else None
    while len(support):
        n_settled = len(support) - n_entering
        lower, goal, failed_at = dposv(gram.T, products, 1)
        pivots = lower.diagonal()[: failed_at - 1 if failed_at else None]
        if failed_at or pivots.min() < _LEAST_PIVOT:
            dependent = int(np.append(pivots < _LEAST_PIVOT, True).argmax())
            keep = np.arange(len(support)) != dependent
            if n_entering and dependent == n_settled:
                swapped = _swap(gram, lower, coef, signs, n_settled)
                if swapped is not None:
                    coef, keep, n_entering, refused = swapped, swapped != 0, 0, None
        else:
            is_right = goal * signs > 0
            if is_right.all():
                return support, goal, signs, None if n_entering else refused
            keep = is_right
            if is_right[n_settled:].all():
                coef = _step_towards(gram, products, coef, goal, is_right)
                keep, n_entering, refused = coef != 0, 0, None
            else:
                keep[:n_settled] = True
        kept = keep.nonzero()[0]
        n_entering = int(keep[n_settled:].sum()) if n_entering else 0
        support, coef, signs = support[kept], coef[kept], signs[kept]
        gram, products = gram.take(kept, 0).take(kept, 1), products[kept]
    return support, coef, signs, refused


def _step_towards(
    gram: Array, products: Array, coef: Array, goal: Array, is_right: Array
) -> Array:
    """Drop every column whose sign would flip, or else only the first to reach zero."""
    first = _step_to_first_zero(coef, goal - coef, ~is_right)
    both = np.array([goal * is_right, first])
    objectives = np.einsum("ij,ij->i", both, both @ gram / 2 - products)
    return both[objectives.argmin()]


def _swap(
    gram: Array, lower: Array, coef: Array, signs: Array, entering: int
) -> Array | None:
    """Let in a column that the support spans, in place of another.

    The fit stays as it is while the penalty falls. Returns None if it cannot fall.
    """
    if not entering:
        return None
    direction = np.zeros(len(coef))
    spanning = dpotrs(lower[:entering, :entering], gram[entering, :entering], 1)[0]
    direction[:entering] = -signs[entering] * spanning
    direction[entering] = signs[entering]
    shrinking = direction * signs < -1e-7
    return _step_to_first_zero(coef, direction, shrinking) if shrinking.any() else None


def _step_to_first_zero(coef: Array, direction: Array, shrinking: Array) -> Array:
    candidates = shrinking.nonzero()[0]
    steps = -coef[candidates] / direction[candidates]
    first = steps.argmin()
    moved = coef + steps[first] * direction
    moved[candidates[first]] = 0
    return moved
