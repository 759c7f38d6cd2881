import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.adaptation.base import get_filter_adapt_info_fn, return_all_adapt_info
from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from jax.sharding import Mesh, PartitionSpec

from blackjax_automala import autohmc, autohmc_adaptation, automala, automala_adaptation
from validation.targets.synthetic import banana, funnel

from ..helpers import (
    BAD_STARTS,
    KEY,
    has_moments,
    has_settled,
    run_chain,
    standard_normal,
)

ADAPTATIONS = {automala_adaptation: automala, autohmc_adaptation: autohmc}
both = pytest.mark.parametrize("adaptation", ADAPTATIONS, ids=["mala", "hmc"])


def normal_with(covariance):
    precision = np.linalg.inv(covariance)
    return lambda x: -x @ precision @ x / 2


def has_arrived(adaptation, deviations, start, **options):
    def logdensity(x):
        return standard_normal(x / deviations.astype(x.dtype))

    (state, parameters), _ = adaptation(logdensity, **options).run(KEY, start)
    algorithm = ADAPTATIONS[adaptation](logdensity, **parameters)
    return has_settled(run_chain(algorithm, state, 4000)[0].position / deviations)


@both
@pytest.mark.parametrize("case", BAD_STARTS)
def test_default_leaves_bad_starts(adaptation, case):
    assert has_arrived(adaptation, *BAD_STARTS[case])


@both
def test_extreme_scales_in_float32(adaptation):
    with jax.enable_x64(False):
        assert has_arrived(adaptation, *BAD_STARTS["extreme scales"])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_published_schedule_does_not_leave_a_bad_start():
    case = BAD_STARTS["thirty scales"]
    assert not has_arrived(automala_adaptation, *case, schedule="published")


@both
def test_any_length_from_one_compilation(adaptation, compilations):
    warmup, start = adaptation(standard_normal), jnp.ones(3)
    warmup.run(KEY, start, 5)
    compilations.clear()
    for num_steps, lengths in [
        (1, [1]),
        (2, [2]),
        (19, [2, 4, 13]),
        (23, [2, 4, 8, 9]),
    ]:
        (_, parameters), info = warmup.run(KEY, start, num_steps)
        assert info.num_steps.tolist() == lengths
        assert all(np.isfinite(np.asarray(v)).all() for v in parameters.values())
    assert warmup.run(KEY, start, num_rounds=4)[1].num_steps.tolist() == [2, 4, 8, 16]
    assert compilations == []


@both
def test_history_on_request_changes_nothing(adaptation):
    (plain, _), summary = adaptation(standard_normal).run(KEY, jnp.ones(2), 40)
    warmup = adaptation(standard_normal, adaptation_info_fn=return_all_adapt_info)
    (state, _), info = warmup.run(KEY, jnp.ones(2), 40)
    assert summary.history is None
    np.testing.assert_allclose(state.position, plain.position, 1e-6)
    np.testing.assert_array_equal(info.history.state.position[-1], state.position)
    assert (
        info.history.info.num_gradient_evals.sum() + 1 == info.num_gradient_evals.sum()
    )


def test_autohmc_ends_when_settled_unless_its_length_is_given():
    warmup = autohmc_adaptation(standard_normal)
    (_, parameters), info = warmup.run(KEY, jnp.ones(3))
    assert info.num_steps.sum() < 250 and info.num_steps[-1] == 0
    assert (
        info.step_size[-1] == parameters["step_size"] and info.acceptance_rate[-1] > 0.5
    )
    assert warmup.run(KEY, jnp.ones(3), 1000)[1].num_steps.sum() == 1000


def test_chains_under_vmap_end_each_at_its_own_step():
    def run(bend):
        def logdensity(x):
            return standard_normal([x[0], x[1] / jnp.exp(bend * x[0])]) - bend * x[0]

        (state, _), info = autohmc_adaptation(logdensity).run(KEY, jnp.ones(2))
        return state.position, info.num_steps.sum()

    positions, lengths = jax.jit(jax.vmap(run))(jnp.array([0.0, 3.0]))
    assert lengths[0] < lengths[1]
    np.testing.assert_allclose(positions[0], run(0.0)[0], 1e-4)


