"""Control flow and LAPACK for code that runs in JAX or in NumPy, as its arrays do.

autoHMC's retuning is some 150 small kernels that run 25 times, so XLA spends far longer
compiling it than NumPy spends running it. Given NumPy arrays, it compiles nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..mcmc._arrays import PyTree, namespace, varying_like

T = TypeVar("T")


def branch(
    condition: Array, if_true: Callable[[], T], if_false: Callable[[], T], like: PyTree
) -> T:
    """Run one of two functions. Under `shard_map`, the result varies as `like` does."""
    if namespace(condition, like) is np:
        return if_true() if condition else if_false()
    return jax.lax.cond(
        condition,
        lambda: varying_like(if_true(), like),
        lambda: varying_like(if_false(), like),
    )


def repeat_while(
    condition: Callable[[T], Array], step: Callable[[T], T], carry: T
) -> T:
    if namespace(carry) is not np:
        return jax.lax.while_loop(condition, step, carry)
    while condition(carry):
        carry = step(carry)
    return carry


def repeat(count: int, step: Callable[[T], T], carry: T) -> T:
    if namespace(carry) is not np:
        return jax.lax.fori_loop(0, count, lambda _, carry: step(carry), carry)
    for _ in range(count):
        carry = step(carry)
    return carry


def for_each(function: Callable, *batches: Array) -> Any:
    if namespace(batches) is not np:
        return jax.vmap(function)(*batches)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, *batches))


def sum_by_group(values: Array, groups: Array) -> Any:
    """Give each value's group total. `groups` are indices into `values`."""
    if namespace(values, groups) is np:
        return np.bincount(groups, values, len(values))[groups]
    return jnp.zeros_like(values).at[groups].add(values)[groups]


def eigh(matrix: Array) -> Any:
    """As JAX's: it symmetrises the matrix, and gives NaN where NumPy would raise."""
    if namespace(matrix) is not np:
        return jnp.linalg.eigh(matrix)
    try:
        return np.linalg.eigh((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        return np.nan * matrix[0], np.nan * matrix


def right_svd(matrix: Array) -> tuple[Array, Array]:
    """Singular values, and right singular vectors as rows. A failure gives NaN values."""
    xp = namespace(matrix)
    is_finite = xp.all(xp.isfinite(matrix))
    try:
        # LAPACK may never return from a matrix that is not finite.
        _, values, vectors = xp.linalg.svd(xp.where(is_finite, matrix, 0))
    except np.linalg.LinAlgError:
        return np.nan * matrix[0], matrix
    return xp.where(is_finite, values, xp.nan), vectors
