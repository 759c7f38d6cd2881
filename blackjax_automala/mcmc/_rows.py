"""The random numbers of a block of transitions, as arrays with a row for each.

NumPy draws them on the host, so that the block's program compiles no generator.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._arrays import PyTree
from ._kernel import Kernel, Noise, to_noise

_NUM_UNIFORMS = 6
_ALIGNMENT = 64


class Rows(NamedTuple):
    momenta: Any  # standard normal
    uniforms: Any  # on [0, 1)
    key_data: Any = None  # for any followers


class Shape(NamedTuple):
    length: int
    num_filled: int  # the other rows are never read
    size: int
    dtype: np.dtype
    num_moving: int  # the coordinates that are not padding


def draw(rng: np.random.Generator, shape: Shape, has_keys: bool = False) -> Rows:
    """A row does not depend on how many are filled."""
    length, count, size, dtype, num_moving = shape
    rows = Rows(*(_aligned_empty((length, n), dtype) for n in (size, _NUM_UNIFORMS)))
    rows.momenta[:1] = rows.uniforms[:1] = 0
    normal = rng.spawn(1)[0].standard_normal
    if num_moving == size:
        normal(dtype=dtype, out=rows.momenta[:count])
    else:
        rows.momenta[:count, :num_moving] = normal((count, num_moving), dtype)
        rows.momenta[:count, num_moving:] = 0
    rng.random(dtype=dtype, out=rows.uniforms[:count])
    if not has_keys:
        return rows
    key_data = np.zeros((length, 2), np.uint32)
    key_data[:count] = rng.spawn(1)[0].integers(2**32, size=(count, 2), dtype=np.uint32)
    return rows._replace(key_data=key_data)


def read(kernel: Kernel, row: Rows) -> Noise:
    noise = kernel.interpret(to_noise(row.momenta, 1 - row.uniforms))
    if row.key_data is None:
        return noise
    return noise._replace(
        rng_key=jax.random.wrap_key_data(row.key_data, impl="threefry2x32")
    )


def row(tree: PyTree, index: Array | int) -> PyTree:
    return jax.tree.map(
        lambda rows: jax.lax.dynamic_index_in_dim(
            rows, index, keepdims=False, allow_negative_indices=False
        ),
        tree,
    )


def _aligned_empty(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """On a CPU, XLA reads such an array in place."""
    num_bytes = shape[0] * shape[1] * dtype.itemsize
    room = np.empty(num_bytes + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + num_bytes].view(dtype).reshape(shape)
