"""The path that an accelerator takes, on four CPU devices."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import from_stan, sample, sample_tempered
from blackjax_automala.running import _devices, _gradient
from blackjax_automala.running._gradient import TracedGradient

from ..helpers import has_moments, short

pytestmark = short
KEY = jax.random.key(0)
DESIGN = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 3)))[0]


@pytest.fixture(autouse=True)
def on_an_accelerator(monkeypatch):
    monkeypatch.setattr(_devices, "is_on_cpu", lambda: False)


@pytest.fixture
def one_device(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)


def regression(x):
    return -jnp.sum(jnp.dot(DESIGN, x) ** 2) / 2


def run_of(result):
    return result._continue.args[0]


@pytest.mark.parametrize("num_chains", [4, 8])
def test_data_go_to_each_device_once_and_no_draw_stays_there(monkeypatch, num_chains):
    placed, place = [], TracedGradient._place_data
    monkeypatch.setattr(
        TracedGradient, "_place_data", lambda *a: placed.append(a[2]) or place(*a)
    )
    before = sum(x.size for x in jax.live_arrays())
    result = sample(KEY, regression, np.zeros(3), 1000, num_chains)
    assert has_moments(result.draws[..., 0], 0, 1)
    assert sorted(device.id for device in placed) == [0, 1, 2, 3]
    assert sum(x.size for x in jax.live_arrays()) - before < result.draws.size / 4


def test_a_step_sends_one_array_and_probes_use_the_same_program(one_device):
    gradient = run_of(sample(KEY, regression, np.zeros(3), 20)).target.evaluate
    (((_, lanes), program),) = gradient._programs.items()
    calls, run = [], program.run
    program.run = lambda *given: calls.append((given, run(*given))) or calls[-1][1]
    try:
        gradient(np.ones((4, 3)))
    finally:
        program.run = run
    ((given, answer),) = calls
    assert lanes == 4 and isinstance(answer, jax.Array)
    assert [x.shape for x in given if not isinstance(x, jax.Array)] == [(4, 4)]


def test_the_host_advances_one_group_while_the_other_waits(one_device, monkeypatch):
    """Each group's first call waits for the other's, which one thread could not do."""
    meeting, guard = threading.Barrier(2, timeout=60), _gradient.Failures.as_rejections
    met = set()

    def meet(failures, answer):
        name = threading.current_thread().name
        if name != "MainThread" and name not in met:
            met.add(name)
            meeting.wait()
        return guard(failures, answer)

    monkeypatch.setattr(_gradient.Failures, "as_rejections", meet)
    result = sample(KEY, regression, np.zeros(3), 10, 256, num_warmup=40)
    assert len(met) == 2
    assert has_moments(result.draws[:, -1, 0], 0, 1)


@pytest.mark.parametrize("chosen", [None, "bfloat16"])
def test_products_have_full_precision_unless_the_user_has_chosen(one_device, chosen):
    with jax.default_matmul_precision(chosen):
        result = sample(KEY, lambda x: regression(x), np.zeros(3), 20)
    jaxpr = run_of(result).target.traced[0].computation.jaxpr
    assert ("HIGHEST" in str(jaxpr)) == (chosen is None)


def test_a_callback_that_cannot_be_vectorised_is_called_row_by_row(one_device):
    @jax.custom_jvp
    def density(x):
        return jax.pure_callback(lambda x: -(x**2) / 2, jax.typeof(x), x)

    density.defjvps(lambda tangent, _, x: -x * tangent)
    with jax.enable_x64(False):
        assert has_moments(sample(KEY, density, 0.0, 500).draws, 0, 1)


def test_a_stan_program_needs_no_cpu_backend(monkeypatch):
    def local_devices(backend=None, own=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return own()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    result = sample(KEY, from_stan("parameters {real x;} model {x ~ normal(0, 1);}"))
    assert has_moments(result.draws["x"], 0, 1)
    assert not run_of(result).target.placement.fixed_groups and not result.notes


@pytest.mark.parametrize("room", [2, 0])
def test_little_memory_gives_a_smaller_batch_or_an_error(one_device, monkeypatch, room):
    def compile_program(
        function, static, *rest, own=_gradient.compile_program, **options
    ):
        if function is _gradient.vectorised_gradients and static[1] > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return own(function, static, *rest, **options)

    monkeypatch.setattr(_gradient, "compile_program", compile_program)
    if not room:
        with pytest.raises(MemoryError, match="too little memory for one gradient"):
            sample(KEY, regression, np.zeros(3), 300, 10)
        return
    result = sample(KEY, regression, np.zeros(3), 300, 10)
    assert has_moments(result.draws[..., 0], 0, 1)
    assert "only 2 gradients at a time" in " ".join(result.notes)


def test_only_a_small_model_is_told_to_use_the_cpu(one_device):
    def is_told(density):
        return "a CPU is likely" in " ".join(
            sample(KEY, density, np.zeros(3), 20).notes
        )

    tall = np.random.default_rng(0).normal(size=(20_000, 3))
    assert is_told(regression)
    assert not is_told(lambda x: -jnp.mean(jnp.dot(tall, x) ** 2) / 2)


def test_a_ladder_runs_there_too(one_device):
    result = sample_tempered(KEY, regression, np.zeros(3), 500, 2)
    assert has_moments(result.draws[..., 0], 0, 1)
