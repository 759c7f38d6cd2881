"""Posteriors with simulated data. Only those in `HELD_OUT` did not shape the defaults."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._base import Target
from .hierarchical import log_half_cauchy

Model = tuple[int, Callable[[Array], Array]]


def held_out(name: str) -> Target:
    dimension, logdensity = _MODELS[name](np.random.default_rng(0))
    labels = tuple(f"x{index + 1}" for index in range(dimension))
    return Target(dimension, logdensity, lambda x: x, labels)


def _logistic(rng: np.random.Generator) -> Model:
    """500 rows of 30 correlated, unscaled predictors."""
    design = rng.normal(size=(500, 30)) + 2 * rng.normal(size=(500, 1)) + 1
    signs = np.sign(design @ rng.normal(0, 0.3, 30) + rng.logistic(size=500))
    design *= np.geomspace(0.1, 100, 30)
    return 30, lambda x: jnp.sum(jax.nn.log_sigmoid(signs * (design @ x))) - x @ x / 200


def _poisson_groups(rng: np.random.Generator) -> Model:
    """Counts in 40 groups with centred random effects."""
    counts = rng.poisson(3 * np.exp(rng.normal(0, 0.4, 40)))

    def logdensity(x: Array) -> Array:
        log_tau, mu, effects = x[0], x[1], x[2:]
        prior = log_half_cauchy(log_tau) - mu**2 / 50 - 40 * log_tau
        prior -= jnp.sum(((effects - mu) * jnp.exp(-log_tau)) ** 2) / 2
        return prior + jnp.sum(counts * effects - jnp.exp(effects))

    return 42, logdensity


def _volatility(rng: np.random.Generator) -> Model:
    """Stochastic volatility over 200 days, as a non-centred random walk."""
    returns = rng.normal(size=200) * np.exp(np.cumsum(rng.normal(0, 0.1, 200)))

    def logdensity(x: Array) -> Array:
        log_scales = x[1] + jnp.exp(x[0]) * jnp.cumsum(x[2:])
        prior = x[0] - 10 * jnp.exp(x[0]) - jnp.sum(x[1:] ** 2) / 2
        return prior - jnp.sum((returns * jnp.exp(-log_scales)) ** 2 / 2 + log_scales)

    return 202, logdensity


def _growth_curve(rng: np.random.Generator) -> Model:
    """A saturating curve through 25 points, with Student-t noise."""
    ages = np.linspace(1, 30, 25)
    lengths = 2.6 - 0.9**ages + 0.1 * rng.standard_t(4, 25)

    def logdensity(x: Array) -> Array:
        curve = x[0] - x[1] * jax.nn.sigmoid(x[2]) ** ages
        residuals = (lengths - curve) * jnp.exp(-x[3])
        fit = -2.5 * jnp.sum(jnp.log1p(residuals**2 / 4)) - 25 * x[3]
        return fit - jnp.sum(x**2) / 18

    return 4, logdensity


def _item_response(rng: np.random.Generator) -> Model:
    """Two-parameter logistic answers of 50 people to 10 questions."""
    odds = rng.lognormal(0, 0.3, 10) * (rng.normal(size=(50, 1)) - rng.normal(size=10))
    signs = np.sign(odds + rng.logistic(size=odds.shape))

    def logdensity(x: Array) -> Array:
        log_slopes, difficulties, abilities = x[:10], x[10:20], x[20:, None]
        odds = jnp.exp(log_slopes) * (abilities - difficulties)
        prior = -jnp.sum(log_slopes**2) * 2 - jnp.sum(x[10:] ** 2) / 2
        return prior + jnp.sum(jax.nn.log_sigmoid(signs * odds))

    return 70, logdensity


def _negative_binomial(rng: np.random.Generator) -> Model:
    """Overdispersed counts on a cubic in time, whose terms are nearly collinear."""
    design = np.vander(np.linspace(0, 2, 150), 4)
    counts = rng.poisson(np.exp(design @ [0.2, -1, 1.5, 1]) * rng.gamma(3, 1 / 3, 150))

    def logdensity(x: Array) -> Array:
        shape, log_odds = jnp.exp(x[0]), design @ x[1:] - x[0]
        fit = jax.lax.lgamma(counts + shape) - jax.lax.lgamma(shape)
        fit += counts * log_odds - (counts + shape) * jax.nn.softplus(log_odds)
        return jnp.sum(fit) - jnp.sum(x**2) / 18

    return 5, logdensity


def _varying_slopes(rng: np.random.Generator) -> Model:
    """150 rows in 30 groups, each with a centred intercept and slope."""
    groups, inputs = rng.integers(0, 30, 150), rng.normal(size=150)
    truth = rng.normal([[1.0], [0.5]], [[0.3], [0.2]], (2, 30))[:, groups]
    outputs = truth[0] + truth[1] * inputs + rng.normal(size=150)

    def logdensity(x: Array) -> Array:
        means, log_scales, effects = x[:2], x[2:5], x[5:].reshape(2, 30)
        residuals = outputs - effects[0, groups] - effects[1, groups] * inputs
        squares = jnp.append(
            jnp.sum((effects - means[:, None]) ** 2, axis=1), residuals @ residuals
        )
        prior = jnp.sum(log_scales - jnp.exp(2 * log_scales) / 2) - means @ means / 50
        counts = np.array([30, 30, 150])
        return prior - squares @ jnp.exp(-2 * log_scales) / 2 - counts @ log_scales

    return 65, logdensity


def _local_level(rng: np.random.Generator) -> Model:
    """A centred random walk of unknown step, seen 40 times with unit noise."""
    seen = np.cumsum(rng.normal(0, 0.2, 40)) + rng.normal(size=40)

    def logdensity(x: Array) -> Array:
        steps = jnp.diff(x[1:]) * jnp.exp(-x[0])
        prior = -38 * x[0] - jnp.exp(2 * x[0]) / 2 - steps @ steps / 2
        return prior - jnp.sum((seen - x[1:]) ** 2) / 2

    return 41, logdensity


def _sparse_regression(rng: np.random.Generator) -> Model:
    """A non-centred horseshoe on 40 rows of 15 predictors, of which two matter."""
    design = rng.normal(size=(40, 15))
    outputs = 2 * design[:, 0] - design[:, 1] + rng.normal(size=40)

    def logdensity(x: Array) -> Array:
        log_sigma, log_scales, raw = x[0], x[1:17], x[17:]
        residuals = outputs - design @ (raw * jnp.exp(log_scales[0] + log_scales[1:]))
        prior = jnp.sum(log_half_cauchy(log_scales)) - raw @ raw / 2
        fit = -(residuals @ residuals) * jnp.exp(-2 * log_sigma) / 2 - 40 * log_sigma
        return prior + log_sigma - jnp.exp(log_sigma) + fit

    return 32, logdensity


_MODELS = {
    "item_response": _item_response,
    "negative_binomial": _negative_binomial,
    "logistic": _logistic,
    "poisson_groups": _poisson_groups,
    "volatility": _volatility,
    "growth_curve": _growth_curve,
    "varying_slopes": _varying_slopes,
    "local_level": _local_level,
    "sparse_regression": _sparse_regression,
}
HELD_OUT = "item_response", "negative_binomial", "logistic", "sparse_regression"
SIMULATED = tuple(_MODELS)
