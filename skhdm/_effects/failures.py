"""Why a hypothesis has no estimate."""

from collections.abc import Iterable
from dataclasses import dataclass

from skhdm._cautions import Caution, not_estimated


@dataclass(frozen=True)
class Failure:
    """Stands in for a hypothesis's estimate. The warning about it gives both fields."""

    cause: str
    advice: str = ""


def constant(role: str) -> Failure:
    """Return the failure of a target, an instrument or an outcome that never varies."""
    return Failure(
        f"the {role} is constant, or absorbed by always_include or fixed_effects"
    )


def aliased(role: str) -> Failure:
    """Return the failure of a target or an instrument that the controls span."""
    return Failure(
        f"the {role} repeats another column or is a combination of others",
        "Of a full set of dummies leave one out, with drop='first' in the encoder; or "
        "test whole features with FeatureTest." * (role == "target"),
    )


CONSTANT_TARGET, ALIASED_TARGET = constant("target"), aliased("target")
CONSTANT_OUTCOME = constant("outcome")
NO_FREEDOM = Failure("the regression has no degrees of freedom left")
EXACT_FIT = Failure("the outcome is fitted exactly")
NO_VARIANCE = Failure("its scores cancel within every cluster or leave no residual")

# The share of the outcome's variance below which residuals are only rounding.
EXACT_SHARE = 1e-20


def separation(model: str) -> Failure:
    """Return the failure of a model whose coefficients run to infinity."""
    return Failure(
        f"the {model} separates, so its likelihood has no maximum",
        "Drop any column that gives the outcome away, or use a linear model, which "
        "cannot separate: DoubleSelection on the outcome as numbers, or FeatureTest.",
    )


def no_convergence(model: str) -> Failure:
    """Return the failure of a model whose Newton steps never settled."""
    return Failure(
        f"the {model} did not converge; look for extreme outliers or nearly collinear "
        "columns"
    )


def describe_failures(
    names: Iterable[str], failures: Iterable[Failure | None]
) -> list[Caution]:
    """Name the hypotheses that are NaN, by cause."""
    names_by_failure: dict[Failure, list[str]] = {}
    for name, failure in zip(names, failures, strict=True):
        if failure:
            names_by_failure.setdefault(failure, []).append(name)
    return [
        not_estimated(own, failure.cause, failure.advice)
        for failure, own in names_by_failure.items()
    ]
