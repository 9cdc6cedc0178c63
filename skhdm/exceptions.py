"""The package's warnings, by what to do about them."""


class SkhdmWarning(UserWarning):
    """The base of every warning that skhdm gives.

    Examples
    --------
    >>> import warnings
    >>> from skhdm.exceptions import SkhdmWarning, StandardErrorWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SkhdmWarning)
    ...     warnings.simplefilter("default", StandardErrorWarning)
    """


class InputWarning(SkhdmWarning):
    """An input or an option may not mean what was intended. Check how it was read."""


class NotEstimatedWarning(SkhdmWarning):
    """Some results are NaN, and the others stand. Drop or recode what is named."""


class ControlsWarning(SkhdmWarning):
    """Confounding may remain. Pass ``guard=True``, or tune the lasso or the learner."""


class IdentificationWarning(SkhdmWarning):
    """The data say little: weak instruments, poor overlap or separation.

    Ask a narrower question, or report a set that holds nonetheless.
    """


class StandardErrorWarning(SkhdmWarning):
    """Tests and intervals may not keep their level. Choose the inference it names."""
