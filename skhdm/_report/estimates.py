"""Estimates with their joint distribution, from any source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skhdm._cautions import Caution, warn_of
from skhdm._compat.state import from_plain, to_plain
from skhdm._covariance.storage import WholeCovariance, check_family_size
from skhdm._data.columns import Columns
from skhdm._data.convert import as_columns, as_pandas, is_frame
from skhdm._data.family import Family
from skhdm._diagnostics.thin_support import describe_raised_variances
from skhdm._docs import document
from skhdm._inference import contrasts
from skhdm._inference.facts import Facts
from skhdm._inference.record import Inference
from skhdm._inference.sources import ANY_RATIO, Source, read_source, screened
from skhdm._inference.wald import WaldTest, wald_test
from skhdm._linalg import correlation_of
from skhdm._params import check_between
from skhdm._report.results import Results
from skhdm._typing import Array, ColumnSpec, Data


def _as_names(labels: Any, count: int) -> Array:
    names = _text(labels)
    if len(names) != count:
        raise ValueError(f"There are {count:,} effects and {len(names):,} names.")
    Columns.of(pd.DataFrame(columns=names), "The list of hypotheses")
    return np.array(names, dtype=object)


def _by_labels(covariance: Data, labels: Any, names: Any) -> Data:
    """Put a labelled covariance in the order of the effects' labels or names."""
    if not is_frame(covariance) or isinstance(covariance.columns, pd.RangeIndex):
        return covariance
    frame = as_pandas(covariance)
    if isinstance(frame.index, pd.RangeIndex) and len(frame) == frame.shape[1]:
        frame = frame.set_axis(frame.columns)
    frame = frame.rename(index=str, columns=str)

    wanted = labels if labels is not None else names
    is_renamed = labels is None and not frame.columns.isin(_text(names)).any()
    order = list(frame.index) if is_renamed else _text(wanted)
    if all(set(axis) == set(order) and axis.is_unique for axis in frame.axes):
        return frame.loc[order, order]
    if is_renamed:
        return frame
    raise ValueError(
        "covariance is labelled otherwise than effects and names. Pass an array if "
        "they match by position."
    )


def _text(labels: Any) -> list[str]:
    return [] if labels is None else [str(label) for label in labels]


def _read_covariance(covariance: Data, count: int) -> Array:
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
            names = _as_names(names, count)
            if list(names) != _text(labels) and set(names) == set(_text(labels)):
                raise ValueError(
                    "names holds the labels of effects in another order. Reorder "
                    "effects, as in effects[names]."
                )
        if isinstance(labels, pd.RangeIndex) and names is not None:
            labels = None
        covariance = _read_covariance(_by_labels(covariance, labels, names), count)
        if names is None:
            names = _as_names(Columns(count).names if labels is None else labels, count)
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
        places = np.arange(len(record.names))
        columns = Columns(len(places), list(record.names))
        held = Source(None, record, columns, places, places, facts, cautions)
        vars(self)["_held"] = held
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
            Takes only these, in this order.

        Returns
        -------
        Estimates
            Unaffected by a later refit of ``fitted``.
        """
        source = read_source(fitted)
        record = source.inference.take(source.family(hypotheses))
        return cls._of(record.against(0.0, "two-sided"), source.facts, source.cautions)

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
            A combination is NaN, with a warning, if it uses a NaN or its terms cancel.
            One whose weights are all zero is an exact zero: shown, and not tested.
        """
        record = self._held.inference
        names, matrix = contrasts.read_weights(weights, record)
        combined, raised = contrasts.combine(
            record, _as_names(names, len(names)), matrix
        )
        combined, cautions = screened(
            combined, "it uses a NaN, or its terms cancel", allows_exact=True
        )
        cautions += describe_raised_variances(combined.names[raised])
        warn_of(cautions)
        return self._of(combined, self._held.facts, [*self._held.cautions, *cautions])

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
        _as_names(renamed.names, len(family.names))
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
