"""The kernels follow BlackJAX's conventions, and whatever JAX settings the caller has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc import metrics

from blackjax_automala import autohmc, autohmc_adaptation, automala, automala_adaptation

from ..helpers import KEY, assert_trees_equal, run_chain, standard_normal

both = pytest.mark.parametrize("sampler", [automala, autohmc], ids=["mala", "hmc"])


@both
@pytest.mark.parametrize("matrix", [[4.0, 0.5], [[4.0, 0.8], [0.8, 0.5]]])
def test_metric_object_is_its_matrix(sampler, matrix):
    matrix, state = jnp.array(matrix), sampler.init(jnp.ones(2), standard_normal)
    paths = [
        run_chain(sampler(standard_normal, inverse_mass_matrix=given), state, 10)[
            0
        ].position
        for given in (matrix, metrics.default_metric(matrix))
    ]
    np.testing.assert_allclose(*paths, atol=1e-9)


@both
def test_riemannian_metric_is_named(sampler):
    metric = metrics.gaussian_riemannian(lambda x: 1 + x**2)
    with pytest.raises(ValueError, match="needs the position"):
        algorithm = sampler(standard_normal, inverse_mass_matrix=metric)
        algorithm.step(KEY, algorithm.init(jnp.ones(2)))


@both
def test_is_divergent_where_no_step_fits(sampler):
    def is_divergent(logdensity):
        algorithm = sampler(logdensity, max_doublings=20)
        return jax.jit(algorithm.step)(KEY, algorithm.init(jnp.zeros(2)))[
            1
        ].is_divergent

    assert is_divergent(lambda x: jnp.where(jnp.all(x == 0), 0.0, -jnp.inf))
    assert not is_divergent(standard_normal)


@both
@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_chain_under_vmap_depends_on_its_own_key_alone(sampler, impl):
    algorithm = sampler(standard_normal)
    state, keys = (
        algorithm.init(jnp.ones(3)),
        jax.random.split(jax.random.key(0, impl=impl), 8),
    )
    step = jax.jit(lambda key: algorithm.step(key, state)[1].energy)
    np.testing.assert_allclose(jax.vmap(step)(keys), [step(key) for key in keys])


@pytest.mark.parametrize(
    ("adaptation", "sampler"),
    [(automala_adaptation, automala), (autohmc_adaptation, autohmc)],
)
def test_strict_promotion_changes_nothing(adaptation, sampler):
    def run():
        (state, tuned), _ = adaptation(lambda x: -jnp.sum(x * x)).run(
            KEY, jnp.ones(2), 30
        )
        return run_chain(sampler(lambda x: -jnp.sum(x * x), **tuned), state, 5)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strict = run()
    assert_trees_equal(strict, run())
