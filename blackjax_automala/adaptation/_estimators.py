"""Metrics from the covariances of draws and of their gradients."""

import jax.numpy as jnp
from jax import Array

from ..mcmc._arrays import matmul


def or_previous(estimate: Array, previous: Array) -> Array:
    """Keep the previous value wherever a variance or scale is zero or not finite."""
    is_usable = jnp.isfinite(estimate) & (estimate >= jnp.finfo(estimate.dtype).tiny)
    return jnp.where(is_usable, estimate, previous)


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
    size = len(of_draws)
    floor = jnp.finfo(of_draws.dtype).eps ** 0.5 / 10
    level = jnp.sqrt(jnp.trace(of_draws) * jnp.trace(of_gradients)) / size
    ridge = floor * jnp.eye(size, dtype=of_draws.dtype)
    values, vectors = jnp.linalg.eigh(of_gradients / level + ridge)
    root = vectors * jnp.sqrt(jnp.maximum(values, floor))
    inverse_root = vectors / jnp.sqrt(jnp.maximum(values, floor))
    middle = matmul(root.T, matmul(of_draws / level + ridge, root))
    values, vectors = jnp.linalg.eigh(middle)
    half = matmul(inverse_root, vectors) * jnp.maximum(values, floor**2) ** 0.25
    values, vectors = jnp.linalg.eigh(matmul(half, half.T))
    return bound_spectrum(values), vectors


def bound_spectrum(values: Array) -> Array:
    """Bound the condition number, so that a Cholesky factor exists in this precision."""
    return jnp.maximum(values, 100 * jnp.finfo(values.dtype).eps * jnp.max(values))


def assemble(scale: Array, values: Array, vectors: Array) -> Array:
    half = scale[:, None] * vectors * jnp.sqrt(values)
    matrix = matmul(half, half.T)
    return (matrix + matrix.T) / 2
