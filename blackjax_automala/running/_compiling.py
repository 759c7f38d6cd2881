"""Turn a function into a program that any thread may call, and reuse what is compiled."""

from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from .._arrays import PyTree, standard_promotion
from ..tracing._computation import Computation, Layout
from . import _cache

_MAX_PROGRAMS_IN_MEMORY = 48


def compile_program(function: Callable, static: tuple, *arguments: PyTree) -> Callable:
    """Compile `function(*static, *arguments)` under the calling thread's JAX settings.

    The program may return before its results are ready; `fetch` waits for them.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(map(_abstract, leaves))
    is_x64 = jax.config.read("jax_enable_x64")
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    with standard_promotion(), jax.disable_jit(False):
        settings = tuple(map(str, jax.config.values.values()))
        compiled = _compiled(function, static, structure, shapes, settings)

    def call(*arguments: PyTree) -> PyTree:
        with jax.enable_x64(is_x64), jax.default_device(device):
            return compiled(*jax.tree.leaves(arguments))

    return call


def fetch(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)


@lru_cache(maxsize=_MAX_PROGRAMS_IN_MEMORY)
def _compiled(
    function: Callable, static: tuple, structure: Any, shapes: tuple, settings: Hashable
) -> Any:
    def flat(*leaves: Any) -> PyTree:
        return partial(function, *static)(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = function.__name__
    try:
        description = repr((function.__qualname__, _lasting(static), structure, shapes))
    except _OnlyInThisProcess:
        return jax.jit(flat).lower(*shapes).compile()
    if (compiled := _cache.load(description)) is None:
        compiled = jax.jit(flat).lower(*shapes).compile()
        _cache.store(description, compiled)
    return compiled


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    is_placed = isinstance(leaf, jax.Array) and leaf.committed
    sharding = leaf.sharding if is_placed else None
    return jax.ShapeDtypeStruct(
        kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding
    )


class _OnlyInThisProcess(Exception):
    """A Python callback or a mesh has no description that another process could trust."""


def _lasting(value: Any) -> Any:
    """Describe a static argument by all that its equality depends on."""
    if isinstance(value, Computation):
        return _lasting(value.identity), str(value.structure)
    if isinstance(value, Layout):
        return repr(value)
    if is_dataclass(value):
        compared = [
            getattr(value, field.name) for field in fields(value) if field.compare
        ]
        return type(value).__name__, _lasting(tuple(compared))
    if isinstance(value, tuple):
        return tuple(map(_lasting, value))
    if value is None or isinstance(value, int | float | str | bytes | np.dtype):
        return repr(value)
    raise _OnlyInThisProcess
