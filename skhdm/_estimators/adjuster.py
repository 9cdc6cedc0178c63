"""Multiple-testing adjustments as meta-estimators and feature selectors."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skhdm._cautions import warn_of
from skhdm._composite import caution_of_unweighted_steps, fit_clone, unwrap
from skhdm._data.convert import is_dask, is_frame
from skhdm._docs import document
from skhdm._estimators.base import FIT_REQUESTS, SupervisedEstimator
from skhdm._estimators.double_selection import DoubleSelection
from skhdm._inference.classical import ROMANO_WOLF, canonical_method
from skhdm._inference.facts import Adjustment
from skhdm._inference.foreign import find_reader
from skhdm._inference.record import ALTERNATIVES, read_null
from skhdm._inference.simultaneous import adjust, describe_too_few_draws
from skhdm._inference.sources import Source, read_source
from skhdm._params import check_between, check_choice, check_count, draw_seed
from skhdm._progress import verbosity
from skhdm._report.results import Tabulated
from skhdm._report.summarise import summarise_adjusted
from skhdm._report.summary import Summary
from skhdm._typing import Array, ColumnSpec, Data, Seed


def _unfitted(estimator: Any) -> Any:
    """Return the same estimator unfitted; ``clone`` fails on a generator of folds."""
    return type(estimator)(**estimator.get_params(deep=False))


@document
class MultipleTestingAdjuster(
    Tabulated, MetaEstimatorMixin, SelectorMixin, SupervisedEstimator
):
    """Adjust an estimator's p-values for testing many hypotheses at once.

    As a transformer, it drops the tested columns that no rejection supports and
    passes the rest. A hypothesis whose estimate is NaN is not in the family, so its
    column passes.

    Parameters
    ----------
    {adjuster_estimator}
    method : str, default="romano-wolf"
        ``"romano-wolf"``, ``"holm"``, ``"bonferroni"``, ``"hochberg"`` or
        ``"hommel"`` for the family-wise error rate; ``"benjamini-hochberg"`` or
        ``"benjamini-yekutieli"`` for the false discovery rate; or ``"none"``. R's
        ``"RW"``, ``"BH"``, ``"BY"`` and ``"fdr"`` work too, in any letter case.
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
    }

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
    ) -> None:
        self.method = method
        self._set_shared(
            estimator, alpha, hypotheses, n_resamples, random_state, alternative, null
        )
        self.verbose = verbose

    def _set_shared(
        self,
        estimator: Any,
        alpha: float,
        hypotheses: ColumnSpec,
        n_resamples: int,
        random_state: Seed,
        alternative: str,
        null: Data,
    ) -> None:
        self.estimator = estimator
        self.alpha = alpha
        self.hypotheses = hypotheses
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.alternative = alternative
        self.null = null

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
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
        with self._fitting(X):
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
            )
            source = read_source(self.estimator_)
            self._adjust(replace(source, cautions=[*self._cautions, *source.cautions]))
        return self

    @classmethod
    @document
    def from_estimator(cls, fitted: Any, **params: Any) -> Self:
        """Adjust a model that is already fitted, with no data and no refit.

        Parameters
        ----------
        {fitted}
        **params : dict
            Parameters of the adjuster, such as ``alpha``. Name another library's
            intercept in ``hypotheses`` to test it too.

        Returns
        -------
        adjuster
            Fitted, and unaffected by a later refit of ``fitted``. From a pipeline,
            it transforms the columns that reach the last step.
        """
        source = read_source(fitted)
        is_ours = isinstance(source.fitted, SupervisedEstimator)
        adjuster = cls(_unfitted(source.fitted) if is_ours else None, **params)
        adjuster._check_parameters()
        adjuster.estimator_ = source.fitted._detached() if is_ours else fitted
        adjuster._note_columns(source.columns)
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
        check_count("n_resamples", self.n_resamples)

    def _adjust(self, source: Source) -> None:
        method, family = canonical_method(self.method), source.family(self.hypotheses)
        null = np.zeros(len(source.inference.names))
        null[family] = read_null(self.null, source.inference.names[family])
        whole = source.inference.against(null, self.alternative)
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
        indices = source.indices[source.default_family]
        mask = np.ones(self.n_features_in_, dtype=bool)
        mask[indices[~np.isnan(self.pvalues_)]] = False
        mask[indices[self.rejected_]] = True
        return mask

    def _tests_own_columns(self) -> bool:
        own, tested = self._columns, self._adjusted.columns
        names = own.names
        if transformers := unwrap(self.estimator_)[0]:
            try:
                for transformer in transformers:
                    names = list(transformer.get_feature_names_out(names))
            except AttributeError:  # Nothing says what became of the columns.
                return False
            return names == own.names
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
            The other columns, in their order. Dask input stays lazy.
        """
        if is_frame(X) or is_dask(X):
            self._check_new_rows(X)
        if is_dask(X):
            kept = self.get_support(indices=True).tolist()
            return X[list(X.columns[kept])] if is_frame(X) else X[:, kept]
        return super().transform(X)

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
        return summarise_adjusted(source, self._adjustment, self.pvalues_, exponentiate)


class FixedMethodAdjuster(MultipleTestingAdjuster):
    """An adjuster whose class sets ``method``."""

    def __init__(
        self,
        estimator: Any = None,
        *,
        alpha: float = 0.05,
        hypotheses: ColumnSpec = None,
        n_resamples: int = 10_000,
        random_state: Seed = None,
        alternative: str = "two-sided",
        null: Data = 0.0,
        verbose: bool = False,
    ) -> None:
        self._set_shared(
            estimator, alpha, hypotheses, n_resamples, random_state, alternative, null
        )
        self.verbose = verbose
