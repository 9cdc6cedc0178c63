"""What a model hands to its estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from skhdm._covariance.influence import Influence
from skhdm._covariance.sandwich import Score, estimate_sandwich
from skhdm._effects.identification import find_aliased
from skhdm._messages import listing
from skhdm._passes.blocks import Combination
from skhdm._passes.rows import Rows
from skhdm._passes.table import GramTable
from skhdm._typing import Array

CONSTANT_TARGET = (
    "the target is constant, or absorbed by always_include or fixed_effects"
)
ALIASED_TARGET = "the target repeats another column or is a combination of others"
NO_FREEDOM = "the regression has no degrees of freedom left"
CONSTANT_OUTCOME = (
    "the outcome is constant, or absorbed by always_include or fixed_effects"
)
EXACT_FIT = "the outcome is fitted exactly"

# The share of the outcome's variance below which residuals are only rounding.
EXACT_SHARE = 1e-20
_WEAK_FIRST_STAGE = 10


def separation(model: str) -> str:
    """Return the cause of failure for a model whose coefficients run to infinity."""
    return f"the {model} separates, so its likelihood has no maximum"


@dataclass
class Effects:
    """Estimates for every hypothesis, outcome by outcome, in the user's units.

    Attributes
    ----------
    failures : list of str or None
        Why a hypothesis could not be estimated.
    effective_rows, effective_clusters : ndarray
        How many rows and clusters each estimate rests on.
    df : float, ndarray or None
        Degrees of freedom of a t reference, for all hypotheses or for each.
    selected : ndarray of shape (K, n_features) or None
        The controls of each hypothesis.
    facts : dict
        Further lines for the summary's header.
    cautions : list of str
        Warnings, which the summary repeats.
    influence : list of Influence
        What joins this covariance to those of outcomes on other rows.
    """

    estimates: Array
    covariance: Array
    failures: list[str | None]
    effective_rows: Array
    effective_clusters: Array
    df: float | Array | None = None
    selected: Array | None = None
    facts: dict[str, str] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    influence: list[Influence] = field(default_factory=list)

    def rescale(self, factors: Array) -> None:
        """Multiply each effect by a factor."""
        self.estimates = self.estimates * factors
        self.covariance *= factors
        self.covariance *= factors[:, None]
        self.influence = [part.times(factors) for part in self.influence]

    def report_strength(
        self, names: Sequence[str], strengths: Array, advice: str = ""
    ) -> None:
        """Put first-stage F statistics in the summary, and warn of weak ones."""
        pairs = list(zip(names, strengths, strict=True))
        self.facts["First-stage F"] = ", ".join(
            f"{f:,.1f} ({name})" for name, f in pairs
        )
        if weak := [name for name, strength in pairs if strength < _WEAK_FIRST_STAGE]:
            self.cautions.append(
                f"The instruments are weak for {listing(weak)}: the first-stage F is "
                f"below {_WEAK_FIRST_STAGE}, so estimates may be biased and intervals "
                f"too short.{advice and ' '}{advice}"
            )


@dataclass(frozen=True)
class Estimate:
    """An effect in standardised units, and the factor that gives it the user's."""

    value: float
    unit: float
    score: Score


def collect(
    table: GramTable, results: Sequence[Estimate | str], cov_type: str
) -> Effects:
    """Add the covariance to estimates. Text stands for a failure, and is its cause."""
    count = len(results)
    effects = Effects(
        estimates=np.full(count, np.nan),
        covariance=np.zeros((count, count)),
        failures=[result if isinstance(result, str) else None for result in results],
        effective_rows=np.full(count, np.inf),
        effective_clusters=np.full(count, np.inf),
        df=table.rows.n_clusters and table.rows.n_clusters - 1,
    )
    found = {
        i: result for i, result in enumerate(results) if not isinstance(result, str)
    }
    if not found:
        return effects
    sandwich = estimate_sandwich(
        table, [result.score for result in found.values()], cov_type
    )
    places, units = np.array(list(found)), np.ones(count)
    units[places] = [result.unit for result in found.values()]
    effects.estimates[places] = [result.value for result in found.values()]
    effects.estimates[places] += sandwich.refinement
    if len(places) == count:
        effects.covariance = sandwich.covariance
    else:
        effects.covariance[np.ix_(places, places)] = sandwich.covariance
    effects.effective_rows[places] = sandwich.effective_rows
    effects.effective_clusters[places] = sandwich.effective_clusters
    for place in places[sandwich.residual_share < EXACT_SHARE]:
        effects.failures[place] = EXACT_FIT
    effects.influence = [part.among(places, count) for part in sandwich.influence]
    if sandwich.was_clipped:
        effects.facts["Note"] = "the covariance's negative eigenvalues were set to zero"
    effects.rescale(units)
    return effects


def collect_by_outcomes(
    rows: Rows,
    tables: Sequence[GramTable],
    results: Sequence[Sequence[Estimate | str]],
    cov_type: str,
) -> Effects:
    """Collect the estimates from the tables of :meth:`Sample.by_outcomes`."""
    first = tables[0]
    if len(tables) == 1:
        return collect(first, results[0], cov_type)
    size = first.n_columns - rows.n_features - (first.ones is not None)

    def among_all(result: Estimate | str, offset: int) -> Estimate | str:
        if isinstance(result, str):
            return result
        columns, coef = result.score.e
        e = Combination(columns + offset * (columns >= rows.n_features), coef)
        return Estimate(result.value, result.unit, replace(result.score, e=e))

    whole = GramTable(rows, first.absorbed, centred=first.ones is None, with_gram=False)
    joined = [among_all(r, k * size) for k, own in enumerate(results) for r in own]
    return collect(whole, joined, cov_type)


def hypotheses(targets: Array, outcomes: Array) -> list[tuple[int, int]]:
    """Return every (target, outcome), outcome by outcome."""
    return [(d, y) for y in outcomes.tolist() for d in targets.tolist()]


def screen(
    table: GramTable, pairs: Sequence[tuple[int, int]], aliased: Array | None = None
) -> list[str | None]:
    """Return, for each hypothesis, what rules it out before any fit."""
    if aliased is None:
        aliased = find_aliased(
            table, np.arange(table.rows.n_features), np.unique([d for d, _ in pairs])
        )

    def cause(target: int, outcome: int) -> str | None:
        if not table.varies[outcome]:
            return CONSTANT_OUTCOME
        if not table.varies[target]:
            return CONSTANT_TARGET
        return ALIASED_TARGET if aliased[target] else None

    return [cause(*pair) for pair in pairs]


def as_mask(supports: Sequence[Array], n_features: int, always: Array) -> Array:
    """Return a row for each support, with the always-included columns."""
    mask = np.zeros((len(supports), n_features), dtype=bool)
    mask[:, always] = True
    for row, support in zip(mask, supports, strict=True):
        row[support] = True
    return mask
