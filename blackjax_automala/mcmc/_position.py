"""The chain's state, and the flat vector on which transitions work."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ._arrays import LogDensityFn, PyTree, is_concrete


class AutoMALAState(NamedTuple):
    """State of an autoMALA or autoHMC chain.

    Attributes
    ----------
    position
        The current draw, a pytree.
    logdensity
        The log density there.
    logdensity_grad
        Its gradient, a pytree like the position.
    """

    position: PyTree
    logdensity: Array
    logdensity_grad: PyTree


class FlatState(NamedTuple):
    """A state whose position and gradient are vectors of one floating type."""

    position: Array
    logdensity: Array
    gradient: Array


class FlatModel(NamedTuple):
    """A log density as a function of the flat position."""

    evaluate: Callable[[Array], FlatState]
    unflatten: Callable[[Array], PyTree]
    rounded: Callable[[Array], Array]

    def to_state(self, flat: FlatState) -> AutoMALAState:
        return AutoMALAState(
            self.unflatten(flat.position),
            flat.logdensity,
            self.unflatten(flat.gradient),
        )


def init(position: PyTree, logdensity_fn: LogDensityFn) -> AutoMALAState:
    """Create the state of a chain at `position`.

    Parameters
    ----------
    position
        Any pytree of real scalars and arrays. Integers become floats.
    logdensity_fn
        Maps a position to its log density, up to a constant.

    Raises
    ------
    ValueError
        If the position holds no parameters or the log density is not a scalar; and,
        outside a trace, if the position, log density or gradient is not finite.
    """
    position = as_floating(position)
    state = AutoMALAState(position, *_value_and_grad(logdensity_fn, position))
    check_finite(state)
    return state


def as_floating(position: PyTree) -> PyTree:
    """Turn every leaf into a floating array that keeps its type through a loop."""

    def convert(path: tuple, leaf: PyTree) -> Array:
        try:
            array = jnp.asarray(leaf)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{_leaf_name(path)} is not numeric: {leaf!r}.") from error
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise TypeError(f"{_leaf_name(path)} is complex; parameters must be real.")
        is_floating = jnp.issubdtype(array.dtype, jnp.floating)
        return jnp.asarray(
            array, array.dtype if is_floating else jnp.result_type(float)
        )

    position = jax.tree.map_with_path(convert, position)
    if not any(leaf.size for leaf in jax.tree.leaves(position)):
        raise ValueError("The position holds no parameters to sample.")
    return position


def check_finite(state: AutoMALAState) -> None:
    """Raise if a concrete starting state is one that no chain can leave."""
    if not is_concrete(state):
        return
    if leaf := _first_non_finite(state.position):
        raise ValueError(f"The starting value of {leaf} is not finite.")
    if not np.all(np.isfinite(state.logdensity)):
        raise ValueError(
            f"The log density at the starting position is {state.logdensity}, not "
            "finite. Start inside the support."
        )
    if leaf := _first_non_finite(state.logdensity_grad):
        raise ValueError(
            f"The gradient of the log density with respect to {leaf} is not finite "
            "at the starting position. Start away from boundaries and cusps."
        )


def flatten_state(state: AutoMALAState) -> FlatState:
    """Flatten to the widest floating type of the leaves, float32 at least."""
    position = ravel_pytree(state.position)[0]
    dtype = jnp.promote_types(position.dtype, jnp.float32)
    return FlatState(
        position.astype(dtype),
        jnp.asarray(state.logdensity),
        ravel_pytree(state.logdensity_grad)[0].astype(dtype),
    )


def flatten_model(logdensity_fn: LogDensityFn, position: PyTree) -> FlatModel:
    """Wrap `logdensity_fn` for vectors with the layout of `position`."""
    example, unravel = ravel_pytree(position)
    stored_dtype = example.dtype

    def unflatten(vector: Array) -> PyTree:
        return unravel(vector.astype(stored_dtype))

    def evaluate(vector: Array) -> FlatState:
        value, gradient = _value_and_grad(logdensity_fn, unflatten(vector))
        return FlatState(vector, value, ravel_pytree(gradient)[0].astype(vector.dtype))

    leaf_dtypes = {leaf.dtype for leaf in jax.tree.leaves(position)}

    def rounded(vector: Array) -> Array:
        if leaf_dtypes == {vector.dtype}:
            return vector
        return ravel_pytree(unflatten(vector))[0].astype(vector.dtype)

    return FlatModel(evaluate, unflatten, rounded)


def _value_and_grad(
    logdensity_fn: LogDensityFn, position: PyTree
) -> tuple[Array, PyTree]:
    def scalar_logdensity(position: PyTree) -> Array:
        value = logdensity_fn(position)
        if value is None or isinstance(value, tuple | list | dict):
            raise ValueError(
                f"logdensity_fn must return a scalar, not {type(value).__name__}."
            )
        if jnp.shape(value) != ():
            raise ValueError(
                "logdensity_fn must return a scalar, but returned shape "
                f"{jnp.shape(value)}. Sum its terms."
            )
        return jnp.asarray(value, jnp.result_type(value, jnp.float32))

    return jax.value_and_grad(scalar_logdensity)(position)


def _first_non_finite(tree: PyTree) -> str | None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not np.all(np.isfinite(np.asarray(leaf, np.float64))):
            return _leaf_name(path)
    return None


def _leaf_name(path: tuple) -> str:
    return f"position{jax.tree_util.keystr(path)}"
