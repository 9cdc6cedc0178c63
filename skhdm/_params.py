"""Checks of scalar parameters."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from skhdm._messages import listing
from skhdm._typing import Seed

MOST_DRAWS = 10_000_000


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}; got {value!r}.")


def check_flags(**flags: object) -> None:
    """Require True or False, since the text 'False' would count as true."""
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False; got {value!r}.")


def check_between(name: str, value: Any, low: float = 0, high: float = 1) -> None:
    """Require a number strictly inside a range."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and low < value < high):
        raise ValueError(
            f"{name} must be a number between {low} and {high}, both excluded; "
            f"got {value!r}."
        )


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Require a whole number."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_whole and value >= least):
        raise ValueError(f"{name} must be an integer, at least {least}; got {value!r}.")


def check_draws(n_resamples: Any) -> None:
    """Require a number of draws that ends within minutes."""
    check_count("n_resamples", n_resamples)
    if n_resamples > MOST_DRAWS:
        raise ValueError(
            f"n_resamples is {n_resamples:,}, and the limit is {MOST_DRAWS:,}. With "
            "that many, a p-value near 0.05 has an error below 0.0001."
        )


def check_penalty_level(
    c: float | None, gamma: float | None, lambda0: float | None
) -> None:
    """Check the parameters that set a penalty level."""
    for name, value, high in (
        ("c", c, np.inf),
        ("gamma", gamma, 1),
        ("lambda0", lambda0, np.inf),
    ):
        if value is not None:
            check_between(name, value, high=high)


def make_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator, without touching NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1))
    if not (random_state is None or isinstance(random_state, np.random.Generator)):
        check_count("random_state", random_state, 0)
    return np.random.default_rng(random_state)


def draw_seed(random_state: Seed) -> int:
    """Return an integer seed, which can be reused and sent to workers."""
    return int(make_generator(random_state).integers(2**31 - 1))


def further_seeds(seed: int, count: int) -> list[int]:
    """Return so many seeds that follow from one. A longer list starts the same."""
    children = np.random.SeedSequence(seed).spawn(count)
    return [int(child.generate_state(1)[0]) >> 1 for child in children]
