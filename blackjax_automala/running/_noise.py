"""The random numbers of a run. NumPy draws them, so the program compiles no generator."""

import jax
import numpy as np
from jax import Array

from ..mcmc._arrays import PyTree
from ..mcmc._recipe import Noise, Recipe, to_noise

DISPERSAL, WARMUP, SAMPLING, REPORTING = range(4)
_NUM_UNIFORMS = 6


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
    return np.random.Generator(np.random.PCG64(seed))


def draw(
    rng: np.random.Generator, length: int, count: int, size: int, dtype: np.dtype
) -> np.ndarray:
    """A row holds one `Noise`. It does not depend on `count`."""
    rows = np.zeros((length, _NUM_UNIFORMS + size), dtype)
    normals = np.random.Generator(rng.bit_generator.jumped())  # type: ignore[attr-defined]
    noise = to_noise(None, 1 - rng.random((count, _NUM_UNIFORMS)))
    rows[:count, :_NUM_UNIFORMS] = np.column_stack(noise[1:])
    rows[:count, _NUM_UNIFORMS:] = normals.standard_normal((count, size), dtype)
    return rows


def read(recipe: Recipe, row: Array) -> Noise:
    noise = Noise(row[_NUM_UNIFORMS:], row[0], row[1], row[2], row[3:_NUM_UNIFORMS])
    return recipe.interpret(noise)


def row(noise: PyTree, index: Array | int) -> PyTree:
    return jax.tree.map(
        lambda rows: jax.lax.dynamic_index_in_dim(
            rows, index, keepdims=False, allow_negative_indices=False
        ),
        noise,
    )
