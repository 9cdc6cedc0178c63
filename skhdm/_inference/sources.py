"""Finding the Inference record in whatever was fitted."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skhdm._cautions import Caution, collect_cautions, not_estimated, warn_of
from skhdm._composite import all_steps, is_search, names_after
from skhdm._covariance.storage import WholeCovariance
from skhdm._data.columns import Columns
from skhdm._data.family import Family
from skhdm._dependence.base import Clustered
from skhdm._dependence.counts import Counts, Size
from skhdm._inference.facts import Facts, Remark
from skhdm._inference.features import FeatureTests, name_together
from skhdm._inference.foreign import Foreign, find_reader
from skhdm._inference.narrowing import narrow_cautions
from skhdm._inference.record import Inference
from skhdm._inference.stacking import stack_records
from skhdm._messages import counted, listing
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
    features : FeatureTests or None
        Where whole features were tested. ``inference`` then has no effects, but the
        normal scores of the p-values.
    parts : mapping of str to Source, or None
        Those of the fits in a stack.
    """

    fitted: Any
    inference: Inference
    columns: Columns
    indices: Array
    default_family: Array
    facts: Facts
    cautions: Sequence[Caution]
    features: FeatureTests | None = None
    parts: "Mapping[str, Source] | None" = None

    @classmethod
    def of_record(
        cls, fitted: Any, record: Inference, facts: Facts, cautions: Sequence[Caution]
    ) -> "Source":
        """Return the source of hypotheses that are no columns of any table."""
        places = np.arange(len(record.names))
        columns = Columns(len(places), list(record.names))
        return cls(fitted, record, columns, places, places, facts, cautions)

    def columns_of(self, hypotheses: Array) -> Array:
        """Return the columns that some hypotheses are about."""
        if self.features is None:
            return self.indices[hypotheses]
        members = (self.features.members[place] for place in hypotheses.tolist())
        return np.concatenate([hypotheses[:0], *members])

    def named_ratio(self, exponentiate: bool) -> str | None:
        """Return what exponentiated effects are, if they are asked for."""
        check_flags(exponentiate=exponentiate)
        if exponentiate and self.facts.ratio is None and self.facts.fits:
            raise ValueError(
                "exponentiate=True needs fits whose effects are all logarithms of "
                "ratios. For only some, use Estimates.derive."
            )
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
        return family.as_columns().resolve("hypotheses", family.spelled_out(hypotheses))

    def with_column_names(self, names: list[str] | None) -> "Source":
        """Name the hypotheses after the columns, if the fit was given a bare array."""
        old, family = self.columns, self.inference.family
        is_usable = names and len(set(names)) == len(names) == old.count
        if not (names and is_usable) or old.labels is not None or names == old.names:
            return self
        new = dict(zip(old.names, names, strict=True))
        if self.features is not None:
            for members in self.features.members:
                new[name_together(members, old.names)] = name_together(members, names)
        renamed = replace(family.renamed(new), aliases=family.names)
        new |= family.changes_to(renamed)
        return replace(
            self,
            inference=replace(self.inference, family=renamed),
            columns=Columns(old.count, names),
            facts=self.facts.renamed(new),
            cautions=[caution.renamed(new) for caution in self.cautions],
            features=self.features and self.features.renamed(new),
        )

    def cautions_about(self, positions: Array) -> list[Caution]:
        """Return the cautions that concern some of the hypotheses."""
        return narrow_cautions(self.cautions, self.inference.family, positions)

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


