"""Arithmetic that is rewritten for speed gives what the plain form gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala.mcmc import _random, _trajectory

from ..helpers import KEY


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_generator_gives_the_bits_of_jax(make_key, dtype):
    for seed, data, size in [(0, 0, 1), (7, 2**31 - 1, 8), (2**40 + 3, 5, 1001)]:
        key = make_key(seed)
        found = _random.uniform(_random.fold_in(key, jnp.int32(data)), size, dtype)
        expected = jax.random.uniform(jax.random.fold_in(key, data), (size,), dtype)
        np.testing.assert_array_equal(found, expected, strict=True)


def test_generator_refuses_a_batch_of_keys():
    with pytest.raises(ValueError, match="one key"):
        _random.uniform(jax.random.split(KEY), 3, jnp.float32)


@pytest.mark.parametrize("size", [1, 31, 32, 39, 1000])
def test_kinetic_energy_counts_every_coordinate(size):
    momentum = jnp.arange(1.0, size + 1)
    energy = _trajectory._kinetic_energy(momentum, jnp.ones(size, bool))
    assert energy == size * (size + 1) * (2 * size + 1) / 12
