"""The gradient of a log density, in reverse or in forward mode."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._arrays import LogDensityFn, PyTree


def forward_mode(logdensity_fn: LogDensityFn) -> LogDensityFn:
    """Make a log density take its gradient in forward mode, wherever it is used.

    That serves a `lax.while_loop` or an ODE solver that has no reverse mode. A gradient
    then costs about one evaluation for each parameter.
    """
    return jax.tree_util.Partial(_in_forward_mode, logdensity_fn)


def value_and_grad(
    logdensity_fn: LogDensityFn, position: PyTree
) -> tuple[Array, PyTree]:
    def scalar_logdensity(position: PyTree) -> Array:
        return _as_scalar(logdensity_fn(position))

    try:
        return jax.value_and_grad(scalar_logdensity)(position)
    except (ValueError, NotImplementedError, TypeError) as error:
        try:
            jax.eval_shape(jax.jacfwd(scalar_logdensity), position)
        except Exception:
            raise error from None
        raise ValueError(
            "The log density has no reverse-mode gradient, but has one in forward mode. "
            "Pass forward_mode_differentiation=True to sample, or give a kernel "
            f"blackjax_automala.forward_mode(logdensity_fn). JAX said: {error}"
        ) from error


def _in_forward_mode(logdensity_fn: LogDensityFn, position: PyTree) -> Array:
    flat, unravel = ravel_pytree(position)
    fixed = jax.lax.stop_gradient(flat)
    gradient, value = jax.jacfwd(
        lambda x: (_as_scalar(logdensity_fn(unravel(x))),) * 2, has_aux=True
    )(fixed)
    return _with_gradient(flat, value, gradient)


@jax.custom_jvp
def _with_gradient(position: Array, value: Array, gradient: Array) -> Array:
    return value


@_with_gradient.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, value, gradient = primals
    return value, jnp.sum(gradient * tangents[0]).astype(value.dtype)


def _as_scalar(value: object) -> Array:
    if value is None or isinstance(value, tuple | list | dict):
        raise ValueError(
            f"logdensity_fn must return a scalar, not {type(value).__name__}."
        )
    array = jnp.asarray(value)
    if array.shape != ():
        raise ValueError(
            "logdensity_fn must return a scalar, but returned shape "
            f"{array.shape}. Sum its terms."
        )
    is_wide = array.dtype == "float64"
    return jnp.asarray(array, "float64" if is_wide else "float32")
