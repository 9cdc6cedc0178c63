"""The adjusters that people ask for by name."""

from skhdm._docs import document
from skhdm._estimators.adjuster import FixedMethodAdjuster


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
