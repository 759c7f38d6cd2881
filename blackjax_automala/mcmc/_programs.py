"""Reuse of compiled programs between calls with the same log density."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax

from ._arrays import LogDensityFn, PyTree
from ._position import AutoMALAState, as_floating, check_finite, init

_MAX_CACHED_PROGRAMS = 32


def cached_jit(
    function: Callable, logdensity_fn: LogDensityFn, *options: Hashable
) -> partial:
    """Compile `function(logdensity_fn, *options, *arguments)` over its arguments.

    The arrays in a `jax.tree_util.Partial` are passed as arguments too, so that other
    data of the same shape compiles nothing.
    """
    static, data = split_data(logdensity_fn)
    try:
        program = _jit(function, static, options)
    except TypeError:  # an unhashable callable
        program = _jit.__wrapped__(function, static, options)
    return partial(program, data)


def split_data(logdensity_fn: LogDensityFn) -> tuple[Any, list]:
    """Separate the arrays of a callable pytree from the rest of it."""
    leaves, structure = jax.tree.flatten(logdensity_fn)
    is_data = [hasattr(leaf, "shape") and hasattr(leaf, "dtype") for leaf in leaves]
    pairs = list(zip(leaves, is_data, strict=True))
    static = tuple(None if flag else (type(leaf), leaf) for leaf, flag in pairs)
    return (structure, static), [leaf for leaf, flag in pairs if flag]


def jitted_init(position: PyTree, logdensity_fn: LogDensityFn) -> AutoMALAState:
    """`init` as one program, which for a large model is faster than op by op."""
    state = cached_jit(_init, logdensity_fn)(as_floating(position))
    check_finite(state)
    return state


@lru_cache(maxsize=_MAX_CACHED_PROGRAMS)
def _jit(function: Callable, static: Any, options: tuple) -> Callable:
    structure, static_leaves = static

    def program(data: list, *arguments: Any) -> Any:
        arrays = iter(data)
        leaves = [next(arrays) if leaf is None else leaf[1] for leaf in static_leaves]
        return function(jax.tree.unflatten(structure, leaves), *options, *arguments)

    return jax.jit(program)


def _init(logdensity_fn: LogDensityFn, position: PyTree) -> AutoMALAState:
    return init(position, logdensity_fn)
