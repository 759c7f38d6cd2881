"""Both kernels under JAX's transformations, on odd positions and densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from jax.sharding import Mesh, PartitionSpec
from scipy import stats

from blackjax_automala import Preconditioner, RejectionReason, autohmc, automala
from blackjax_automala.mcmc import _metric
from blackjax_automala.mcmc._automala import AutoMALAKernel
from validation.targets.synthetic import funnel

from ..helpers import KEY, Z_LIMIT, has_moments, run_chain, standard_normal, z_score

both = pytest.mark.parametrize("sampler", [automala, autohmc], ids=["mala", "hmc"])
DENSE = np.array([[4.0, 1.0, 0.0], [1.0, 1.0, -0.2], [0.0, -0.2, 0.3]])
LOW_RANK = LowRankInverseMassMatrix(
    np.array([2.0, 1.0, 0.5]), np.array([[0.6], [0.8], [0.0]]), np.array([5.0])
)


@both
def test_vmap_and_shard_map_agree_with_a_loop(sampler):
    kernel, logdensity = sampler.build_kernel(), funnel(3).logdensity

    def step(key, x, step_size, metric):
        state = sampler.init(x, logdensity)
        state, info = kernel(key, state, logdensity, step_size, metric)
        return state.position, info.num_gradient_evals

    scales = np.linspace(0.2, 2, 8)
    starts = funnel(3).draw(np.random.default_rng(0), 8)
    batch = jax.random.split(KEY, 8), starts, scales, scales[:, None, None] * DENSE
    split = PartitionSpec("chains")
    sharded = jax.shard_map(
        jax.vmap(step),
        mesh=Mesh(jax.devices(), "chains"),
        in_specs=split,
        out_specs=split,
    )
    expected = jax.lax.map(lambda row: step(*row), batch)
    for mapped in (jax.vmap(step), sharded):
        positions, counts = jax.jit(mapped)(*batch)
        np.testing.assert_allclose(positions, expected[0], 1e-9)
        np.testing.assert_array_equal(counts, expected[1])


@both
@pytest.mark.parametrize("x64", [False, True])
def test_mixed_pytree_keeps_its_types_and_has_the_right_moments(sampler, x64):
    position = {
        "python": 0.5,
        "integer": 1,
        "nested": (np.ones((2, 2), np.float32), [np.zeros((0, 3))]),
        "half": jnp.ones(1, jnp.float16),
    }
    with jax.enable_x64(x64):
        algorithm = sampler(standard_normal)
        state = algorithm.init(position)
        states, _ = run_chain(algorithm, state, 6000)
    draws = states.position
    assert draws["integer"].dtype == (np.float64 if x64 else np.float32)
    assert (draws["nested"][0].dtype, draws["half"].dtype) == (np.float32, np.float16)
    assert draws["nested"][1][0].shape == (6000, 0, 3)
    for values in (draws["integer"], np.asarray(draws["nested"][0])[:, 0, 1]):
        assert has_moments(values, 0, 1)


@both
def test_float32_position_stays_float32_under_a_float64_density(sampler):
    algorithm = sampler(
        lambda x: standard_normal(x / np.ones(2)), np.float64(1), np.ones(2)
    )
    states, _ = run_chain(algorithm, algorithm.init(np.ones(2, np.float32)), 4000)
    assert (states.position.dtype, states.logdensity.dtype) == (np.float32, np.float64)
    assert has_moments(states.position[:, 0], 0, 1)


def test_moment_test_rejects_a_sampler_without_its_checks():
    kernel = automala.build_kernel()
    algorithm = automala(standard_normal)._replace(
        step=lambda key, state: kernel(key, state, standard_normal, is_adjusted=False)
    )
    states, _ = run_chain(algorithm, algorithm.init(jnp.ones(2)), 4000)
    assert not has_moments(states.position[:, 0], 0, 1)


@both
@pytest.mark.parametrize("outside", [-np.inf, np.nan, np.inf])
def test_density_with_a_boundary(sampler, outside):
    algorithm = sampler(lambda x: jnp.where(x > 0, -(x**2) / 2, outside))
    states, _ = run_chain(algorithm, algorithm.init(1.0), 20_000)
    assert np.all(states.position > 0)
    assert has_moments(states.position, np.sqrt(2 / np.pi), 1 - 2 / np.pi)


@both
def test_custom_vjp_density(sampler):
    @jax.custom_vjp
    def logdensity(x):
        return -((x - 3) ** 2) / 2

    logdensity.defvjp(lambda x: (logdensity(x), x), lambda x, g: (g * (3 - x),))
    algorithm = sampler(logdensity)
    states, _ = run_chain(algorithm, algorithm.init(3), 4000)
    assert has_moments(states.position, 3, 1)


@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_flat_density_ends_with_a_flag(sampler, dtype):
    algorithm = sampler(lambda x: 0.0)
    states, info = run_chain(algorithm, algorithm.init(np.ones(2, dtype)), 3)
    assert np.all(info.rejection_reason == RejectionReason.SEARCH_EXHAUSTED)
    assert np.all(states.position == 1)


@both
@pytest.mark.parametrize("deviation", [2.0**-64, 2.0**64])
def test_search_reaches_64_doublings_either_way(sampler, deviation):
    algorithm = sampler(lambda x: standard_normal(x / deviation))
    states, _ = run_chain(algorithm, algorithm.init(deviation), 4000)
    assert has_moments(states.position / deviation, 0, 1)


@pytest.mark.parametrize("mala_probability", [0.0, 1.0])
def test_unadjusted_step_refuses_a_non_finite_proposal(mala_probability):
    def logdensity(x):
        return jnp.where(x == 0, 0.0, jnp.nan)

    kernel = automala.build_kernel(mala_probability=mala_probability)
    state, info = kernel(
        KEY, automala.init(0.0, logdensity), logdensity, is_adjusted=False
    )
    reason = "NON_FINITE" if mala_probability else "SEARCH_EXHAUSTED"
    assert (state.position, info.rejection_reason) == (0, RejectionReason[reason])


def test_mala_mixture_takes_plain_steps_at_its_rate():
    algorithm = automala(standard_normal, 1e-3, mala_probability=0.25)
    _, info = run_chain(algorithm, algorithm.init(1.0), 4000)
    is_plain = info.step_size == 1e-3
    assert np.all(info.num_gradient_evals[is_plain] == 1)
    assert z_score(is_plain, 0.25) < Z_LIMIT


@both
def test_acceptance_rate_estimates_the_probability_of_moving(sampler):
    algorithm = sampler(funnel().logdensity)
    _, info = run_chain(algorithm, algorithm.init(jnp.ones(2)), 20_000)
    gaps = info.acceptance_rate - info.is_accepted
    assert not np.any(gaps) or z_score(gaps, 0) < Z_LIMIT
    metropolis_alone = np.exp(np.minimum(0, -info.energy_error))
    assert z_score(metropolis_alone - info.is_accepted, 0) > Z_LIMIT


@pytest.mark.parametrize(
    ("law", "zeros", "ones", "shapes"),
    [
        ("mixture", 1 / 3, 1 / 3, (1, 1)),
        ("single", 0, 1, None),
        ("smooth", 0, 0, (1, 1)),
        ("identity", 1, 0, None),
        (Preconditioner(2, 5, 0.25, 0.4), 0.3, 0.1, (2, 5)),
    ],
)
def test_preconditioner_law(law, zeros, ones, shapes):
    recipe, size = AutoMALAKernel(law), 20_000
    noise = jax.vmap(lambda key: recipe.draw(key, 1, float))(
        jax.random.split(KEY, size)
    )
    eta = np.asarray(noise.extra[:, 0])
    for value, share in ((0, zeros), (1, ones)):
        assert stats.binomtest(int(np.sum(eta == value)), size, share).pvalue > 1e-5
    if shapes:
        interior = eta[(eta > 0) & (eta < 1)]
        assert stats.kstest(interior, stats.beta(*shapes).cdf).pvalue > 1e-5
        assert stats.kstest(interior**1.2, stats.beta(*shapes).cdf).pvalue < 1e-5


@pytest.mark.parametrize("metric", [np.diag(DENSE), DENSE, LOW_RANK])
def test_metrics_mean_what_they_mean_to_blackjax(metric):
    from blackjax.mcmc.metrics import default_metric

    energy = default_metric(jax.tree.map(jnp.asarray, metric)).kinetic_energy
    for eta, expected in ((1.0, jax.hessian(energy)(jnp.zeros(3))), (0.0, np.eye(3))):
        factor = _metric.mix_with_identity(_metric.factorise(metric), jnp.array(eta))
        columns = [
            _metric.velocity(factor, _metric.force(factor, e)) for e in jnp.eye(3)
        ]
        np.testing.assert_allclose(columns, expected, atol=1e-12)


@both
def test_no_factorisation_inside_a_transition(sampler):
    algorithm = sampler(standard_normal, 1.0, DENSE)
    state, kernel = algorithm.init(jnp.ones(3)), sampler.build_kernel()
    for step in (
        algorithm.step,
        lambda k, s: kernel(k, s, standard_normal, 1.0, DENSE),
    ):
        program = str(jax.make_jaxpr(step)(KEY, state))
        assert not any(name in program for name in ("cholesky", "eigh", "callback"))
