"""A square root `R` of the matrix `S + A M' + M A'`, where `S` is sparse.

`R` is the Cholesky factor of `S`, times one stretch along a unit vector for each of the two
eigenvalues of each dense term. A pivot or a stretch that is not positive is made so. `R` is
then invertible whatever the matrix is.
"""

import math

import numpy as np

from ...transforms._field import Pattern
from .._records import Indices, Matrix, Struct, Vector, native
from .._vectors import add_scaled, copy, dot

# Of a pivot over its entry in the matrix, and of the square of a stretch.
_LEAST_RATIO = 1e-14
_TINY = 1e-150


class SparseLayout(Struct):
    starts: Indices
    rows: Indices
    filled: Indices
    terms: Matrix
    # The factor's entries before the diagonal by rows, and where the column of each ends.
    row_starts: Indices
    row_entries: Indices
    column_ends: Indices


class Root(Struct):
    entries: Vector  # with the inverse of each one on the diagonal
    directions: Matrix
    stretches: Vector
    log_determinant: float


def layout_of(pattern: Pattern) -> SparseLayout:
    below = np.flatnonzero(pattern.rows != pattern.columns)
    below = below[np.argsort(pattern.rows[below], kind="stable")]
    return SparseLayout(
        starts=pattern.starts,
        rows=pattern.rows,
        filled=pattern.filled,
        terms=pattern.terms,
        row_starts=np.searchsorted(pattern.rows[below], np.arange(len(pattern.starts))),
        row_entries=below,
        column_ends=pattern.starts[pattern.columns[below] + 1],
    )


def empty_root(pattern: Pattern) -> Root:
    count = 2 * len(pattern.terms)
    return Root(
        entries=np.zeros(len(pattern.rows)),
        directions=np.zeros((count, len(pattern.members))),
        stretches=np.ones(count),
    )


@native
def factorise(layout: SparseLayout, root: Root, values: Vector, work: Vector) -> None:
    """`values` holds the entries of `S`, and then the columns of `A`."""
    first, count = len(layout.filled), len(layout.terms)
    _cholesky(layout, root, values, work)
    for term in range(count):
        # With `a` and `m` of equal length, `a m' + m a'` is `p p' - q q'` for orthogonal
        # p, q.
        p, q = root.directions[term], root.directions[count + term]
        copy(p, values[first + term * len(work) : first + (term + 1) * len(work)])
        copy(q, layout.terms[term])
        _solve_lower(layout, root.entries, p)
        _solve_lower(layout, root.entries, q)
        ratio = math.sqrt(math.sqrt((dot(p, p) + _TINY) / dot(q, q)))
        for i in range(len(p)):
            a, m = p[i] * (0.5**0.5 / ratio), q[i] * (0.5**0.5 * ratio)
            p[i], q[i] = a + m, a - m
    # All additions come first, so that every matrix on the way is positive definite.
    for k in range(2 * count):
        direction = root.directions[k]
        for earlier in range(k):
            _stretch(direction, root.directions[earlier], 1 / root.stretches[earlier])
        square = dot(direction, direction) + _TINY
        eigenvalue = 1 + square if k < count else abs(1 - square)
        root.stretches[k] = math.sqrt(max(eigenvalue, _LEAST_RATIO))
        root.log_determinant += math.log(root.stretches[k])
        unit = 1 / math.sqrt(square)
        for i in range(len(direction)):
            direction[i] *= unit


@native
def solve(layout: SparseLayout, root: Root, vector: Vector) -> None:
    """Multiply by the inverse of `R`."""
    _solve_lower(layout, root.entries, vector)
    for k in range(len(root.stretches)):
        _stretch(vector, root.directions[k], 1 / root.stretches[k])


@native
def solve_transposed(layout: SparseLayout, root: Root, vector: Vector) -> None:
    starts, rows, entries = layout.starts, layout.rows, root.entries
    for k in range(len(root.stretches) - 1, -1, -1):
        _stretch(vector, root.directions[k], 1 / root.stretches[k])
    for j in range(len(vector) - 1, -1, -1):
        total = vector[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            total -= entries[p] * vector[rows[p]]
        vector[j] = total * entries[starts[j]]


@native
def multiply_transposed(layout: SparseLayout, root: Root, vector: Vector) -> None:
    starts, rows, entries = layout.starts, layout.rows, root.entries
    for j in range(len(vector)):
        total = vector[j] / entries[starts[j]]
        for p in range(starts[j] + 1, starts[j + 1]):
            total += entries[p] * vector[rows[p]]
        vector[j] = total
    for k in range(len(root.stretches)):
        _stretch(vector, root.directions[k], root.stretches[k])


@native
def _cholesky(layout: SparseLayout, root: Root, values: Vector, work: Vector) -> None:
    """Left-looking: each column takes the updates of the earlier ones that meet its row."""
    starts, rows, entries = layout.starts, layout.rows, root.entries
    for p in range(len(entries)):
        entries[p] = 0.0
    for k in range(len(layout.filled)):
        entries[layout.filled[k]] = values[k]
    log_determinant = 0.0
    for j in range(len(work)):
        for p in range(starts[j], starts[j + 1]):
            work[rows[p]] = entries[p]
        for k in range(layout.row_starts[j], layout.row_starts[j + 1]):
            first = layout.row_entries[k]
            factor = entries[first]
            for p in range(first, layout.column_ends[k]):
                work[rows[p]] -= factor * entries[p]
        pivot = max(abs(work[j]), _LEAST_RATIO * abs(entries[starts[j]]) + _TINY)
        inverse = 1 / math.sqrt(pivot)
        log_determinant -= math.log(inverse)
        entries[starts[j]] = inverse
        for p in range(starts[j] + 1, starts[j + 1]):
            entries[p] = work[rows[p]] * inverse
    root.log_determinant = log_determinant


@native
def _solve_lower(layout: SparseLayout, entries: Vector, vector: Vector) -> None:
    starts, rows = layout.starts, layout.rows
    for j in range(len(vector)):
        value = vector[j] * entries[starts[j]]
        vector[j] = value
        for p in range(starts[j] + 1, starts[j + 1]):
            vector[rows[p]] -= entries[p] * value


@native
def _stretch(vector: Vector, direction: Vector, factor: float) -> None:
    if factor != 1:
        add_scaled(vector, (factor - 1) * dot(direction, vector), direction)
