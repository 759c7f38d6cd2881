"""Lengthen a position with coordinates that never move, so that models share a program.

They get no momentum and feel no force, and nothing outside the program sees them.
"""

import jax
import numpy as np

from ..adaptation._geometry import MAX_DENSE_SIZE
from ..mcmc import _parent_proposal
from ..mcmc._kernel import Tuning
from ..mcmc._position import FlatState
from ..mcmc._step import Record
from ..transforms import _packing

# Each length is a sampler to compile. Beside a call through Python, more padding costs
# little, so those gradients share fewer samplers. Both lists hold every size at which the
# form of a metric or a bijector changes.
FINE_LENGTHS = 32, 64, MAX_DENSE_SIZE, 128, 256, 512, 1024
COARSE_LENGTHS = 32, MAX_DENSE_SIZE, 128, 256, 1024


class Padding:
    """From what a run knows to what its program takes, and back."""

    def __init__(self, size: int, length: int | None) -> None:
        """A `length` of None leaves everything as it is."""
        self._size = size
        self._length = length
        self._last_map: tuple = ()  # as it was given, and padded

    def add(self, states: FlatState, controls: tuple) -> tuple[FlatState, tuple]:
        if (length := self._length) is None:
            return states, controls
        (tuning, phase), array = controls, controls[0].reparameterization
        if not self._last_map or self._last_map[0] is not array:
            self._last_map = array, pad_map(array, self._size, length)
        states = pad_states(
            states._replace(original=states.in_model_coordinates), length
        )
        return states, (pad_tuning(tuning, length, self._last_map[1]), phase)

    def remove(
        self, states: FlatState, record: Record, like: FlatState
    ) -> tuple[FlatState, Record]:
        """`like` is the states that were given."""
        if self._length is None:
            return states, record
        size = self._size
        states = jax.tree.map(lambda x: x if x.ndim == 1 else x[:, :size], states)
        positions, gradients = (rows[..., :size] for rows in record[:2])
        record = Record(positions, gradients, record.table)
        return states.in_model_coordinates if like.original is None else states, record


def padded_length(size: int, lengths: tuple[int, ...] = FINE_LENGTHS) -> int:
    short = [length for length in lengths if length >= size]
    return short[0] if short else _packing.round_up(size, size)


def pad(
    rows: np.ndarray, length: int, axes: tuple = (-1,), fill: float = 0
) -> np.ndarray:
    shape = list(rows.shape)
    for axis in axes:
        shape[axis] = length
    whole = np.full(shape, fill, rows.dtype)
    whole[tuple(map(slice, rows.shape))] = rows
    return whole


def pad_states(states: FlatState, length: int) -> FlatState:
    return jax.tree.map(
        lambda rows: rows if rows.ndim == 1 else pad(rows, length), states
    )


def pad_tuning(tuning: Tuning, length: int, reparameterization: np.ndarray) -> Tuning:
    factor = tuning.factor
    factor = factor._replace(scale=pad(factor.scale, length, fill=1))
    if factor.dense is not None:
        factor = factor._replace(dense=pad(factor.dense, length, (-2, -1)))
    if factor.basis is not None:
        factor = factor._replace(basis=pad(factor.basis, length, (-2,)))
    inactive = _parent_proposal.inactive(factor.scale.dtype)[None]
    return tuning._replace(
        factor=factor,
        reparameterization=reparameterization,
        followers={_parent_proposal.NAME: inactive} | (tuning.followers or {}),
    )


def pad_map(array: np.ndarray | None, size: int, length: int) -> np.ndarray:
    """No map becomes one that changes nothing, so that learning one compiles nothing."""
    if array is not None and array.ndim == 3:  # a table of release 0.2
        return pad(array, length, (-2,))
    change = () if array is None else _packing.unpack(array[0], size)
    if length > FINE_LENGTHS[-1]:  # which few other models have
        return _packing.pack(change, length, _packing.usual_capacity(length))[None]
    return _packing.pack_for_shared_program(change, length)[None]
