"""Rewriting a formula so that it means what it says.

formulaic evaluates terms as Python. There a column's name may be a keyword or collide
with another, ``^`` is an exclusive or, and two truth values add up to one.
"""

import ast
import io
import re
import tokenize
from collections.abc import Sequence
from typing import Any

import numpy as np

from skhdm._data.term_names import TOKEN

SAFE_NAME = re.compile(r"_[vc](\d+)_")
_NUMBER = re.compile(r"\d+\.?\d*(?:[eE]\d+)?")
_MODULES = ("np", "contr")


def with_safe_names(formula: str, names: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Write ``_v7_`` for column 7. Also return how each was typed."""
    place = {name: number for number, name in enumerate(names)}
    typed: dict[str, str] = {}

    def safe(name: str, as_typed: str) -> str:
        safe_name = f"_v{place[name]}_"
        typed[safe_name] = max(typed.get(safe_name, ""), as_typed, key=len)
        return safe_name

    def replace(match: re.Match) -> str:
        if match["in_q"] in place:
            number = place[match["in_q"]]
            typed[f"_q(_v{number}_)"] = f"Q({match['in_q']!r})"
            return f"_q(_v{number}_)"
        if match["quoted"] in place:
            return safe(match["quoted"], match[0])
        word, is_call = match["bare"], match["after"] is not None
        if word is None or _NUMBER.fullmatch(word):
            return match[0]
        # The longest dotted prefix that is a column; the rest is its attribute.
        parts = word.split(".")
        for count in range(len(parts) - is_call, 0, -1):
            name = ".".join(parts[:count])
            if name in place and (name == word or name not in _MODULES):
                return safe(name, name) + match[0][len(name) :]
        return match[0]

    return TOKEN.sub(replace, formula), typed


def _truth(values: Any) -> Any:
    if not np.isin(values, (0, 1)).all():
        raise ValueError("~, & and | take only truth values, or zeros and ones.")
    return values != 0


def _number(values: Any) -> Any:
    return (
        values * 1.0
        if getattr(getattr(values, "dtype", None), "kind", "") == "b"
        else values
    )


HELPERS = {"_truth": _truth, "_number": _number, "_q": lambda values: values}


def _call(helper: str, argument: ast.expr) -> ast.expr:
    if isinstance(argument, ast.Constant):
        return argument
    return ast.Call(ast.Name(helper, ast.Load()), [argument], [])


class _Arithmetic(ast.NodeTransformer):
    """Gives logic truth values and arithmetic numbers, and marks what is in C()."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        helper = "_truth" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "_number"
        left, right = (
            _call(helper, self.visit(side)) for side in (node.left, node.right)
        )
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        helper = "_truth" if isinstance(node.op, ast.Invert) else "_number"
        return ast.UnaryOp(node.op, _call(helper, self.visit(node.operand)))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        is_c = isinstance(node.func, ast.Name) and node.func.id == "C" and node.args
        first = ast.unparse(node.args[0]) if is_c else ""
        if match := re.fullmatch(r"(?:_q\()?_v(\d+)_\)?", first):
            node.args[0] = ast.Name(f"_c{match[1]}_", ast.Load())
        return node


def as_evaluated(expression: str) -> str:
    """Return the Python that computes a term. ``_c7_`` is column 7 as labels."""
    tokens = tokenize.generate_tokens(io.StringIO(expression).readline)
    # As tokens, so that a caret binds as tightly as a power.
    text = tokenize.untokenize(
        (token.type, "**" if token.string == "^" else token.string) for token in tokens
    )
    return ast.unparse(_Arithmetic().visit(ast.parse(text.strip(), mode="eval")))


def find_dropped_powers(formula: str) -> list[str]:
    """Return the powers of one variable outside any call, which the syntax drops."""
    flat, calls = formula, []
    while match := re.search(
        r"[\w.]+\([^()]*\)|\{[^{}]*\}|(?<![\w.])\(\s*(_[vf]\d+_)\s*\)", flat
    ):
        calls.append(match[1] or match[0])
        flat = (
            f"{flat[: match.start()]}_f{calls.index(calls[-1])}_{flat[match.end() :]}"
        )
    pattern = r"(_[vf]\d+_)\s*(?:(?:\*\*|\^)\s*(?:[2-9]|\d\d+)|[*:]\s*\1)"
    found = [match[0] for match in re.finditer(pattern, flat)]
    for number in reversed(range(len(calls))):
        found = [text.replace(f"_f{number}_", calls[number]) for text in found]
    return found
