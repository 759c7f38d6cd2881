"""Gradients that are not finite, and gradients in forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import SamplingWarning, autohmc, automala, forward_mode, sample

from ..helpers import KEY, has_moments, run_chain


def half_without_gradient(x):
    x = x["rate"]
    return -(x**2) / 2 + 1e-6 * jnp.where(x > -0.5, jnp.sqrt(x + 0.5), 0)


@pytest.mark.parametrize("algorithm", ["autohmc", "automala"])
def test_nan_gradient_keeps_the_draws_exact_and_is_named(algorithm):
    with pytest.warns(SamplingWarning) as caught:
        result = sample(
            KEY, half_without_gradient, {"rate": 1.0}, 5000, algorithm=algorithm
        )
    assert has_moments(result.draws["rate"], 0, 1)
    text = str(caught[0].message)
    assert "respect to rate" in text and "jnp.where" in text


@pytest.mark.parametrize("sampler", [automala, autohmc], ids=["mala", "hmc"])
def test_kernel_starts_on_a_cusp(sampler):
    algorithm = sampler(lambda x: -((jnp.linalg.norm(x) - 2) ** 2) / 2)
    with pytest.warns(SamplingWarning, match="norm at zero"):
        state = algorithm.init(jnp.zeros(2))
    radii = np.linalg.norm(run_chain(algorithm, state, 10_000)[0].position, axis=1)
    grid = np.linspace(0, 12, 10_000)
    weights = grid * np.exp(-((grid - 2) ** 2) / 2)
    mean = np.average(grid, weights=weights)
    assert has_moments(radii, mean, np.average((grid - mean) ** 2, weights=weights))


def with_a_solver(x):
    """A standard normal, by Newton's iteration for the root of 1 + x^2."""
    square = 1 + x[0] ** 2
    root = jax.lax.while_loop(
        lambda r: jnp.abs(r**2 / square - 1) > 1e-12,
        lambda r: (r + square / r) / 2,
        square + 1,
    )
    return -(root**2 + x[1] ** 2) / 2


def test_forward_mode_is_offered_and_works():
    with pytest.raises(ValueError, match="forward_mode_differentiation=True"):
        sample(KEY, with_a_solver, np.zeros(2))
    result = sample(KEY, with_a_solver, np.zeros(2), forward_mode_differentiation=True)
    assert has_moments(result.draws[..., 0], 0, 1)
    state = autohmc.init(jnp.array([0.5, 2.0]), forward_mode(with_a_solver))
    np.testing.assert_allclose(state.logdensity_grad, [-0.5, -2], 1e-8)
