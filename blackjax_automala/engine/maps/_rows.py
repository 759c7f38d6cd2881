"""A change of variables in the engine: for a chain, and on rows for the learners."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...transforms._basis import Basis
from ...transforms._bijector import Bijector, Change
from ...transforms._conditional import Conditional
from ...transforms._effects import Effects
from ...transforms._field import Field, field_in
from ...transforms._shrinkage import Shrinkage
from ...transforms._table import Layer
from ...transforms._tails import Tails
from .._loading import from_python
from .._records import Matrices, Matrix, Routine, Struct, Vector
from .._state import ASK, FORWARD, INVERSE, PULLBACK, TAKE
from .._vectors import call_each, copy
from . import _basis, _conditional, _effects_layout, _field, _shrinkage, _table, _tails

# Each does the work that chains can share, and gives a maker of routines.
KINDS: dict[type, Callable[[Any], Callable[[], Routine]]] = {
    Tails: _tails.prepare,
    Conditional: _conditional.prepare,
    Shrinkage: _shrinkage.prepare,
    Effects: _effects_layout.prepare,
    Layer: _table.prepare,
    Field: _field.prepare,
    Basis: _basis.prepare,
}
# Gives the model's log densities and gradients at rows. Only a `Field` needs it.
Model = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None


def routines(change: Change) -> list[Routine]:
    """They keep what their pullback needs, so each chain must have its own."""
    return [_prepared(_ByIdentity(bijector))() for bijector in change]


def readers(maps: list[Routine]) -> list[Any]:
    return [each for each in maps if isinstance(each.record, _field.FieldMap)]


def forward(
    change: Change, u: np.ndarray, model: Model = None
) -> tuple[np.ndarray, np.ndarray, Callable]:
    """Give `x`, the log of the Jacobian, and the map from `x`'s gradient to `u`'s."""
    apply = partial(_apply, routines(change), u, _readings(change, u, model))
    _, x, _, log_jacobian = apply(None, False)
    return x, log_jacobian, lambda gradient: apply(gradient, False)[2]


def inverse(change: Change, x: np.ndarray, model: Model = None) -> np.ndarray:
    return _apply(routines(change), x, _readings(change, x, model), None, True)[0]


def from_model(
    change: Change, x: np.ndarray, gradient: np.ndarray, model: Model = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give `u`, the gradient of its log density, and the log of the Jacobian."""
    readings = _readings(change, x, model)
    u, _, gradient, log_jacobian = _apply(routines(change), x, readings, gradient, True)
    return u, gradient, log_jacobian


def _readings(change: Change, rows: np.ndarray, model: Model) -> np.ndarray:
    """The model's answers at a field's points, with the parents of each row."""
    size = rows.shape[-1]
    if (field := field_in(change)) is None or not len(field.points):
        return np.zeros((0, 0, size + 1))
    assert model is not None
    parents = rows.reshape(-1, size)[:, field.parents]
    points = np.tile(field.points, (len(parents), 1, 1))
    points[..., field.parents] = parents[:, None]
    values, gradients = model(points)
    return np.concatenate([gradients, values[..., None]], axis=-1)


class _ByIdentity:
    """A bijector is never changed once it has been used."""

    def __init__(self, bijector: Bijector) -> None:
        self.bijector = bijector

    def __hash__(self) -> int:
        return id(self.bijector)

    def __eq__(self, other: Any) -> bool:
        return self.bijector is other.bijector


@lru_cache(maxsize=4)
def _prepared(key: _ByIdentity) -> Callable[[], Routine]:
    return KINDS[type(key.bijector)](key.bijector)


class MappedRows(Struct):
    maps: list[Routine]
    reversed_maps: list[Routine]
    readers: list[Routine]
    readings: Matrices  # axes (row, point, answer)
    point: Vector
    inverts: bool  # first, so that `u` is given in the model's coordinates
    u: Matrix
    x: Matrix  # no rows if only the inverse is wanted
    gradients: Matrix  # no rows if there are none
    log_jacobians: Vector


def _apply(
    maps: list[Routine],
    rows: np.ndarray,
    readings: np.ndarray,
    gradients: np.ndarray | None,
    inverts: bool,
) -> tuple[np.ndarray, ...]:
    """Give `u`, `x`, the gradients and the log Jacobians, with the axes of `rows`."""
    u = np.array(rows, np.float64, order="C")
    x, log_jacobians = np.empty_like(u) if maps else u, np.zeros(u.shape[:-1])
    pulled = u[:0] if gradients is None else np.array(gradients, np.float64, order="C")
    if maps:
        size, is_only_inverted = u.shape[-1], inverts and gradients is None
        record = MappedRows(
            maps=maps,
            reversed_maps=maps[::-1],
            readers=readers(maps),
            readings=readings,
            point=np.zeros(size),
            inverts=inverts,
            u=u.reshape(-1, size),
            x=x.reshape(-1, size)[: 0 if is_only_inverted else None],
            gradients=pulled.reshape(-1, size),
            log_jacobians=log_jacobians.reshape(-1),
        )
        from_python(apply_to_rows)(record.address)
    return u, x, pulled, log_jacobians


def apply_to_rows(own: MappedRows) -> int:
    for row in range(len(own.u)):
        count = 0
        while len(own.readers):
            copy(own.point, own.u[row])
            if call_each(own.readers, ASK, own.point) == 0:
                break
            call_each(own.readers, TAKE, own.readings[row, count])
            count += 1
        if own.inverts:
            call_each(own.reversed_maps, INVERSE, own.u[row])
        if len(own.x):
            copy(own.x[row], own.u[row])
            own.log_jacobians[row] = call_each(own.maps, FORWARD, own.x[row])
        if len(own.gradients):
            call_each(own.reversed_maps, PULLBACK, own.gradients[row])
    return 0
