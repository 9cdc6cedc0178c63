"""Finding the Inference record in whatever was fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skhdm._cautions import Caution, not_estimated, warn_of
from skhdm._composite import final_step, is_search
from skhdm._covariance.storage import WholeCovariance
from skhdm._data.columns import Columns
from skhdm._data.family import Family
from skhdm._dependence.base import Clustered
from skhdm._dependence.counts import Counts, Size
from skhdm._inference.facts import Facts, Remark
from skhdm._inference.foreign import Foreign, find_reader
from skhdm._inference.record import Inference
from skhdm._messages import listing
from skhdm._params import check_flags
from skhdm._typing import Array, ColumnSpec

ANY_RATIO = "ratio"


@dataclass(frozen=True)
class Source:
    """A fitted model's hypotheses.

    Attributes
    ----------
    fitted : object
        The estimator at the end of any pipeline or search, or another library's result.
    indices : ndarray
        Each hypothesis's place in ``columns``.
    default_family : ndarray
        The hypotheses that are tested unless the user names others. It is empty where
        the user must name them.
    """

    fitted: Any
    inference: Inference
    columns: Columns
    indices: Array
    default_family: Array
    facts: Facts
    cautions: Sequence[Caution]

    def named_ratio(self, exponentiate: bool) -> str | None:
        """Return what exponentiated effects are, if they are asked for."""
        check_flags(exponentiate=exponentiate)
        if exponentiate and self.facts.ratio is None:
            raise ValueError(
                "exponentiate=True gives the odds ratios of a logit and the rate "
                f"ratios of a Poisson regression. The effects of "
                f"{self.facts.model} are linear, not logarithms of ratios."
            )
        return self.facts.ratio if exponentiate else None

    def family(self, hypotheses: ColumnSpec = None) -> Array:
        """Return the positions of the chosen hypotheses."""
        names = list(self.inference.names)
        if hypotheses is None:
            if not len(self.default_family):
                raise ValueError(
                    f"Cannot tell which parameters of this {self.facts.model} are "
                    "slopes. Name the targets, as in Estimates.from_estimator(result, "
                    f"hypotheses=[...]). Its parameters are {listing(names, 40)}."
                )
            return self.default_family
        family = self.inference.family
        known = Columns(
            len(names), names, "hypothesis", (family.terms, family.outcomes)
        )
        return known.resolve("hypotheses", hypotheses)

    @cached_property
    def tested(self) -> Inference:
        """Return the record of the default family."""
        return self.inference.take(self.family())


def screened(
    record: Inference,
    cause: str = "its estimate or variance is missing, or the variance is not positive",
    allows_exact: bool = False,
) -> tuple[Inference, list[Caution]]:
    """Return the record with whole NaN for what cannot be tested, and any caution."""
    variances = record.covariance.variances
    is_usable = (variances > 0) | (allows_exact & (variances == 0))
    is_lost = ~(np.isfinite(record.estimates) & np.isfinite(variances) & is_usable)
    if not is_lost.any():
        return record, []
    return record.without(is_lost), [not_estimated(record.names[is_lost], cause)]


def read_source(fitted: Any) -> Source:
    """Read our estimator, something that ends in one, Estimates or another's result."""
    if reader := find_reader(fitted):
        return _from_foreign(fitted, reader(fitted))
    if is_search(fitted):
        check_is_fitted(fitted)
    model = final_step(fitted)
    if isinstance(model, type) or not hasattr(model, "_source"):
        name = type(model).__name__
        is_plain = isinstance(model, BaseEstimator)
        fault = (
            f"{name} has no standard errors" if is_plain else f"Cannot read a {name}"
        )
        raise TypeError(
            f"{fault}. Pass a fitted estimator of effects such as DoubleSelection, a "
            "Pipeline or refitted search that ends in one, or one result of "
            "statsmodels, pyfixest, linearmodels or DoubleML. For anything else, use "
            "Estimates(effects, covariance)."
        )
    return model._source()


def _from_foreign(fitted: Any, result: Foreign) -> Source:
    count, stored = len(result.names), WholeCovariance(result.covariance)
    record = Inference(
        Family.named(result.names), result.estimates.copy(), stored, result.df
    )
    quoted = {}
    if (n := result.n_rows) is not None:
        counts = Counts.of([Size(n, int(n), result.clusters)] * count)
        dependence = Clustered() if result.clusters else None
        record = replace(record, counts=counts, dependence=dependence)
        quoted["Rows"] = Remark.of(f"{n:,.0f}", is_in_cells=True)
    outcome, covariance, sets = result.description
    if sets is not None:
        quoted["Fixed effects"] = Remark.of(sets)
    facts = Facts(
        result.library,
        "the model's own" if covariance is None else str(covariance),
        record.reference,
        outcomes=() if outcome is None else [str(outcome)],
        set_names=[name.strip() for name in (sets or "").split("+") if name],
        cluster_names=("first", "second"),
        ratio=result.ratio,
        quoted=quoted,
    )
    record, cautions = screened(record)
    warn_of(cautions)
    return Source(
        fitted,
        record,
        Columns(count, result.names if result.is_named else None),
        np.arange(count),
        np.arange(0) if result.slopes is None else result.slopes,
        facts,
        cautions,
    )
