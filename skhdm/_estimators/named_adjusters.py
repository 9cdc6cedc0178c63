"""The adjusters that people ask for by name."""

from typing import Any, Self

from skhdm._docs import document, with_keywords_of
from skhdm._estimators.adjuster import MultipleTestingAdjuster
from skhdm._typing import ColumnSpec, Data, Seed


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
        untested: str = "keep",
        min_features: int = 0,
    ) -> None:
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

    @classmethod
    @with_keywords_of(__init__, like=MultipleTestingAdjuster.from_estimator)
    def from_estimator(cls, fitted: Any, **params: Any) -> Self:
        return super().from_estimator(fitted, **params)


@document
class RomanoWolf(FixedMethodAdjuster):
    """Control the chance of any false rejection, using the estimates' correlation.

    The step-down bootstrap never rejects less than :class:`Holm`, and rejects more
    where the estimates are correlated. See :class:`MultipleTestingAdjuster`.

    Parameters
    ----------
    {adjuster_estimator}
    {adjuster_parameters}

    Attributes
    ----------
    {adjuster_attributes}

    Examples
    --------
    >>> from skhdm import DoubleSelection, RomanoWolf
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> model = DoubleSelection().fit(*make_toeplitz_regression(random_state=0))
    >>> int(RomanoWolf.from_estimator(model, random_state=0).rejected_.sum())
    6
    """

    method = "romano-wolf"


@document
class Holm(FixedMethodAdjuster):
    """Control the chance of any false rejection, under any dependence.

    It needs no simulation, and never rejects less than :class:`Bonferroni`. See
    :class:`MultipleTestingAdjuster`.

    Parameters
    ----------
    {adjuster_estimator}
    {adjuster_parameters}

    Attributes
    ----------
    {adjuster_attributes}

    Examples
    --------
    >>> from skhdm import DoubleSelection, Holm
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> model = DoubleSelection().fit(*make_toeplitz_regression(random_state=0))
    >>> int(Holm.from_estimator(model).rejected_.sum())
    6
    """

    method = "holm"


@document
class BenjaminiHochberg(FixedMethodAdjuster):
    """Control the expected share of rejections that are false.

    This weaker promise buys more discoveries. It is proven for independent or
    positively dependent tests. See :class:`MultipleTestingAdjuster`.

    Parameters
    ----------
    {adjuster_estimator}
    {adjuster_parameters}

    Attributes
    ----------
    {adjuster_attributes}

    Examples
    --------
    >>> from skhdm import DoubleSelection, BenjaminiHochberg
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> model = DoubleSelection().fit(*make_toeplitz_regression(random_state=0))
    >>> int(BenjaminiHochberg.from_estimator(model).rejected_.sum())
    6
    """

    method = "benjamini-hochberg"


@document
class Bonferroni(FixedMethodAdjuster):
    """Multiply each p-value by the number of hypotheses.

    This controls the chance of any false rejection, under any dependence. See
    :class:`MultipleTestingAdjuster`.

    Parameters
    ----------
    {adjuster_estimator}
    {adjuster_parameters}

    Attributes
    ----------
    {adjuster_attributes}

    Examples
    --------
    >>> from skhdm import DoubleSelection, Bonferroni
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> model = DoubleSelection().fit(*make_toeplitz_regression(random_state=0))
    >>> int(Bonferroni.from_estimator(model).rejected_.sum())
    6
    """

    method = "bonferroni"
