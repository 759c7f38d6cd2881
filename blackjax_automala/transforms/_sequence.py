"""A change of variables as a sequence of bijectors, in JAX."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import is_concrete, varying_axes, varying_like
from ._bijector import Change, Formula, Formulas


def parents_of(change: Change) -> np.ndarray:
    """The coordinates, such as scales, on which the map of the others depends."""
    parents = [bijector.used_parents for bijector in change]
    return np.unique(np.concatenate([np.zeros(0, int), *parents]))


def forward(change: Formulas, u: Array) -> tuple[Array, Array, Callable]:
    """Give `x`, the log of the Jacobian, and the map from `x`'s gradient to `u`'s."""

    def apply(u: Array) -> tuple[Array, Array]:
        total = jnp.zeros_like(u[0])
        for bijector in change:
            u, log_jacobian = _if_used(bijector, lambda b, u: b.forward(u), u)
            total += log_jacobian
        return u, total

    (x, log_jacobian), transpose = jax.vjp(apply, jnp.asarray(u))
    one = jnp.ones_like(log_jacobian)
    return x, log_jacobian, lambda gradient: transpose((gradient, one))[0]


def inverse(change: Formulas, x: Array) -> Array:
    for bijector in change[::-1]:
        x, _ = _if_used(bijector, lambda b, x: (b.inverse(x), jnp.zeros_like(x[0])), x)
    return x


def from_model(
    change: Formulas, x: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """Give `u`, the gradient of its log density, and the log of the Jacobian."""
    u = inverse(change, jnp.asarray(x))
    _, log_jacobian, pullback = forward(change, u)
    return u, pullback(gradient), log_jacobian


def _if_used(bijector: Formula, action: Callable, vector: Array) -> tuple[Array, Array]:
    """A saved array that is traced has every usual kind, whether or not it uses it."""
    given = jax.tree.map(jnp.asarray, bijector)
    # JAX cannot batch a `cond` whose condition varies between devices.
    if is_concrete(bijector) or any(map(varying_axes, jax.tree.leaves(given))):
        return action(given, vector)
    return jax.lax.cond(
        bijector.is_used,
        lambda x: varying_like(action(given, x), x),
        lambda x: (x, jnp.zeros_like(x[0])),
        vector,
    )
