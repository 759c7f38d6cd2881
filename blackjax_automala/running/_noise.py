"""The streams of random numbers of a run."""

import jax
import numpy as np
from jax import Array

DISPERSAL, WARMUP, SAMPLING, REPORTING = range(4)


def read_key_data(rng_key: Array) -> list[int]:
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
    key_data: list[int], purpose: int, chain: int, page: int
) -> np.random.Generator:
    """An independent stream for each combination of the arguments."""
    seed = np.random.SeedSequence(key_data, spawn_key=(purpose, chain, page))
    # SFC64 is faster. A checkpoint recognises its model by values reported with PCG64.
    bits = np.random.PCG64 if purpose == REPORTING else np.random.SFC64
    return np.random.Generator(bits(seed))
