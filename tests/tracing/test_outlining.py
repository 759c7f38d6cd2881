"""Merging small operations into kernels changes no result."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import _jax_private
from blackjax_automala.tracing._outlining import call_outlined

MATRIX = np.random.default_rng(0).normal(size=(3, 3))


def small(x):
    for _ in range(4):
        x = jnp.tanh(MATRIX @ x).at[1].add(x[2])
    return x


@jax.jit
def with_library_call(x):
    return small(jnp.linalg.cholesky(jnp.eye(3) + jnp.outer(x, x))[-1])


def with_callback(x):
    return small(jax.pure_callback(lambda x: x[::-1], x, small(x)))


def with_large_array(x):
    return small(jnp.sin(jnp.outer(np.arange(10_000), small(x))).mean(axis=0))


def with_batched_loop(x):
    def repeat(count):
        def body(carry):
            return carry[0] - 1, with_library_call(carry[1])

        return jax.lax.while_loop(lambda carry: carry[0] > 0, body, (count, x))[1]

    return jax.vmap(repeat)(jnp.arange(3)).mean(axis=0)


def in_loops(inner, x):
    def body(carry):
        count, x = carry
        return count + 1, jax.lax.cond(count % 2, inner, small, inner(x))

    x = jax.lax.while_loop(lambda carry: carry[0] < 4, body, (0, x))[1]
    return {"rows": jax.lax.scan(lambda x, _: (inner(x), x), x, length=3), "same": 1.0}


@pytest.mark.parametrize(
    "inner",
    [small, with_library_call, with_callback, with_large_array, with_batched_loop],
)
def test_results_are_those_of_the_plain_function(inner):
    function, x = partial(in_loops, inner), jnp.array([0.3, -1, 2])
    compiled = jax.jit(partial(call_outlined, function)).lower(x).compile()
    close = partial(np.testing.assert_allclose, rtol=1e-5)
    jax.tree.map(close, compiled(x), jax.jit(function)(x))
    if _jax_private.can_merge_kernels():
        assert "xla_cpu_small_call" in compiled.as_text()
