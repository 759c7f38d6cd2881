"""The kernels skip gradients, and still draw what the plain algorithms draw."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import (
    autohmc,
    autohmc_adaptation,
    automala,
    automala_adaptation,
    sample,
)
from blackjax_automala.mcmc._autohmc import AutoHMCKernel
from blackjax_automala.mcmc._automala import AutoMALAKernel
from blackjax_automala.mcmc._criteria import ENERGY_RANGE_WINDOW, REFINEMENT_LIMITS
from blackjax_automala.running._checks import Checks
from validation.targets.synthetic import banana, funnel

from ..helpers import KEY, assert_trees_equal, run_chain
from . import paper

VARIANCES = np.array([4.0, 0.3, 1.0])


def in_numpy(logdensity):
    evaluate = jax.jit(jax.value_and_grad(logdensity))
    return lambda x: jax.tree.map(np.asarray, evaluate(x))


@jax.jit
def automala_noise(key):
    return AutoMALAKernel().draw(key, 3, jnp.float64)


def randomness(key):
    noise = jax.tree.map(np.asarray, automala_noise(key))
    thresholds = np.exp([noise.log_a, noise.log_b, noise.log_uniform])
    return paper.Randomness(noise.extra[0], noise.momentum, *thresholds)


@pytest.mark.parametrize(
    ("make_target", "step_size", "criterion", "is_adjusted"),
    [
        (funnel, 1.0, "asymmetric", True),
        (funnel, 1e-3, "asymmetric", True),
        (banana, 50.0, "asymmetric", True),
        (funnel, 1.0, "symmetric", True),
        (funnel, 1.0, "asymmetric", False),
    ],
)
def test_automala_draws_as_the_paper(make_target, step_size, criterion, is_adjusted):
    target = make_target(3)
    kernel = automala.build_kernel(criterion=criterion)
    starts = target.draw(np.random.default_rng(0), 400)
    keys = jax.random.split(KEY, len(starts))

    def step(key, x):
        state = automala.init(x, target.logdensity)
        return kernel(
            key, state, target.logdensity, step_size, VARIANCES, is_adjusted=is_adjusted
        )

    states, info = jax.jit(jax.vmap(step))(keys, starts)
    plain = in_numpy(target.logdensity)
    options = is_adjusted, criterion == "symmetric"
    expected = [
        paper.transition(plain, x, step_size, VARIANCES, randomness(key), *options)
        for key, x in zip(keys, starts, strict=True)
    ]
    np.testing.assert_allclose(states.position, [row[0] for row in expected], 1e-9)
    np.testing.assert_array_equal(info.step_size, [row[1] for row in expected])
    assert set(info.rejection_reason.tolist()) == ({0, 1, 2} if is_adjusted else {0})


def plain_autohmc(target, x, step_size, mean_steps, noise):
    """Integrate every trial to its end, and run both searches in full."""
    _, jitter, length = noise.extra
    base = step_size * 2 ** (jitter - 0.5)
    num_steps = max(1, round(mean_steps * (0.5 + length)))

    lower, upper = ENERGY_RANGE_WINDOW

    def integrate(x, p, j, n):
        """Also gives the first energy error that broke the upper limit, if any did."""
        energies, broken_by = [np.sum(VARIANCES * p**2) / 2 - target(x)[0]], None
        for _ in range(n):
            x, flipped = paper.leapfrog(target, x, p, base * 2.0**j, VARIANCES)
            p = -flipped
            energies.append(np.sum(VARIANCES * p**2) / 2 - target(x)[0])
            if broken_by is None and not np.ptp(energies) < upper:
                broken_by = energies[-1]
        return x, -p, energies[0] - energies[-1], np.ptp(energies), broken_by

    def search(x, p):
        j, n = 0, num_steps
        if integrate(x, p, j, n)[3] <= lower:
            while integrate(x, p, j, n)[3] <= lower:
                j += 1
            return j - (integrate(x, p, j, n)[4] is not None), n
        while (broken_by := integrate(x, p, j, n)[4]) is not None:
            j -= 1
            if np.isfinite(broken_by) and 2 * n <= REFINEMENT_LIMITS[j % 2]:
                n *= 2
        return j, n

    p = noise.momentum / np.sqrt(VARIANCES)
    selected = search(x, p)
    new_x, new_p, ratio, *_ = integrate(x, p, *selected)
    is_reversible = search(new_x, new_p) == selected
    return new_x if is_reversible and noise.log_uniform <= ratio else x


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("step_size", [0.01, 1.0])
def test_autohmc_draws_as_its_plain_version(step_size):
    target = funnel(3)
    algorithm = autohmc(target.logdensity, step_size, VARIANCES, 3)
    starts = target.draw(np.random.default_rng(0), 150)
    keys = jax.random.split(KEY, len(starts))
    step = jax.jit(jax.vmap(lambda key, x: algorithm.step(key, algorithm.init(x))))
    states, info = step(keys, starts)
    noises = jax.vmap(lambda key: AutoHMCKernel().draw(key, 3, jnp.float64))(keys)
    plain = in_numpy(target.logdensity)
    for index, x in enumerate(starts):
        noise = type(noises)(*(np.asarray(rows)[index] for rows in noises[:-1]))
        expected = plain_autohmc(plain, x, step_size, 3, noise)
        np.testing.assert_allclose(states.position[index], expected, 1e-7)
    assert set(info.rejection_reason.tolist()) == {0, 1, 2}


@pytest.mark.parametrize("t_unadj", [0, 1, 3])
def test_published_schedule_is_algorithm_3(t_unadj):
    target, start = funnel(3), np.array([0.5, -1.0, 2.0])
    warmup = automala_adaptation(
        target.logdensity, schedule="published", num_unadjusted_steps=t_unadj
    )
    (state, parameters), _ = warmup.run(KEY, start, num_rounds=5)
    stream = (randomness(jax.random.fold_in(KEY, t)) for t in itertools.count())
    expected = paper.warm_up(in_numpy(target.logdensity), start, stream, 5, t_unadj)
    found = state.position, parameters["step_size"], parameters["inverse_mass_matrix"]
    for value, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, reference, 1e-6)


def test_full_reverse_search_changes_the_cost_and_no_draw():
    def chain(is_full):
        algorithm = automala(funnel().logdensity, full_reverse_search=is_full)
        return run_chain(algorithm, algorithm.init(jnp.ones(2)), 2000)

    (lazy, lazy_info), (full, full_info) = chain(False), chain(True)
    assert_trees_equal(lazy, full)
    assert np.all(full_info.reverse_step_size > 0)
    assert np.all(lazy_info.num_gradient_evals <= full_info.num_gradient_evals)
    assert lazy_info.num_gradient_evals.sum() < full_info.num_gradient_evals.sum()


@pytest.fixture
def counted():
    """The funnel, and a list that grows by one whenever it is really evaluated."""
    calls = []

    def logdensity(x):
        jax.debug.callback(lambda _: calls.append(None), x)
        return funnel().logdensity(x)

    def count():
        jax.effects_barrier()
        return len(calls)

    return logdensity, count


@pytest.mark.parametrize("sampler", [automala, autohmc])
def test_kernel_counts_the_gradients_it_evaluates(sampler, counted):
    logdensity, count = counted
    algorithm = sampler(logdensity)
    _, info = run_chain(algorithm, algorithm.init(jnp.ones(2)), 60)
    assert int(info.num_gradient_evals.sum()) + 1 == count()


@pytest.mark.parametrize("adaptation", [automala_adaptation, autohmc_adaptation])
def test_warmup_counts_the_gradients_it_evaluates(adaptation, counted):
    logdensity, count = counted
    _, info = adaptation(logdensity).run(KEY, jnp.ones(2), 70)
    assert int(info.num_gradient_evals.sum()) == count()


@pytest.mark.filterwarnings("ignore::blackjax_automala.SamplingWarning")
def test_sample_counts_the_gradients_it_evaluates(counted, monkeypatch):
    logdensity, count = counted
    finish, before_the_checks = Checks.finish, []

    def counting(*arguments):
        before_the_checks.append(count())
        return finish(*arguments)

    monkeypatch.setattr(Checks, "finish", counting)
    result = sample(KEY, logdensity, jnp.ones(2), 10, 2, num_warmup=30, thinning=3)
    warmup = result.warmup_info.num_gradient_evals.sum()
    assert [warmup + result.sample_stats["n_steps"].sum()] == before_the_checks
    assert count() - before_the_checks[0] < 100
