"""A change of variables as a sequence of bijectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_concrete, namespace, varying_like
from ._bijector import Bijector, Values
from ._packing import Change

_VALUES_AT_ONCE = 2**16  # which stay in the processor's cache


def parents_of(change: Change) -> np.ndarray:
    """The coordinates, such as scales, on which the map of the others depends."""
    parents = [bijector.used_parents for bijector in change]
    return np.unique(np.concatenate([np.zeros(0, int), *parents]))


def with_branches(change: Change) -> Change:
    """The same map, in which each traced bijector skips the room that it does not use.

    A kind may offer `branches()`, which gives it in several shapes, of which at most one
    is used. Each takes time to compile, so this is for programs that are cached.
    """
    parts = (b.branches() if hasattr(b, "branches") else (b,) for b in change)
    return sum(parts, ())


def forward(change: Change, u: Values) -> tuple[Values, Values, Callable]:
    """Give `x`, the log of the Jacobian, and the map from `x`'s gradient to `u`'s."""
    total, memory = namespace(change, u).zeros_like(u[..., 0]), []
    for bijector in change:
        u, log_jacobian, saved = _if_used(bijector, bijector.forward, u)
        total += log_jacobian
        memory.append(saved)

    def pullback(gradient: Values) -> Values:
        for bijector, saved in zip(change[::-1], memory[::-1], strict=True):
            (gradient,) = _if_used(
                bijector, lambda g, b=bijector, s=saved: (b.pullback(s, g),), gradient
            )
        return gradient

    return u, total, pullback


def inverse(change: Change, x: Values) -> Values:
    for bijector in change[::-1]:
        (x,) = _if_used(bijector, lambda x, b=bijector: (b.inverse(x),), x)
    return x


def pull(change: Change, x: Values, gradient: Values) -> tuple[Values, Values, Values]:
    """Give `u`, the gradient of its log density, and the log of the Jacobian."""
    if namespace(change, x) is np and x.ndim == 2:
        shapes = [field.shape for field in jax.tree.leaves(change)]
        width = max((shape[-1] for shape in shapes if shape), default=1)
        if (count := min(len(x), len(x) * width // _VALUES_AT_ONCE)) > 1:
            chunks = zip(
                *(np.array_split(rows, count) for rows in (x, gradient)), strict=True
            )
            pulled = [_pull(change, *chunk) for chunk in chunks]
            return tuple(map(np.concatenate, zip(*pulled, strict=True)))  # type: ignore[return-value]
    return _pull(change, x, gradient)


def _pull(change: Change, x: Values, gradient: Values) -> tuple[Values, Values, Values]:
    u = inverse(change, x)
    _, log_jacobian, pullback = forward(change, u)
    return u, pullback(gradient), log_jacobian


def _if_used(bijector: Bijector, action: Callable, vector: Values) -> tuple:
    """Skip a traced bijector that changes nothing: give the vector, and then zeros."""
    if is_concrete(bijector):
        return action(vector)
    # Under `jit`, the two branches share one trace of the action.
    vector, action = varying_like(vector, bijector), jax.jit(action)

    def skip(vector: Values) -> tuple:
        shapes = jax.eval_shape(action, vector)[1:]
        rest = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return vector, *varying_like(rest, vector)

    return jax.lax.cond(
        bijector.is_used, lambda x: varying_like(action(x), x), skip, vector
    )