def test_blackjax_filter_works_on_the_history():
    keep = get_filter_adapt_info_fn(adapt_state_keys={"step_size"})
    warmup = automala_adaptation(standard_normal, adaptation_info_fn=keep)
    history = warmup.run(KEY, jnp.ones(2), 6)[1].history
    assert [leaf.shape for leaf in jax.tree.leaves(history)] == [(6,)]


@both
def test_memory_does_not_grow_with_the_steps(adaptation):
    def scratch(num_steps):
        run = jax.jit(lambda x: adaptation(standard_normal).run(KEY, x, num_steps)[0])
        return run.lower(jnp.ones(6000)).compile().memory_analysis().temp_size_in_bytes

    assert scratch(2**20) < 1.1 * scratch(2**8)


@both
def test_under_vmap_and_shard_map(adaptation):
    def run(key, x):
        return adaptation(standard_normal).run(key, x, 30)[0].parameters["step_size"]

    batch = jax.random.split(KEY, 4), jnp.arange(4.0)[:, None]
    split = PartitionSpec("chains")
    sharded = jax.shard_map(
        jax.vmap(run),
        mesh=Mesh(jax.devices(), "chains"),
        in_specs=split,
        out_specs=split,
    )
    expected = [run(key, x) for key, x in zip(*batch, strict=True)]
    np.testing.assert_allclose(jax.vmap(run)(*batch), expected, 1e-6)
    np.testing.assert_allclose(jax.jit(sharded)(*batch), expected, 1e-6)


@both
@pytest.mark.parametrize(
    "logdensity", [lambda x: 0.0, lambda x: jnp.where(jnp.all(x == 0), 0.0, -jnp.inf)]
)
def test_frozen_chain_keeps_its_starting_values(adaptation, logdensity):
    warmup = adaptation(
        logdensity,
        initial_step_size=0.5,
        initial_inverse_mass_matrix=np.array([4.0, 9.0]),
    )
    (_, parameters), info = warmup.run(KEY, jnp.zeros(2), 40)
    metric = parameters["inverse_mass_matrix"]
    np.testing.assert_allclose(np.diag(metric) if metric.ndim == 2 else metric, [4, 9])
    np.testing.assert_allclose(parameters["step_size"], 0.5)
    assert info.num_exhausted_searches.sum() == 40


@both
def test_mixed_precision_pytree(adaptation):
    position = {"a": 1, "b": np.ones(2, np.float32), "empty": np.zeros(0)}
    (state, parameters), _ = adaptation(standard_normal).run(KEY, position)
    algorithm = ADAPTATIONS[adaptation](standard_normal, **parameters)
    draws = run_chain(algorithm, state, 4000)[0].position["b"]
    assert draws.dtype == np.float32 and has_moments(draws[:, 0], 0, 1)


COVARIANCE = np.array([[1.0, 9.9, 0.0], [9.9, 100.0, 0.0], [0.0, 0.0, 1e-4]])


@pytest.mark.parametrize(
    ("adaptation", "options"),
    [
        (
            automala_adaptation,
            {"is_mass_matrix_diagonal": False, "estimator": "fisher"},
        ),
        (autohmc_adaptation, {}),
    ],
)
def test_fisher_metric_recovers_a_normal_covariance(adaptation, options):
    (_, parameters), _ = adaptation(normal_with(COVARIANCE), **options).run(
        KEY, np.ones(3)
    )
    ratios = np.linalg.eigvals(
        np.linalg.solve(COVARIANCE, parameters["inverse_mass_matrix"])
    )
    np.testing.assert_allclose(ratios, 1, 0.01)  # exact, but for the ridge


def test_dense_metric_is_the_covariance_of_the_last_round():
    warmup = automala_adaptation(
        normal_with(COVARIANCE),
        is_mass_matrix_diagonal=False,
        adaptation_info_fn=lambda state, *_: state.position,
    )
    (_, parameters), info = warmup.run(KEY, np.ones(3), num_rounds=9)
    expected = np.cov(info.history[-512:].T)
    np.testing.assert_allclose(parameters["inverse_mass_matrix"], expected, 1e-4)


