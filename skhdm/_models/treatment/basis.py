"""What an effect is projected on: a constant in a subgroup, or moderators."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skhdm._data.sample import Sample
from skhdm._effects.failures import Failure, aliased, constant
from skhdm._linalg import RANK_TOLERANCE
from skhdm._typing import Array

NO_COMPLIERS = Failure("the instrument does not move the treatment")
NO_OVERLAP = Failure("the arms do not overlap, as one has no rows that tell this slope")


def _needs_null_space(combinations: Array, gram: Array) -> Array:
    """Mark the combinations of coefficients that a Gram matrix does not identify."""
    values, axes = np.linalg.eigh(gram)
    unknown = combinations @ axes[:, np.abs(values) <= RANK_TOLERANCE]
    return np.linalg.norm(unknown, axis=1) > 1e-4 * np.linalg.norm(combinations, axis=1)


class EffectBasis(NamedTuple):
    """Some rows' independent columns, and q coefficients as combinations of theirs.

    ``failures`` has the cause for each coefficient that the columns do not identify.
    """

    rows: Array
    values: Array
    coefficients: Array
    failures: Sequence[Failure | None]

    @classmethod
    def constant(cls, rows: Array) -> "EffectBasis":
        """Return that of a mean."""
        return cls(rows, np.ones((len(rows), 1)), np.ones((1, 1)), [None])

    def within(
        self, arms: Sequence[Array], shares: Array, moments: Array
    ) -> "EffectBasis":
        """Fail the coefficients that need rows which an arm lacks, or compliers."""
        if len(moments) == 1:
            return self
        of_arms = [(self.values.T * (shares * rows)) @ self.values for rows in arms]
        failures = list(self.failures)
        for gram, failure in zip(
            [*of_arms, moments], [NO_OVERLAP] * len(arms) + [NO_COMPLIERS], strict=True
        ):
            for place in np.flatnonzero(_needs_null_space(self.coefficients, gram)):
                failures[place] = failures[place] or failure
        return self._replace(failures=failures)

    @classmethod
    def of_moderators(cls, moderators: Array, weights: Array) -> "EffectBasis":
        """Return that of an intercept and slopes, orthonormal under the weights."""
        shares = weights / weights.sum()
        centred = moderators - (means := shares @ moderators)
        spreads = np.sqrt(shares @ centred**2)
        varies = spreads > 1e-14 * np.abs(means)
        inverse = np.divide(1, spreads, out=np.zeros(len(spreads)), where=varies)
        columns = np.column_stack([np.ones(len(shares)), centred * inverse])
        raw = linalg.block_diag(1, np.diag(inverse))
        raw[0, 1:] = -means * inverse

        variances, axes = np.linalg.eigh(gram := (columns.T * shares) @ columns)
        is_kept = variances > RANK_TOLERANCE
        failures = [
            aliased("moderator") if lost else None
            for lost in _needs_null_space(raw, gram)
        ]
        for place in np.flatnonzero(~varies):
            failures[1 + place] = constant("moderator")
        change = axes[:, is_kept] / np.sqrt(variances[is_kept])
        return cls(np.arange(len(shares)), columns @ change, raw @ change, failures)


def bases_of(sample: Sample) -> list[EffectBasis]:
    """Return one basis for the moderators, or else one for each subgroup."""
    if sample.held.moderators is not None:
        return [EffectBasis.of_moderators(sample.held.moderators, sample.weights)]
    groups = sample.subgroups
    return [EffectBasis.constant(groups.rows_of(g)) for g in range(len(groups.groups))]
