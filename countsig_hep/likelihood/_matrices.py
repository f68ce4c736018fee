"""Square matrices over the parameters: dense, or sparse where many parameters act on one bin each.

The sparse ones are nested arrows: full in a few parameters, and block-diagonal in the others.
Eliminating the parameters with the fewest entries first fills in next to nothing, so time and
memory stay linear in them.
"""

import contextlib
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from countsig_hep.core import Floats, Ints

# A NumPy array or a SciPy sparse array.
Matrix: TypeAlias = Any

# With more local parameters than this, the sparse arithmetic is the faster.
MOST_DENSE_LOCALS = 300
# Likewise for the entries of a constant matrix.
_MOST_DENSE_ENTRIES = 20_000


def matrix(
    rows: Ints, columns: Ints, shape: tuple[int, int], dtype: Any, values: Floats | None = None
) -> Matrix:
    """A matrix with a value (default 1) at each (row, column)."""
    values = np.ones(len(rows)) if values is None else values
    if shape[0] * shape[1] > _MOST_DENSE_ENTRIES:
        return sparse.csr_array((values.astype(dtype), (rows, columns)), shape=shape)
    dense = np.zeros(shape, dtype)
    dense[rows, columns] = values
    return dense


def times(matrices: Floats, vectors: Floats) -> Floats:
    """[batch, row, column] times [column, batch] gives [row, batch]."""
    return np.asarray(matrices @ np.ascontiguousarray(vectors.T)[:, :, None])[:, :, 0].T


class Arrow(NamedTuple):
    """[[shared, upper], [lower, local]], where `local` has the `values` at the `pairs`."""

    shared: Floats
    upper: Floats
    lower: Floats
    pairs: tuple[Ints, Ints]
    values: Floats

    def plus(self, other: "Arrow") -> "Arrow":
        """The sum with one that has the same pairs."""
        return Arrow(
            self.shared + other.shared,
            self.upper + other.upper,
            self.lower + other.lower,
            self.pairs,
            self.values + other.values,
        )

    def diagonal(self) -> Floats:
        one, two = self.pairs
        return np.concatenate([self.shared.diagonal(), self.values[one == two]])

    def matrix(self) -> Matrix:
        count, split = self.lower.shape
        if count > MOST_DENSE_LOCALS:
            local = sparse.csr_array((self.values, self.pairs), shape=(count, count))
            blocks = [[sparse.csr_array(self.shared), self.upper], [self.lower, local]]
            return sparse.csr_array(sparse.bmat(blocks))
        out = np.zeros((split + count,) * 2)
        out[:split, :split] = self.shared
        out[:split, split:] = self.upper
        out[split:, :split] = self.lower
        out[split + self.pairs[0], split + self.pairs[1]] = self.values
        return out


def _diagonal(values: Floats) -> Matrix:
    return sparse.dia_array((values[None], [0]), shape=(values.size,) * 2)


def plus_diagonal(matrix: Matrix, values: Floats) -> Matrix:
    if not isinstance(matrix, np.ndarray):
        return matrix + _diagonal(values)
    out = matrix.copy()
    out.flat[:: values.size + 1] += values
    return out


def scaled(matrix: Matrix, scale: Floats) -> Matrix:
    """Rows and columns multiplied by `scale`."""
    if isinstance(matrix, np.ndarray):
        return matrix * scale * scale[:, None]
    return _diagonal(scale) @ matrix @ _diagonal(scale)


def restricted(matrix: Matrix, kept: Ints) -> Matrix:
    return matrix[kept][:, kept]


def as_dense(matrix: Matrix) -> Floats:
    dense: Floats = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return dense


def entries_of(matrix: Matrix) -> tuple[Ints, Ints, Floats]:
    """The rows, the columns and the values of the entries that are not 0."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    entries = matrix.tocoo()
    return entries.row, entries.col, entries.data


def assembled(pieces: Iterable[tuple[Matrix, Ints, Ints]], shape: tuple[int, int]) -> Matrix:
    """The sparse sum of matrices, each placed at its rows and columns."""
    rows, columns, values = [], [], []
    for piece, own_rows, own_columns in pieces:
        row, column, value = entries_of(piece)
        rows.append(own_rows[row])
        columns.append(own_columns[column])
        values.append(value)
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=shape)


def with_column(matrix: Matrix, index: int, column: Floats) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.concatenate([matrix[:, :index], column[:, None], matrix[:, index + 1 :]], axis=1)
    parts = [matrix[:, :index], sparse.csr_array(column[:, None]), matrix[:, index + 1 :]]
    return sparse.csr_array(sparse.hstack(parts))


class Factor:
    """A factorised matrix, which should be scaled to a diagonal near 1."""

    def __init__(self, matrix: Matrix, symmetric: bool = True) -> None:
        self._matrix, self._root, self._lu = matrix, None, None
        self.definite = False
        if not isinstance(matrix, np.ndarray):
            # With no pivoting, so that the parameters of one bin go first, and common ones last.
            self._order = np.argsort(np.diff(sparse.csr_array(matrix).indptr), kind="stable")
            ordered = restricted(matrix, self._order)
            with contextlib.suppress(RuntimeError):  # It is singular.
                self._lu = splu(sparse.csc_matrix(ordered), "NATURAL", diag_pivot_thresh=0.0)
                self.definite = bool((self._lu.U.diagonal() > 0).all())
        elif symmetric:
            self._root, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
            self.definite = not failed

    def log_determinant(self) -> float:
        """Of the determinant's magnitude."""
        if self._lu is not None:
            return float(np.log(np.abs(self._lu.U.diagonal())).sum())
        if self.definite and self._root is not None:
            return float(2 * np.log(self._root.diagonal()).sum())
        if isinstance(self._matrix, np.ndarray):
            return float(np.linalg.slogdet(self._matrix)[1])
        return -np.inf

    def solve(self, right: Floats) -> Floats:
        """NaN unless the matrix is positive definite."""
        if not self.definite:
            return right * np.nan
        if self._lu is not None:
            solved = np.empty(right.shape)
            solved[self._order] = self._lu.solve(right[self._order])
            return solved
        return np.asarray(lapack.dpotrs(self._root, right, lower=True)[0])
