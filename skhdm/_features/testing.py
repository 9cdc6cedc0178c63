"""The tests of a family of features: in one regression, or in one for each."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skhdm._effects.failures import Failure
from skhdm._features.reference import (
    LEAST_Q,
    Overlap,
    Sums,
    correlation_by_bands,
    in_single_precision,
)
from skhdm._features.scores import Basis, Regression
from skhdm._features.shared_errors import SharedErrors, estimate_shared_errors
from skhdm._features.table import EncodedTable
from skhdm._passes.rows import PASS_LABEL
from skhdm._passes.summing import add
from skhdm._progress import progress
from skhdm._typing import Array
from skhdm._workers import Workers

# Beyond these the tests' correlation is not formed: features, multiplications,
# scores in one regression, and scores of all units in several.
_MOST_CORRELATED, _MOST_PRODUCTS, _MOST_JOINT, _MOST_HELD = 2000, 1e12, 6000, 2e8
# Rough seconds for a feature and a row, and what a feature takes of the interpreter.
_PER_ROW, _IN_PYTHON = 3e-7, 1e-3


class Test(NamedTuple):
    """``statistic`` is Q on a scale where its mean under the null is ``df``."""

    statistic: float
    df: float
    pvalue: float
    partial_r2: float

    @classmethod
    def of(cls, basis: Basis, sums: Sums, errors: SharedErrors | None) -> "Test":
        """Judge Q against its distribution."""
        products = basis.products
        q, n_outcomes = float(np.vdot(products, products)), products.shape[1]
        statistic = products.size * q / max(sums.mean, LEAST_Q)
        pvalue = sums.pvalue(q, n_outcomes)
        if errors is not None:
            own, shared = (
                np.vdot(basis.to_e, c @ basis.to_e) / n_outcomes for c in errors
            )
            pvalue = max(pvalue, sums.pvalue_if_shared(q, own, shared, n_outcomes))
        return cls(statistic, products.size, pvalue, basis.partial_r2)


class Tested(NamedTuple):
    """``correlation`` is that of the tests that did not fail, if it is affordable."""

    tests: list[Test | Failure]
    correlation: Array | None


def _shared_errors(regression: Regression) -> SharedErrors | None:
    is_clustered = regression.design.rows.starts is not None
    return estimate_shared_errors(regression) if is_clustered else None


def _can_correlate(count: int, n_scores: int, n_units: int) -> bool:
    return 0 < count <= _MOST_CORRELATED and n_units * n_scores**2 <= _MOST_PRODUCTS


def given_all_others(encoded: EncodedTable, tested: Sequence[Array]) -> Tested:
    """Test groups of raw columns from one factorisation, and one more pass."""
    design, n = encoded.design, encoded.design.rows.sample.rows.n
    regression = Regression(design, len(encoded.outcome))
    found = [
        regression.basis(encoded.columns(members), encoded.is_tested(members))
        for members in tested
    ]
    bases = [basis for basis in found if isinstance(basis, Basis)]
    widths = [basis.products.size for basis in bases]
    correlates = sum(widths) <= _MOST_JOINT and _can_correlate(
        len(bases), sum(widths), design.rows.n_units
    )

    sums: list[Any] = [None] * len(bases)
    overlap = None
    with progress(PASS_LABEL, len(design.chunks)) as advance:
        for chunk in design.chunks:
            scores = []
            for place, unit in enumerate(regression.scores(chunk, bases)):
                sums[place] = add(sums[place], Sums.of(unit, chunk, n))
                if correlates:
                    scores.append(in_single_precision(unit.scores, n))
            if correlates:
                overlap = add(overlap, Overlap.of(scores, chunk.unit_copies))
            advance(1)
    tests = map(partial(Test.of, errors=_shared_errors(regression)), bases, sums)
    return Tested(
        [one if isinstance(one, Failure) else next(tests) for one in found],
        overlap and overlap.correlation(widths),
    )


def _test_one(
    encoded: EncodedTable, keeps_scores: bool, members: Array, controls: Array
) -> tuple[Test | Failure, Array | None]:
    own = encoded.columns(members)
    columns = np.unique(np.concatenate([own, controls, encoded.outcome]))
    design, n = encoded.design.take(columns), encoded.design.rows.sample.rows.n
    regression = Regression(design, len(encoded.outcome))
    basis = regression.basis(columns.searchsorted(own), encoded.is_tested(members))
    if isinstance(basis, Failure):
        return basis, None
    sums, scores = None, []
    for chunk in design.chunks:
        (unit,) = regression.scores(chunk, [basis])
        sums = add(sums, Sums.of(unit, chunk, n))
        if keeps_scores:
            scores.append(in_single_precision(unit.scores, n))
    assert sums is not None
    test = Test.of(basis, sums, _shared_errors(regression))
    return test, np.concatenate(scores) if scores else None


def given_own_controls(
    encoded: EncodedTable,
    tested: Sequence[Array],
    controls: Sequence[Array],
    workers: Workers,
) -> Tested:
    """Test each group of raw columns in a regression of its own."""
    rows, columns = encoded.design.rows, encoded.columns(np.concatenate(tested))
    n_scores = len(columns) * len(encoded.outcome)
    correlates = rows.n_units * n_scores <= _MOST_HELD and _can_correlate(
        len(tested), n_scores, rows.n_units
    )
    results = workers.map(
        partial(_test_one, encoded, correlates),
        list(zip(tested, controls, strict=True)),
        "Tests",
        work=len(tested) * (_PER_ROW * len(rows.weights) - _IN_PYTHON),
        prefer="threads",
    )
    scores = [own for _, own in results if own is not None]
    copies = rows.copies if rows.starts is None else np.ones(rows.n_units)
    return Tested(
        [test for test, _ in results],
        correlation_by_bands(scores, copies) if scores else None,
    )
