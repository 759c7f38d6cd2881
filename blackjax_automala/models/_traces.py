"""Trace a model's functions, tell whether they have changed, and run them on the host."""

import hashlib
from collections.abc import Callable, Iterable
from enum import Enum
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .._arrays import PyTree, standard_promotion

_VALUES_PER_CALL = 2**18
_MOST_ROWS_PER_CALL = 64


@standard_promotion()
def trace_afresh(function: Callable, *arguments: PyTree) -> Any:
    """JAX remembers the trace of a function that it has seen, with the data of then."""
    return jax.make_jaxpr(lambda *given: function(*given))(*arguments)


@standard_promotion()
def run_once(function: Callable, *arguments: PyTree) -> PyTree:
    """As one program that compiles quickly, and not as one for each operation."""
    with jax.disable_jit(False):
        lowered = jax.jit(lambda *given: function(*given)).lower(*arguments)
    try:
        program = lowered.compile({"xla_backend_optimization_level": 0})
    except jax.errors.JaxRuntimeError:  # an XLA that lacks the option
        program = lowered.compile()
    return jax.tree.map(np.asarray, program(*arguments))


class RowByRow:
    """Applies a function to any number of rows, from any thread, with the data of now.

    A row's results do not depend on the rows around it.
    """

    def __init__(self, function: Callable, *row: PyTree) -> None:
        with standard_promotion():
            closed, self.shapes = jax.make_jaxpr(
                lambda *given: function(*given), return_shape=True
            )(*row)
        self.digest = digest_of(closed)
        self._closed, self._is_x64 = closed, bool(jax.config.read("jax_enable_x64"))
        self._data = [
            x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts
        ]
        size = sum(np.prod(x.shape) for x in (*closed.in_avals, *closed.out_avals))
        self._length = int(np.clip(_VALUES_PER_CALL // size, 1, _MOST_ROWS_PER_CALL))
        self._program = jax.jit(self._each)

    def __call__(self, *rows: PyTree) -> PyTree:
        leaves, parts = jax.tree.leaves(rows), []
        for first in range(0, len(leaves[0]), self._length):
            count = min(self._length, len(leaves[0]) - first)
            padded = [
                np.zeros((self._length, *x.shape), x.dtype)
                for x in self._closed.in_avals
            ]
            for whole, leaf in zip(padded, leaves, strict=True):
                whole[:count] = leaf[first : first + count]
            with jax.enable_x64(self._is_x64), standard_promotion():
                results = self._program(self._data, np.int32(count), padded)
            parts.append([np.asarray(x)[:count] for x in results])
        joined = [np.concatenate(part) for part in zip(*parts, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(self.shapes), joined)

    def _each(self, data: list, count: Any, rows: list) -> list:
        def write(index: Any, kept: list) -> list:
            row = jax.core.eval_jaxpr(
                self._closed.jaxpr, data, *(x[index] for x in rows)
            )
            return [x.at[index].set(new) for x, new in zip(kept, row, strict=True)]

        shapes = self._closed.out_avals
        empty = [jax.numpy.zeros((self._length, *x.shape), x.dtype) for x in shapes]
        return jax.lax.fori_loop(np.int32(0), count, write, empty)


def digest_of(*parts: Any) -> str:
    """Of jaxprs with their data, arrays and plain values, the same in every process."""
    digest = hashlib.sha256()
    for piece in _pieces(parts):
        digest.update(piece if isinstance(piece, bytes) else f"{piece};".encode())
    return digest.hexdigest()


def _pieces(value: Any) -> Iterable[str | bytes]:
    if value is None or isinstance(value, str | int | float | slice | Enum | np.dtype):
        yield repr(value)
    elif isinstance(value, dict):
        yield from _pieces(list(value.items()))
    elif isinstance(value, tuple | list):
        yield str(len(value))
        for item in value:
            yield from _pieces(item)
    elif hasattr(jaxpr := getattr(value, "jaxpr", value), "eqns"):
        yield from _pieces(list(getattr(value, "consts", ())))
        yield from _jaxpr_pieces(jaxpr)
    elif hasattr(value, "shape") and hasattr(value, "dtype"):
        yield from _array_pieces(value)
    else:  # such as a function, whose text would hold its address
        yield type(value).__name__


def _array_pieces(array: Any) -> Iterable[str | bytes]:
    yield f"{array.dtype}{array.shape}"
    if hasattr(array, "tocoo"):
        yield from _pieces([(entries := array.tocoo()).row, entries.col, entries.data])
    elif isinstance(array, jax.Array) and jax.dtypes.issubdtype(
        array.dtype, jax.dtypes.prng_key
    ):
        yield np.asarray(jax.random.key_data(array)).tobytes()
    elif hasattr(array, "__array__") and not isinstance(array, jax.core.Tracer):
        array = np.asarray(array)
        yield repr(array.tolist()) if array.dtype == object else array.tobytes()


def _jaxpr_pieces(jaxpr: Any) -> Iterable[str | bytes]:
    numbers = {v: n for n, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(variables: list) -> list:
        return [
            v.val if isinstance(v, Literal) else f"v{numbers[v]}" for v in variables
        ]

    yield str([v.aval for v in numbers])
    for equation in jaxpr.eqns:
        params = sorted(equation.params.items())
        yield from _pieces([equation.primitive.name, read(equation.invars), params])
        for variable in equation.outvars:
            numbers.setdefault(variable, len(numbers))
    yield from _pieces(read(jaxpr.outvars))
