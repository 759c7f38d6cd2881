"""Models whose evidence is known, with simulated data.

The effects integrate out in closed form or one at a time, which leaves a quadrature over
at most three hyperparameters. Those come first in each flat position.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, nn
from jax.scipy import special as jax_special
from jax.scipy.stats import norm
from scipy import optimize, special, stats

# The grid is uniform in the inverse sinh of the distance from the mode, in deviations.
_NODES = np.linspace(-4, 4, 65)
_STEP = 1e-3  # of the finite differences that shape the grid


class Exact(NamedTuple):
    """`marginal` is the joint log density of the hyperparameters and the data."""

    logdensity: Callable[[Array], Array]
    dimension: int
    marginal: Callable[..., Any]
    num_hyperparameters: int

    def log_evidence(self) -> float:
        start = np.zeros(self.num_hyperparameters)
        mode = optimize.minimize(lambda x: -self.marginal(*x), start).x
        slope = partial(
            optimize.approx_fprime, f=lambda x: -self.marginal(*x), epsilon=_STEP
        )
        hessian = np.atleast_2d(optimize.approx_fprime(mode, slope, _STEP))
        root = np.linalg.cholesky(np.linalg.inv(hessian))
        nodes = np.reshape(np.meshgrid(*[_NODES] * len(start)), (len(start), -1))
        with np.errstate(all="ignore"):
            terms = self.marginal(*(mode[:, None] + root @ np.sinh(nodes)))
        terms = np.nan_to_num(terms, nan=-np.inf) + np.log(np.cosh(nodes)).sum(axis=0)
        cell = np.log(np.diag(root) * (_NODES[1] - _NODES[0])).sum()
        return float(special.logsumexp(terms) + cell)


def _standard(*values: Any) -> Any:
    """Independent standard normal priors, in NumPy or in JAX."""
    return sum(-(value**2 + np.log(2 * np.pi)) / 2 for value in values)


def _normal_block(count: int, squares: Any, variance: Any) -> Any:
    """The log density of `count` centred normals with this sum of squares."""
    return -(count * np.log(2 * np.pi * variance) + squares / variance) / 2


def regression() -> Exact:
    """Twelve collinear predictors, and an unknown noise."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 12)) + 5 * rng.normal(size=(60, 1))
    y = design @ rng.normal(size=12) + rng.normal(size=60)
    values, vectors = np.linalg.eigh(design @ design.T)

    def logdensity(x: Array) -> Array:
        return _standard(x).sum() + norm.logpdf(y, design @ x[1:], jnp.exp(x[0])).sum()

    def marginal(log_noise: Any) -> Any:
        variances = np.add.outer(np.exp(2 * log_noise), np.maximum(values, 0))
        terms = _normal_block(1, (y @ vectors) ** 2, variances)
        return _standard(log_noise) + terms.sum(axis=-1)

    return Exact(logdensity, 13, marginal, 1)


def schools(is_centred: bool) -> Exact:
    """The eight schools of Rubin (1981), with a half-Cauchy scale."""
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def prior(mean: Any, log_scale: Any, xp: Any) -> Any:
        cauchy = np.log(2 / (5 * np.pi)) - xp.log1p(xp.exp(2 * log_scale) / 25)
        return _standard(mean / 5) - np.log(5) + cauchy + log_scale

    def logdensity(x: Array) -> Array:
        effects, own = _effects(x[2:], x[0], x[1], is_centred)
        return prior(x[0], x[1], jnp) + own + norm.logpdf(y, effects, errors).sum()

    def marginal(mean: Any, log_scale: Any) -> Any:
        variances = np.add.outer(np.exp(2 * log_scale), errors**2)
        terms = _normal_block(1, np.subtract.outer(mean, y) ** 2, variances)
        return prior(mean, log_scale, np) + terms.sum(axis=-1)

    return Exact(logdensity, 10, marginal, 2)


def _effects(
    raw: Array, mean: Any, log_scale: Array, is_centred: bool
) -> tuple[Array, Array]:
    """Normal effects, and the log prior of the coordinates that stand for them."""
    if is_centred:
        return raw, norm.logpdf(raw, mean, jnp.exp(log_scale)).sum()
    return mean + jnp.exp(log_scale) * raw, _standard(raw).sum()


def normal_groups(count: int, is_centred: bool) -> Exact:
    """Four observations a group, with an unknown mean, scale and noise."""
    rng = np.random.default_rng(1)
    y = rng.normal(0.5, 0.7, (count, 1)) + rng.normal(size=(count, 4))
    means = y.mean(axis=1)

    def logdensity(x: Array) -> Array:
        effects, own = _effects(x[3:], x[0], x[1], is_centred)
        likelihood = norm.logpdf(y, effects[:, None], jnp.exp(x[2])).sum()
        return _standard(*x[:3]) + own + likelihood

    def marginal(mean: Any, log_scale: Any, log_noise: Any) -> Any:
        noise = np.exp(2 * log_noise)
        between = 4 * count * (means.var() + (means.mean() - mean) ** 2)
        return (
            _standard(mean, log_scale, log_noise)
            + _normal_block(count, between, noise + 4 * np.exp(2 * log_scale))
            + _normal_block(3 * count, np.sum((y - means[:, None]) ** 2), noise)
        )

    return Exact(logdensity, count + 3, marginal, 3)


