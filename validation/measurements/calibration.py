"""Simulation-based calibration of the whole default call (Talts et al. 2018).

Parameters come from the prior and data from them, so the parameters' rank among the
posterior's draws is uniform. That covers what invariance cannot: the end of warm-up,
restarts, and stopping on the checks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from blackjax_automala import sample

from .chains import columns

QUANTITIES = "mean", "log scale", "first effect", "log density"
_NUM_GROUPS = 8
_THINNING = 20  # leaves draws that are nearly independent
_LUCKY_LENGTH = 5


class Hierarchy(NamedTuple):
    """A position holds the mean, the log scale, and then the centred effects."""

    simulate: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    log_likelihood: Callable[[Array, Array], Array]

    def logdensity(self, y: Array, x: Array) -> Array:
        prior = norm.logpdf(x[:2]).sum() + norm.logpdf(x[2:], x[0], jnp.exp(x[1])).sum()
        return prior + self.log_likelihood(y, x[2:]).sum()


HIERARCHIES = {
    "normal groups": Hierarchy(lambda rng, effects: rng.normal(effects), norm.logpdf),
    "binomial groups": Hierarchy(
        lambda rng, effects: 1.0 * rng.binomial(10, 1 / (1 + np.exp(-effects))),
        lambda y, effects: y * effects - 10 * jax.nn.softplus(effects),
    ),
}


def calibration(seed: int, target: str, repeats: int, batch: int) -> dict[str, Any]:
    """`batch` only tells the cells of one model apart, so that their seeds differ."""
    model, rng, rows = HIERARCHIES[target], np.random.default_rng(seed), []
    for key in jax.random.split(jax.random.key(seed), repeats):
        mean, log_scale = rng.normal(size=2)
        truth = np.r_[mean, log_scale, rng.normal(mean, np.exp(log_scale), _NUM_GROUPS)]
        logdensity = partial(
            model.logdensity, jnp.asarray(model.simulate(rng, truth[2:]))
        )
        result = sample(
            key,
            logdensity,
            np.zeros(len(truth)),
            chain_method="sequential",
            progress=False,
        )
        draws = np.dstack([result.draws[..., :3], result.sample_stats["lp"]])
        true_values = np.r_[truth[:3], logdensity(truth)]
        rows.append(
            {
                "ranks": _ranks(true_values, draws[:, ::_THINNING], rng),
                "twin_ranks": _ranks(true_values, stop_when_lucky(draws), rng),
                "is_warned": bool(result.warnings),
            }
        )
    return columns(rows)


def stop_when_lucky(draws: np.ndarray) -> np.ndarray:
    """The broken twin: each chain keeps the stretch in which it looked best.

    Every transition is still exact, so no check of invariance can see this fault.
    """
    thinned = draws[:, :: _THINNING // 2]
    stretches = thinned.reshape(len(draws), -1, _LUCKY_LENGTH, draws.shape[-1])
    best = stretches[..., -1].mean(axis=2).argmax(axis=1)
    return stretches[np.arange(len(draws)), best]


def _ranks(
    truth: np.ndarray, draws: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Spread over the unit interval, on which they are uniform for exact draws."""
    below = np.sum(draws < truth, axis=(0, 1))
    return (below + rng.random(len(truth))) / (draws[..., 0].size + 1)
