"""`transforms._field.Field` in the engine.

It keeps two factors: that of the chain's state, and that of the latest proposal. For any
other parents, `ASK` and `TAKE` must first get it the model's gradients.
"""

import math
from collections.abc import Callable

import numpy as np

from ...transforms._field import Field
from .._loading import routine
from .._records import Indices, Matrices, Matrix, Routine, Struct, Vector, native
from .._state import ASK, FORWARD, PULLBACK, TAKE
from .._vectors import add_rows, add_scaled, clear, copy, dot
from . import _sparse


class Factorised(Struct):
    parents: Vector  # the values for which it holds
    root: _sparse.Root
    shift: Vector  # `inverse(R) h`


class FieldMap(Struct):
    layout: _sparse.SparseLayout
    members: Indices
    parents: Indices
    origin: Vector
    points: Matrix
    projections: Matrices
    offsets: Vector
    typical: Vector
    coefficients: Matrix

    state: Vector  # the chain's position, whose factor is kept
    factors: list[Factorised]
    current: int
    pending: Vector  # the parents whose features are being read
    num_read: int
    features: Vector
    values: Vector
    work: Vector


def prepare(field: Field) -> Callable[[], Routine]:
    fixed, count = field._asdict(), len(field.parents)
    pattern = fixed.pop("pattern")
    layout, size = _sparse.layout_of(pattern), len(pattern.members)

    def unused() -> Factorised:
        root = _sparse.empty_root(pattern)
        return Factorised(
            parents=np.full(count, np.inf), root=root, shift=np.zeros(size)
        )

    def build() -> Routine:
        record = FieldMap(
            layout=layout,
            members=pattern.members,
            state=field.origin,
            factors=[unused(), unused()],
            pending=np.full(count, np.inf),
            features=np.zeros(len(field.offsets)),
            values=np.zeros(field.coefficients.shape[1]),
            work=np.zeros(size),
            **fixed,
        )
        return routine(apply, record)

    return build


def apply(own: FieldMap, operation: int, vector: Vector) -> float:
    if operation == ASK:
        return _ask(own, vector)
    if operation == TAKE:
        _take(own, vector)
        return 0.0
    factor, members, work = own.factors[own.current], own.members, own.work
    for i in range(len(work)):
        work[i] = vector[members[i]]
    if operation == FORWARD:
        add_scaled(work, 1.0, factor.shift)
        _sparse.solve_transposed(own.layout, factor.root, work)
        for i in range(len(work)):
            work[i] += own.origin[members[i]]
    elif operation == PULLBACK:
        _sparse.solve(own.layout, factor.root, work)
        # No force acts on the parents. The learners see them as those of a normal law.
        for k in range(len(own.parents)):
            vector[own.parents[k]] = own.origin[own.parents[k]] - factor.parents[k]
    else:
        for i in range(len(work)):
            work[i] -= own.origin[members[i]]
        _sparse.multiply_transposed(own.layout, factor.root, work)
        add_scaled(work, -1.0, factor.shift)
    for i in range(len(work)):
        vector[members[i]] = work[i]
    return -factor.root.log_determinant


@native
def _ask(own: FieldMap, position: Vector) -> float:
    """Give 1 and the next point to read, or 0 once the position's factor is the current."""
    for index in range(2):
        if _are_parents_of(own.factors[index].parents, own.parents, position):
            own.current = index
            return 0.0
    if not _are_parents_of(own.pending, own.parents, position):
        own.num_read = 0
        copy(own.features, own.offsets)
        for k in range(len(own.parents)):
            own.pending[k] = position[own.parents[k]]
    if own.num_read < len(own.points):
        copy(position, own.points[own.num_read])
        for k in range(len(own.parents)):
            position[own.parents[k]] = own.pending[k]
        return 1.0

    is_first_kept = _are_parents_of(own.factors[0].parents, own.parents, own.state)
    own.current = 1 if is_first_kept else 0
    factor, values = own.factors[own.current], own.values
    is_read = math.isfinite(dot(own.features, own.features))
    clear(values)
    add_rows(values, own.features if is_read else own.typical, own.coefficients)
    _sparse.factorise(own.layout, factor.root, values, own.work)
    copy(factor.shift, values[len(values) - len(own.work) : len(values)])
    _sparse.solve(own.layout, factor.root, factor.shift)
    copy(factor.parents, own.pending)
    return 0.0


@native
def _take(own: FieldMap, answer: Vector) -> None:
    """`answer` is the gradient, followed by the log density."""
    for k in range(len(own.features)):
        own.features[k] += dot(own.projections[own.num_read, k], answer)
    if not math.isfinite(answer[len(own.origin)]):
        own.features[0] = math.nan
    own.num_read += 1


@native
def _are_parents_of(values: Vector, parents: Indices, position: Vector) -> bool:
    """NaN agrees with anything, since such a position has no density anyway."""
    differs = False
    for k in range(len(parents)):
        differs |= abs(values[k] - position[parents[k]]) > 0
    return not differs
