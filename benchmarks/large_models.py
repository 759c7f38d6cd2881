"""Posteriors of the sizes for which people turn to a GPU, on simulated data.

Each builder gives a log density and its dimension. `share` shrinks the data.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

Posterior = tuple[Callable[[Array], Array], int]


def _normal(x: Array, sd: Array | float = 1.0) -> Array:
    return -jnp.sum((x / sd) ** 2) / 2


def _half_normal(log_sd: Array) -> Array:
    return jnp.sum(log_sd - jnp.exp(2 * log_sd) / 2)


def _bernoulli(y: Array, log_odds: Array) -> Array:
    return jnp.sum(y * log_odds - jax.nn.softplus(log_odds))


def _real(values: np.ndarray) -> Array:
    return jnp.asarray(values.astype(float))


def tall_logistic(share: float) -> Posterior:
    rng, rows, columns = np.random.default_rng(0), int(200_000 * share), 50
    design = rng.normal(size=(rows, columns))
    design += rng.normal(size=(rows, 3)) @ rng.normal(size=(3, columns))
    x, y = (
        _real(design),
        _real(rng.random(rows) < expit(design @ rng.normal(0, 0.1, columns))),
    )
    return (
        lambda b: _normal(b) + _bernoulli(y, jnp.dot(x, b, precision="highest")),
        columns,
    )


def item_response(share: float) -> Posterior:
    """Two parameters an item, non-centred."""
    rng, people, items = (
        np.random.default_rng(2),
        int(400 * share**0.5),
        int(100 * share**0.5),
    )
    gaps = rng.normal(size=(people, 1)) - rng.normal(0.5, 1, items)
    y = _real(rng.random((people, items)) < expit(rng.lognormal(0, 0.4, items) * gaps))

    def logdensity(p: Array) -> Array:
        log_sd, mean, z = p[:2], p[2], p[3:]
        slope = jnp.exp(jnp.exp(log_sd[0]) * z[:items])
        level = mean + jnp.exp(log_sd[1]) * z[items : 2 * items]
        prior = _half_normal(log_sd) + _normal(mean, 2) + _normal(z)
        return prior + _bernoulli(y, slope * (z[2 * items :, None] - level))

    return logdensity, 3 + 2 * items + people


def group_slopes(share: float) -> Posterior:
    """A correlated intercept and slope in groups of unequal size, non-centred."""
    rng, groups, rows = np.random.default_rng(3), int(1000 * share), int(30_000 * share)
    sizes = rng.lognormal(0, 1, groups)
    g, design = (
        rng.choice(groups, rows, p=sizes / sizes.sum()),
        rng.normal(size=(rows, 4)),
    )
    truth = (rng.normal(size=(groups, 2)) @ [[1, 0.2], [0, 0.4]])[g]
    line = 1 + design @ [0.5, -0.3, 0.2, 0] + truth[:, 0] + truth[:, 1] * design[:, 0]
    x, y = _real(design), _real(rng.normal(line))

    def logdensity(p: Array) -> Array:
        log_sd, rho, b, z = p[:3], jnp.tanh(p[3]), p[4:9], p[9:].reshape(2, groups)
        first = jnp.exp(log_sd[0]) * z[0]
        second = jnp.exp(log_sd[1]) * (rho * z[0] + jnp.sqrt(1 - rho**2) * z[1])
        mean = b[0] + jnp.sum(x * b[1:], 1) + first[g] + second[g] * x[:, 0]
        prior = (
            _half_normal(log_sd) + 2 * jnp.log1p(-(rho**2)) + _normal(b, 3) + _normal(z)
        )
        return prior + _normal(y - mean, jnp.exp(log_sd[2])) - rows * log_sd[2]

    return logdensity, 9 + 2 * groups


def sparse_logistic(share: float) -> Posterior:
    """Local and global Gamma(0.5, 0.5) scales, non-centred. It is small at any share."""
    rng, rows, columns = np.random.default_rng(5), int(1000 * share**0.5), 25
    design = 0.9 * rng.normal(size=(rows, columns)) + 0.4 * rng.normal(size=(rows, 1))
    truth = rng.normal(0, 0.6, columns) * (rng.random(columns) < 0.5)
    x, y = _real(design), _real(rng.random(rows) < expit(design @ truth))

    def logdensity(p: Array) -> Array:
        logs, z = p[: columns + 1], p[columns + 1 :]
        log_odds = jnp.dot(x, z * jnp.exp(logs[0] + logs[1:]), precision="highest")
        return jnp.sum(logs - jnp.exp(logs)) / 2 + _normal(z) + _bernoulli(y, log_odds)

    return logdensity, 2 * columns + 1


LARGE_MODELS = tall_logistic, item_response, group_slopes, sparse_logistic
