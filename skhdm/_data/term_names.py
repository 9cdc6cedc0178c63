"""Reading from a column's name the variables that a formula built it from."""

import re
from collections.abc import Iterator

TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|\bQ\((?P<mark>["'])(?P<in_q>.*?)(?P=mark)\)"""
    r"""|"[^"]*"|'[^']*'|(?<![\w.])(?P<bare>\w[\w.]*)(?P<after>\s*(?:\(|=(?!=)))?"""
)
_LEVEL = re.compile(r"\[.*?\](?=:|$)", re.DOTALL)
_CALL = re.compile(r"[\w.]+\(")
_IN_CALL = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[()]""")
_UP_TO_NEXT = re.compile(r"[^:\[]*")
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
