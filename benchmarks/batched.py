"""Whole fits of a batch of chains in one JAX program: ours, and BlackJAX's two."""

from collections.abc import Callable
from typing import Any

import blackjax
import jax
import optax
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jax import Array

from blackjax_automala import autohmc, autohmc_adaptation

# BlackJAX's default length. ChEES has no default optimiser, so this is Adam without
# momentum.
_NUM_WARMUP, _CHEES_OPTIMISER = 1000, optax.adam(0.025, b1=0, b2=0.95)


def pooled(logdensity: Callable, num_draws: int, key: Array, starts: Array) -> Array:
    """The draws have the axes (chain, draw, coordinate)."""
    first, second = jax.random.split(key)
    warmup = autohmc_adaptation(logdensity, num_chains=len(starts))
    (states, parameters), _ = warmup.run(first, starts)
    return _draws(autohmc(logdensity, **parameters), num_draws, second, states)


def chees(logdensity: Callable, num_draws: int, key: Array, starts: Array) -> Array:
    first, second = jax.random.split(key)
    warmup = blackjax.chees_adaptation(
        logdensity,
        len(starts),
        adaptation_info_fn=get_filter_adapt_info_fn(),
        mass_matrix_estimation="diagonal",
    )
    (states, parameters), _ = warmup.run(
        first, starts, 0.1, _CHEES_OPTIMISER, _NUM_WARMUP
    )
    return _draws(blackjax.dhmc(logdensity, **parameters), num_draws, second, states)


def nuts(logdensity: Callable, num_draws: int, key: Array, starts: Array) -> Array:
    warmup = blackjax.window_adaptation(
        blackjax.nuts, logdensity, adaptation_info_fn=get_filter_adapt_info_fn()
    )

    def chain(key: Array, start: Array) -> Array:
        first, second = jax.random.split(key)
        (state, parameters), _ = warmup.run(first, start, _NUM_WARMUP)
        step = blackjax.nuts(logdensity, **parameters).step
        return _scan(step, state, jax.random.split(second, num_draws))

    return jax.vmap(chain)(jax.random.split(key, len(starts)), starts)


def _draws(algorithm: Any, num_draws: int, key: Array, states: Any) -> Array:
    keys = jax.random.split(key, (num_draws, len(states.position)))
    return _scan(jax.vmap(algorithm.step), states, keys).swapaxes(0, 1)


def _scan(step: Callable, state: Any, keys: Array) -> Array:
    def advance(state: Any, key: Array) -> tuple[Any, Array]:
        state, _ = step(key, state)
        return state, state.position

    return jax.lax.scan(advance, state, keys)[1]
