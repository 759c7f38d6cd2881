"""A gradient that is compiled apart from the sampler, and when it is fused in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import _jax_private, from_stan, sample
from blackjax_automala.running import _gradient, _padding, _runner
from blackjax_automala.tracing import _computation
from blackjax_automala.transforms._conditional import rank_for

from ..helpers import KEY, assert_trees_equal, has_moments, short

COUNTS = np.array([3.0, 0, 7, 4])


def poisson(x):
    """The rate is gamma with shape 14 and rate 4. A part depends on the data alone."""
    constant = jax.scipy.special.gammaln(jnp.asarray(COUNTS) + 1)
    return jnp.sum(COUNTS * x["log_rate"] - jnp.exp(x["log_rate"]) - constant)


def run(num_samples=1000, **options):
    return sample(KEY, poisson, {"log_rate": 0.0}, num_samples, **options)


def is_right(result):
    return has_moments(np.exp(result.draws["log_rate"]), 14 / 4, 14 / 16)


@pytest.fixture
def forms(monkeypatch):
    """Whether each runner that was made is fused."""
    found, make = [], _runner.Runner.__init__

    def watched(self, move, target, is_fused, key_data):
        found.append(is_fused)
        make(self, move, target, is_fused, key_data)

    monkeypatch.setattr(_runner.Runner, "__init__", watched)
    return found


def test_a_model_never_seen_compiles_no_sampler(compilations, forms):
    sample(KEY, from_stan("parameters { real x; } model { x ~ std_normal(); }"))
    compilations.clear()
    assert is_right(run()) and forms == [False, False]
    assert not any("advance_chains" in name for name in compilations)


@short
def test_both_forms_make_the_same_chain_up_to_rounding(forms):
    options = {"algorithm": "automala", "num_warmup": 6}
    apart, fused = (run(10, fuse=fuse, **options) for fuse in (False, True))
    assert forms == [False, True]
    np.testing.assert_allclose(apart.draws["log_rate"], fused.draws["log_rate"], 1e-7)
    np.testing.assert_allclose(apart.sample_stats["lp"], fused.sample_stats["lp"], 1e-7)


@short
def test_a_long_run_is_fused_at_a_point_that_no_cut_moves(monkeypatch, forms, tmp_path):
    per_transition = run().sample_stats["n_steps"].mean(axis=1).sum()
    monkeypatch.setattr(_gradient, "_CALLS_PER_OPERATION", 0)
    monkeypatch.setattr(_gradient, "_CALLS_PER_SAMPLER", 3000 * per_transition)
    forms.clear()
    whole = run(12_000)
    assert forms == [False, True] and is_right(whole)
    run(700, checkpoint=tmp_path)
    assert_trees_equal(run(6001, checkpoint=tmp_path).extend(5999).draws, whole.draws)


def test_a_python_callback_is_fused():
    def noisy(x):
        jax.debug.callback(lambda: None)
        return poisson(x)

    density, data = _computation.trace_density(noisy, {"log_rate": 0.0})
    assert _gradient.compile_gradient(density, data) is None


def test_an_error_inside_the_sampler_is_raised(monkeypatch):
    def fail():
        raise MemoryError("in the gradient")

    monkeypatch.setattr(_gradient, "_keep_thread_state", fail)
    with pytest.raises(MemoryError, match="in the gradient"):
        run()


def test_without_a_second_client_the_model_is_fused(monkeypatch, forms):
    monkeypatch.delattr("jaxlib.xla_client.make_cpu_client")
    uncached = _jax_private.second_cpu_device.__wrapped__
    monkeypatch.setattr(_jax_private, "second_cpu_device", uncached)
    assert is_right(run()) and forms == [True]


def test_without_parts_of_jaxprs_the_whole_is_computed(monkeypatch):
    def gone(*_):
        raise AttributeError

    monkeypatch.setattr(_computation, "split_constant_part", gone)
    density, data = _computation.trace_density(poisson, {"log_rate": 0.0})
    state = density.model(data).evaluate(np.zeros(1))
    np.testing.assert_allclose(state.logdensity, poisson({"log_rate": 0.0}))
    np.testing.assert_allclose(state.gradient, 10)


def test_fuse_is_checked():
    with pytest.raises(TypeError, match="fuse"):
        run(fuse="yes")


@pytest.mark.parametrize("lengths", [_padding.FINE_LENGTHS, _padding.COARSE_LENGTHS])
def test_padding_keeps_the_rank_of_a_network(lengths):
    for size in range(1, 1100):
        assert rank_for(_padding.padded_length(size, lengths)) == rank_for(size)
