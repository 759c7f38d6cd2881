"""Metrics from the covariances of draws and of their gradients."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._arrays import matmul, namespace

_RIDGE = 0.1  # times the root of the relative rounding
_LEAST_EIGENVALUE = 100  # over the largest, in relative roundings


def or_previous(estimate: Any, previous: Any) -> Any:
    """Keep the previous value wherever a variance or scale is zero or not finite."""
    xp = namespace(estimate, previous)
    is_usable = xp.isfinite(estimate) & (estimate >= xp.finfo(estimate.dtype).tiny)
    return xp.where(is_usable, estimate, previous)


def fisher_variances(of_draws: Any, of_gradients: Any) -> Any:
    """The diagonal metric closest to the target in Fisher divergence.

    It is exact for independent normals, from any two distinct points. BlackJAX's
    version floors the gradients' variance, which misses deviations above 1e5.
    """
    return of_draws**0.5 / of_gradients**0.5


def fisher_spectrum(of_draws: Any, of_gradients: Any) -> tuple[Any, Any]:
    """Eigenvalues and eigenvectors of the matrix M that solves `M G M = X`.

    M is the geometric mean of the draws' covariance X and the inverse of the
    gradients' covariance G. Both must be scaled to comparable diagonals. A small ridge
    makes M the identity in directions that the draws did not explore.
    """
    xp = namespace(of_draws)
    size = len(of_draws)
    floor = xp.finfo(of_draws.dtype).eps ** 0.5 * _RIDGE
    level = xp.sqrt(xp.trace(of_draws) * xp.trace(of_gradients)) / size
    ridge = floor * xp.eye(size, dtype=of_draws.dtype)
    values, vectors = eigh(xp.stack([of_draws, of_gradients]) / level + ridge)
    deviations = xp.sqrt(xp.maximum(values, floor))
    roots = vectors * deviations[:, None]
    # The eigenvalues of this product's square would lose the ridge to rounding.
    singular, right = _right_svd(matmul(roots[0].T, roots[1]))
    half = matmul(vectors[1] / deviations[1], right.T) * xp.sqrt(singular)
    values, vectors = eigh(matmul(half, half.T))
    return bound_spectrum(values), vectors


def bound_spectrum(values: Any, dtype: Any = None) -> Any:
    """Bound the condition number, so that a Cholesky factor exists in this precision."""
    xp = namespace(values)
    return xp.maximum(
        values, _LEAST_EIGENVALUE * xp.finfo(dtype or values.dtype).eps * xp.max(values)
    )


def assemble(scale: Any, values: Any, vectors: Any) -> Any:
    xp = namespace(values)
    half = scale[:, None] * vectors * xp.sqrt(values)
    matrix = matmul(half, half.T)
    return (matrix + matrix.T) / 2


def eigh(matrix: Any) -> Any:
    """As JAX's: it symmetrises the matrix, and gives NaN where NumPy would raise."""
    if namespace(matrix) is not np:
        return jnp.linalg.eigh(matrix)
    try:
        return np.linalg.eigh((matrix + matrix.mT) / 2)
    except np.linalg.LinAlgError:
        return np.nan * matrix[..., 0], np.nan * matrix


def _right_svd(matrix: Any) -> tuple[Any, Any]:
    """Singular values, and right singular vectors as rows. A failure gives NaN values."""
    xp = namespace(matrix)
    is_finite = xp.all(xp.isfinite(matrix))
    try:
        # LAPACK may never return from a matrix that is not finite.
        _, values, vectors = xp.linalg.svd(xp.where(is_finite, matrix, 0))
    except np.linalg.LinAlgError:
        return np.nan * matrix[0], matrix
    return xp.where(is_finite, values, xp.nan), vectors
