import arviz
import jax
import jax.numpy as jnp
import numpy as np

KEY = jax.random.key(0)
# A two-sided normal test at this limit raises a false alarm about once in 150,000.
Z_LIMIT = 4.5


def standard_normal(position):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position)) / 2


def run_chain(algorithm, state, num_steps, key=KEY):
    """Return the stacked states and infos."""

    def step(state, key):
        state, info = algorithm.step(key, state)
        return state, (state, info)

    return jax.lax.scan(step, state, jax.random.split(key, num_steps))[1]


def z_score(values, expected):
    """The error of the mean of one chain, or of (chain, draw), in standard errors."""
    values = np.atleast_2d(np.asarray(values, float))
    error = values.std() / np.sqrt(arviz.ess(values, method="mean"))
    return abs(values.mean() - expected) / error


def has_moments(values, mean, variance):
    squares = (np.asarray(values, float) - mean) ** 2
    return z_score(values, mean) < Z_LIMIT and z_score(squares, variance) < Z_LIMIT


def assert_trees_equal(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    jax.tree.map(np.testing.assert_array_equal, left, right)
