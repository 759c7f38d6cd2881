"""Compile a JAX function for one device, and reuse what is compiled."""

import os
import pickle
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from .. import _cache
from .._arrays import PyTree, is_x64, standard_promotion
from ..tracing._computation import Computation, Layout
from ._devices import default_device

_MAX_PROGRAMS_IN_MEMORY = 48


class Program:
    """A compiled function, which takes the leaves of its arguments.

    Any thread may call `run`, within `settings()`. Calling the program does both.
    """

    def __init__(
        self, description: str | None, device: Any, compile_anew: Callable
    ) -> None:
        self._device, self._is_x64, self._compile_anew = device, is_x64(), compile_anew
        self._entry = None
        if description and device.platform == "cpu" and jax.process_count() == 1:
            self._entry = _cache.find(
                description, os.environ.get("XLA_FLAGS"), device.id
            )
        self.run: Callable = self._run_first_time

    @contextmanager
    def settings(self) -> Iterator[None]:
        """Those under which it was made. JAX keeps them for each thread."""
        with jax.enable_x64(self._is_x64), jax.default_device(self._device):
            yield

    def __call__(self, *arguments: PyTree) -> PyTree:
        with self.settings():
            return jax.tree.map(np.asarray, self.run(*jax.tree.leaves(arguments)))

    def _run_first_time(self, *leaves: Any) -> PyTree:
        """A program from the disk is trusted only once it has run."""
        # Foreign bytes surface as many kinds of error, in pickle and in XLA.
        with suppress(Exception):
            if payload := self._entry and self._entry.load():
                _load_lapack()
                code, arguments, outputs = pickle.loads(payload)
                compiled = serialize_executable.deserialize_and_load(
                    code,
                    arguments,
                    outputs,
                    backend=self._device.client,
                    execution_devices=[self._device],
                )
                results, self.run = jax.block_until_ready(compiled(*leaves)), compiled
                return results
        self.run = compiled = self._compile_anew(self._entry is not None)
        with suppress(Exception):
            if self._entry is not None:
                self._entry.store(
                    pickle.dumps(serialize_executable.serialize(compiled))
                )
        return self.run(*leaves)


def compile_program(
    function: Callable, static: tuple, *arguments: PyTree, device: Any = None
) -> Program:
    """Compile `function(*static, *arguments)` under the calling thread's JAX settings.

    The program is run once, on these arguments.
    """
    if _Process.is_forked:
        raise RuntimeError(
            "JAX cannot run in a process that was forked after a fit. Start workers with "
            "multiprocessing.get_context('spawn')."
        )
    _Process.has_programs = True
    leaves, structure = jax.tree.flatten(arguments)
    device = device or default_device()
    with standard_promotion(), jax.disable_jit(False), jax.default_device(device):
        named = jax.config.values.items()
        settings = tuple(sorted((name, str(value)) for name, value in named))
        shapes = tuple(map(_abstract, leaves))
        program = _program(function, static, structure, shapes, settings, device)
        program(*arguments)
    return program


class _Process:
    """XLA's threads do not survive a fork, so a program would wait for them for ever."""

    has_programs = is_forked = False

    @classmethod
    def note_fork(cls) -> None:
        cls.is_forked = cls.has_programs


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Process.note_fork)


@lru_cache(maxsize=_MAX_PROGRAMS_IN_MEMORY)
def _program(
    function: Callable,
    static: tuple,
    structure: Any,
    shapes: tuple,
    settings: Hashable,
    device: Any,
) -> Program:
    def compile_anew(is_stored: bool) -> Any:
        def flat(*leaves: Any) -> PyTree:
            return function(*static, *jax.tree.unflatten(structure, leaves))

        flat.__name__ = function.__name__
        if is_stored and jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            # A program that JAX takes from its own cache is serialised without its code.
            # A new name keeps it from being found there.
            flat.__name__ += f"_{uuid.uuid4().hex}"
        return jax.jit(flat).lower(*shapes).compile()

    try:
        described = function.__qualname__, _lasting(static), structure, shapes, settings
    except _OnlyInThisProcess:
        return Program(None, device, compile_anew)
    return Program(repr(described), device, compile_anew)


@cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines only when it lowers a call of one.

    A program from the disk would otherwise call a null pointer, and end the process.
    """
    matrix = jax.ShapeDtypeStruct((2, 2), "float32")
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    is_placed = isinstance(leaf, jax.Array) and leaf.committed
    sharding = leaf.sharding if is_placed else None
    return jax.ShapeDtypeStruct(
        kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding
    )


class _OnlyInThisProcess(Exception):
    """A Python callback has no description that another process could trust."""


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
