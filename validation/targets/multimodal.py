"""Targets whose evidence and mode weights are known exactly, or by quadrature."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from scipy import special, stats


class Prior(NamedTuple):
    """Independent coordinates: uniform within `width` of `centre`, or normal."""

    dimension: int
    centre: float
    width: float
    is_uniform: bool = False

    def logdensity(self, x: Any) -> Any:
        z = (x - self.centre) / self.width
        if self.is_uniform:
            height = -self.dimension * np.log(2 * self.width)
            return jnp.where(jnp.all(jnp.abs(z) <= 1), height, -jnp.inf)
        return -jnp.sum(z**2 + np.log(2 * np.pi * self.width**2)) / 2

    def sample(self, key: Any) -> Any:
        shape = (self.dimension,)
        if self.is_uniform:
            return self.centre + self.width * jax.random.uniform(
                key, shape, float, -1, 1
            )
        return self.centre + self.width * jax.random.normal(key, shape)

    def from_cube(self, u: np.ndarray) -> np.ndarray:
        return self.centre + self.width * (
            2 * u - 1 if self.is_uniform else special.ndtri(u)
        )


class SchoolsPrior(NamedTuple):
    """The mean, the log of a half-Cauchy scale, and eight effects or their scores."""

    is_centred: bool
    dimension: int = 10
    centre: float = 0.0

    def logdensity(self, x: Any) -> Any:
        scale = np.log(0.4 / np.pi) + x[1] - jnp.log1p(jnp.exp(2 * x[1]) / 25)
        z = (x[2:] - x[0]) * jnp.exp(-x[1]) if self.is_centred else x[2:]
        return (
            _normal(x[0], 5) + scale + _normal(z, 1).sum() - 8 * x[1] * self.is_centred
        )

    def sample(self, key: Any) -> Any:
        u = jax.random.uniform(key, (self.dimension,))
        return self._from_scores(jax.scipy.special.ndtri(u), u[1], jnp)

    def from_cube(self, u: np.ndarray) -> np.ndarray:
        return self._from_scores(special.ndtri(u), u[1], np)

    def _from_scores(self, z: Any, share: Any, xp: Any) -> Any:
        mean, scale = 5 * z[0], 5 * xp.tan(share * np.pi / 2)
        effects = mean + scale * z[2:] if self.is_centred else z[2:]
        return xp.hstack([mean, xp.log(scale), effects])


class Multimodal(NamedTuple):
    """`log_likelihood(x, xp)` runs in NumPy or in JAX.

    `membership` maps draws to each mode's share in them, whose means are `weights`.
    """

    prior: Prior | SchoolsPrior
    log_likelihood: Callable[[Any, Any], Any]
    log_evidence: float
    membership: Callable[[np.ndarray], np.ndarray]
    weights: np.ndarray
    starts: np.ndarray | None = (
        None  # one for each chain, if a mode is too small to find
    )

    def logdensity(self, x: Any) -> Any:
        return self.prior.logdensity(x) + self.log_likelihood(x, jnp)


def _logsumexp(terms: Any, xp: Any) -> Any:
    if xp is np:
        return np.logaddexp.reduce(terms, axis=-1)
    return jax.scipy.special.logsumexp(terms, axis=-1)


def _normal(x: Any, deviation: Any) -> Any:
    return -((x / deviation) ** 2 + np.log(2 * np.pi * deviation**2)) / 2


def _mixture(
    prior: Prior, centres: np.ndarray, deviations: np.ndarray, weights: np.ndarray
) -> Multimodal:
    """A posterior that is a normalised mixture. The first axis is the component."""
    weights = weights / weights.sum()

    def terms(x: Any) -> Any:
        return np.log(weights) + _normal(x[..., None, :] - centres, deviations).sum(-1)

    return Multimodal(
        prior,
        lambda x, xp: _logsumexp(terms(x), xp) - _normal(x, prior.width).sum(),
        0.0,
        lambda x: special.softmax(terms(x), axis=-1),
        weights,
    )


def gaussians() -> Multimodal:
    """Forty in a plane, with weights that differ by up to 10 times."""
    rng = np.random.default_rng(0)
    centres, deviations = rng.uniform(-40, 40, (40, 2)), rng.uniform(0.5, 1.5, (40, 1))
    return _mixture(Prior(2, 0, 30), centres, deviations, np.geomspace(1, 10, 40))


def unequal_widths(count: int, dimension: int) -> Multimodal:
    """Modes at random places, of which the widest is 10 times as wide as the narrowest.

    A chain starts at a draw from each, since no sampler would find the narrow ones.
    """
    rng = np.random.default_rng([count, dimension])
    centres, weights = rng.normal(0, 4, (count, dimension)), rng.uniform(1, 3, count)
    deviations = np.geomspace(0.1, 1, count)[:, None]
    starts = np.resize(rng.normal(centres, deviations), (max(count, 4), dimension))
    mixture = _mixture(Prior(dimension, 0, 5), centres, deviations, weights)
    return mixture._replace(starts=starts)


def spike() -> Multimodal:
    """It holds 90% of the mass, in a slab 10 times as wide. Chains start at its peak."""
    deviations, weights = np.array([[1], [0.1]]), np.array([1.0, 9.0])
    mixture = _mixture(Prior(20, 0, 2), np.zeros((2, 20)), deviations, weights)
    return mixture._replace(starts=np.zeros((4, 20)))


def eight_schools(is_centred: bool) -> Multimodal:
    """The data of Rubin (1981). Its one mode is split at a scale of 1."""
    y, errors = np.array(
        [[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]]
    )
    logs = (np.arange(-1600, 800) + 0.5) / 100
    heights = [
        stats.multivariate_normal.logpdf(y, cov=np.diag(errors**2 + np.exp(2 * x)) + 25)
        for x in logs
    ]
    masses = np.exp(heights + logs) * stats.halfcauchy.pdf(np.exp(logs), scale=5) / 100

    def log_likelihood(x: Any, xp: Any) -> Any:
        effects = x[2:] if is_centred else x[0] + xp.exp(x[1]) * x[2:]
        return _normal(y - effects, errors).sum()

    return Multimodal(
        SchoolsPrior(is_centred),
        log_likelihood,
        np.log(masses.sum()),
        lambda x: x[..., 1:2] < 0,
        np.array([masses[logs < 0].sum() / masses.sum()]),
    )


def egg_box() -> Multimodal:
    """Of its 18 modes, 8 are cut in half by the prior and 2 to a quarter."""

    def log_likelihood(x: Any, xp: Any) -> Any:
        return (2 + xp.prod(xp.cos(x / 2), axis=-1)) ** 5

    peaks = np.array(
        [p for p in itertools.product(range(6), repeat=2) if sum(p) % 2 == 0]
    )
    weights = 0.5 ** np.sum(peaks % 5 == 0, axis=1)
    axis = (np.arange(1000) + 0.5) * np.pi / 100
    grid = log_likelihood(np.stack(np.meshgrid(axis, axis), axis=-1), np)
    return Multimodal(
        Prior(2, 5 * np.pi, 5 * np.pi, True),
        log_likelihood,
        special.logsumexp(grid) - np.log(grid.size),
        lambda x: np.all(np.round(x[..., None, :] / (2 * np.pi)) == peaks, axis=-1),
        weights / weights.sum(),
    )


def shells(dimension: int = 5) -> Multimodal:
    """Two of radius 2 and width 0.1, whose centres are 7 apart."""
    centres = np.outer([-3.5, 3.5], np.eye(dimension)[0])
    radii = np.linspace(1, 3, 2001)
    sphere = 2 * np.pi ** (dimension / 2) / special.gamma(dimension / 2)
    mass = np.trapezoid(stats.norm.pdf(radii, 2, 0.1) * radii ** (dimension - 1), radii)
    return Multimodal(
        Prior(dimension, 0, 6, True),
        lambda x, xp: _logsumexp(
            _normal(xp.linalg.norm(x - centres, axis=1) - 2, 0.1), xp
        ),
        np.log(2 * sphere * mass / 12.0**dimension),
        lambda x: x[..., :1] > 0,
        np.array([0.5]),
    )


def many_well() -> Multimodal:
    """Sixteen double wells, each beside a normal coordinate: 65,536 modes."""

    def well(x: Any) -> Any:
        return 6 * x**2 - x**4 + x / 2

    def log_likelihood(x: Any, xp: Any) -> Any:
        return xp.sum(well(x[:16]) - x[16:] ** 2 / 2) - _normal(x, 2).sum()

    grid = (np.arange(-5000, 5000) + 0.5) / 1000
    masses = np.exp(well(grid)) / 1000
    return Multimodal(
        Prior(32, 0, 2),
        log_likelihood,
        16 * np.log(masses.sum() * np.sqrt(2 * np.pi)),
        lambda x: x[..., :16] > 0,
        np.full(16, masses[grid > 0].sum() / masses.sum()),
    )


def regression() -> Multimodal:
    """Fifty correlated predictors, 200 rows and a known noise. It has one mode."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 50)) + 0.5 * rng.normal(size=(200, 1))
    y = design @ rng.normal(size=50) + rng.normal(size=200)
    mean = np.linalg.solve(design.T @ design + np.eye(50), design.T @ y)
    return Multimodal(
        Prior(50, 0, 1),
        lambda x, xp: _normal(y - design @ x, 1).sum(),
        stats.multivariate_normal.logpdf(y, cov=design @ design.T + np.eye(200)),
        lambda x: x[..., :2] > mean[:2],
        np.full(2, 0.5),
    )