def test_low_rank_metric_finds_the_long_direction():
    direction = np.ones(300) / np.sqrt(300)
    covariance = np.eye(300) + 400 * np.outer(direction, direction)
    (_, parameters), _ = autohmc_adaptation(normal_with(covariance)).run(
        KEY, np.ones(300)
    )
    metric = parameters["inverse_mass_matrix"]
    assert isinstance(metric, LowRankInverseMassMatrix)
    longest = metric.sigma * metric.U[:, np.argmax(metric.lam)]
    assert abs(longest @ direction) / np.linalg.norm(longest) > 0.9


def test_large_dimension_gets_a_diagonal_metric():
    deviations = np.geomspace(1, 0.1, 10_000)
    warmup = autohmc_adaptation(lambda x: standard_normal(x / deviations))
    (_, parameters), _ = warmup.run(KEY, np.ones(10_000), 100)
    np.testing.assert_allclose(parameters["inverse_mass_matrix"], deviations**2, 1e-6)


@both
def test_progress_bar_follows_the_warmup(adaptation):
    warmup = adaptation(standard_normal)
    warmup.run(KEY, jnp.ones(3), 5)  # a program compiled before must not hide the bar
    with blackjax.progress_bar() as bar:
        jax.block_until_ready(warmup.run(KEY, jnp.ones(3), 500))
    assert (bar.current_step + 1, bar.n_steps) == (100, 100)


def test_autohmc_leaves_an_exponential_wall():
    """The noise scale of a random walk, started where the log density is about -1e19."""

    def logdensity(x):
        log_scales = jnp.exp(x[0]) * jnp.cumsum(x[1:])
        return standard_normal(x) - jnp.sum(jnp.exp(-2 * log_scales) / 2 + log_scales)

    start = np.append(1.5, np.full(20, -0.25))
    assert logdensity(start) < -1e19
    (state, _), _ = autohmc_adaptation(logdensity).run(KEY, start)
    assert state.logdensity > -100


def test_autohmc_climbs_a_straight_slope():
    """Far below its mode, the log of an exponential variable has a constant gradient."""
    warmup = autohmc_adaptation(lambda x: x[0] - jnp.exp(x[0]) + standard_normal(x[1:]))
    (state, _), _ = warmup.run(KEY, np.append(-1e7, np.ones(20)))
    assert state.logdensity > -100


def test_autohmc_takes_long_trajectories_along_a_ridge():
    def length(logdensity):
        run = autohmc_adaptation(logdensity, reparameterize=False).run
        runs = [run(key, np.ones(2))[0].parameters for key in jax.random.split(KEY, 4)]
        assert not any("reparameterization" in tuned for tuned in runs)
        return np.mean([tuned["num_integration_steps"] for tuned in runs])

    assert length(banana().logdensity) > 10 * length(normal_with(COVARIANCE[:2, :2]))


def test_learned_change_of_variables_serves_the_bare_kernel_under_jit():
    logdensity = funnel(3, 1.0).logdensity
    run = jax.jit(lambda key: autohmc_adaptation(logdensity).run(key, np.ones(3))[0])
    state, tuned = run(KEY)
    states, infos = run_chain(autohmc(logdensity, **tuned), state, 20_000)
    np.testing.assert_allclose(
        states.logdensity, jax.vmap(logdensity)(states.position), atol=1e-8
    )
    assert infos.num_gradient_evals.mean() < 5
    first = states.position[:, 0]
    assert has_moments(first, 0, 9)
    # The same test tells this from the funnel cut at two deviations.
    assert not has_moments(first[first > -6], 0, 9)


@pytest.mark.parametrize("sampler", [automala, autohmc])
def test_window_adaptation_points_to_our_warmup(sampler):
    with pytest.raises(TypeError, match="_adaptation"):
        blackjax.window_adaptation(sampler, standard_normal).run(KEY, jnp.ones(2), 10)
