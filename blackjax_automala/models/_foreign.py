"""A gradient that JAX does not compute, such as BridgeStan's, as a JAX function.

A Python callback costs more than most Stan gradients and holds the interpreter's lock. So
XLA calls the gradient through a native handler, which llvmlite builds with no C compiler.
The callback serves only where XLA does not take that handler.
"""

import ctypes
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _xla_handler

# That of `bs_log_density_gradient`: context, propto, jacobian, position, value, gradient
# and message. The arrays are of float64, and a status other than zero is a rejection.
SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_void_p, ctypes.c_bool, ctypes.c_bool, *[ctypes.c_void_p] * 4
)
# A compiled program may outlive its model, so these are cleared and never freed.
_HANDLES: list[np.ndarray] = []
_FENV_BYTES = 512  # more than C's `fenv_t` takes on any system


class Gradient(NamedTuple):
    function: int  # the address of a C function that has `SIGNATURE`
    context: int  # its first argument, which is not zero
    size: int  # of the position that it reads
    owner: Any  # both are valid for as long as this lives


def address_of(function: Any) -> int:
    """Of a library's function, or of a Python function that `SIGNATURE` has wrapped."""
    return int(ctypes.cast(function, ctypes.c_void_p).value or 0)


def is_address(array: np.ndarray) -> bool:
    """Whether an array that a trace has read is the address of a gradient's handle."""
    if array.dtype != np.uint32 or array.shape != (2,):
        return False
    address = int(np.ascontiguousarray(array).view(np.uint64)[0])
    return any(handle.ctypes.data == address for handle in _HANDLES)


def is_native() -> bool:
    """Whether XLA calls foreign gradients without Python."""
    return _xla_handler.register() is None


def as_jax_function(gradient: Gradient, length: int) -> Callable[[Array], Array]:
    """The log density of a flat position, whose coordinates past `size` are ignored.

    A rejection gives minus infinity.
    """
    handle = np.array(gradient[:3], np.uint64)
    _HANDLES.append(handle)
    weakref.finalize(gradient.owner, handle.fill, 0)
    # As data of the program, the address lets other models of this size reuse it.
    address = np.array([handle.ctypes.data], np.uint64).view(np.uint32)

    def logdensity_fn(position: Array, _keep_alive: Any = gradient.owner) -> Array:
        if jnp.shape(position) != (length,):
            raise ValueError(
                f"This model has {gradient.size} unconstrained parameters, but the "
                f"position has shape {jnp.shape(position)}."
            )
        position = jnp.asarray(position)
        is_wide = position.dtype == jnp.result_type(float)
        return _logdensity(position if is_wide else position.astype(float), address)

    return logdensity_fn


def on_host(function: Callable, shapes: Any, *arguments: Any, **options: Any) -> Any:
    """`jax.pure_callback`, but subnormal numbers are not flushed to zero in `function`."""
    _floating_point_environment()
    return jax.pure_callback(_Unflushed(function), shapes, *arguments, **options)


@jax.custom_jvp
def _logdensity(position: Array, address: Array) -> Array:
    return _call(position, address)[0]


@_logdensity.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _call(*primals)
    return value, jnp.sum(gradient * tangents[0])


def _call(position: Array, address: Array) -> Any:
    shapes = [
        jax.ShapeDtypeStruct(shape, position.dtype) for shape in ((), position.shape)
    ]
    if (cause := _xla_handler.register()) is None:
        call = jax.ffi.ffi_call(_xla_handler.TARGET, shapes, vmap_method="expand_dims")
        return call(position, address)
    warnings.warn(
        f"Each gradient goes through Python, which is slower, because: {cause}.",
        RuntimeWarning,
        stacklevel=1,
    )
    # On XLA's threads JAX may be in 32-bit mode, and would round floats on their way.
    words = on_host(
        _in_python,
        [jax.eval_shape(_as_words, shape) for shape in shapes],
        _as_words(position),
        address,
        vmap_method="expand_dims",
    )
    return [
        jax.lax.bitcast_convert_type(x, shape.dtype).reshape(shape.shape)
        for x, shape in zip(words, shapes, strict=True)
    ]


def _as_words(values: Array) -> Array:
    """The bits of each number, along a new last axis."""
    return jax.lax.bitcast_convert_type(values, np.uint32).reshape(*values.shape, -1)


def _in_python(words: Any, address: Any) -> list[np.ndarray]:
    """What the native handler does."""
    words = np.ascontiguousarray(words)
    positions = words.view(f"f{4 * words.shape[-1]}")[..., 0]
    handle = int(np.ravel(address)[:2].view(np.uint64)[0])
    function, context, size = (ctypes.c_uint64 * 3).from_address(handle)
    rows = positions.reshape(-1, positions.shape[-1]).astype(np.float64)
    values, gradients = np.full((len(rows), 1), np.nan), np.zeros_like(rows)
    for row, value, gradient in zip(rows, values, gradients, strict=True):
        pointers = (array.ctypes.data for array in (row, value, gradient))
        if context and SIGNATURE(function)(context, True, True, *pointers, None):
            value[:], gradient[:size] = -np.inf, 0
    return [
        x.astype(positions.dtype).view(np.uint32).reshape(*shape, -1)
        for x, shape in ((values, positions.shape[:-1]), (gradients, positions.shape))
    ]


@dataclass(frozen=True)
class _Unflushed:
    """Equal for equal functions, so that compiled programs are found again."""

    function: Callable

    def __call__(self, *arguments: Any) -> Any:
        with _gradual_underflow():
            return self.function(*arguments)


@contextmanager
def _gradual_underflow() -> Iterator[None]:
    library, ordinary = _floating_point_environment()
    library.fegetenv(current := ctypes.create_string_buffer(_FENV_BYTES))
    library.fesetenv(ordinary)
    try:
        yield
    finally:
        library.fesetenv(current)


@cache
def _floating_point_environment() -> tuple[ctypes.CDLL, Any]:
    """C's library, and the settings of the first caller, which is not a thread of XLA's."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    library.fegetenv(ordinary := ctypes.create_string_buffer(_FENV_BYTES))
    return library, ordinary
