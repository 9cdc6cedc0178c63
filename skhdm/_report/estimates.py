"""Estimates with their joint distribution, from any source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from skhdm._cautions import Caution, warn_of
from skhdm._compat.state import from_plain, to_plain
from skhdm._covariance.storage import WholeCovariance, check_family_size
from skhdm._data.columns import Columns
from skhdm._data.convert import as_columns
from skhdm._data.family import Family
from skhdm._data.given_estimates import (
    as_names,
    as_texts,
    in_order_of_labels,
    read_covariance,
)
from skhdm._diagnostics.thin_support import describe_raised_variances
from skhdm._docs import document
from skhdm._inference import contrasts, delta
from skhdm._inference.facts import Facts
from skhdm._inference.record import Inference
from skhdm._inference.sources import (
    ANY_RATIO,
    Source,
    read_source,
    screened,
    stack_sources,
)
from skhdm._inference.wald import WaldTest, wald_test
from skhdm._params import check_between, check_flags
from skhdm._report.results import Results
from skhdm._typing import Array, ColumnSpec, Data, Matrix


@document
class Estimates(Results):
    """Effects with their covariance, to combine, label, test and plot.

    It is immutable, and adjusters and displays take it as they take a fitted estimator.
    Make one with :meth:`from_estimator`, or from plain numbers.

    Parameters
    ----------
    effects : array-like of shape (n_hypotheses,)
        The estimates. One that is NaN gets a warning, and leaves the family.
    covariance : array-like of shape (n_hypotheses, n_hypotheses)
        Their covariance. A DataFrame is matched by its labels to a Series of effects,
        or to ``names``.
    names : sequence of str, default=None
        None means the index of a Series, or else ``x0``, ``x1`` and so on.
    df : float, default=None
        Degrees of freedom of a t reference. None means the normal.

    Attributes
    ----------
    target_names_ : ndarray of shape (n_hypotheses,)
        The labels.
    effects_, std_errors_, tvalues_, pvalues_ : ndarray of shape (n_hypotheses,)
        The p-values are two-sided and unadjusted.
    covariance_ : ndarray of shape (n_hypotheses, n_hypotheses)
        Its diagonal is ``std_errors_ ** 2``.
    scores_ : DataFrame
        Where the fits had ``keep_scores=True``: each unit's influence on each effect.

    Examples
    --------
    >>> from skhdm import Estimates
    >>> covariance = [[4e-4, -1e-4], [-1e-4, 7e-4]]
    >>> gaps = Estimates([-0.2, -0.1], covariance, names=["female", "female:sales"])
    >>> gaps.combine({"Sales": {"female": 1, "female:sales": 1}}).conf_int().round(2)
            lower  upper
    target
    Sales   -0.36  -0.24
    """

    _held: Source

    def __init__(
        self,
        effects: Data,
        covariance: Data,
        *,
        names: Any = None,
        df: float | None = None,
    ) -> None:
        if np.ndim(effects) != 1 or not len(effects):
            raise ValueError("effects must be a vector with at least one entry.")
        check_family_size(count := len(effects))
        if df is not None:
            check_between("df", df, high=np.inf)
        labels = effects.index if isinstance(effects, pd.Series) else None
        if names is not None:
            names = as_names(names, count)
            if list(names) != as_texts(labels) and set(names) == set(as_texts(labels)):
                raise ValueError(
                    "names holds the labels of effects in another order. Reorder "
                    "effects, as in effects[names]."
                )
        if isinstance(labels, pd.RangeIndex) and names is not None:
            labels = None
        covariance = read_covariance(
            in_order_of_labels(covariance, labels, names), count
        )
        if names is None:
            names = as_names(Columns(count).names if labels is None else labels, count)
        values = as_columns(effects, "effects")[:, 0].copy()
        record, cautions = screened(
            Inference(Family.named(names), values, WholeCovariance(covariance), df)
        )
        warn_of(cautions)
        facts = Facts("Estimates", "as given", record.reference, ratio=ANY_RATIO)
        self._hold(record, facts, cautions)

    def _hold(
        self, record: Inference, facts: Facts, cautions: Sequence[Caution]
    ) -> None:
        """Keep a source whose family is its whole record, and that holds no model."""
        record.require_covariance("Estimates")
        vars(self)["_held"] = Source.of_record(None, record, facts, cautions)
        self._publish(record)
        self._freeze()

    def _freeze(self) -> None:
        for values in vars(self).values():
            if isinstance(values, np.ndarray):
                values.flags.writeable = False

    @classmethod
    def _of(cls, record: Inference, facts: Facts, cautions: Sequence[Caution]) -> Self:
        estimates = cls.__new__(cls)
        estimates._hold(record, facts, cautions)
        return estimates

    def _source(self) -> Source:
        return replace(self._held, fitted=self)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Estimates is immutable. Its methods return new ones.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return to_plain(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(from_plain(self, state))
        self._freeze()

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @classmethod
    @document
    def from_estimator(cls, fitted: Any, hypotheses: ColumnSpec = None) -> Self:
        """Take the estimates of a fitted model.

        Parameters
        ----------
        {fitted}
        hypotheses : names, positions, mask or callable, default=None
            Takes only these, in this order, with the warnings that concern them.

        Returns
        -------
        Estimates
            Unaffected by a later refit of ``fitted``.
        """
        source = read_source(fitted)
        chosen = source.family(hypotheses)
        record = source.inference.take(chosen).against(0.0, "two-sided")
        return cls._of(record, source.facts, source.cautions_about(chosen))

    @classmethod
    def stack(cls, fits: Any, independent: bool = False) -> Self:
        """Return the effects of several fits as one family, as Stata's suest does.

        The fits may differ in their rows, models and controls, and each keeps its own
        errors and degrees of freedom. Their correlation comes from their scores, which
        are matched by the labels of the rows or clusters.

        Parameters
        ----------
        fits : dict or list
            Estimators that were fitted with ``keep_scores=True``, pipelines that hold
            them, or :class:`Estimates` of those. A dict's keys start the names, as in
            ``"Offer: treated"``. A list's fits go by their outcomes, or else by number.
        independent : bool, default=False
            State that the fits share no row or cluster. They then need no scores, and
            may be another library's.

        Returns
        -------
        Estimates
            Each fit's effects in turn.

        Examples
        --------
        >>> from skhdm import OLS, Estimates
        >>> from skhdm.datasets import make_toeplitz_regression
        >>> X, y = make_toeplitz_regression(500, random_state=0)
        >>> short = OLS([0], keep_scores=True).fit(X[:, :5], y)
        >>> long = OLS([0], keep_scores=True).fit(X, y)
        >>> both = Estimates.stack({"short": short, "long": long})
        >>> both.combine("pairwise").target_names_
        array(['short: x0 - long: x0'], dtype=object)
        """
        check_flags(independent=independent)
        source = stack_sources(fits, independent)
        return cls._of(source.inference, source.facts, source.cautions)

    def combine(self, weights: Any, within: str | Sequence[str] | None = None) -> Self:
        """Return linear combinations of the effects, as a family of their own.

        Parameters
        ----------
        weights : dict of dict, DataFrame or "pairwise"
            Maps each combination's name to the weights of the hypotheses that it uses.
            A DataFrame has a row for each combination, and its empty cells are zero.
            ``"pairwise"`` gives every difference, named ``"a - b"``.
        within : {"outcome", "subgroup", "target", "fit"} or list, default=None
            Makes ``"pairwise"`` compare only hypotheses that have the same of these.

        Returns
        -------
        Estimates
            A combination is NaN, with a warning, if it uses a NaN or its terms cancel.
            One whose weights are all zero is an exact zero: shown, and not tested.
        """
        names, matrix = contrasts.read_weights(weights, self._held.inference, within)
        facts = self._held.facts
        if self._held.inference.is_lift is not None:
            facts = facts.of_functions("combinations of lifts, in percentage points")
        return self._combined(names, matrix, facts)

    def _combined(
        self,
        names: Any,
        weights: Matrix,
        facts: Facts,
        values: Array | None = None,
        cautions: Sequence[Caution] = (),
    ) -> Self:
        """Return linear combinations, or functions with these values and slopes."""
        combined, raised = contrasts.combine(
            self._held.inference, as_names(names, len(names)), weights, values
        )
        cause = "it uses a NaN, or its terms cancel"
        if values is not None:
            cause = "its value or slope is not finite, or its terms cancel"
        combined, lost = screened(combined, cause, allows_exact=True)
        new = [*lost, *cautions, *describe_raised_variances(combined.names[raised])]
        warn_of(new)
        terms = sparse.csr_array(weights).indices
        if values is not None and lost:  # A NaN's cause has no slope to show for it.
            terms = np.append(terms, np.flatnonzero(np.isnan(self.effects_)))
        of_terms = self._held.cautions_about(terms)
        return self._of(combined, facts, [*of_terms, *new])

    def derive(self, function: Callable[[pd.Series], Any]) -> Self:
        """Return functions of the effects by the delta method, as Stata's nlcom does.

        There is a warning where a function is far from linear over the estimates' own
        uncertainty, as a ratio is when its denominator may be zero. Results are tested
        against zero, so subtract one from a ratio that should be tested against one.

        Parameters
        ----------
        function : callable
            Takes a Series of the effects, by name, and returns a number, or a dict or a
            Series of numbers. It is called twice for each effect, and 400 times more.

        Returns
        -------
        Estimates
            A value that is not finite is NaN, with a warning. A bootstrap carries over,
            and a permutation test cannot.

        Examples
        --------
        >>> from skhdm import Estimates
        >>> covariance = [[4e-6, -7e-8], [-7e-8, 1.6e-9]]
        >>> wage = Estimates([0.04, -0.0007], covariance, names=["years", "squared"])
        >>> peak = wage.derive(lambda b: {"peak": -b["years"] / (2 * b["squared"])})
        >>> peak.conf_int().round(1)
                lower  upper
        target
        peak     27.0   30.1
        """
        record = self._held.inference
        if not callable(function):
            raise TypeError(f"function must be callable; got {function!r}.")
        if record.resampler and record.resampler.imposes_null:
            raise ValueError(
                "A permutation test says nothing of functions of the effects. Fit with "
                "resampling='bootstrap' or cov_type='floored'."
            )
        user = delta.UserFunction(function, pd.Index(list(record.names)))
        values = user.named_values(record.estimates)
        as_names(values.index, len(values))
        slopes = delta.jacobian(user, record, values.index)
        values = values.where(np.isfinite(values + slopes.sum(axis=1)))
        slopes.data[~np.isfinite(slopes.data)] = 0
        facts = self._held.facts.of_functions("functions of the effects", ANY_RATIO)
        curved = delta.describe_curvature(user, record, values, slopes)
        return self._combined(values.index, slopes, facts, values.to_numpy(), curved)

    def rename(self, labels: Mapping[str, Any] | Callable[[str], Any]) -> Self:
        """Return the same estimates under other names, for every table and plot.

        Parameters
        ----------
        labels : mapping or callable
            From old names to new ones. Names that a mapping lacks stay. A mapping may
            also name an outcome, a target or a subgroup alone.

        Returns
        -------
        Estimates
            With the new names.
        """
        source, family = self._held, self._held.inference.family
        if isinstance(labels, Mapping | pd.Series):
            new = {old: str(label) for old, label in family.by_name(labels).items()}
            source.family(
                sorted(new.keys() - family.parts) or None
            )  # Or it is unknown.
            renamed = family.renamed(new)
        elif callable(labels):
            renamed = family.mapped(labels)
        else:
            raise TypeError(f"labels must be a mapping or a function; got {labels!r}.")
        as_names(renamed.names, len(family.names))
        changes = family.changes_to(renamed)
        return self._of(
            replace(source.inference, family=renamed),
            source.facts.renamed(changes),
            [caution.renamed(changes) for caution in source.cautions],
        )

    @document
    def wald_test(self, null: Data = 0.0) -> WaldTest:
        """Test that all the effects equal their null values.

        Parameters
        ----------
        {null}

        Returns
        -------
        record
            It has ``statistic``, ``df`` and ``pvalue``. ``df`` is the rank of the
            covariance. Under a t reference the statistic is F, with ``df_denominator``;
            under the normal it is chi-squared. With clusters it is Hotelling's F, and
            NaN if they do not outnumber the hypotheses.
        """
        return wald_test(self._held.inference.against(null, "two-sided"))
