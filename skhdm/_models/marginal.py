"""What a logit or a Poisson regression keeps for its average marginal effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skhdm._cautions import Caution
from skhdm._covariance.floor import Floor, FloorTerms
from skhdm._covariance.storage import WholeCovariance
from skhdm._data.sample import Sample
from skhdm._data.shared_variables import Relatives, exclusive_dummies, named_relatives
from skhdm._effects.marginal import MOST_COEFFICIENTS, PooledFit
from skhdm._glm.likelihoods import Likelihood
from skhdm._inference.record import Inference
from skhdm._messages import listing
from skhdm._typing import Array, Matrix
from skhdm.exceptions import InputWarning

_ROWS_AT_ONCE = 2**14


# With these sizes, a look at the columns' values costs less than the effects would.
_MANY_TARGETS, _MOST_COMPARED = 20, 500


def digest(x: Matrix, weights: Array | None = None) -> Array:
    """Return what tells a table from another, in any order of its rows."""
    weights = np.ones(x.shape[0]) if weights is None else weights
    blocks = (slice(s, s + _ROWS_AT_ONCE) for s in range(0, x.shape[0], _ROWS_AT_ONCE))
    sizes = sum(weights[rows] @ abs(x[rows]) for rows in blocks) / weights.sum()
    return np.append(x.shape[0], sizes)


def _refusal(
    names: Sequence[str], target: int, relatives: Sequence[int], category: Sequence[int]
) -> str:
    if not len(others := np.setdiff1d(relatives, category).astype(np.intp)):
        return ""
    return (
        f"'{names[target]}' cannot change alone, since its variable is in "
        f"{listing(names[c] for c in others)} too. So the marginal effect of its one "
        "column would be wrong. Leave it out of targets, or for a 0/1 variable use "
        "TreatmentEffect without those columns."
    )


def why_no_margins(
    sample: Sample, targets: Array, dummies: Mapping[int, Sequence[int]]
) -> str:
    """Return what rules out marginal effects before the fit, which then spares them."""
    if sample.rows.fixed_effects is not None:
        return (
            "Marginal effects depend on the fixed effects, which were absorbed. "
            "Report summary(exponentiate=True), or put their dummies in X."
        )
    names = sample.names
    refusals = (
        _refusal(names, d, named_relatives(names, d), dummies.get(d, ()))
        for d in targets.tolist()
    )
    if refusal := next(filter(None, refusals), ""):
        return refusal
    if len(targets) < _MANY_TARGETS or len(names) > _MOST_COMPARED:
        return ""
    # Many targets are usually interactions, which an array's names do not show.
    first = int(targets[0])
    relatives = Relatives(sample.held.x).of(first)
    return _refusal(names, first, relatives, dummies.get(first, ()))


@dataclass(frozen=True)
class Margins:
    """The effects in the rows of the fit, and what those in other rows need.

    Attributes
    ----------
    record : Inference
        A resampler has yet to make its draws.
    cautions : sequence of Caution
        Those about its errors, and any others that the fit has not given.
    digests : tuple of ndarray
        Those of X, without and then with any weights.
    dummies : mapping
        Each target that is one, with the other dummies of its category.
    """

    record: Inference
    cautions: Sequence[Caution]
    digests: tuple[Array, ...]
    dummies: Mapping[int, Sequence[int]]
    pooled: PooledFit | None

    def are_of(self, x: Matrix, weights: Array | None) -> bool:
        """Tell whether these are the rows of the fit, with its weights or with none."""
        own = self.digests[0 if weights is None else -1]
        return bool(np.allclose(digest(x, weights), own, rtol=1e-9, atol=0))

    def check_targets(
        self, x: Matrix, names: Sequence[str], targets: Sequence[int], used: Array
    ) -> list[Caution]:
        """Refuse a target that cannot move alone. ``used`` are the models' columns."""
        cautions = []
        relatives = Relatives(x)
        for target in targets:
            category = self.dummies.get(target, ())
            if refusal := _refusal(names, target, relatives.of(target), category):
                raise ValueError(refusal)
            if target in self.dummies and (
                apart := exclusive_dummies(x, target, np.setdiff1d(used, category))
            ):
                finding = (
                    f"'{names[target]}' is never 1 together with "
                    f"{listing(names[c] for c in apart)}, and its marginal effect is "
                    "found as if it could be."
                )
                advice = "If they are levels of one category, let Formula code it."
                cautions.append(Caution(InputWarning, finding, advice))
        return cautions

    def in_other_rows(
        self, likelihood: Likelihood, x: Matrix, shares: Array, targets: Array
    ) -> Inference:
        """Return the effects that are averaged with these shares of the rows."""
        own, pooled = self.record, self.pooled
        if pooled is None or own.resampler is not None:
            raise ValueError(
                "These are not the rows of fit. Marginal effects in other rows need a "
                f"fit of one outcome on at most {MOST_COEFFICIENTS} columns, without "
                "resampling or separation. Pass the X of fit, or fit these rows alone."
            )
        is_lost, index = np.isnan(own.estimates), pooled.index
        values = np.full(len(targets), np.nan)
        slopes = np.zeros((len(targets), len(index.coef)))
        values[~is_lost], slopes[~is_lost] = index.totals(
            likelihood,
            x[:, index.columns],
            shares,
            targets[~is_lost].tolist(),
            self.dummies,
        )
        assert own.dependence is not None
        formed = own.dependence.covariance(
            [slopes @ m @ slopes.T for m in pooled.meats]
        )
        covariance = WholeCovariance(formed.matrix)
        record = replace(
            own,
            estimates=values,
            covariance=covariance,
            one_way=formed.one_way,
            scores=None,
        ).without(is_lost)
        if not (floor := own.floor):
            return record
        # The floor raises each variance as much as it does in the rows of the fit.
        robust = record.covariance.variances
        terms = FloorTerms(
            robust, robust * floor.pooled / floor.robust, floor.is_needed
        )
        return record.on_floor(Floor.under(terms, floor.is_needed))
