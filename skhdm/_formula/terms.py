"""Picking a design's columns by the variables that they were built from."""

from dataclasses import dataclass
from functools import partial

from skhdm._data.columns import TERMS
from skhdm._data.convert import is_frame
from skhdm._data.term_names import (
    factors_of,
    marks_in_formula,
    marks_of_encoders,
    marks_of_levels,
)
from skhdm._messages import listing
from skhdm._params import check_flags
from skhdm._typing import Data


@dataclass(frozen=True, repr=False)
class TermSelector:
    """What :func:`make_term_selector` returns."""

    variables: tuple[str, ...]
    interactions: bool

    def __call__(self, X: Data) -> list[str]:
        """Return the names of the matching columns, in their order."""
        if not is_frame(X):
            raise ValueError(
                f"{self} picks by name, but X has no column names. Pass a DataFrame; "
                "in a pipeline, call set_output(transform='pandas')."
            )
        names, picked = list(map(str, X.columns)), set()
        readings = getattr(X, "attrs", {}).get(TERMS, [names])
        for variable in self.variables:
            # A hypothesis is picked by its term or, if no term matches, by its outcome.
            matches = (
                {name for name, is_own in zip(names, marks, strict=True) if is_own}
                for read in (marks_in_formula, marks_of_encoders, marks_of_levels)
                for marks in (
                    read(own, variable, self.interactions) for own in readings
                )
            )
            if not (own := next(filter(None, matches), None)):
                known = dict.fromkeys(
                    f for name in names for f in factors_of(name, variable)
                )
                alike = [f for f in known if variable.casefold() in f.casefold()]
                raise ValueError(
                    f"{self} matches no column for '{variable}'. The columns are built "
                    f"from {listing(dict.fromkeys([*alike, *known]))}."
                )
            picked |= own
        return [name for name in names if name in picked]

    def __reduce__(self) -> tuple:
        return partial(
            make_term_selector, interactions=self.interactions
        ), self.variables

    def __repr__(self) -> str:
        option = "" if self.interactions else ", interactions=False"
        return f"make_term_selector({', '.join(map(repr, self.variables))}{option})"


def make_term_selector(*variables: str, interactions: bool = True) -> TermSelector:
    """Pick the columns that a :class:`Formula` or an encoder built from some variables.

    It reads the columns' names and matches whole variables, however they are wrapped.
    So ``"law"`` takes ``C(law)[T.1]`` and ``I(law ** 2)``, and never
    ``state[T.Delaware]``. It also reads scikit-learn's names, such as ``num__law``,
    ``law age`` and ``law_sp_0``. Only if none of these matches does it take
    ``law_strict`` for a level of ``law``.

    Parameters
    ----------
    *variables : str
        Names of the columns that the formula or encoder was given. Each must match.
    interactions : bool, default=True
        False leaves out products with other terms.

    Returns
    -------
    callable
        A column spec, for ``targets``, ``always_include``, ``hypotheses`` or a
        ``ColumnTransformer``. It can be pickled.

    Examples
    --------
    >>> import pandas as pd
    >>> from skhdm import Formula, make_term_selector
    >>> table = pd.DataFrame({"law": [0, 1, 1, 0], "state": ["Alaska", "Delaware"] * 2})
    >>> make_term_selector("law")(Formula("law * state").fit_transform(table))
    ['law', 'law:state[T.Delaware]']
    """
    check_flags(interactions=interactions)
    if not variables or not all(isinstance(name, str) and name for name in variables):
        raise TypeError(
            "make_term_selector takes names of variables, one to an argument; got "
            f"{variables!r}."
        )
    return TermSelector(variables, interactions)