def read_source(fitted: Any, needs_effects: bool = True) -> Source:
    """Read our estimator, a pipeline with one, Estimates or another's result.

    A dict or a list of those is stacked.
    """
    if isinstance(fitted, Mapping | list | tuple):
        return stack_sources(fitted, are_independent=False)
    if reader := find_reader(fitted):
        return _from_foreign(fitted, reader(fitted))
    if is_search(fitted):
        check_is_fitted(fitted)
    steps = all_steps(fitted)
    ours = [place for place, step in enumerate(steps) if hasattr(step, "_source")]
    *earlier, model = steps[: ours[-1] + 1] if ours else steps
    if isinstance(model, type) or not hasattr(model, "_source"):
        name = type(model).__name__
        is_plain = isinstance(model, BaseEstimator)
        fault = (
            f"{name} has no standard errors" if is_plain else f"Cannot read a {name}"
        )
        raise TypeError(
            f"{fault}. Pass a fitted estimator of effects such as DoubleSelection, a "
            "Pipeline or refitted search that holds one, a result of statsmodels, "
            "pyfixest, linearmodels or DoubleML, or a dict of those. Otherwise use "
            "Estimates(effects, covariance)."
        )
    source: Source = model._source()
    if needs_effects and source.features is not None:
        raise TypeError(
            "FeatureTest has a p-value for each feature, and no effects. Use its "
            "summary(), an adjuster or PValueDisplay. For effects, fit DoubleSelection."
        )
    if earlier and getattr(model, "_tests_own_columns", lambda: True)():
        return source.with_column_names(names_after(earlier, None))
    return source


def stack_sources(fits: Any, are_independent: bool) -> Source:
    """Read a dict or a list of fits as one family."""
    if not isinstance(fits, Mapping | list | tuple) or not len(fits):
        raise TypeError(
            "fits must be a dict or a list with at least one fit; got "
            f"{reprlib.repr(fits)}."
        )
    sources = [
        _read_part(one)
        for one in (fits.values() if isinstance(fits, Mapping) else fits)
    ]
    parts = dict(zip(_name_fits(fits, sources), sources, strict=True))
    with collect_cautions() as cautions:
        record, basis = stack_records(
            {n: s.inference for n, s in parts.items()}, are_independent
        )
    Columns.of(pd.DataFrame(columns=record.names), "The list of hypotheses")
    cautions += [
        one.within(name, f"{name}: ")
        for name, source in parts.items()
        for one in source.cautions
    ]

    scales, ratios = (
        {getattr(s.facts, key) for s in sources} for key in ("scale", "ratio")
    )
    facts = Facts(
        f"{counted(len(parts), 'fit')} in one family",
        covariance=basis,
        outcomes=list(dict.fromkeys(y for s in sources for y in s.facts.outcomes)),
        scale=scales.pop() if len(scales) == 1 else None,
        ratio=None
        if None in ratios
        else ratios.pop()
        if len(ratios) == 1
        else ANY_RATIO,
        fits={name: source.facts for name, source in parts.items()},
    )
    return replace(Source.of_record(fits, record, facts, cautions), parts=parts)


def _read_part(fitted: Any) -> Source:
    """Read one fit of a stack, so that no refit reaches it."""
    source = read_source(fitted)
    record = source.tested.against(0.0, "two-sided")
    if record.family.outcomes is None and len(source.facts.outcomes) == 1:
        outcomes = np.array(source.facts.outcomes, dtype=object).repeat(
            len(record.names)
        )
        record = replace(record, family=replace(record.family, outcomes=outcomes))
    model = getattr(source.fitted, "_detached", lambda: source.fitted)()
    cautions = source.cautions_about(source.family())
    return replace(source, fitted=model, inference=record, cautions=cautions)


def _name_fits(fits: Any, sources: Sequence[Source]) -> list[str]:
    """Return a dict's keys. A list's fits go by their outcomes, or else by number."""
    if isinstance(fits, Mapping):
        if len(set(names := list(map(str, fits)))) < len(names):
            raise ValueError(f"Some of the fits' names print alike: {listing(names)}.")
        return names
    outcomes = [s.facts.outcomes[0] for s in sources if len(s.facts.outcomes) == 1]
    if len(set(outcomes)) == len(sources):
        return outcomes
    return [f"({number + 1})" for number in range(len(sources))]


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
