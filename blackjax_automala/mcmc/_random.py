"""JAX's default generator, written so that XLA fuses it into one kernel.

The bits are those of `jax.random`. On CPU, JAX runs Threefry's rounds (Salmon et al.,
2011) in a loop, which takes about twice as long to run and to compile.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._arrays import computed_once

_THREEFRY = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def as_threefry(rng_key: Array) -> Array:
    """Derive a Threefry key from all the words of any other.

    Under `vmap`, an `rbg` key draws from the first key of the batch alone, so that the
    draws of a chain would depend on those of the others.
    """
    if jax.random.key_impl(rng_key) == _THREEFRY:
        return rng_key
    words = jax.random.key_data(rng_key)
    if words.ndim != 1:
        raise ValueError(f"rng_key must be one key, but has shape {words.shape[:-1]}.")
    key = jax.random.key(0, impl=_THREEFRY)
    for word in words:
        key = fold_in(key, word)
    return key


def fold_in(rng_key: Array, data: ArrayLike) -> Array:
    rng_key = as_threefry(rng_key)
    high, low = _encrypt(jax.random.key_data(rng_key), jnp.full(2, data, jnp.uint32))
    words = computed_once(jnp.where(jnp.arange(2) == 0, high, low))
    return jax.random.wrap_key_data(words, impl=_THREEFRY)


def uniform(rng_key: Array, size: int, dtype: DTypeLike) -> Array:
    """Draw on [0, 1), in float32 or float64."""
    rng_key = as_threefry(rng_key)
    counters = jnp.arange(size, dtype=jnp.uint32)
    high, low = _encrypt(jax.random.key_data(rng_key), counters)
    layout = jnp.finfo(dtype)
    bits = high ^ low
    if layout.bits == 64:
        bits = (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
    one = np.ones((), dtype).view(bits.dtype)
    from_one_to_two = (bits >> layout.nexp + 1) | one
    return computed_once(jax.lax.bitcast_convert_type(from_one_to_two, dtype) - 1)


@jax.jit
def _encrypt(key: Array, counters: Array) -> tuple[Array, Array]:
    """Apply Threefry-2x32 with 20 rounds to the blocks `(0, counter)`."""
    if key.shape != (2,):
        raise ValueError(f"rng_key must be one key, but has shape {key.shape[:-1]}.")
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = jnp.broadcast_to(keys[0], counters.shape), counters + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[1 - group % 2]:
            high += low
            low = ((low << turn) | (low >> 32 - turn)) ^ high
        high += keys[group % 3]
        low += keys[(group + 1) % 3] + group
    return high, low
