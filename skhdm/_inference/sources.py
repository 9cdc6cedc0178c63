"""Finding the Inference record in whatever was fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skhdm._compat.old_records import recover_counts
from skhdm._composite import final_step, is_search
from skhdm._covariance.storage import WholeCovariance
from skhdm._data.columns import Columns
from skhdm._dependence.base import Clustered
from skhdm._dependence.counts import Counts, Size
from skhdm._inference.foreign import Foreign, find_reader
from skhdm._inference.record import Inference
from skhdm._messages import describe_failures, listing, warn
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
    set_names, cluster_names : tuple of str
        The sets of fixed effects, and the ways of clustering.
    ratio : str or None
        What the exponential of an effect is, unless it means nothing.
    """

    fitted: Any
    inference: Inference
    columns: Columns
    indices: Array
    default_family: Array
    facts: dict[str, str]
    cautions: list[str]
    set_names: tuple[str, ...] = ()
    cluster_names: tuple[str, ...] = ()
    ratio: str | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "cluster_names" not in state:
            record, names = recover_counts(state["inference"], state["facts"])
            state = state | {"inference": record, "cluster_names": names}
        if "ratio" not in state and "Scale" in state["facts"]:
            state = state | {"ratio": getattr(state["fitted"], "_ratio", ANY_RATIO)}
        vars(self).update(state)

    def named_ratio(self, exponentiate: bool) -> str | None:
        """Return what exponentiated effects are, if they are asked for."""
        check_flags(exponentiate=exponentiate)
        if exponentiate and self.ratio is None:
            raise ValueError(
                "exponentiate=True gives the odds ratios of a logit and the rate "
                f"ratios of a Poisson regression. The effects of "
                f"{self.facts['Model']} are linear, not logarithms of ratios."
            )
        return self.ratio if exponentiate else None

    def family(self, hypotheses: ColumnSpec = None) -> Array:
        """Return the positions of the chosen hypotheses."""
        names = list(self.inference.names)
        if hypotheses is None:
            if not len(self.default_family):
                raise ValueError(
                    f"Cannot tell which parameters of this {self.facts['Model']} are "
                    "slopes. Name the targets, as in Estimates.from_estimator(result, "
                    f"hypotheses=[...]). Its parameters are {listing(names, 40)}."
                )
            return self.default_family
        known = Columns(len(names), names, "hypothesis", self.inference.terms)
        return known.resolve("hypotheses", hypotheses)

    def tested(self) -> Inference:
        """Return the record of the default family."""
        return self.inference.take(self.family())


def screen_record(
    record: Inference,
    cause: str = "its estimate or variance is missing, or the variance is not positive",
    allows_exact: bool = False,
) -> list[str]:
    """Make whole NaN of what cannot be tested, in place. Return the warning, if any."""
    variances = record.covariance.variances
    is_usable = (variances > 0) | (allows_exact & (variances == 0))
    is_lost = ~(np.isfinite(record.estimates) & np.isfinite(variances) & is_usable)
    if not is_lost.any():
        return []
    record.estimates[is_lost] = np.nan
    record.covariance.blank(is_lost)
    cautions = describe_failures(record.names, [cause if x else None for x in is_lost])
    warn(*cautions)
    return cautions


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
    names = np.array(result.names, dtype=object)
    stored = WholeCovariance(result.covariance)
    record = Inference(names, result.estimates.copy(), stored, result.df)
    known = {"Model": result.library, "Outcome": None, "Rows": None} | result.facts
    if (n := result.n_rows) is not None:
        known["Rows"] = f"{n:,.0f}"
        counts = Counts.of([Size(n, int(n), result.clusters)] * len(names))
        dependence = Clustered() if result.clusters else None
        record = replace(record, counts=counts, dependence=dependence)

    facts = {label: str(fact) for label, fact in known.items() if fact is not None}
    covariance = facts.get("Covariance", "the model's own")
    facts["Covariance"] = f"{covariance}, {record.reference} reference"
    sets = (result.facts.get("Fixed effects") or "").split("+")
    return Source(
        fitted,
        record,
        Columns(len(names), result.names if result.is_named else None),
        np.arange(len(names)),
        np.arange(0) if result.slopes is None else result.slopes,
        facts,
        screen_record(record),
        set_names=tuple(name.strip() for name in sets if name),
        cluster_names=("first", "second"),
        ratio=result.ratio,
    )
