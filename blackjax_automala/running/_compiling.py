"""Turn a function into a program that any thread may call, and reuse what is compiled."""

import os
import uuid
from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from .._arrays import PyTree, standard_promotion
from .._jax_private import can_merge_kernels
from ..tracing._computation import Computation, Layout
from . import _cache

_MAX_PROGRAMS_IN_MEMORY = 48
# The sampler's own kernels run as fast at this level, and compile in a fifth less time.
_OPTIMISATION_FLAG, _LIGHT_LEVEL = "xla_backend_optimization_level", 1


def compile_program(
    function: Callable, static: tuple, *arguments: PyTree, has_model: bool = True
) -> Callable:
    """Compile `function(*static, *arguments)` under the calling thread's JAX settings.

    The program may return before its results are ready; `fetch` waits for them.
    Without `has_model`, it holds none of the user's code, and is optimised less.
    """
    is_x64 = jax.config.read("jax_enable_x64")
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    compiled = compile_for(
        default_device(), function, static, *arguments, has_model=has_model
    )

    def call(*arguments: PyTree) -> PyTree:
        with jax.enable_x64(is_x64), jax.default_device(device):
            return compiled(*jax.tree.leaves(arguments))

    return call


def compile_for(
    device: Any,
    function: Callable,
    static: tuple,
    *arguments: PyTree,
    has_model: bool = True,
) -> Callable:
    """The bare program, which takes the leaves of the arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    with standard_promotion(), jax.disable_jit(False), jax.default_device(device):
        named = jax.config.values.items()
        settings = tuple(sorted((name, str(value)) for name, value in named))
        shapes = tuple(map(_abstract, leaves))
        program = _compiled(
            function, static, structure, shapes, settings, device, has_model
        )
    return program.call


def default_device() -> Any:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]
    )


def fetch(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)


class _Program:
    """A program from the disk is trusted only once it has run."""

    def __init__(self, entry: _cache.Entry | None, compile_anew: Callable) -> None:
        self._entry, self._compile_anew = entry, compile_anew
        self._compiled = entry and entry.load()
        self._is_trusted = self._compiled is None
        if self._compiled is None:
            self._compile()

    def call(self, *leaves: Any) -> PyTree:
        if self._is_trusted:
            return self._compiled(*leaves)  # type: ignore[misc]
        try:
            results = jax.block_until_ready(self._compiled(*leaves))  # type: ignore[misc]
        except jax.errors.JaxRuntimeError:
            self._compile()
            results = self._compiled(*leaves)  # type: ignore[misc]
        self._is_trusted = True
        return results

    def _compile(self) -> None:
        if self._entry is not None:
            self._entry.drop()
        self._compiled = self._compile_anew()
        if self._entry is not None:
            self._entry.store(self._compiled)


@lru_cache(maxsize=_MAX_PROGRAMS_IN_MEMORY)
def _compiled(
    function: Callable,
    static: tuple,
    structure: Any,
    shapes: tuple,
    settings: Hashable,
    device: Any,
    has_model: bool,
) -> _Program:
    def flat(*leaves: Any) -> PyTree:
        return function(*static, *jax.tree.unflatten(structure, leaves))

    flat.__name__ = function.__name__
    is_x64 = jax.config.read("jax_enable_x64")
    try:
        described = function.__qualname__, _lasting(static), structure, shapes, settings
        entry = _cache.find(repr(described), device)
    except _OnlyInThisProcess:
        entry = None
    if entry is not None and jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        # A program that JAX takes from its own cache is serialised without its code. A
        # new name keeps it from being found there.
        flat.__name__ += f"_{uuid.uuid4().hex}"

    is_light = not has_model and device.platform == "cpu" and can_merge_kernels()
    is_users_choice = _OPTIMISATION_FLAG in os.environ.get("XLA_FLAGS", "")
    options = (
        {_OPTIMISATION_FLAG: _LIGHT_LEVEL} if is_light and not is_users_choice else None
    )

    def compile_anew() -> Any:
        with jax.enable_x64(is_x64), jax.default_device(device), standard_promotion():
            return jax.jit(flat).lower(*shapes).compile(options)

    return _Program(entry, compile_anew)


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
