"""Reading Dask collections. Imported only once one has been passed."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from skhdm._data.convert import check_alignment, is_dask
from skhdm._data.labels import Labelled
from skhdm._data.partitions import Inputs, read_partition
from skhdm._messages import listing
from skhdm._passes.dask_partitions import OnDask, delay_each
from skhdm._typing import Array, Data

_UNORDERED_STEP = re.compile(
    "diskshuffle|p2pshuffle|hashjoin|hash-join|shuffle-(p2p|transfer)"
)


def _pieces(collection: Data) -> list[Any]:
    # Optimising each input alone would merge partitions of one and not of another.
    if isinstance(collection, da.Array):
        if collection.ndim == 2:
            collection = collection.rechunk({1: -1})
        return list(collection.to_delayed(optimize_graph=False).ravel())
    pieces = collection.to_delayed(optimize_graph=False)
    if collection.ndim == 2:
        return delay_each(partial(_in_order, list(collection.columns)), pieces)
    return pieces


def _in_order(columns: list, piece: pd.DataFrame) -> pd.DataFrame:
    """Dask lets partitions differ in their columns, as files with other headers do."""
    if list(piece.columns) == columns:
        return piece
    if differing := set(piece.columns).symmetric_difference(columns):
        raise ValueError(
            "The partitions of a Dask DataFrame differ in the columns "
            f"{listing(differing)}."
        )
    return piece[columns]


def _shuffles(values: Data) -> set[str]:
    """Name the steps behind an input that order its rows anew in each computation."""
    if not is_dask(values):
        return set()
    graph = _pieces(values)[0].__dask_graph__()
    names = {str(key[0] if isinstance(key, tuple) else key) for key in graph}
    return {name for name in names if _UNORDERED_STEP.search(name)}


def _has_row_labels(piece: Data) -> bool:
    """Tell an index that identifies rows from one that only counts them."""
    index = piece.index if hasattr(piece, "iloc") else None
    return (
        index is not None
        and index.is_unique
        and not index.equals(pd.RangeIndex(len(index)))
    )


def _length(piece: Data) -> int:
    return piece.shape[0]


def _known_lengths(collection: Data) -> tuple[int, ...] | None:
    if isinstance(collection, da.Array) and not np.isnan(collection.shape[0]):
        return collection.chunks[0]
    return None


def _lengths(collection: Data) -> tuple[int, ...]:
    return _known_lengths(collection) or dask.compute(
        *delay_each(_length, _pieces(collection))
    )


def _cut(start: int, stop: int, piece: Data) -> Data:
    return piece.iloc[start:stop] if hasattr(piece, "iloc") else piece[start:stop]


def _join(pieces: list[Data]) -> Data:
    is_pandas = isinstance(pieces[0], pd.Series | pd.DataFrame)
    return pd.concat(pieces) if is_pandas else np.ma.concatenate(pieces)


def _recut(role: str, values: Data, lengths: Sequence[int]) -> list[Any]:
    """Cut any vector into pieces of the given lengths."""
    if is_dask(values):
        pieces, own = _pieces(values), _lengths(values)
    else:
        values = values if hasattr(values, "iloc") else np.asanyarray(values)
        pieces, own = [values], (len(values),)
    if sum(own) != sum(lengths):
        raise ValueError(
            f"Inconsistent numbers of samples: X has {sum(lengths):,} rows and {role} "
            f"has {sum(own):,}."
        )
    cut = dask.delayed(_cut, pure=False) if is_dask(values) else _cut
    starts, edges = np.cumsum([0, *own[:-1]]), np.cumsum([0, *lengths])
    recut = []
    for first, last in pairwise(edges):
        overlaps = [
            cut(max(first - start, 0), last - start, piece)
            for piece, start, length in zip(pieces, starts, own, strict=True)
            if start < last and first < start + length
        ]
        joined = overlaps or [cut(0, 0, pieces[0])]
        recut.append(dask.delayed(_join, pure=False)(joined))
    return recut


def _is_cut_like(X: Data, values: Data) -> bool:
    """Tell whether partitions pair up, without counting their rows."""
    if not is_dask(values) or isinstance(X, da.Array) != isinstance(values, da.Array):
        return False
    if isinstance(X, da.Array):
        return np.array_equal(X.chunks[0], values.chunks[0], equal_nan=True)
    return X.divisions == values.divisions


def _read_matched(number: int, unpaired: frozenset[str], *pieces: Data) -> Labelled:
    inputs = Inputs(*pieces)
    X = inputs.X
    # One partition cannot see a reordering across partitions, only other labels.
    for role, values in zip(Inputs._fields[1:], inputs[1:], strict=True):
        if (
            role in unpaired
            and len(X) > 1
            and not all(map(_has_row_labels, (X, values)))
        ):
            raise ValueError(
                f"{role} may be misaligned with X: a shuffle, as in a merge, orders "
                "rows anew each time, and the two do not come from the same one. "
                f"Persist the whole table, and take both X and {role} from that."
            )
        check_alignment(**{"X": X, role: values})
        both_pandas = hasattr(X, "iloc") and hasattr(values, "iloc")
        if both_pandas and not X.index.equals(values.index):
            raise ValueError(
                f"{role} is misaligned: its index differs from that of X in partition "
                f"{number}. Take both from one Dask DataFrame, or pass {role} as an "
                "array if the rows do match by position."
            )
    return read_partition(inputs, number)


def read_partitions(inputs: Inputs) -> OnDask:
    """Pair the partitions of X with those of the other inputs."""
    X, lengths = inputs.X, None
    pieces, unpaired, shuffles = [_pieces(X)], set(), _shuffles(X)
    for role, values in zip(Inputs._fields[1:], inputs[1:], strict=True):
        if values is not None and _shuffles(values) != shuffles:
            unpaired.add(role)
        if values is None:
            pieces.append([None] * len(pieces[0]))
        elif _is_cut_like(X, values):
            pieces.append(_pieces(values))
        else:
            lengths = lengths or _lengths(X)
            pieces.append(_recut(role, values, lengths))
    read = dask.delayed(_read_matched, pure=False)
    paired = enumerate(zip(*pieces, strict=True))
    return OnDask([read(number, frozenset(unpaired), *own) for number, own in paired])


def map_rows(X: Data, function: Callable[[Data], Array], tail: tuple[int, ...]) -> Data:
    """Return a lazy array whose blocks are a function of the partitions of X."""
    results = delay_each(function, _pieces(X))
    lengths = _known_lengths(X) or [np.nan] * len(results)
    return da.concatenate(
        [
            da.from_delayed(result, (length, *tail), dtype=np.float64)
            for result, length in zip(results, lengths, strict=True)
        ]
    )
