"""Multiple-testing adjustments as meta-estimators and feature selectors."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from skhdm._cautions import warn, warn_of
from skhdm._composite import (
    all_steps,
    caution_of_unweighted_steps,
    fit_clone,
    names_after,
    unwrap,
)
from skhdm._data.convert import is_arrow_table, is_dask, is_frame, keep_columns
from skhdm._docs import document, with_keywords_of
from skhdm._estimators.base import FIT_REQUESTS, SupervisedEstimator
from skhdm._estimators.double_selection import DoubleSelection
from skhdm._inference.classical import ROMANO_WOLF, canonical_method
from skhdm._inference.facts import Adjustment
from skhdm._inference.foreign import find_reader
from skhdm._inference.record import ALTERNATIVES, Inference, read_null
from skhdm._inference.simultaneous import adjust, describe_too_few_draws
from skhdm._inference.sources import Source, read_source
from skhdm._params import (
    check_between,
    check_choice,
    check_count,
    check_draws,
    draw_seed,
)
from skhdm._progress import verbosity
from skhdm._report.features import summarise_adjusted_features
from skhdm._report.results import Tabulated
from skhdm._report.summarise import summarise_adjusted
from skhdm._report.summary import Summary
from skhdm._typing import Array, ColumnSpec, Data, Seed
from skhdm.exceptions import InputWarning, NotEstimatedWarning


def _unfitted(estimator: Any) -> Any:
    """Return the same estimator unfitted; ``clone`` fails on a generator of folds."""
    return type(estimator)(**estimator.get_params(deep=False))


@document
class MultipleTestingAdjuster(
    Tabulated, MetaEstimatorMixin, SelectorMixin, SupervisedEstimator
):
    """Adjust an estimator's p-values for testing many hypotheses at once.

    As a transformer, it drops the tested columns that no rejection supports and
    passes the rest. Around a :class:`FeatureTest` it keeps or drops whole features.

    Parameters
    ----------
    {adjuster_estimator}
    method : str, default="romano-wolf"
        ``"romano-wolf"``, ``"holm"``, ``"bonferroni"``, ``"hochberg"`` or
        ``"hommel"`` for the family-wise error rate; ``"benjamini-hochberg"``,
        ``"benjamini-yekutieli"`` or ``"two-stage"`` (also ``"sharpened"``) for the
        false discovery rate; or ``"none"``. R's ``"RW"``, ``"BH"``, ``"BY"`` and
        ``"fdr"`` work too, in any letter case.
    {adjuster_parameters}

    Attributes
    ----------
    {adjuster_attributes}
    {features_in}

    Examples
    --------
    >>> from skhdm import DoubleSelection, MultipleTestingAdjuster
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y = make_toeplitz_regression(500, random_state=0)
    >>> adjuster = MultipleTestingAdjuster(DoubleSelection([0, 1, 30]), method="hommel")
    >>> adjuster.fit(X, y).rejected_
    array([ True,  True, False])
    >>> adjuster.transform(X).shape
    (500, 59)
    """

    __metadata_request__fit: ClassVar = FIT_REQUESTS | {
        "subgroups": True,
        "strata": True,
        "moderators": True,
    }
    _stand_ins: ClassVar = {"estimator": DoubleSelection}

    def __init__(
        self,
        estimator: Any = None,
        *,
        method: str = ROMANO_WOLF,
        alpha: float = 0.05,
        hypotheses: ColumnSpec = None,
        n_resamples: int = 10_000,
        random_state: Seed = None,
        alternative: str = "two-sided",
        null: Data = 0.0,
        verbose: bool = False,
        untested: str = "keep",
        min_features: int = 0,
    ) -> None:
        self.method = method
        self._set_shared(
            estimator=estimator,
            alpha=alpha,
            hypotheses=hypotheses,
            n_resamples=n_resamples,
            random_state=random_state,
            alternative=alternative,
            null=null,
            verbose=verbose,
            untested=untested,
            min_features=min_features,
        )

    def _set_shared(
        self,
        estimator: Any,
        alpha: float,
        hypotheses: ColumnSpec,
        n_resamples: int,
        random_state: Seed,
        alternative: str,
        null: Data,
        verbose: bool,
        untested: str,
        min_features: int,
    ) -> None:
        self.estimator = estimator
        self.alpha = alpha
        self.hypotheses = hypotheses
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.alternative = alternative
        self.null = null
        self.verbose = verbose
        self.untested = untested
        self.min_features = min_features

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        if hasattr(self.estimator, "__sklearn_tags__"):
            inputs = get_tags(all_steps(self.estimator)[0]).input_tags
            tags.input_tags.allow_nan = inputs.allow_nan
            tags.input_tags.string = inputs.string
        return tags

    @document
    def fit(
        self,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        clusters: Data = None,
        fixed_effects: Data = None,
        subgroups: Data = None,
        strata: Data = None,
        moderators: Data = None,
    ) -> Self:
        """Fit a clone of the estimator, and adjust its p-values.

        Parameters
        ----------
        {X}
        y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
            The outcome, or several.
        {sample_weight}
        {clusters}
        {fixed_effects}
        {subgroups}
        {strata}
        {moderators}

        Returns
        -------
        self
            The fitted adjuster.
        """
        if isinstance(X, BaseEstimator | Tabulated) or find_reader(X):
            raise TypeError(
                "fit takes data. To adjust a model that is already fitted, call "
                f"{type(self).__name__}.from_estimator(fitted)."
            )
        with self._fitting(X), verbosity(bool(self.verbose)):
            self._check_parameters()
            estimator = DoubleSelection() if self.estimator is None else self.estimator
            if sample_weight is not None:
                caution_of_unweighted_steps(estimator)
            self.estimator_ = fit_clone(
                estimator,
                X,
                y,
                sample_weight=sample_weight,
                clusters=clusters,
                fixed_effects=fixed_effects,
                subgroups=subgroups,
                strata=strata,
                moderators=moderators,
            )
            source = read_source(self.estimator_, needs_effects=False)
            self._adjust(replace(source, cautions=[*self._cautions, *source.cautions]))
        return self

    @classmethod
    @with_keywords_of(__init__)
    @document
    def from_estimator(cls, fitted: Any, **params: Any) -> Self:
        """Adjust a model that is already fitted, with no data and no refit.

        It takes the class's own parameters. Name another library's intercept in
        ``hypotheses`` to test it too.

        Parameters
        ----------
        {fitted}
        {adjuster_parameters}

        Returns
        -------
        adjuster
            Fitted, and unaffected by a later refit of ``fitted``. From a pipeline,
            it transforms the columns that reach the step that tests.
        """
        source = read_source(fitted, needs_effects=False)
        is_ours = isinstance(source.fitted, SupervisedEstimator)
        adjuster = cls(_unfitted(source.fitted) if is_ours else None, **params)
        adjuster._check_parameters()
        adjuster.estimator_ = source.fitted._detached() if is_ours else fitted
        adjuster._note_columns(source.fitted._columns if is_ours else source.columns)
        adjuster._adjust(
            replace(source, fitted=adjuster.estimator_, indices=source.indices.copy())
        )
        return adjuster

    def _thread_policy(self) -> AbstractContextManager:
        return nullcontext()  # The estimator decides.

    def _check_parameters(self) -> None:
        canonical_method(self.method)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        check_between("alpha", self.alpha)
        check_draws(self.n_resamples)
        check_choice("untested", self.untested, ("keep", "drop"))
        check_count("min_features", self.min_features, 0)

    def _against_null(self, source: Source, family: Array) -> Inference:
        """Return the whole record, with the family's null and alternative."""
        null = np.zeros(len(source.inference.names))
        null[family] = read_null(self.null, source.inference.family.take(family))
        if source.features is None:
            return source.inference.against(null, self.alternative)
        if null.any() or self.alternative != "two-sided":
            raise ValueError(
                "A whole feature has no one effect, so null and alternative do not "
                "apply to a FeatureTest. Leave them unset."
            )
        return source.inference

    def _adjust(self, source: Source) -> None:
        method, family = canonical_method(self.method), source.family(self.hypotheses)
        whole = self._against_null(source, family)
        inference, seed = whole.take(family), draw_seed(self.random_state)
        self.target_names_ = inference.names.copy()
        self.raw_pvalues_ = inference.pvalues
        with verbosity(bool(self.verbose)):
            self.pvalues_ = adjust(inference, method, self.n_resamples, seed)
        self.rejected_ = self.pvalues_ <= self.alpha

        too_few = describe_too_few_draws(inference, method, self.alpha)
        warn_of(too_few)
        cautions = [*source.cautions, *too_few]
        self._adjusted = replace(
            source, inference=whole, default_family=family, cautions=cautions
        )
        resampler = inference.resampler
        n_draws = resampler.plan.n_draws if resampler else self.n_resamples
        self._adjustment = Adjustment(method, n_draws, self.alpha)

    def _source(self) -> Source:
        check_is_fitted(self)
        return self._adjusted

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        source = self._adjusted
        if not self._tests_own_columns():
            raise ValueError(
                "The estimator tests other columns than the adjuster was given, so "
                "none can be selected. Put the transforming steps before the adjuster."
            )
        family, is_tested = source.default_family, ~np.isnan(self.pvalues_)
        mask = np.ones(self.n_features_in_, dtype=bool)
        mask[source.columns_of(family[is_tested | (self.untested == "drop")])] = False
        mask[source.columns_of(family[self.rejected_])] = True
        if self.min_features:
            # With several outcomes a column has several hypotheses, and counts once.
            strongest = family[source.tested.by_strength()]
            firsts = np.sort(np.unique(source.indices[strongest], return_index=True)[1])
            mask[source.columns_of(strongest[firsts[: self.min_features]])] = True
        return mask

    def _tests_own_columns(self) -> bool:
        own, tested = self._columns, self._adjusted.columns
        if transformers := unwrap(self.estimator_)[0]:
            return names_after(transformers, own.names) == own.names
        are_named = own.labels is not None and tested.labels is not None
        return own.names == tested.names if are_named else own.count == tested.count

    @document
    def transform(self, X: Data) -> Data:
        """Drop the tested columns that no rejection supports.

        Parameters
        ----------
        {X}

        Returns
        -------
        array-like of shape (n_samples, n_kept)
            The other columns, in their order. Dask input stays lazy. Around a
            :class:`FeatureTest` a table stays one, with its values and types.
        """
        is_raw = self._source().features is not None
        if is_frame(X) or is_dask(X) or is_raw:
            checked = self._check_new_rows(X)
        kept = self.get_support(indices=True).tolist()
        self._warn_of_idle_selection(len(kept))
        if is_raw:
            columns = keep_columns(X if is_arrow_table(X) else checked, kept)
            was_array = is_frame(checked) and self._columns.labels is None
            return np.asarray(columns) if was_array else columns
        return keep_columns(X, kept) if is_dask(X) else super().transform(X)

    def _warn_of_idle_selection(self, n_kept: int) -> None:
        n_untested, count = np.isnan(self.pvalues_).sum(), len(self.pvalues_)
        if not n_kept:
            warn(
                InputWarning,
                "Nothing was rejected, so no column is left for the next step. Pass "
                "min_features=1 to keep the strongest in any case, or raise alpha.",
            )
        elif self.untested == "keep" and 2 * n_untested > count:
            warn(
                NotEstimatedWarning,
                f"{n_untested:,} of {count:,} hypotheses are NaN, and their columns "
                "pass untested. Pass untested='drop' to drop them.",
            )

    @document
    def summary(self, *, exponentiate: bool = False) -> Summary:
        """Return the effects with their adjusted p-values.

        Parameters
        ----------
        {exponentiate}

        Returns
        -------
        Summary
            Its table ends with ``pvalue_adjusted`` and ``rejected``.
        """
        source = self._source()
        adjusted = source, self._adjustment, self.pvalues_
        if source.features is None:
            return summarise_adjusted(*adjusted, exponentiate)
        source.named_ratio(exponentiate)  # It refuses.
        return summarise_adjusted_features(*adjusted)
