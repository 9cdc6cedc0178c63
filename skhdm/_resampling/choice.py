"""Reading an estimator's choice of reference distribution."""

from dataclasses import replace
from typing import Any

from skhdm._data.convert import require_memory
from skhdm._data.sample import Sample
from skhdm._dependence.base import Dependence
from skhdm._params import check_choice, check_draws, draw_seed, further_seeds
from skhdm._resampling.pools import with_pools
from skhdm._resampling.resampler import Plan
from skhdm._typing import Data


def check_resampling(estimator: Any, X: Data) -> None:
    """Refuse a choice that this estimator cannot make valid, on any data."""
    check_draws(estimator.n_resamples)
    if (method := estimator.resampling) is None:
        return
    check_choice("resampling, if not None,", method, ("bootstrap", "permutation"))
    if estimator.cov_type == "floored":
        raise ValueError(
            "cov_type='floored' and resampling are two remedies for the same fault, "
            "and resampling heeds the floor where it needs to. Choose one: with "
            "resampling, pass cov_type='HC3'."
        )
    if method == "permutation":
        if not estimator._can_permute:
            raise ValueError(
                f"{type(estimator).__name__} cannot use resampling='permutation', "
                "since every shuffle would need its models fitted again. Use "
                "resampling='bootstrap'."
            )
        require_memory(X, "resampling='permutation', unlike the bootstrap,")


def with_resampling(
    dependence: Dependence, method: str | None, sample: Sample
) -> Dependence:
    """Return the dependence whose passes keep what the method needs."""
    if method is None:
        return dependence
    if reason := dependence.refuses_resampling(method):
        raise ValueError(f"resampling={method!r} is not valid here: {reason}")
    if method == "permutation":
        return replace(dependence, resampling=method)
    return with_pools(dependence, sample.rows.n_units, sample.units)


def plan_draws(estimator: Any) -> Plan:
    """Return the draws' plan, with a seed that the folds do not share."""
    seed = further_seeds(draw_seed(estimator.random_state) + 1, 1)[0]
    return Plan(estimator.n_resamples, seed, bool(getattr(estimator, "verbose", False)))


def advise_on_tail(estimator: Any, dependence: Dependence) -> str:
    """Return what to pass where the usual reference cannot be trusted."""
    if dependence.links_units:
        return "No remedy allows for time, so read results near the level with care."
    can_permute = estimator._can_permute and not dependence.refuses_resampling(
        "permutation"
    )
    exact = ", or resampling='permutation' for an exact test of an experiment"
    return f"Pass cov_type='floored'{exact * can_permute}."
