"""Why a hypothesis has no estimate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Failure:
    """Stands in for a hypothesis's estimate. ``cause`` ends the warning about it."""

    cause: str


CONSTANT_TARGET = Failure(
    "the target is constant, or absorbed by always_include or fixed_effects"
)
ALIASED_TARGET = Failure(
    "the target repeats another column or is a combination of others"
)
CONSTANT_OUTCOME = Failure(
    "the outcome is constant, or absorbed by always_include or fixed_effects"
)
NO_FREEDOM = Failure("the regression has no degrees of freedom left")
EXACT_FIT = Failure("the outcome is fitted exactly")
NO_VARIANCE = Failure("its scores cancel within every cluster or leave no residual")

# The share of the outcome's variance below which residuals are only rounding.
EXACT_SHARE = 1e-20


def separation(model: str) -> Failure:
    """Return the failure of a model whose coefficients run to infinity."""
    return Failure(f"the {model} separates, so its likelihood has no maximum")


def no_convergence(model: str) -> Failure:
    """Return the failure of a model whose Newton steps never settled."""
    return Failure(
        f"the {model} did not converge; look for extreme outliers or nearly collinear "
        "columns"
    )