def crossed() -> Exact:
    """Each of 80 raters sees each of 40 items. The effects are not centred."""
    rng, raters, items = np.random.default_rng(2), 80, 40
    y = rng.normal(0, 0.8, (raters, 1)) + rng.normal(0, 0.3, items)
    y += 1 + rng.normal(size=y.shape)
    by_rater, by_item = y.mean(axis=1) - y.mean(), y.mean(axis=0) - y.mean()
    residual = np.sum((y - y.mean() - by_rater[:, None] - by_item) ** 2)

    def logdensity(x: Array) -> Array:
        rater, item, noise = jnp.exp(x[:3])
        mean = x[3] + rater * x[4 : 4 + raters, None] + item * x[4 + raters :]
        return _standard(x).sum() + norm.logpdf(y, mean, noise).sum()

    def marginal(*log_scales: Any) -> Any:
        rater, item, noise = np.exp(2 * np.array(log_scales))
        overall = y.size + items * rater + raters * item + noise
        return (
            _standard(*log_scales)
            + _normal_block(1, y.size * y.mean() ** 2, overall)
            + _normal_block(
                raters - 1, items * by_rater @ by_rater, noise + items * rater
            )
            + _normal_block(
                items - 1, raters * by_item @ by_item, noise + raters * item
            )
            + _normal_block((raters - 1) * (items - 1), residual, noise)
        )

    return Exact(logdensity, 4 + raters + items, marginal, 3)


def gamma_poisson(count: int) -> Exact:
    """One count a group, with gamma rates. Their logarithms are skewed."""
    rng = np.random.default_rng(3)
    y = rng.poisson(rng.gamma(3, 2, count))
    values, repeats = np.unique(y, return_counts=True)

    def logdensity(x: Array) -> Array:
        shape, rate, logs = jnp.exp(x[0]), jnp.exp(x[1]), x[2:]
        constant = count * (shape * x[1] - jax_special.gammaln(shape))
        terms = (shape + y) * logs - (rate + 1) * jnp.exp(logs) - special.gammaln(y + 1)
        return _standard(*x[:2]) + constant + terms.sum()

    def marginal(log_shape: Any, log_rate: Any) -> Any:
        shape, share = np.exp(log_shape)[..., None], special.expit(log_rate)[..., None]
        terms = stats.nbinom.logpmf(values, shape, share)
        return _standard(log_shape, log_rate) + terms @ repeats

    return Exact(logdensity, count + 2, marginal, 2)


def beta_binomial(count: int) -> Exact:
    """Twenty trials a group, with beta risks on the logit scale."""
    rng = np.random.default_rng(4)
    y = rng.binomial(20, rng.beta(2, 6, count))
    values, repeats = np.unique(y, return_counts=True)

    def logdensity(x: Array) -> Array:
        a, b = jnp.exp(x[:2])
        terms = (a + y) * nn.log_sigmoid(x[2:]) + (b + 20 - y) * nn.log_sigmoid(-x[2:])
        log_beta = jax_special.gammaln(jnp.array([a, b, a + b])) @ np.array(
            [1.0, 1, -1]
        )
        constant = np.log(special.comb(20, y)).sum() - count * log_beta
        return _standard(*x[:2]) + constant + terms.sum()

    def marginal(*logs: Any) -> Any:
        terms = stats.betabinom.logpmf(values, 20, *np.exp(logs)[..., None])
        return _standard(*logs) + terms @ repeats

    return Exact(logdensity, count + 2, marginal, 2)


def logistic_groups(count: int) -> Exact:
    """Six trials a group, with normal log odds that are not centred."""
    rng = np.random.default_rng(5)
    y = rng.binomial(6, special.expit(rng.normal(-0.5, 1.2, count)))
    values, repeats = np.unique(y, return_counts=True)
    nodes, weights = special.roots_hermitenorm(80)

    def logdensity(x: Array) -> Array:
        logits = x[0] + jnp.exp(x[1]) * x[2:]
        terms = y * logits - 6 * nn.softplus(logits) + np.log(special.comb(6, y))
        return _standard(x).sum() + terms.sum()

    def marginal(mean: Any, log_scale: Any) -> Any:
        logits = np.asarray(mean)[..., None] + np.multiply.outer(
            np.exp(log_scale), nodes
        )
        risks = special.expit(logits)[..., None, :]
        each = np.exp(stats.binom.logpmf(values[:, None], 6, risks))
        return (
            _standard(mean, log_scale)
            + np.log(each @ weights / weights.sum()) @ repeats
        )

    return Exact(logdensity, count + 2, marginal, 2)


def student() -> Exact:
    """A Student law with five degrees of freedom in 20 dimensions, whose integral is 1."""
    constant = stats.multivariate_t(np.zeros(20), df=5).logpdf(np.zeros(20))
    return Exact(lambda x: constant - 12.5 * jnp.log1p(x @ x / 5), 20, _standard, 1)


EXACT: dict[str, Callable[[], Exact]] = {
    "regression": regression,
    "eight schools, centred": partial(schools, is_centred=True),
    "eight schools, non-centred": partial(schools, is_centred=False),
    "Student": student,
    "crossed, non-centred": crossed,
    "beta-binomial, centred": partial(beta_binomial, 200),
    "logistic groups, non-centred": partial(logistic_groups, 300),
    "gamma-Poisson, centred": partial(gamma_poisson, 500),
    "normal groups, non-centred": partial(normal_groups, 600, is_centred=False),
    "normal groups, centred": partial(normal_groups, 1997, is_centred=True),
}
