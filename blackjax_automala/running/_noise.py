"""The random numbers of a run. NumPy draws them, so the program compiles no generator."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._arrays import PyTree
from ..mcmc._kernel import Kernel, Noise, to_noise

DISPERSAL, WARMUP, SAMPLING, REPORTING = range(4)
_NUM_UNIFORMS = 6
_ALIGNMENT = 64


class Rows(NamedTuple):
    """Standard normals, and uniforms on [0, 1), with a row for each transition."""

    momenta: Any
    uniforms: Any


def key_words(rng_key: Array) -> list[int]:
    try:
        data = np.asarray(jax.random.key_data(rng_key))
    except (TypeError, ValueError):
        data = np.empty(())
    if data.ndim != 1:
        raise TypeError(
            "rng_key must be one JAX random key, such as jax.random.key(0)."
        )
    return data.tolist()


def generator(
    words: list[int], purpose: int, chain: int, page: int
) -> np.random.Generator:
    """An independent stream for each combination of the arguments."""
    seed = np.random.SeedSequence(words, spawn_key=(purpose, chain, page))
    # SFC64 is faster. A checkpoint recognises its model by values reported with PCG64.
    bits = np.random.PCG64 if purpose == REPORTING else np.random.SFC64
    return np.random.Generator(bits(seed))


def draw(
    rng: np.random.Generator,
    length: int,
    count: int,
    size: int,
    dtype: np.dtype,
    num_moving: int | None = None,
) -> Rows:
    """As `BlockKernel.draw_noise`. A row does not depend on `count`.

    Only the first `num_moving` coordinates get a momentum, if that is given.
    """
    rows = Rows(*(_aligned_empty((length, n), dtype) for n in (size, _NUM_UNIFORMS)))
    rows.momenta[:1] = rows.uniforms[:1] = 0
    normal = rng.spawn(1)[0].standard_normal
    if num_moving is None:
        normal(dtype=dtype, out=rows.momenta[:count])
    else:
        rows.momenta[:count, :num_moving] = normal((count, num_moving), dtype)
        rows.momenta[:count, num_moving:] = 0
    rng.random(dtype=dtype, out=rows.uniforms[:count])
    return rows


def read(recipe: Kernel, row: Rows) -> Noise:
    return recipe.interpret(to_noise(row.momenta, 1 - row.uniforms))


def row(noise: PyTree, index: Array | int) -> PyTree:
    return jax.tree.map(
        lambda rows: jax.lax.dynamic_index_in_dim(
            rows, index, keepdims=False, allow_negative_indices=False
        ),
        noise,
    )


def _aligned_empty(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """On a CPU, XLA reads such an array in place."""
    num_bytes = shape[0] * shape[1] * dtype.itemsize
    room = np.empty(num_bytes + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + num_bytes].view(dtype).reshape(shape)
