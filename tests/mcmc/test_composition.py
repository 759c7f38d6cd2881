"""The kernels inside BlackJAX's own drivers, judged by their draws."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.smc import extend_params, resampling
from blackjax.util import run_inference_algorithm

from blackjax_automala import autohmc, autohmc_adaptation, automala, automala_adaptation
from validation.targets.synthetic import funnel

from ..helpers import KEY, Z_LIMIT, has_moments, run_chain, standard_normal

both = pytest.mark.parametrize("sampler", [automala, autohmc], ids=["mala", "hmc"])


@both
def test_run_inference_algorithm(sampler):
    _, (states, _) = run_inference_algorithm(
        KEY,
        sampler(lambda x: standard_normal(x - 2)),
        5000,
        initial_position=jnp.ones(2),
    )
    assert has_moments(states.position[:, 0], 2, 1)


def smc_errors(sampler, step, parameters):
    """Errors of the posterior's moments, in standard errors over independent runs."""
    smc = blackjax.adaptive_tempered_smc(
        lambda x: standard_normal(x / 5),
        lambda x: standard_normal(x - 3),
        step,
        sampler.init,
        parameters,
        resampling.systematic,
        target_ess=0.5,
        num_mcmc_steps=10,
    )

    def run(key):
        def advance(carry):
            key, step_key = jax.random.split(carry[0])
            return key, smc.step(step_key, carry[1])[0]

        key, prior_key = jax.random.split(key)
        start = key, smc.init(5 * jax.random.normal(prior_key, (400, 2)))
        state = jax.lax.while_loop(lambda c: c[1].tempering_param < 1, advance, start)[
            1
        ]
        error = state.particles[:, 0] - 3 * 25 / 26
        return jnp.array([state.weights @ error, state.weights @ error**2 - 25 / 26])

    errors = jax.lax.map(run, jax.random.split(KEY, 40))
    return np.abs(errors.mean(0)) / errors.std(0, ddof=1) * np.sqrt(len(errors))


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize(
    ("sampler", "adaptation"),
    [(automala, automala_adaptation), (autohmc, autohmc_adaptation)],
    ids=["mala", "hmc"],
)
def test_mutation_kernel_of_tempered_smc(sampler, adaptation, is_shared):
    (_, tuned), _ = adaptation(standard_normal).run(KEY, jnp.ones(2), 200)
    parameters = extend_params(tuned)
    if not is_shared:
        parameters["step_size"] = jnp.geomspace(0.1, 10, 400)
    assert np.all(smc_errors(sampler, sampler.build_kernel(), parameters) < Z_LIMIT)


def test_smc_test_rejects_an_unadjusted_kernel():
    parameters = extend_params({"is_adjusted": jnp.array(False)})
    assert np.any(smc_errors(automala, automala.build_kernel(), parameters) > Z_LIMIT)


@both
def test_metropolis_within_gibbs(sampler):
    kernel = sampler.build_kernel()

    def sweep(position, key):
        x_key, y_key = jax.random.split(key)
        y = 0.8 * position[0] + 0.6 * jax.random.normal(y_key)

        def conditional(x):
            return -((x - 0.8 * y) ** 2) / 0.72

        state, _ = kernel(x_key, sampler.init(position[0], conditional), conditional)
        return (jnp.array([state.position, y]),) * 2

    x, y = jax.lax.scan(sweep, jnp.zeros(2), jax.random.split(KEY, 20_000))[1].T
    assert has_moments(x, 0, 1) and has_moments(x - y, 0, 0.4)


@pytest.mark.parametrize(
    ("sampler", "options"),
    [(automala, {}), (autohmc, {}), (automala, {"is_adjusted": False})],
)
def test_alternating_with_nuts_is_exact_unless_unadjusted(sampler, options):
    logdensity, kernel = funnel(2, 4.0).logdensity, sampler.build_kernel()
    nuts = blackjax.nuts(logdensity, 0.8, jnp.ones(2))

    def step(key, state):
        first, second = jax.random.split(key)
        return kernel(second, nuts.step(first, state)[0], logdensity, **options)

    states, _ = run_chain(nuts._replace(step=step), nuts.init(jnp.ones(2)), 40_000)
    x1, x2 = states.position.T
    is_exact = has_moments(x1, 0, 9) and has_moments(x2 * np.exp(-x1 / 4), 0, 1)
    assert is_exact == (not options)