def label_switching() -> Multimodal:
    """The three means of a normal mixture, in any of six orders."""
    y = np.random.default_rng(0).normal(np.repeat([-4.0, 0.0, 4.0], 20))
    axis = np.arange(-7, 7, 0.1)
    grid = sum(np.ix_(*[_normal(axis, 5)] * 3))
    for kernel in stats.norm.pdf(y[:, None], axis):
        grid = grid + np.log(sum(np.ix_(kernel, kernel, kernel)) / 3)
    orders = np.array(list(itertools.permutations(range(3))))
    return Multimodal(
        Prior(3, 0, 5),
        lambda x, xp: xp.sum(_logsumexp(_normal(y[:, None] - x, 1), xp) - np.log(3)),
        special.logsumexp(grid) + 3 * np.log(0.1),
        lambda x: np.all(np.argsort(x)[..., None, :] == orders, axis=-1),
        np.full(6, 1 / 6),
    )


MULTIMODAL: dict[str, Callable[[], Multimodal]] = {
    "40 Gaussians": gaussians,
    "egg box": egg_box,
    "shells": shells,
    "label switching": label_switching,
    "many-well": many_well,
    "regression": regression,
    "2 unequal modes in 5": partial(unequal_widths, 2, 5),
    "5 unequal modes in 10": partial(unequal_widths, 5, 10),
    "8 unequal modes in 20": partial(unequal_widths, 8, 20),
    "spike in a slab": spike,
    "eight schools, centred": partial(eight_schools, True),
    "eight schools, non-centred": partial(eight_schools, False),
}
