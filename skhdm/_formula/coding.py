"""Design matrices from formulaic, with the checks that it leaves out."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from skhdm._cautions import warn
from skhdm._data.columns import Columns
from skhdm._data.convert import find_missing, reject_missing
from skhdm._formula import text as formula_text
from skhdm._formula.text import SAFE_NAME
from skhdm._formula.variables import Variable, kind_of
from skhdm._messages import import_extra, listing
from skhdm._typing import Matrix
from skhdm.exceptions import InputWarning

_MOST_DENSE_CELLS = 2_000_000_000
_CODED = re.compile(r"(?:C\()?(?:_q\()?(_[vc]\d+_)\)?(?:,.*|\))?")


def _replacer(replacements: dict[str, str]) -> Callable[[str], str]:
    """Return a function that makes all the replacements at once, the longest first."""
    keys = sorted(replacements, key=len, reverse=True)
    pattern = re.compile("|".join(map(re.escape, keys)) or "(?!)")
    return lambda text: pattern.sub(lambda match: replacements[match[0]], text)


class FormulaCoding:
    """A formula with the kinds and the coding of the first table that it builds.

    formulaic sees only safe names, and results get the user's back.
    """

    def __init__(self, formula: str, frame: pd.DataFrame, is_sparse: bool) -> None:
        formulaic = import_extra("formulaic", "formula")
        if not isinstance(formula, str):
            raise TypeError(f"formula must be text; got {formula!r}.")
        if not len(frame):
            raise ValueError("X has no rows: found 0 samples.")
        self._names, self._is_sparse = list(frame.columns), is_sparse
        text, typed = formula_text.with_safe_names(formula, self._names)
        plain = {f"_v{number}_": name for number, name in enumerate(self._names)}
        self._shown, as_typed = plain | typed, _replacer(plain | typed)
        with self._clear_errors():
            context = {"__formulaic_variables_available__": list(plain)}
            terms = formulaic.Formula(text, _context=context)
            if not isinstance(terms, formulaic.SimpleFormula):
                raise ValueError(
                    "formula must be only a right-hand side, with no outcome and no "
                    "'|'. Pass the outcome to the estimator as y."
                )
            evaluated = [
                type(term)([self._rewrite(factor, as_typed) for factor in term.factors])
                for term in terms
            ]
        if powers := formula_text.find_dropped_powers(text):
            warn(
                InputWarning,
                f"In a formula, {listing(map(as_typed, powers))} crosses a variable "
                "with itself, which gives only that variable. For a power, write "
                "I(x**2).",
            )
        self._spec = formulaic.ModelSpec(
            formula=formulaic.SimpleFormula(evaluated),
            output="sparse" if is_sparse else "numpy",
            na_action="ignore",  # Missing values pass through, to be reported by name.
        )
        self._learn_variables(frame)

    def _rewrite(self, factor: Any, as_typed: Callable[[str], str]) -> Any:
        """Return the factor as it is to be computed, and note how it is to be shown."""
        if match := SAFE_NAME.fullmatch(factor.expr):
            self._shown[factor.expr] = self._names[int(match[1])]
        if factor.eval_method.value != "python":
            return factor
        expression = formula_text.as_evaluated(factor.expr)
        self._shown[expression] = as_typed(factor.expr)
        return type(factor)(expression, eval_method=factor.eval_method)

    def _learn_variables(self, frame: pd.DataFrame) -> None:
        expressions = {f.expr for term in self._spec.formula for f in term.factors}
        used = {
            m[0]: int(m[1]) for e in sorted(expressions) for m in SAFE_NAME.finditer(e)
        }
        self._reject_missing(frame.iloc[:, sorted(set(used.values()))])
        self._inputs = {
            safe: Variable.learn(
                frame.iloc[:, number],
                is_in_c=safe.startswith("_c"),
                is_term=not expressions.isdisjoint([safe, f"_q({safe})"]),
            )
            for safe, number in used.items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Read the pickles of release 0.1.0 too, which used the columns' own names."""
        vars(self).update(state)
        if "_inputs" not in state:
            self._shown = {}
            self._inputs = {name: Variable(name, None) for name in state["_variables"]}
            for expression, (_, coding) in self._spec.encoder_state.items():
                if "categories" in coding and (
                    name := state["_column_of"].get(expression)
                ):
                    levels = pd.Index(coding["categories"])
                    kind = kind_of(levels.to_series())
                    is_label = kind == "category" or expression == name
                    self._inputs[name] = (
                        Variable(name, "category", levels, True)
                        if is_label
                        else Variable(name, kind)
                    )

    @property
    def column_names(self) -> list[str]:
        """Names of the design's columns, once it has been built."""
        return list(map(_replacer(self._shown), self._spec.column_names))

    @property
    def variables(self) -> list[str]:
        """The table's columns that the formula uses."""
        used = {variable.column for variable in self._inputs.values()}
        return [name for name in self._names if name in used]

    def build(self, frame: pd.DataFrame) -> Matrix:
        """Return the design matrix as an array or a sparse matrix."""
        frame = frame.reset_index(drop=True)
        self._reject_missing(frame[self.variables])
        inputs = {safe: v.read(frame[v.column]) for safe, v in self._inputs.items()}
        if not self._is_sparse:
            self._check_size(len(frame))
        with self._clear_errors():
            matrix = self._spec.get_model_matrix(
                pd.DataFrame(inputs, index=frame.index), context=formula_text.HELPERS
            )
        if not self._spec.structure:
            self._spec = matrix.model_spec
            for safe, variable in self._inputs.items():
                variable.warn_of_slips(frame[variable.column], safe.startswith("_c"))
        values = matrix.__wrapped__.astype(np.float64, copy=False)
        values = values.tocsr() if self._is_sparse else values
        reject_missing("The design", self.column_names, *find_missing(values))
        return values

    @staticmethod
    def _reject_missing(frame: pd.DataFrame) -> None:
        is_missing = frame.isna().to_numpy()
        n_rows = int(is_missing.any(axis=1).sum())
        reject_missing("X", list(frame.columns), is_missing.sum(axis=0), n_rows)

    @contextmanager
    def _clear_errors(self) -> Iterator[None]:
        """Raise formulaic's errors, and its warning of new levels, as ValueError."""
        errors = import_extra("formulaic.errors", "formula")
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", errors.DataMismatchWarning)
                yield
        except (
            errors.FormulaicError,
            errors.DataMismatchWarning,
            SyntaxError,
        ) as error:
            cause, columns = (
                _replacer(self._shown)(str(error)),
                Columns(len(self._names), self._names),
            )
            factor = re.search(r"factor `(.*?)`\.", cause)
            words = re.findall(r"[\w.]+\b(?![\w.]*\()", factor[1]) if factor else []
            unknown = next((word for word in words if word not in self._names), "")
            raise ValueError(
                f"The formula does not fit the {columns.count} feature(s) of X. "
                f"{columns.suggest(unknown)} {cause}"
            ) from error

    def _check_size(self, n_rows: int) -> None:
        def n_levels(expression: str) -> tuple[int, str]:
            match = _CODED.fullmatch(expression)
            variable = self._inputs.get(match[1] if match else expression)
            if variable is None or variable.levels is None:
                return 1, ""
            return len(variable.levels), variable.column

        terms = [
            [n_levels(f.expr) for f in term.factors] for term in self._spec.formula
        ]
        width = sum(math.prod(max(count - 1, 1) for count, _ in term) for term in terms)
        if n_rows * width > _MOST_DENSE_CELLS:
            count, most = max(max(term) for term in terms)
            cause = f"'{most}' has {count:,} levels: is it an ID? " if most else ""
            raise ValueError(
                f"The design has {n_rows:,} rows and about {width:,} columns, "
                f"past the limit of 2 billion dense cells. {cause}Use sparse=True."
            )
