"""The columns that stand for a feature. No encoding looks at the outcome."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone

from skhdm._cautions import Caution
from skhdm._data.convert import as_matrix, as_two_dimensional, find_missing
from skhdm._data.labels import describe_alike
from skhdm._effects.failures import Failure
from skhdm._features.raw import RawColumn, SparseNumbers
from skhdm._features.rows import OrderedRows
from skhdm._formula.variables import describe_numbers_as_text
from skhdm._messages import counted
from skhdm._typing import Array, Data, Matrix
from skhdm.exceptions import InputWarning

FEW_VALUES = 10
_DEGREE = 3
# A spread this far below the values is rounding, as in 0.1 + 0.2 beside 0.3.
_ROUNDING = 1e-14
# A column with less variance beside a number's others would only cost digits.
_NOTHING_NEW = 1e-5
_LABELS_GLANCED_AT = 1000
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# More rows are stored in single precision, once standardised. All sums are in double.
_MOST_IN_DOUBLE = 250_000

CONSTANT = Failure("the feature is constant")
_IDENTIFIER = Failure(
    "the feature has nearly a level to each row, as an ID or free text has",
    "Drop it, or convert it if it holds dates.",
)
_NUMBERS_AS_TEXT = Failure(
    "the feature is text that looks like numbers, with nearly a level to each row",
    "Convert it with pandas.to_numeric, or drop it if it is an ID.",
)
_TOO_MANY_LEVELS = Failure(
    "the feature has too many levels",
    "Group its levels, or pass it as clusters or fixed_effects.",
)


class Encoded(NamedTuple):
    """A feature's columns.

    The first ``n_core`` are the feature itself, without its curves and its gaps. The
    first ``n_untested`` serve only as controls of other features. ``gaps`` are the rows
    that are missing.
    """

    values: Matrix
    n_core: int
    n_untested: int = 0
    gaps: Array = np.arange(0)
    cautions: tuple[Caution, ...] = ()


def _polynomials_in_rank(shares: Array, degree: int) -> list[Array]:
    """Return orthonormal polynomials, given each distinct value's share of the rows."""
    ranks = np.cumsum(shares) - shares / 2 - 0.5
    basis = [np.ones(len(shares))]
    for _ in range(degree):
        column = ranks * basis[-1]
        for earlier in basis[-2:]:
            column -= (shares * earlier) @ column * earlier
        basis.append(column / np.sqrt(shares @ column**2))
    return basis[1:]


def _standardised(values: Array, shares: Array) -> Array:
    centred = values - shares @ values
    return centred / np.sqrt(shares @ centred**2)


def _share_left(column: Array, others: list[Array], shares: Array) -> float:
    """Return what other standardised columns leave of one's variance."""
    weighted = [shares * one for one in others]
    gram = [[first @ second for second in others] for first in weighted]
    products = np.array([one @ column for one in weighted])
    return float(1 - products @ np.linalg.solve(gram, products))


def _columns_by_value(
    distinct: Array, shares: Array, has_curves: bool
) -> tuple[list[Array], list[Array]]:
    """Return the columns that serve only as controls, and those that are tested."""
    if not len(distinct) or np.ptp(distinct) <= _ROUNDING * np.abs(distinct).max():
        return [], []
    itself = _standardised((distinct - distinct[0]) / np.ptp(distinct), shares)
    if len(distinct) == 2 or not has_curves:
        return [], [itself]
    if len(distinct) <= FEW_VALUES:
        return [], [itself, _polynomials_in_rank(shares, 2)[-1]]

    # What the cubic leaves of a number is its tails, which would only blur a test.
    cubic = _polynomials_in_rank(shares, _DEGREE)
    if _share_left(itself, cubic, shares) < _NOTHING_NEW:
        return [], [itself, *cubic[1:]]
    square = _standardised(itself**2, shares)
    is_new = _share_left(square, [itself, *cubic], shares) >= _NOTHING_NEW
    return [itself, square] if is_new else [itself], cubic


def encode_numbers(values: Array, weights: Array, has_curves: bool = True) -> Encoded:
    """Return dense columns. Gaps get the means, and an indicator."""
    is_missing = np.isnan(values)
    has_gaps = 0 < is_missing.sum() < len(values)
    seen: Any = ~is_missing if is_missing.any() else slice(None)
    distinct, places = np.unique(values[seen], return_inverse=True)
    totals = np.bincount(places, weights[seen])
    controls, tested = _columns_by_value(distinct, totals / totals.sum(), has_curves)
    columns = [*controls, *tested]

    dtype = np.float32 if len(values) > _MOST_IN_DOUBLE else np.float64
    encoded = np.zeros((len(values), len(columns) + has_gaps), dtype, order="F")
    for place, by_value in enumerate(columns):
        encoded[seen, place] = by_value[places]
    encoded[is_missing, len(columns) :] = 1
    return Encoded(encoded, 1, len(controls), np.flatnonzero(is_missing & has_gaps))


def _encode_sparse(column: SparseNumbers, weights: Array) -> Encoded:
    """Encode the stored rows and one row of zero, and shift that back to zero."""
    rows, n_rows = column.rows, len(weights)
    if 2 * len(rows) > n_rows:
        return encode_numbers(np.bincount(rows, column.values, n_rows), weights)
    own_weights = np.append(weights[rows], weights.sum() - weights[rows].sum())
    encoded = encode_numbers(np.append(column.values, 0), own_weights)
    stored, width = encoded.values[:-1] - encoded.values[-1], encoded.values.shape[1]
    entries = stored.ravel("F"), np.tile(rows, width), len(rows) * np.arange(width + 1)
    values = sparse.csc_array(entries, (n_rows, width))
    return encoded._replace(values=values, gaps=rows[encoded.gaps])


