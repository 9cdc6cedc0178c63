"""Reading from a column's name the variables that it was built from."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress

from skhdm._messages import listing

TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|\bQ\((?P<mark>["'])(?P<in_q>.*?)(?P=mark)\)"""
    r"""|"[^"]*"|'[^']*'|(?<![\w.])(?P<bare>\w[\w.]*)(?P<after>\s*(?:\(|=(?!=)))?"""
)
_LEVEL = re.compile(r"\[.*?\](?=:|$)", re.DOTALL)
_CALL = re.compile(r"[\w.]+\(")
_IN_CALL = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[()]""")
_UP_TO_NEXT = re.compile(r"[^:\[]*")
_POWER, _SPLINE = re.compile(r"\^\d+$"), r"(?:_sp_\d+)?"
_COMPUTED = re.compile(
    r"[\w.]+\(.*|.* (?:\*\*?|//?|[-+%&|^]|[<>]=?|[=!]=) .*", re.DOTALL
)


def names_in(expression: str) -> set[str]:
    """Return the variables of a term, without its functions, keywords and text."""
    names = set()
    for match in TOKEN.finditer(expression):
        word = match["bare"] or match["quoted"] or match["in_q"] or ""
        names.add(word.rpartition(".")[0] if match["after"] else word)
    return names - {""}


def _end_of_call(name: str, start: int) -> int:
    depth = 0
    for token in _IN_CALL.finditer(name, start):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if not depth:
            return token.end()
    return start


def factors_of(name: str, variable: str) -> Iterator[str]:
    """Split a column's name at its colons, and leave out the levels.

    ``variable`` is kept whole, even if it holds colons or brackets.
    """
    start = 0
    while start < len(name):
        end = start + len(variable)
        if not (
            name.startswith(variable, start) and name[end : end + 1] in ("", ":", "[")
        ):
            end = _end_of_call(name, start) if _CALL.match(name, start) else start
            end += len(_UP_TO_NEXT.findall(name, end)[0])
        yield name[start:end]
        level = _LEVEL.match(name, end)
        start = (level.end() if level else end) + 1


def is_built_from(name: str, variable: str, interactions: bool = True) -> bool:
    """Tell whether a column of this name uses the variable."""
    factors = list(factors_of(name, variable))
    return (interactions or len(factors) == 1) and any(
        factor == variable
        or (_COMPUTED.fullmatch(factor) and variable in names_in(factor))
        for factor in factors
    )


def variables_of(name: str, names: Sequence[str]) -> set[str]:
    """Return the variables that one of some columns was built from."""
    variables = set()
    for factor in factors_of(name, ""):
        is_computed = _COMPUTED.fullmatch(factor)
        variables |= names_in(factor) if is_computed else {factor}
    products = _split_product(name, set(names) - {name})
    return {one for one in (*variables, *products) if not one[:1].isdigit()} or {name}


def _split_product(name: str, known: set[str]) -> list[str]:
    """Split ``a b^2``, as PolynomialFeatures writes it, if a and b are columns too."""
    for space in re.finditer(" ", name):
        first = _POWER.sub("", name[: space.start()])
        if first in known and (rest := _split_product(name[space.end() :], known)):
            return [first, *rest]
    return [base] if (base := _POWER.sub("", name)) in known else []


def _factors_of_products(names: Sequence[str], variable: str) -> Iterator[list[str]]:
    """Yield each column's factors, within a ColumnTransformer's step or after it.

    A column whose name does not hold the variable's gets none.
    """
    within = [name.split("__", 1)[-1] for name in names]
    known, known_within = set(names), set(within)
    for name, inner in zip(names, within, strict=True):
        factors = _split_product(name, known) if variable in name else []
        yield factors if factors != [name] else _split_product(inner, known_within)


def marks_in_formula(
    names: Sequence[str], variable: str, interactions: bool
) -> list[bool]:
    """Mark the columns that a formula built from a variable, and their products."""
    marks = [variable in n and is_built_from(n, variable, interactions) for n in names]
    if variable in names:
        # What an encoder derives from a column that it also passes on.
        of_encoders = marks_of_encoders(names, variable, interactions)
        marks = [any(pair) for pair in zip(marks, of_encoders, strict=True)]
    return marks


def marks_of_encoders(
    names: Sequence[str], variable: str, interactions: bool, suffix: str = _SPLINE
) -> list[bool]:
    """Mark a variable's columns among scikit-learn's, such as ``num__age_sp_0``."""
    own = re.compile(f"(?:missingindicator_)?{re.escape(variable)}{suffix}", re.DOTALL)

    def is_own(name: str) -> bool:
        starts = [0, *(step.end() for step in re.finditer("__", name))]
        return any(own.fullmatch(name, start) for start in starts)

    return [
        (interactions or len(factors) == 1) and any(map(is_own, factors))
        for factors in _factors_of_products(names, variable)
    ]


def marks_of_levels(
    names: Sequence[str], variable: str, interactions: bool
) -> list[bool]:
    """Mark dummies such as ``sex_female``, whose names may also be other variables'."""
    marks = marks_of_encoders(names, variable, interactions, suffix="_.+")
    # One step of a ColumnTransformer made the dummies, and others pass on namesakes.
    alone = marks_of_encoders(names, variable, False, suffix="_.+")
    steps = [name.partition("__")[0] if "__" in name else "" for name in names]
    counts = Counter(compress(steps, alone)).most_common()
    if len(counts) > 1 and counts[0][1] == counts[1][1]:
        raise ValueError(
            f"Cannot tell which of {listing(compress(names, alone))} are levels of "
            f"'{variable}'. Name the columns, or use make_column_selector."
        )
    namesakes = {
        name
        for name, step in compress(zip(names, steps, strict=True), alone)
        if step != counts[0][0]
    }
    return [
        mark and not namesakes.intersection([name, *factors])
        for mark, name, factors in zip(
            marks, names, _factors_of_products(names, variable), strict=True
        )
    ]
