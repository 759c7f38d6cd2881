"""Square roots of BlackJAX's inverse mass matrices, and their mixing with the identity.

Transitions use a standard normal momentum `z` and a factor `A` whose product `A A'` is
the inverse mass matrix. The velocity is `A z` and the force is `A' gradient`, so a
transition multiplies by `A` and never solves with it.
"""

from contextlib import nullcontext
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import _local_scales
from ._arrays import is_concrete, matmul
from ._local_scales import LocalScales

InverseMassMatrix: TypeAlias = ArrayLike | LowRankInverseMassMatrix | None
_KINDS_OF_METRIC = (
    "inverse_mass_matrix must be None, a vector, a square matrix or a "
    "LowRankInverseMassMatrix"
)


class Factor(NamedTuple):
    """`A = diag(scale) (I + weight E)`.

    `E` is `dense`, or `basis diag(stretch) basis'`, or zero if those are None.
    A scalar `scale` stands for any dimension. A trajectory multiplies it by `local`.
    """

    scale: Array
    is_valid: Array
    weight: Array | None = None
    dense: Array | None = None
    basis: Array | None = None
    stretch: Array | None = None
    local: LocalScales | None = None


def velocity(factor: Factor, momentum: Array) -> Array:
    return factor.scale * _correlate(factor, momentum, transpose=False)


def force(factor: Factor, gradient: Array) -> Array:
    return _correlate(factor, factor.scale * gradient, transpose=True)


def mix_with_identity(factor: Factor, eta: Array) -> Factor:
    """Interpolate between the identity (`eta = 0`) and the metric (`eta = 1`).

    Inverse scales mix linearly, as in the paper. So do the correlation factors, whose
    mixture is triangular with a positive diagonal, or positive definite: invertible.
    """
    scale = factor.scale / (eta + (1 - eta) * factor.scale)
    is_diagonal = factor.dense is None and factor.basis is None
    local = factor.local and _local_scales.weaken(factor.local, eta)
    weight = None if is_diagonal else eta
    return factor._replace(scale=scale, weight=weight, local=local)


def factorise(
    inverse_mass_matrix: InverseMassMatrix | Factor, name: str = "inverse_mass_matrix"
) -> Factor:
    """Check a metric and take its square root, at once if its values are known."""
    if isinstance(inverse_mass_matrix, Factor):
        return inverse_mass_matrix
    is_known = is_concrete(inverse_mass_matrix)
    with jax.ensure_compile_time_eval() if is_known else nullcontext():
        if inverse_mass_matrix is None:
            return Factor(jnp.ones(()), jnp.array(True))
        if isinstance(inverse_mass_matrix, LowRankInverseMassMatrix):
            factor = _factorise_low_rank(*map(_as_array, inverse_mass_matrix))
            demand = "finite, with positive sigma and lam and orthonormal columns in U"
        elif (matrix := _as_array(inverse_mass_matrix)).ndim == 1:
            factor = Factor(jnp.sqrt(matrix), _all_positive(matrix))
            demand = "positive and finite in every entry"
        else:
            factor = _factorise_dense(matrix)
            demand = "finite, symmetric and positive definite"
    if is_concrete(factor) and not np.asarray(factor.is_valid):
        raise ValueError(f"{name} must be {demand}.")
    return factor


def with_local_scales(factor: Factor, table: ArrayLike | None) -> Factor:
    """Check a table of local scales, and attach it."""
    if table is None:
        return factor
    with jax.ensure_compile_time_eval() if is_concrete(table) else nullcontext():
        table = _as_array(table, "local_scales must be None or an array")
        local, is_valid = _local_scales.from_table(table)
    if is_concrete(is_valid) and not np.asarray(is_valid):
        raise ValueError(
            "local_scales must be finite, with low <= high, and its parents must be "
            "the indices of coordinates whose own low and high are 0."
        )
    return factor._replace(local=local, is_valid=factor.is_valid & is_valid)


def fit_to_position(factor: Factor, size: int, dtype: DTypeLike) -> Factor:
    """Check the dimension, and cast to the position's floating type."""
    if factor.scale.shape not in ((), (size,)):
        raise ValueError(
            f"inverse_mass_matrix is for {factor.scale.size} parameters, but the "
            f"position has {size}."
        )
    if factor.local and factor.local.low.size != size:
        raise ValueError(
            f"local_scales is for {factor.local.low.size} parameters, but the "
            f"position has {size}."
        )
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x,
        factor,
    )


def _correlate(factor: Factor, vector: Array, transpose: bool) -> Array:
    if factor.dense is not None:
        left, right = (vector, factor.dense) if transpose else (factor.dense, vector)
        change = matmul(left, right)
    elif factor.basis is not None and factor.stretch is not None:
        change = matmul(factor.basis, factor.stretch * matmul(vector, factor.basis))
    else:
        return vector
    return vector + (change if factor.weight is None else factor.weight * change)


def _factorise_dense(matrix: Array) -> Factor:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            "inverse_mass_matrix must be a vector or a square matrix, but has shape "
            f"{matrix.shape}."
        )
    scale = jnp.sqrt(jnp.diagonal(matrix))
    correlation = matrix / scale / scale[:, None]
    root = jnp.linalg.cholesky(correlation)
    is_symmetric = jnp.all(jnp.abs(correlation - correlation.T) < 1e-3)
    is_valid = is_symmetric & _all_positive(scale) & _all_positive(jnp.diagonal(root))
    return Factor(scale, is_valid, dense=root - jnp.eye(len(root), dtype=root.dtype))


def _factorise_low_rank(sigma: Array, basis: Array, lam: Array) -> Factor:
    if sigma.ndim != 1 or lam.ndim != 1 or basis.shape != (sigma.size, lam.size):
        raise ValueError(
            "A low-rank inverse_mass_matrix needs shapes (d,), (d, k) and (k,), but "
            f"has {sigma.shape}, {basis.shape} and {lam.shape}."
        )
    is_valid = _all_positive(sigma) & _all_positive(lam) & jnp.all(jnp.isfinite(basis))
    if is_concrete(basis):
        # A column whose `lam` is 1 has no effect, and BlackJAX pads with such columns.
        overlap = matmul(basis.T, basis) - jnp.eye(lam.size)
        is_used = lam != 1
        is_valid &= jnp.all(jnp.abs(overlap * is_used * is_used[:, None]) < 1e-2)
    return Factor(sigma, is_valid, basis=basis, stretch=jnp.sqrt(lam) - 1)


def _all_positive(values: Array) -> Array:
    return jnp.all((values > 0) & jnp.isfinite(values))


def _as_array(values: ArrayLike, demand: str = _KINDS_OF_METRIC) -> Array:
    try:
        array = jnp.asarray(values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{demand}, not {type(values).__name__}.") from error
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    return array.astype(jnp.promote_types(array.dtype, jnp.float32))