def dummies(codes: Array) -> Matrix:
    """Return a dummy for every level, so that none is a reference. Of two, one does."""
    places = np.cumsum(np.bincount(codes) > 0, dtype=np.int32) - 1
    codes, starts = places[codes], np.arange(len(codes) + 1, dtype=np.int32)
    if places[-1] < 2:
        return np.equal.outer(codes, np.arange(1, places[-1] + 1)).astype(float)
    return sparse.csr_array((np.ones(len(codes)), codes, starts))


def number_labels(labels: pd.Series) -> tuple[Array, pd.Index]:
    """Return each row's level, which is -1 for the missing, and the levels."""
    try:
        return pd.factorize(labels)
    except (TypeError, NotImplementedError):  # Lists and dicts have no hash.
        return pd.factorize(labels.astype(object).map(str, na_action="ignore"))


def _slips(name: str, labels: pd.Series, counts: pd.Series) -> list[Caution]:
    """Return the warnings about levels that are unlikely to be what the user meant."""
    cautions = []
    is_declared = isinstance(labels.dtype, pd.CategoricalDtype)
    if not is_declared and (finding := describe_numbers_as_text(name, counts)):
        advice = "Convert it with pandas.to_numeric, or give it the category dtype."
        cautions.append(Caution(InputWarning, finding, advice))
    is_date = [bool(_ISO_DATE.match(str(level))) for level in counts.index]
    if not is_declared and len(counts) > FEW_VALUES and 2 * sum(is_date) > len(counts):
        finding = (
            f"'{name}' is text that looks like dates, so it is read as a category of "
            f"{counted(len(counts), 'level')}."
        )
        advice = "Convert it with pandas.to_datetime, or give it the category dtype."
        cautions.append(Caution(InputWarning, finding, advice))
    if finding := describe_alike(f"'{name}'", "level", counts.index):
        cautions.append(Caution(InputWarning, finding))
    return cautions


def _encode_labels(
    name: str, labels: pd.Series, rows: OrderedRows, most_levels: int
) -> Encoded | Failure:
    codes, levels = number_labels(labels)
    gaps, codes = np.flatnonzero(codes < 0), np.where(codes < 0, len(levels), codes)
    sizes = np.bincount(codes, rows.copies, len(levels) + 1)
    counts = pd.Series(sizes[:-1], levels)
    if len(levels) > FEW_VALUES and 2 * (counts == 1).sum() > counts.sum():
        is_numeric = describe_numbers_as_text(name, counts.iloc[:_LABELS_GLANCED_AT])
        return _NUMBERS_AS_TEXT if is_numeric else _IDENTIFIER

    cautions = _slips(name, labels, counts)
    if np.count_nonzero(sizes) > most_levels:
        # Levels of one size share their fate, so that no order of them matters.
        is_rare = (sizes <= np.sort(sizes)[-most_levels]) & (sizes > 0)
        if is_rare[codes].all():
            return _TOO_MANY_LEVELS
        codes = np.where(is_rare[codes], np.argmax(is_rare), codes)
        finding = (
            f"'{name}' has more than {counted(most_levels, 'level')}, so its "
            f"{is_rare.sum():,} rarest count as one."
        )
        cautions.append(Caution(InputWarning, finding))
    values = dummies(np.argsort(-sizes, kind="stable").argsort()[codes])
    return Encoded(values, values.shape[1], 0, gaps, tuple(cautions))


def encode(
    name: str, column: RawColumn, rows: OrderedRows, most_levels: int
) -> Encoded | Failure:
    """Encode one raw column."""
    if isinstance(column, pd.Series):
        encoded = _encode_labels(name, column, rows, most_levels)
    else:
        is_sparse = isinstance(column, SparseNumbers)
        if n_infinite := np.isinf(column[1] if is_sparse else column).sum():
            raise ValueError(
                f"X has infinity in {counted(n_infinite, 'row')}, in '{name}'. Replace "
                "it with a number, or with NaN if the value is unknown."
            )
        encoder: Any = _encode_sparse if is_sparse else encode_numbers
        encoded = encoder(column, rows.weights)
    is_empty = isinstance(encoded, Encoded) and not encoded.values.shape[1]
    return CONSTANT if is_empty else encoded


def encode_with(
    encoder: Any, name: str, column: Data, most_columns: int
) -> Encoded | Failure:
    """Encode one column with a clone of the user's encoder."""
    try:
        encoded = clone(encoder).fit_transform(column)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"encoder failed on '{name}'. It gets each column alone, and no y. To "
            "treat text and numbers differently, pass a ColumnTransformer that picks "
            f"with make_column_selector. It said: {error}"
        ) from error
    if not encoded.shape[1]:
        return Failure("the encoder gives it no columns")
    if encoded.shape[1] > most_columns:
        return _TOO_MANY_LEVELS
    values = as_matrix(as_two_dimensional(encoded), f"The encoding of '{name}'")
    if n_rows := find_missing(values)[1]:
        raise ValueError(
            f"encoder leaves NaN or infinity in {counted(n_rows, 'row')} of '{name}'. "
            "Put an imputer in it."
        )
    if sparse.issparse(values) and 2 * values.nnz > np.prod(values.shape):
        values = values.toarray()
    if not sparse.issparse(values):  # An offset would cancel the digits of a variance.
        values = np.subtract(values, values[0], dtype=np.float64)
    return Encoded(values, values.shape[1])
