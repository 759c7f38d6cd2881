"""Any table is a bijection, with the Jacobian and the gradient that autodiff finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blackjax_automala import RejectionReason, autohmc
from blackjax_automala.mcmc._position import flatten_model
from blackjax_automala.mcmc._reparameterization import from_table, pull, reparameterize
from validation.changes import random_change

from ..helpers import KEY, standard_normal

SIZE = 5


def logdensity(x):
    return -jnp.sum(jnp.log1p(x**2)) + x[0] * jnp.sin(x[1])


@jax.jit
def evaluate(table, u):
    def at(u):
        model = flatten_model(logdensity, u)
        return reparameterize(model, from_table(table)).evaluate(u)

    state = at(u)
    jacobian = jax.jacfwd(lambda u: at(u).original.position)(u)
    gradient = jax.jacfwd(lambda u: at(u).logdensity)(u)
    return (
        state,
        jacobian,
        gradient,
        pull(from_table(table), state.original.position, state.original.gradient),
    )


@given(st.integers(0, 10**6), st.floats(0.05, 0.4))
@settings(max_examples=50)
def test_inverse_jacobian_and_gradient(seed, strength):
    rng = np.random.default_rng(seed)
    table, u = random_change(rng, SIZE, strength), rng.normal(size=SIZE)
    state, jacobian, gradient, in_jax = jax.device_get(evaluate(table, u))
    volume = np.linalg.slogdet(jacobian)[1]
    np.testing.assert_allclose(
        state.logdensity - state.original.logdensity, volume, 1e-6, 1e-6
    )
    np.testing.assert_allclose(state.gradient, gradient, 1e-6, 1e-6)
    in_numpy = pull(from_table(table), state.original.position, state.original.gradient)
    for found in (in_jax, in_numpy):
        for value, expected in zip(found, (u, gradient, volume), strict=True):
            np.testing.assert_allclose(value, expected, 1e-5, 1e-5)


def test_table_that_cannot_be_inverted_is_refused():
    table = random_change(np.random.default_rng(0), SIZE, 0.2)
    child = np.flatnonzero(table[:, 0])[0]
    state = autohmc.init(jnp.ones(SIZE + 1), standard_normal)
    with pytest.raises(ValueError, match="reparameterization is for 5"):
        autohmc(standard_normal, reparameterization=table).step(KEY, state)
    table[child, 1] = child
    with pytest.raises(ValueError, match="not an invertible"):
        autohmc(standard_normal, reparameterization=table)
    state = autohmc.init(jnp.ones(SIZE), standard_normal)
    step = jax.jit(
        lambda x: autohmc(standard_normal, reparameterization=x).step(KEY, state)
    )
    assert step(table)[1].rejection_reason == RejectionReason.INVALID_METRIC
