"""The samplers under test, by name."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.base import get_filter_adapt_info_fn
from blackjax.base import SamplingAlgorithm
from jax import Array

from blackjax_automala import autohmc, autohmc_adaptation, automala, automala_adaptation

Tuned = tuple[Any, dict[str, Any], Array]  # state, parameters, gradients spent
DEFAULT_WARMUP = 1000


class Sampler(NamedTuple):
    """`build(logdensity, **parameters)` gives a BlackJAX sampling algorithm.

    `warm_up(key, logdensity, position, num_steps)` tunes it; None steps is its default.
    """

    build: Callable[..., SamplingAlgorithm]
    warm_up: Callable[[Array, Callable, Array, int | None], Tuned]


def count_gradients(info: Any) -> Array:
    if hasattr(info, "num_gradient_evals"):
        return info.num_gradient_evals
    if hasattr(info, "reverse_step_index"):
        # gist_step_size reports no count. This is the least that its searches can take.
        indices = jnp.array([info.step_index, info.reverse_step_index])
        return 1 + jnp.sum(1 + jnp.abs(indices) + (indices > 0))
    return jnp.asarray(getattr(info, "num_integration_steps", 1))


def get_sampler(name: str) -> Sampler:
    """Look up a registered name, or load a user's `module:factory`."""
    if ":" in name:
        return _untuned(load_factory(name))
    return SAMPLERS[name]


def load_factory(name: str) -> Callable[..., SamplingAlgorithm]:
    module, _, attribute = name.partition(":")
    try:
        factory = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"Cannot load --sampler {name}: {error}. Give module:factory, with the "
            "module's folder on PYTHONPATH."
        ) from error
    if not callable(factory):
        raise ValueError(f"--sampler {name} is not a function of the log density.")
    return factory


def _ours(
    build: Callable, adaptation: Callable, kernel: dict | None = None, **tuning: Any
) -> Sampler:
    def warm_up(key: Array, logdensity: Callable, x: Array, steps: int | None) -> Tuned:
        warmup = adaptation(logdensity, **(kernel or {}), **tuning)
        (state, parameters), info = warmup.run(key, x, steps)
        return state, parameters, info.num_gradient_evals.sum()

    return Sampler(partial(build, **(kernel or {})), warm_up)


def _nuts(**tuning: Any) -> Sampler:
    keep = get_filter_adapt_info_fn(info_keys={"num_integration_steps"})

    def warm_up(key: Array, logdensity: Callable, x: Array, steps: int | None) -> Tuned:
        warmup = blackjax.window_adaptation(
            blackjax.nuts, logdensity, adaptation_info_fn=keep, **tuning
        )
        (state, parameters), history = warmup.run(key, x, steps or DEFAULT_WARMUP)
        return state, parameters, 1 + history.info.num_integration_steps.sum()

    return Sampler(blackjax.nuts, warm_up)


def _untuned(build: Callable[..., SamplingAlgorithm]) -> Sampler:
    """Warm-up is burn-in at fixed settings."""

    def warm_up(key: Array, logdensity: Callable, x: Array, steps: int | None) -> Tuned:
        algorithm = build(logdensity)

        def step(state: Any, key: Array) -> tuple[Any, Array]:
            state, info = algorithm.step(key, state)
            return state, count_gradients(info)

        keys = jax.random.split(key, steps or DEFAULT_WARMUP)
        state, counts = jax.lax.scan(step, algorithm.init(x), keys)
        return state, {}, 1 + counts.sum()

    return Sampler(build, warm_up)


def _mala(logdensity: Callable, step_size: float = 1.0) -> SamplingAlgorithm:
    """`step_size` is the leapfrog step, as it is for autoMALA."""
    return blackjax.mala(logdensity, step_size**2 / 2)


def _gist(logdensity: Callable, step_size: float = 1.0) -> SamplingAlgorithm:
    def for_position(x: Array) -> SamplingAlgorithm:
        return blackjax.gist_step_size(
            logdensity, jnp.ones_like(x), step_size, criterion="asymmetric"
        )

    return SamplingAlgorithm(
        lambda x, rng_key=None: for_position(x).init(x),
        lambda key, state: for_position(state.position).step(key, state),
    )


def _published(preconditioner: str) -> Sampler:
    kernel = {"preconditioner": preconditioner}
    return _ours(automala, automala_adaptation, kernel, schedule="published")


SAMPLERS = {
    "autohmc": _ours(autohmc, autohmc_adaptation),
    "automala": _ours(automala, automala_adaptation),
    "automala_dense": _ours(
        automala,
        automala_adaptation,
        {"preconditioner": "single"},
        is_mass_matrix_diagonal=False,
        estimator="fisher",
    ),
    "automala_published": _published("mixture"),
    "automala_single": _published("single"),
    "automala_smooth": _published("smooth"),
    "automala_identity": _published("identity"),
    "nuts": _nuts(),
    "nuts_0.95": _nuts(target_acceptance_rate=0.95),
    "mala": _untuned(_mala),
    "gist": _untuned(_gist),
}
