"""`transforms._basis.Basis` in the engine."""

from collections.abc import Callable

import numpy as np

from ...transforms._basis import Basis
from .._loading import routine
from .._records import Indices, Routine, Struct, Vector
from .._state import FORWARD, PULLBACK


class BasisMap(Struct):
    targets: Indices
    sources: Indices
    factors: Vector
    scales: Vector
    log_jacobian: float


def prepare(basis: Basis) -> Callable[[], Routine]:
    record = BasisMap(
        **basis._asdict(), log_jacobian=np.log(np.abs(basis.scales)).sum()
    )
    return lambda: routine(apply, record)


def apply(own: BasisMap, operation: int, vector: Vector) -> float:
    targets, sources, factors = own.targets, own.sources, own.factors
    if operation == FORWARD:
        for k in range(len(factors)):
            vector[targets[k]] += factors[k] * vector[sources[k]]
        for i in range(len(vector)):
            vector[i] *= own.scales[i]
    elif operation == PULLBACK:
        for i in range(len(vector)):
            vector[i] *= own.scales[i]
        for k in range(len(factors) - 1, -1, -1):
            vector[sources[k]] += factors[k] * vector[targets[k]]
    else:
        for i in range(len(vector)):
            vector[i] /= own.scales[i]
        for k in range(len(factors) - 1, -1, -1):
            vector[targets[k]] -= factors[k] * vector[sources[k]]
    return own.log_jacobian
