"""A model's gradient compiled alone, for the cached sampler to call through Python.

That takes a fraction of the time that compiling the model into a sampler does, and adds
some microseconds to each gradient.
"""

import ctypes
import threading
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _jax_private
from ..models import _foreign
from ..tracing._computation import Computation, Density
from ..tracing._jaxprs import equations
from ._compiling import compile_for, default_device

# Compiling a sampler takes as long as this many calls through Python lose, and this many
# more for each operation of the model.
_CALLS_PER_SAMPLER, _CALLS_PER_OPERATION = 150_000, 200
# A faster gradient holds the interpreter's lock for too large a share of its time.
_LEAST_SECONDS_FOR_THREADS = 1e-4
_THREAD = threading.local()


class CompiledGradient:
    def __init__(self, density: Density, data: list) -> None:
        computation, layout = density.computation, density.layout
        assert isinstance(computation, Computation)
        self._size, self._dtype = layout.size, layout.dtype
        self._error: BaseException | None = None
        self._least_seconds = np.inf
        num_operations = sum(1 for _ in equations(computation.jaxpr))
        self.calls_worth_fusing = (
            _CALLS_PER_SAMPLER + _CALLS_PER_OPERATION * num_operations
        )

        device = _jax_private.second_cpu_device()
        data = [jax.device_put(np.asarray(array), device) for array in data]
        if computation.has_constant_part:
            data = compile_for(device, prepare_data, (computation,), data)(*data)
        else:
            data = computation.prepare(data)
        bits = self._bits(np.zeros(self._size))
        self._program = compile_for(device, gradient_alone, (density,), data, bits)
        self._data = data
        self._vector = ctypes.c_double * self._size
        self._callback = _foreign.SIGNATURE(self._called_by_sampler)

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log densities and gradients of rows."""
        results = np.empty((len(positions), self._size + 1), self._dtype)
        began = time.perf_counter()
        for result, position in zip(results, positions, strict=True):
            result[:] = np.asarray(self._program(*self._data, self._bits(position)))
        seconds = (time.perf_counter() - began) / len(positions)
        self._least_seconds = min(self._least_seconds, seconds)
        return results[:, -1], results[:, :-1]

    @property
    def gains_from_threads(self) -> bool:
        return self._least_seconds > _LEAST_SECONDS_FOR_THREADS

    def as_jax_function(self, length: int) -> Callable[[Array], Array]:
        address = _foreign.address_of(self._callback)
        gradient = _foreign.Gradient(address, 1, self._size, self)
        return _foreign.as_jax_function(gradient, length)

    def raise_any_error(self) -> None:
        """An error cannot pass through the sampler, which saw rejections in its place."""
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _called_by_sampler(
        self,
        context: int,
        propto: bool,
        jacobian: bool,
        position: int,
        value: int,
        gradient: int,
        message: int,
    ) -> int:
        if self._error is not None:
            return 1
        try:
            _keep_thread_state()
            bits = self._bits(np.frombuffer(self._vector.from_address(position)))
            result = np.asarray(self._program(*self._data, bits))
            np.frombuffer(self._vector.from_address(gradient))[:] = result[:-1]
            ctypes.c_double.from_address(value).value = result[-1]
        except BaseException as error:
            self._error = error
            return 1
        return 0

    def _bits(self, position: np.ndarray) -> np.ndarray:
        """XLA's threads do not see `jax.enable_x64`, and JAX would round floats there."""
        return np.ascontiguousarray(position, self._dtype).view(np.uint32)


def compile_gradient(density: Density, data: list) -> CompiledGradient | None:
    """None if the model has to be compiled into the sampler."""
    computation = density.computation
    dtypes = {density.logdensity_dtype, *(x.dtype for x in density.layout.leaves)}
    if (
        not isinstance(computation, Computation)
        or computation.calls_python
        or dtypes != {jnp.result_type(float)}
        or default_device().platform != "cpu"
        or any(isinstance(x, Array) and len(x.devices()) > 1 for x in data)
        or not _foreign.is_native()
    ):
        return None
    try:
        gradient = CompiledGradient(density, data)
        gradient(np.zeros((1, density.layout.size)))
    # If the fault is the model's and not the second client's, fusing will meet it too.
    except Exception:
        return None
    return gradient


def _keep_thread_state() -> None:
    """Keep Python from making and destroying its state at each call from XLA's thread.

    That takes longer than a small gradient. This reference to it is never given back.
    """
    if not hasattr(_THREAD, "is_kept"):
        _THREAD.is_kept = True
        ctypes.pythonapi.PyGILState_Ensure()


def prepare_data(computation: Computation, data: list) -> list:
    return computation.prepare(data)


def gradient_alone(density: Density, prepared: list, bits: Array) -> Array:
    """The gradient followed by the log density, since each result costs time to fetch."""
    layout, computation = density.layout, density.computation
    assert isinstance(computation, Computation)
    bits = bits.reshape(layout.size, -1) if layout.dtype.itemsize > 4 else bits
    position = jax.lax.bitcast_convert_type(bits, layout.dtype)
    state = computation.apply(prepared, position)
    return jnp.append(state.gradient, state.logdensity)
