"""Metrics from the covariances of draws and of their gradients."""

import jax.numpy as jnp
from jax import Array

from ..mcmc._arrays import matmul, namespace
from ._control import eigh, for_each, right_svd

# The mean and variance of the log magnitude of a standard normal variable.
LOG_MAGNITUDE_MEAN, LOG_MAGNITUDE_VARIANCE = -0.635, jnp.pi**2 / 8


def log_magnitude(values: Array) -> Array:
    """Gives 0 where the logarithm is not finite."""
    xp = namespace(values)
    logs = xp.log(xp.abs(values))
    return xp.where(xp.isfinite(logs), logs, 0)


def or_previous(estimate: Array, previous: Array) -> Array:
    """Keep the previous value wherever a variance or scale is zero or not finite."""
    xp = namespace(estimate, previous)
    is_usable = xp.isfinite(estimate) & (estimate >= xp.finfo(estimate.dtype).tiny)
    return xp.where(is_usable, estimate, previous)


def fisher_variances(of_draws: Array, of_gradients: Array) -> Array:
    """The diagonal metric closest to the target in Fisher divergence.

    It is exact for independent normals, from any two distinct points. BlackJAX's
    version floors the gradients' variance, which misses deviations above 1e5.
    """
    return jnp.sqrt(of_draws) / jnp.sqrt(of_gradients)


def fisher_spectrum(of_draws: Array, of_gradients: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of the matrix M that solves `M G M = X`.

    M is the geometric mean of the draws' covariance X and the inverse of the
    gradients' covariance G. Both must be scaled to comparable diagonals. A small ridge
    makes M the identity in directions that the draws did not explore.
    """
    xp = namespace(of_draws)
    size = len(of_draws)
    floor = xp.finfo(of_draws.dtype).eps ** 0.5 / 10
    level = xp.sqrt(xp.trace(of_draws) * xp.trace(of_gradients)) / size
    ridge = floor * xp.eye(size, dtype=of_draws.dtype)
    values, vectors = for_each(eigh, xp.stack([of_draws, of_gradients]) / level + ridge)
    deviations = xp.sqrt(xp.maximum(values, floor))
    roots = vectors * deviations[:, None]
    # The eigenvalues of this product's square would lose the ridge to rounding.
    singular, right = right_svd(matmul(roots[0].T, roots[1]))
    half = matmul(vectors[1] / deviations[1], right.T) * xp.sqrt(singular)
    values, vectors = eigh(matmul(half, half.T))
    return bound_spectrum(values), vectors


def bound_spectrum(values: Array) -> Array:
    """Bound the condition number, so that a Cholesky factor exists in this precision."""
    xp = namespace(values)
    return xp.maximum(values, 100 * xp.finfo(values.dtype).eps * xp.max(values))


def assemble(scale: Array, values: Array, vectors: Array) -> Array:
    xp = namespace(values)
    half = scale[:, None] * vectors * xp.sqrt(values)
    matrix = matmul(half, half.T)
    return (matrix + matrix.T) / 2
