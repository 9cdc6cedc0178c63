"""Encoded columns, dense or sparse, and their standardised values, chunk by chunk."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skhdm._features.rows import Chunk, OrderedRows
from skhdm._passes.fixed_effects import LevelEffects
from skhdm._passes.summing import add_all
from skhdm._typing import Array, Matrix

_CELLS_PER_CHUNK = 2**20
# A standardised column with less variance left than this is a combination of others.
LEAST_VARIANCE = 1e-9


def whitening(gram: Array) -> Array:
    """Return W such that ``columns @ W`` is an orthonormal basis of the columns."""
    variances, axes = np.linalg.eigh(gram)
    is_kept = variances > LEAST_VARIANCE
    return axes[:, is_kept] / np.sqrt(variances[is_kept])


def as_dense(values: Matrix) -> Array:
    """Return an array."""
    return values.toarray() if sparse.issparse(values) else values


def _side_by_side(blocks: list[Matrix]) -> Matrix:
    if len(blocks) == 1:
        return blocks[0].tocsr() if sparse.issparse(blocks[0]) else blocks[0]
    if not any(map(sparse.issparse, blocks)):
        return np.hstack(blocks)
    return sparse.hstack(list(map(sparse.csc_array, blocks)), format="csr")


def _in_pieces(blocks: Iterable[Matrix]) -> Iterator[Matrix]:
    """Join neighbours of one kind, but never so many that their copy would count."""
    waiting: list[Matrix] = []
    n_cells = 0
    for block in blocks:
        is_large = n_cells + block.size > _CELLS_PER_CHUNK
        if waiting and (
            is_large or sparse.issparse(block) != sparse.issparse(waiting[0])
        ):
            yield _side_by_side(waiting)
            waiting, n_cells = [], 0
        waiting.append(block)
        n_cells += block.size
    yield _side_by_side(waiting)


@dataclass(frozen=True)
class _Piece:
    """Some columns with their weighted means, and their lengths about those."""

    values: Matrix
    means: Array
    lengths: Array
    effects: LevelEffects | None

    @classmethod
    def of(cls, values: Matrix, rows: OrderedRows) -> "_Piece":
        weights = rows.weights
        means = weights @ values / weights.sum()
        if sparse.issparse(values):
            squares = weights @ values.power(2)
        else:
            squares = np.einsum("i,ij,ij->j", weights, values, values)
        variation = squares - weights.sum() * means**2
        is_constant = variation <= LEAST_VARIANCE * squares
        effects = None
        if rows.sample.rows.fixed_effects is not None:
            effects = rows.sample.with_columns(values).rows.level_effects
        lengths = np.sqrt(np.where(is_constant, np.inf, variation))
        return cls(values, means, lengths, effects)

    @cached_property
    def by_column(self) -> Matrix:
        return self.values.tocsc() if sparse.issparse(self.values) else self.values


@dataclass(frozen=True)
class Design:
    """Columns that are made dense only for a chunk of rows at a time."""

    rows: OrderedRows
    _pieces: list[_Piece]

    @classmethod
    def of(cls, blocks: Iterable[Matrix], rows: OrderedRows) -> "Design":
        """Put blocks of columns side by side."""
        return cls(rows, [_Piece.of(values, rows) for values in _in_pieces(blocks)])

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *(len(piece.means) for piece in self._pieces)])

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self._starts[-1])

    @cached_property
    def lengths(self) -> Array:
        """What each column is divided by; infinite for a constant."""
        return np.concatenate([piece.lengths for piece in self._pieces])

    def _blocks(self, columns: Array) -> list[Matrix]:
        pieces = self._starts.searchsorted(columns, "right") - 1
        return [
            self._pieces[k].by_column[:, columns[pieces == k] - self._starts[k]]
            for k in np.unique(pieces)
        ]

    def take(self, columns: Array) -> "Design":
        """Return the design of some columns, whose positions rise."""
        blocks = self._blocks(columns)
        if len(columns) * len(self.rows.weights) <= _CELLS_PER_CHUNK:
            blocks = list(map(as_dense, blocks))
        return Design.of(blocks, self.rows)

    def matrix(self, columns: Array) -> Matrix:
        """Return some columns as encoded. They stay sparse if that saves memory."""
        blocks = self._blocks(columns)
        n_cells = len(columns) * len(self.rows.weights)
        if n_cells <= max(_CELLS_PER_CHUNK, 4 * sum(block.size for block in blocks)):
            blocks = list(map(as_dense, blocks))
        return _side_by_side(blocks)

    @cached_property
    def chunks(self) -> list[Chunk]:
        """Enough rows in each that adding up their products is the smaller cost."""
        return self.rows.chunks(max(_CELLS_PER_CHUNK // self.width, self.width // 2))

    def values(self, chunk: Chunk) -> Array:
        """Return the columns less their means and fixed effects, times root weights.

        Each had length one over all the rows, before the fixed effects were taken out.
        """
        values = np.empty((len(chunk.weights), self.width), order="F")
        for start, piece in zip(self._starts, self._pieces, strict=False):
            own, raw = (
                values[:, start : start + len(piece.means)],
                piece.values[chunk.rows],
            )
            if sparse.issparse(raw):
                raw = raw.toarray(out=own)
            np.subtract(raw, piece.means, out=own)
            if piece.effects is not None:
                own -= piece.effects.of_rows(chunk.levels)
        values /= self.lengths
        if self.rows.sample.rows.weight_type is not None:
            values *= np.sqrt(chunk.weights)[:, None]
        return values

    @cached_property
    def gram(self) -> Array:
        """The products of all the columns' :meth:`values`."""
        return add_all(values.T @ values for values in map(self.values, self.chunks))

    def variances(self) -> Array:
        """Return the diagonal of :attr:`gram`, without forming that."""
        if self.rows.sample.rows.fixed_effects is None:
            return np.isfinite(self.lengths).astype(float)
        chunks = self.rows.chunks(max(_CELLS_PER_CHUNK // self.width, 1))
        return add_all(np.square(self.values(chunk)).sum(axis=0) for chunk in chunks)

    def products_with(self, other: "Design") -> Array:
        """Return the products of another's columns with these. Sparse ones stay so."""
        (every,) = self.rows.chunks(len(self.rows.weights))
        weighted = other.values(every) * np.sqrt(every.weights)[:, None]
        # The other's columns hold no means or fixed effects, so these may keep theirs.
        products = [weighted.T @ piece.values for piece in self._pieces]
        return np.hstack(products) / self.lengths

    def count_cluster_columns(self) -> int:
        """Count the columns that never vary within a cluster."""
        later = np.delete(
            np.arange(len(self.rows.weights)), np.asarray(self.rows.starts)
        )
        changes = (
            abs(one.values[later] - one.values[later - 1]) for one in self._pieces
        )
        return sum(int(np.sum(change.sum(axis=0) == 0)) for change in changes)
