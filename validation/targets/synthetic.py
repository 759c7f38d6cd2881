"""Targets with exact samplers, moments and marginal laws."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from ._base import Reference, Target


def funnel(dimension: int = 2, scale: float = 2.0) -> Target:
    """x1 ~ N(0, 9); the rest have deviation exp(x1 / scale). Scale 2 is Neal's."""

    def logdensity(x: Array) -> Array:
        log_deviation = x[0] / scale
        squares = jnp.sum((x[1:] * jnp.exp(-log_deviation)) ** 2)
        return -(x[0] ** 2) / 18 - (dimension - 1) * log_deviation - squares / 2

    def draw(rng: np.random.Generator, size: int) -> np.ndarray:
        x = rng.standard_normal((size, dimension))
        x[:, 0] *= 3
        x[:, 1:] *= np.exp(x[:, :1] / scale)
        return x

    def cdf(index: int, values: np.ndarray) -> np.ndarray:
        if index == 0:
            return ndtr(values / 3)
        return _normal_average(lambda z: ndtr(values * np.exp(-3 * z / scale)), scale)

    variances = np.full(dimension, np.exp(min(18 / scale**2, 700)))
    variances[0] = 9
    return _with_normal_first(logdensity, draw, cdf, np.zeros(dimension), variances)


def banana(dimension: int = 2, scale: float = 1.0) -> Target:
    """x1 ~ N(0, 10); the rest have mean x1^2 and variance scale^2 / 10."""
    width = scale / np.sqrt(10)

    def logdensity(x: Array) -> Array:
        return -(x[0] ** 2) / 20 - jnp.sum(((x[1:] - x[0] ** 2) / width) ** 2) / 2

    def draw(rng: np.random.Generator, size: int) -> np.ndarray:
        x = rng.standard_normal((size, dimension))
        x[:, 0] *= np.sqrt(10)
        x[:, 1:] = x[:, :1] ** 2 + width * x[:, 1:]
        return x

    def cdf(index: int, values: np.ndarray) -> np.ndarray:
        if index == 0:
            return ndtr(values / np.sqrt(10))
        # Average over whichever of the two terms is narrower.
        if width > 10:
            return _normal_average(lambda z: ndtr((values - 10 * z**2) / width), 0.5)
        return _normal_average(
            lambda z: 2 * ndtr(np.sqrt(np.maximum(values - width * z, 0) / 10)) - 1, 0.2
        )

    means, variances = np.full(dimension, 10.0), np.full(dimension, 200 + width**2)
    means[0], variances[0] = 0, 10
    return _with_normal_first(logdensity, draw, cdf, means, variances)


def normal(dimension: int = 2, smallest: float = 1.0, tracked: int = 1) -> Target:
    """Independent normals whose deviations fall geometrically from 1 to `smallest`."""
    return _independent_normals(np.geomspace(1, smallest, dimension), tracked)


def anisotropic(decades: float = 1.0, dimension: int = 2) -> Target:
    """Independent normals with deviations from 10^decades to 10^-decades."""
    return _independent_normals(np.logspace(decades, -decades, dimension), 2)


def cauchy(dimension: int = 3) -> Target:
    return Target(
        dimension,
        lambda x: -jnp.sum(jnp.log1p(x**2)),
        lambda x: x[:1],
        ("x1",),
        cdf=lambda index, values: 0.5 + np.arctan(values) / np.pi,
    )


def _independent_normals(deviations: np.ndarray, tracked: int) -> Target:
    dimension, variances = len(deviations), deviations**2
    kept = variances[:tracked]
    return Target(
        dimension,
        logdensity=lambda x: -jnp.sum((x / deviations) ** 2) / 2,
        track=lambda x: x[:tracked],
        labels=tuple(f"x{index + 1}" for index in range(len(kept))),
        reference=Reference(0 * kept, kept, square_variance=2 * kept**2),
        draw=lambda rng, size: deviations * rng.standard_normal((size, dimension)),
        cdf=lambda index, values: ndtr(values / deviations[index]),
        coordinate_moments=(np.zeros(dimension), variances),
    )


def _with_normal_first(
    logdensity: Callable[[Array], Array],
    draw: Callable[[np.random.Generator, int], np.ndarray],
    cdf: Callable[[int, np.ndarray], np.ndarray],
    means: np.ndarray,
    variances: np.ndarray,
) -> Target:
    first = variances[:1]
    reference = Reference(np.zeros(1), first, square_variance=2 * first**2)
    return Target(
        len(means),
        logdensity,
        lambda x: x[:1],
        ("x1",),
        reference,
        draw,
        cdf,
        (means, variances),
    )


def _normal_average(
    function: Callable[[float], np.ndarray], smoothness: float
) -> np.ndarray:
    """Integrate against N(0, 1) on a grid that is finer for a rougher function."""
    nodes = np.arange(-6.5, 6.5, min(smoothness, 1) / 10)
    weights = np.exp(-(nodes**2) / 2)
    total = sum(w * function(z) for z, w in zip(nodes, weights, strict=True))
    return total / weights.sum()


def disguised(target: Target) -> Target:
    """Shuffle the coordinates, shift them, and rescale them over several decades."""
    rng = np.random.default_rng(0)
    order, scales = (
        rng.permutation(target.dimension),
        np.exp(2 * rng.normal(size=target.dimension)),
    )
    shifts = 3 * scales * rng.normal(size=target.dimension)

    def original(x: Array) -> Array:
        return ((x - shifts) / scales)[order]

    return Target(
        target.dimension,
        lambda x: target.logdensity(original(x)),
        lambda x: target.track(original(x)),
        target.labels,
        target.reference,
    )
