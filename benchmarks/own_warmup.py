"""A BlackJAX user's jitted warm-up and chain, run again on new data of one shape."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jax import Array
from jax.scipy.stats import norm

from blackjax_automala import autohmc, autohmc_adaptation
from validation.metrics.draws import bulk_and_strict_ess

from .processes import in_new_process
from .timing import Row, cpu_seconds, with_geometric_mean

_NUM_DRAWS, _LATER_CALLS = 1000, 10
_DESIGN = np.random.default_rng(0).normal(size=(100, 5))
GROUPS = np.arange(96) % 12


class Density(NamedTuple):
    logdensity: Callable[[Any, Array], Array]  # of the data and the position
    simulate: Callable[[np.random.Generator], np.ndarray]
    dimension: int


def _linear(y: Array, x: Array) -> Array:
    return (
        norm.logpdf(x, 0, 2).sum()
        + norm.logpdf(y, _DESIGN @ x[1:], jnp.exp(x[0])).sum()
    )


def _logistic(y: Array, x: Array) -> Array:
    logits = _DESIGN @ x
    return norm.logpdf(x, 0, 2).sum() + jnp.sum(y * logits - jax.nn.softplus(logits))


def _groups(y: Array, x: Array) -> Array:
    means = x[0] + jnp.exp(x[1]) * x[2:]
    return norm.logpdf(x).sum() + norm.logpdf(y, means[GROUPS]).sum()


DENSITIES = {
    "linear regression": Density(
        _linear, lambda rng: rng.normal(_DESIGN @ rng.normal(size=5)), 6
    ),
    "logistic regression": Density(
        _logistic, lambda rng: 1.0 * (rng.logistic(_DESIGN @ rng.normal(size=5)) > 0), 5
    ),
    "non-centred groups": Density(
        _groups, lambda rng: rng.normal(rng.normal(size=12)[GROUPS]), 14
    ),
}
_WARM_UPS: dict[str, tuple[Any, Callable]] = {
    "ours": (autohmc, autohmc_adaptation),
    "NUTS": (
        blackjax.nuts,
        partial(
            blackjax.window_adaptation,
            blackjax.nuts,
            adaptation_info_fn=get_filter_adapt_info_fn(),
        ),
    ),
}


def _measure(sampler: str, name: str) -> tuple[float, float]:
    """The first call's seconds, and the later calls' strict ESS a second."""
    (build, adaptation), density = _WARM_UPS[sampler], DENSITIES[name]

    @jax.jit
    def fit(key: Array, y: Array) -> Array:
        logdensity, keys = partial(density.logdensity, y), jax.random.split(key)
        start = jnp.zeros(density.dimension)
        (state, parameters), _ = adaptation(logdensity).run(keys[0], start)
        algorithm = build(logdensity, **parameters)

        def step(state: Any, key: Array) -> tuple[Any, Array]:
            state, _ = algorithm.step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(keys[1], _NUM_DRAWS))[1]

    rng, times, sizes = np.random.default_rng(1), [], []
    for key in jax.random.split(jax.random.key(0), 1 + _LATER_CALLS):
        draws, elapsed = cpu_seconds(partial(fit, key, density.simulate(rng)))
        times.append(elapsed)
        sizes.append(min(bulk_and_strict_ess(x[None])[1] for x in np.asarray(draws).T))
    return times[0], sum(sizes[1:]) / sum(times[1:])


def own_warmup() -> list[Row]:
    """Your own jitted warm-up and chain of 1,000, against `window_adaptation` and NUTS."""
    first, later = [], []
    for name in DENSITIES:
        (our_time, our_rate), (time, rate) = (
            in_new_process(partial(_measure, sampler, name)) for sampler in _WARM_UPS
        )
        first.append(
            Row(f"{name}: first call, seconds", our_time, time, time / our_time)
        )
        later.append(
            Row(f"{name}: later, strict ESS a second", our_rate, rate, our_rate / rate)
        )
    return with_geometric_mean(first) + with_geometric_mean(later)
