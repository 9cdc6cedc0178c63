"""Estimates with their joint distribution, from any source."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skhdm._covariance.gaussian import correlation_of
from skhdm._data.columns import Columns
from skhdm._data.convert import as_columns
from skhdm._docs import document
from skhdm._inference import contrasts
from skhdm._inference.record import Inference, check_family_size
from skhdm._inference.sources import Source, read_source, screen_record
from skhdm._params import check_between
from skhdm._report.results import Results
from skhdm._typing import Array, ColumnSpec, Data


def _as_names(labels: Any, count: int) -> Array:
    names = [str(label) for label in labels]
    if len(names) != count:
        raise ValueError(f"There are {count:,} effects and {len(names):,} names.")
    Columns.of(pd.DataFrame(columns=names), "The list of hypotheses")
    return np.array(names, dtype=object)


def _read_covariance(covariance: Data, labels: Any, count: int) -> Array:
    if (
        isinstance(covariance, pd.DataFrame)
        and labels is not None
        and all(set(axis) == set(labels) and axis.is_unique for axis in covariance.axes)
    ):
        covariance = covariance.loc[labels, labels]
    elif (
        isinstance(covariance, pd.DataFrame)
        and labels is not None
        and not isinstance(covariance.columns, pd.RangeIndex)
    ):
        raise ValueError(
            "covariance is labelled otherwise than effects. Pass an array if they "
            "match by position."
        )
    if np.shape(covariance) != (count, count):
        raise ValueError(
            f"covariance must have the shape ({count}, {count}); it has "
            f"{np.shape(covariance)}. "
            "For independent estimates, pass numpy.diag(std_errors**2)."
        )
    values = as_columns(covariance, "covariance").copy()
    is_usable = np.isfinite(values.diagonal()) & (values.diagonal() > 0)
    correlation = correlation_of(values[np.ix_(is_usable, is_usable)])
    is_valid = (
        np.allclose(correlation, correlation.T, atol=1e-6)
        and (np.abs(correlation) <= 1 + 1e-6).all()
    )
    if not is_valid or (values.diagonal() < 0).any():
        raise ValueError(
            "covariance must be symmetric, with no negative variance, and with "
            "correlations between -1 and 1."
        )
    return values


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
        Their covariance. A DataFrame is matched to a Series of effects by its labels.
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
        if names is None:
            names = Columns(count).names if labels is None else labels
        record = Inference(
            _as_names(names, count),
            as_columns(effects, "effects")[:, 0].copy(),
            _read_covariance(covariance, labels, count),
            df,
        )
        cautions = screen_record(record)
        facts = {
            "Model": "Estimates",
            "Covariance": f"as given, {record.reference} reference",
        }
        self._hold(record, facts, cautions, ())

    def _hold(
        self,
        record: Inference,
        facts: dict[str, str],
        cautions: list[str],
        set_names: tuple[str, ...],
    ) -> None:
        places, columns = (
            np.arange(len(record.names)),
            Columns(len(record.names), list(record.names)),
        )
        vars(self)["_held"] = Source(
            None, record, columns, places, places, facts, cautions, set_names
        )
        self._publish(record)
        self._freeze()

    def _freeze(self) -> None:
        for values in vars(self).values():
            if isinstance(values, np.ndarray):
                values.flags.writeable = False

    @classmethod
    def _like(cls, source: Source, record: Inference, cautions: list[str]) -> Self:
        estimates = cls.__new__(cls)
        estimates._hold(
            record, source.facts, [*source.cautions, *cautions], source.set_names
        )
        return estimates

    def _source(self) -> Source:
        return replace(self._held, fitted=self)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Estimates is immutable. Its methods return new ones.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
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
            Takes only these, in this order.

        Returns
        -------
        Estimates
            Unaffected by a later refit of ``fitted``.
        """
        source = read_source(fitted)
        record = source.inference.take(source.family(hypotheses))
        return cls._like(source, record.against(0.0, "two-sided"), [])

    def combine(self, weights: Any) -> Self:
        """Return linear combinations of the effects, as a family of their own.

        Parameters
        ----------
        weights : dict of dict, DataFrame or "pairwise"
            Maps each combination's name to the weights of the hypotheses that it uses.
            A DataFrame has a row for each combination, and its empty cells are zero.
            ``"pairwise"`` gives every difference, named ``"a - b"``.

        Returns
        -------
        Estimates
            A combination is NaN, with a warning, if it uses a NaN or has no variance.
        """
        record = self._held.inference
        names, matrix = contrasts.read_weights(weights, record.names)
        combined = contrasts.combine(record, _as_names(names, len(names)), matrix)
        cautions = screen_record(combined, "it uses a NaN, or its terms cancel")
        return self._like(self._held, combined, cautions)

    def rename(self, labels: Mapping[str, Any] | Callable[[str], Any]) -> Self:
        """Return the same estimates under other names, for every table and plot.

        Parameters
        ----------
        labels : mapping or callable
            From old names to new ones. Names that a mapping lacks stay.

        Returns
        -------
        Estimates
            With the new names.
        """
        record = self._held.inference
        if isinstance(labels, Mapping | pd.Series):
            new = {str(old): label for old, label in labels.items()}
            self._held.family(list(new) or None)  # An unknown name is an error.
            names = [new.get(name, name) for name in record.names]
        elif callable(labels):
            names = list(map(labels, record.names))
        else:
            raise TypeError(f"labels must be a mapping or a function; got {labels!r}.")
        return self._like(
            self._held, replace(record, names=_as_names(names, len(names))), []
        )

    @document
    def wald_test(self, null: Data = 0.0) -> contrasts.WaldTest:
        """Test that all the effects equal their null values.

        Parameters
        ----------
        {null}

        Returns
        -------
        record
            It has ``statistic``, ``df`` and ``pvalue``. ``df`` is the rank of the
            covariance. Under a t reference the statistic is F, with ``df_denominator``;
            under the normal it is chi-squared.
        """
        return contrasts.wald_test(self._held.inference.against(null, "two-sided"))
