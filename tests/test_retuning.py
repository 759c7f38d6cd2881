"""`sample` retunes a few chains in NumPy, with the code that is compiled elsewhere."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import autohmc, sample
from blackjax_automala.adaptation import _rounds, _schedule
from blackjax_automala.adaptation._autohmc import AutoHMCScheme
from blackjax_automala.adaptation._estimators import fisher_spectrum
from blackjax_automala.mcmc._autohmc import AutoHMCRecipe
from blackjax_automala.mcmc._position import flatten_model, flatten_state
from validation.targets.synthetic import funnel

from .helpers import BAD_STARTS, KEY, has_settled, standard_normal

pytestmark = pytest.mark.filterwarnings(
    "ignore::blackjax_automala.SamplingWarning", "error::RuntimeWarning"
)


@np.errstate(all="ignore")
def test_numpy_and_jax_fit_the_same_metric_and_local_scales():
    scheme, logdensity = AutoHMCScheme(AutoHMCRecipe()), funnel(4).logdensity
    schedule = _schedule.build_schedule(1000, scheme.max_opening_rounds)
    state = autohmc.init(jnp.ones(4), logdensity)
    model = flatten_model(logdensity, state.position)
    take_steps = jax.jit(partial(_rounds.take_steps, scheme, model, KEY))

    def on_host(*arguments):
        return jax.tree.map(np.asarray, take_steps(*jax.tree.map(narrow, arguments)))

    def narrow(value):
        return np.asarray(value, np.int32) if value.dtype.kind == "i" else value

    warmup = _rounds.start(scheme, flatten_state(state), jnp.ones(()), None)
    warmup, stop = jax.tree.map(np.asarray, (warmup, np.int32(510)))
    warmup = _rounds.advance(scheme, on_host, schedule, warmup, stop)
    clock = _schedule.read_clock(schedule, warmup.step, True)
    learner = on_host(warmup, clock, clock.window_end).learner

    found = scheme.parameters(scheme.retune(learner, clock))
    expected = scheme.parameters(jax.jit(scheme.retune)(learner, clock))
    assert not any(isinstance(value, jax.Array) for value in found.values())
    assert np.all(found["local_scales"][1:, 2] > 0)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-9), found, expected)


@pytest.mark.parametrize(
    ("case", "x64"), [*((case, True) for case in BAD_STARTS), ("extreme scales", False)]
)
def test_sample_leaves_bad_starts(case, x64):
    deviations, start = BAD_STARTS[case]

    def logdensity(x):
        return standard_normal(x / deviations.astype(x.dtype))

    with jax.enable_x64(x64):
        result = sample(KEY, logdensity, start[None], 4000, 1, start_per_chain=True)
    assert has_settled(result.draws[0] / deviations)


@pytest.mark.parametrize("size", [2, 101])
def test_frozen_chain_keeps_finite_parameters_after_any_length(size):
    def point(x):
        return jnp.where(jnp.all(x == 0), 0.0, jnp.nan)

    for num_warmup in (1, 2, 3, 7, 40):
        result = sample(KEY, point, np.zeros(size), 1, 1, num_warmup=num_warmup)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(result.parameters))


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-4), ("float32", 0.1)])
def test_metric_is_the_identity_where_the_draws_have_not_been(xp, dtype, error):
    """Rounding over the ridge is about 1e-6 in float64 and 1e-2 in float32."""
    draws = np.random.default_rng(0).normal(size=(2, 10))
    covariance = xp.asarray(draws.T @ draws, dtype)
    values, _ = fisher_spectrum(covariance, covariance)
    np.testing.assert_allclose(values, 1, error)
